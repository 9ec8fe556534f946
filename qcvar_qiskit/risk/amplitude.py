"""Amplitude estimation of any ``EstimationProblem``."""

import os
from typing import Any

from qiskit import QuantumCircuit
from qiskit_algorithms import AmplitudeEstimation, EstimationProblem

from qcvar_qiskit.backends.ideal import IdealBackend
from qcvar_qiskit.backends.protocol import problem_width
from qcvar_qiskit.backends.select import predicted_aer_seconds, select_backend
from qcvar_qiskit.circuits.problem import BlockProblem
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import DEFAULT_EPSILON, Amplitude, Goal
from qcvar_qiskit.estimators.select import select_estimator
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.results.estimates import AmplitudeResult
from qcvar_qiskit.risk.resuming import resumable
from qcvar_qiskit.risk.run import Settings


@resumable
def estimate_amplitude(
    problem: EstimationProblem,
    *,
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: Any = None,
    backend: Any = "auto",
    seed: Any = None,
    run_dir: str | os.PathLike[str] | None = None,
) -> AmplitudeResult:
    """Estimate the probability of a problem's good states.

    Args:
        problem: Any ``qiskit_algorithms.EstimationProblem``.
        epsilon: The half-width of the interval; 0.001 if there is no budget either.
        budget: The most queries to spend.
        confidence: The chance that the interval holds.
        estimator: "iqae" (the default), "mlae", "mc", "exact", or an ``AmplitudeEstimator``.
        backend: "auto", "aer", "ideal", a backend of this package, an Aer ``NoiseModel``, or
            anything that :class:`DeviceBackend` takes.
        seed: An integer or a Generator.
        run_dir: As for :func:`estimate_risk`.
    """
    settings = Settings(epsilon, budget, confidence, estimator, backend, seed)
    _check_problem(problem)
    if settings.epsilon is None and settings.budget is None:
        settings.epsilon = DEFAULT_EPSILON
    width = problem_width(problem)
    steps = 0.3 / settings.epsilon if settings.epsilon else settings.budget / 30
    seconds = predicted_aer_seconds(width, 20 * width, steps)
    chosen = select_backend(backend, 0 if isinstance(estimator, AmplitudeEstimation) else seconds)
    runner = settings.runner(chosen)
    with collected_notes() as notes, chosen.running():
        if settings.is_named("exact"):
            exact = IdealBackend().probability(problem)
            found, names = Amplitude(exact, exact, exact, ()), ("exact", "classical")
        else:
            method = select_estimator(estimator, chosen)
            goal = Goal(1 - settings.confidence, settings.epsilon, settings.budget)
            (found,), names = method.run([problem], [goal], runner), (method.name, chosen.name)
    return AmplitudeResult(
        **settings.fields(estimator=names[0], backend=names[1]),
        construction=getattr(problem, "construction", None),
        **vars(found),
        queries=runner.queries,
        qubits=max(runner.qubits, width),
        notes=tuple(notes),
    )


def _check_problem(problem: Any) -> None:
    if isinstance(problem, BlockProblem):
        return
    if not isinstance(problem, EstimationProblem) or not isinstance(
        problem.state_preparation, QuantumCircuit
    ):
        raise InputError("Give an EstimationProblem(circuit, objective_qubits).")
    objective, width = list(problem.objective_qubits), problem.state_preparation.num_qubits
    if (
        not objective
        or len(set(objective)) < len(objective)
        or not set(objective) <= set(range(width))
    ):
        raise InputError(
            f"objective_qubits must be distinct qubits below {width}, not {objective}."
        )
