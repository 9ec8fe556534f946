"""Amplitude estimation of any ``EstimationProblem``."""

import math

from qcvar_qiskit.aliases import (
    EstimatorLike,
    PathLike,
    SeedLike,
)
from qcvar_qiskit.backends.aer_time import QUERIES_A_STEP, predicted_aer_seconds
from qcvar_qiskit.backends.checking import checked_problem
from qcvar_qiskit.backends.executed import logged_circuits
from qcvar_qiskit.backends.ideal.backend import IdealBackend
from qcvar_qiskit.backends.protocol import problem_width
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.backends.select import BackendLike, select_backend
from qcvar_qiskit.circuits.any_problem import given_grover
from qcvar_qiskit.estimators.base import DEFAULT_EPSILON, Amplitude, Goal
from qcvar_qiskit.estimators.select import as_estimator, select_estimator
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.notes import collected_notes, note, notes_so_far
from qcvar_qiskit.registry import CLOCKED
from qcvar_qiskit.results.estimates import AmplitudeResult
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.runs.resuming import current_journal, resumable
from qcvar_qiskit.runs.settings import Settings

#: About what an amplitude costs; see ``python -m benchmarks.peers iqae``.
_QUERIES_TIMES_EPSILON = 5


@resumable
def estimate_amplitude(
    problem: EstimationProblem,
    *,
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float | None = None,
    estimator: EstimatorLike = None,
    backend: BackendLike = "auto",
    seed: SeedLike = None,
    run_dir: PathLike | None = None,
) -> AmplitudeResult:
    r"""Estimate the probability :math:`a = \sin^2 \theta` of a problem's good states.

    After :math:`k` Grover steps a shot hits with the probability :math:`\sin^2 (2k + 1) \theta`,
    and costs :math:`2k + 1` queries.

    Args:
        problem: Any ``qiskit_algorithms.EstimationProblem``.
        epsilon: The half-width of the interval; 0.001 if there is no budget either.
        budget: The most queries to spend.
        confidence: The probability that the interval holds; 0.95 by default.
        estimator: "phase", "iqae", "mlae", textbook "qae", "mc", "exact", or an
            ``AmplitudeEstimator``. The default is "phase" on the ideal backend, "iqae" on Aer,
            and "mlae" under noise.
        backend: "auto", "aer", "ideal", a backend of this package, an Aer ``NoiseModel``, or
            anything that :class:`DeviceBackend` takes.
        seed: An integer or a Generator.
        run_dir: As for :func:`estimate_risk`.

    Example:
        >>> book = CreditPortfolio([0.15, 0.25], [0.1, 0.05], [1, 2])
        >>> round(estimate_amplitude(tail_problem(book, threshold=2), seed=1).value, 2)
        0.25
    """
    with collected_notes():
        settings = Settings(epsilon, budget, confidence, estimator, backend, seed)
        checked = checked_problem(problem)
        if settings.epsilon is None and settings.budget is None:
            settings.epsilon = DEFAULT_EPSILON
        width = problem_width(checked)
        steps = (
            0.3 / settings.epsilon if settings.epsilon else (settings.budget or 0) / QUERIES_A_STEP
        )
        seconds = predicted_aer_seconds(width, 20 * width, steps)
        own = as_estimator(estimator)
        if settings.is_named(*CLOCKED) or (own and own.name in CLOCKED):
            seconds = math.inf  # A clock's qubits would multiply the statevector.
        chosen = select_backend(settings.backend, 0 if own and own.needs_every_step else seconds)
        runner = Runner(chosen, settings.seed, current_journal.get())
        with chosen.running(), logged_circuits() as log:
            chosen.foresee(settings.budget or _QUERIES_TIMES_EPSILON / (settings.epsilon or 1))
            if settings.is_named("exact"):
                exact = IdealBackend().probability(checked)
                found, names = Amplitude(exact, exact, exact), ("exact", "classical")
            else:
                method = select_estimator(estimator, chosen, given_grover(checked) is None)
                goal = Goal(1 - settings.confidence, settings.epsilon, settings.budget)
                (found,), names = method.run([checked], [goal], runner), (method.name, chosen.name)
        return AmplitudeResult(
            **settings.fields(estimator=names[0], backend=names[1]),
            construction=getattr(problem, "construction", None),
            **vars(found),
            processed=_processed(found, problem),
            queries=runner.queries,
            law=runner.law,
            executed=tuple(log),
            qubits=max(runner.qubits, width),
            notes=notes_so_far(),
        )


def _processed(found: Amplitude, problem: EstimationProblem) -> Estimate | None:
    try:
        return Estimate(*map(float, found.processed(problem.post_processing)))
    except (ArithmeticError, TypeError, ValueError) as error:
        note(f"post_processing gave no number over the interval ({error}), so `processed` is None.")
        return None
