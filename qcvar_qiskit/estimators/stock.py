"""Runs the estimators of qiskit-algorithms on the package's backends, counting true queries."""

import copy
import warnings
from collections.abc import Sequence
from types import SimpleNamespace

import qiskit_algorithms as stock
from qiskit import transpile
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseSamplerV2

from qcvar_qiskit.backends.aer import check_statevector
from qcvar_qiskit.backends.devices.samplers import is_noiseless_sampler
from qcvar_qiskit.backends.protocol import problem_width
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.any_problem import elementary_circuits
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal
from qcvar_qiskit.estimators.likelihood import Likelihood
from qcvar_qiskit.estimators.own_means import self_reported, stated_amplitude
from qcvar_qiskit.estimators.stand_in import RunnerSampler, stand_in_problem
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.notes import note


class StockEstimator(Estimator):
    """An ``AmplitudeEstimator``, which chooses the powers while our backend takes the shots.

    Its sampler supplies the number of shots. Stock IQAE is given each goal's accuracy; the others
    keep their own schedule. Any of them is stopped before it would exceed a budget.
    """

    def __init__(self, estimator: stock.AmplitudeEstimator) -> None:
        self.estimator, self.name = estimator, type(estimator).__name__
        self.needs_every_step = isinstance(estimator, stock.AmplitudeEstimation)
        held = vars(estimator).items()
        self._samplers = {key: item for key, item in held if isinstance(item, BaseSamplerV2)}
        sampler = next(iter(self._samplers.values()), None)
        self._shots = _default_shots(sampler)
        # Shots from one exact simulator are as good as from another. Any other sampler is meant.
        if sampler is not None and not is_noiseless_sampler(sampler):
            self.backend = sampler

    def __repr__(self) -> str:
        return self.name

    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        estimate = self._canonical if self.needs_every_step else self._by_powers
        return [estimate(p, goal, runner) for p, goal in zip(problems, goals, strict=True)]

    def _by_powers(self, problem: EstimationProblem, goal: Goal, runner: Runner) -> Amplitude:
        estimator, scale = copy.copy(self.estimator), 1.0
        if hasattr(estimator, "_transpiler"):
            estimator._transpiler = None
        if is_iterative := isinstance(estimator, stock.IterativeAmplitudeEstimation):
            estimator._alpha = goal.failure
            estimator.epsilon_target = min(goal.epsilon or 1 / (goal.budget or 1), 0.5)
        if isinstance(estimator, stock.FasterAmplitudeEstimation) and estimator._rescale:
            estimator._rescale, scale = False, 16.0
            problem = EstimationProblem(
                problem.state_preparation,
                problem.objective_qubits,
                is_good_state=problem.is_good_state,
            ).rescale(0.25)
        sampler = RunnerSampler(problem, goal, runner, self._shots)
        vars(estimator).update(dict.fromkeys(self._samplers, sampler))
        result = None
        try:
            result = estimator.estimate(stand_in_problem())
        except Exception:
            # Estimators wrap what their sampler raises, so the sampler keeps it.
            if sampler.error is not None:
                raise sampler.error from None
            if sampler.rounds and not (sampler.is_spent or sampler.met_other_circuit):
                raise
        if sampler.met_other_circuit or not (sampler.rounds or sampler.is_spent):
            return self._by_own_means(problem, goal, runner)
        if not sampler.rounds:
            raise InputError(
                f"The budget is too small for {self.name} at {self._shots} shots a circuit. "
                "Raise the budget, or give its sampler fewer shots."
            )
        noise = runner.noise(problem)
        likelihood = Likelihood.for_failure(goal.failure, noise if noise.per_query else None)
        # Only stock IQAE's own interval is at the goal's confidence, and only without noise.
        if result is not None and is_iterative and not noise.per_query:
            found = stated_amplitude(self.name, result)
        else:
            likelihood.add(sampler.rounds)
            interval = (0.0, 1.0) if likelihood.misfit else likelihood.interval()
            found = Amplitude(likelihood.value(), *interval)
            if result is not None:
                found = stated_amplitude(self.name, result, interval=interval)
        value, low, high = (min(scale * x, 1) for x in (found.value, found.low, found.high))
        return Amplitude(value, low, high, tuple(sampler.rounds))

    def _by_own_means(self, problem: EstimationProblem, goal: Goal, runner: Runner) -> Amplitude:
        """Run an estimator whose circuits are not ``Q^k A``, or whose sampler is out of reach."""
        cause = f"{self.name} does not send circuits Q^k A through a sampler that it keeps as an"
        if goal.budget is not None or runner.backend.prefers_fixed_schedule:
            raise InputError(
                f"{cause} attribute, so it cannot be held to a budget or run on "
                f"{runner.backend.name}. Subclass qcvar_qiskit.Estimator instead."
            )
        check_statevector(problem_width(problem))
        prepare, grover = elementary_circuits(problem)
        real = EstimationProblem(
            prepare, problem.objective_qubits, grover, is_good_state=problem.is_good_state
        )
        try:
            result = self.estimator.estimate(real)
        except QiskitError as error:
            raise InputError(f"{cause} attribute, and failed by itself: {error}") from error
        return self_reported(self.name, result, problem, runner)

    def _canonical(self, problem: EstimationProblem, goal: Goal, runner: Runner) -> Amplitude:
        from qiskit_aer.primitives import SamplerV2

        estimator = copy.copy(self.estimator)
        if runner.backend.name != "aer":
            raise InputError(f'{self.name} needs a controlled Grover operator: use backend="aer".')
        queries = self._shots * (2 * estimator._M - 1)
        if queries > (goal.budget or queries):
            raise InputError(f"{self.name} takes {queries} queries an estimate. Raise the budget.")
        qubits = problem_width(problem) + estimator._m
        runner.backend.check_width(qubits)
        prepare, grover = elementary_circuits(problem)
        seed = int(runner.charge(queries, qubits).integers(2**62))
        estimator.sampler = SamplerV2(default_shots=self._shots, seed=seed)
        estimator._transpiler = SimpleNamespace(
            run=lambda circuit: transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
        )
        estimator._transpiler_options = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", PendingDeprecationWarning)
            result = estimator.estimate(
                EstimationProblem(prepare, problem.objective_qubits, grover)
            )
        low, high = estimator.compute_confidence_interval(result, goal.failure)
        if goal.epsilon is not None and not goal.is_met(low, high):
            note(f"{self.name} needs more evaluation qubits.")
        return Amplitude(float(result.mle), float(low), float(high), ())


def _default_shots(sampler: BaseSamplerV2 | None) -> int:
    places = sampler, getattr(sampler, "options", None)
    found = (getattr(place, "default_shots", None) for place in places)
    return next((shots for shots in found if isinstance(shots, int)), 1024)
