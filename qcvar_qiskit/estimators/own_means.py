"""Estimators whose own ``estimate`` method has the last word."""

from collections.abc import Sequence

from qcvar_qiskit.backends.protocol import Round, problem_width
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import Amplitude, Assignment, Estimator, Goal, assignment
from qcvar_qiskit.interop import AmplitudeEstimatorResult, EstimationProblem
from qcvar_qiskit.notes import note


class Overridden(Estimator):
    """Calls the ``estimate`` of a subclass, whose ``super().estimate`` then serves this run."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.name = estimator, type(estimator).__name__

    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        return [self._one(p, goal, runner) for p, goal in zip(problems, goals, strict=True)]

    def _one(self, problem: EstimationProblem, goal: Goal, runner: Runner) -> Amplitude:
        before, token = runner.queries, assignment.set(assigned := Assignment(goal, runner))
        try:
            result = self.estimator.estimate(problem)
        finally:
            assignment.reset(token)
        if runner.queries == before:
            return self_reported(self.name, result, problem, runner)
        rounds = tuple(r for amplitude in assigned.amplitudes for r in amplitude.rounds)
        return stated_amplitude(self.name, result, rounds)


def stated_amplitude(
    name: str,
    result: AmplitudeEstimatorResult,
    rounds: Sequence[Round] = (),
    interval: tuple[float, float] | None = None,
) -> Amplitude:
    """Return an estimator's own answer, in an interval that is widened to hold it if need be."""
    try:
        value = float(result.estimation)
        low, high = sorted(map(float, interval or result.confidence_interval or (0, 1)))
    except (AttributeError, TypeError, ValueError):
        value = float("nan")
    if not -1e-9 <= value <= 1 + 1e-9:
        raise InputError(
            f"{name}.estimate must return an AmplitudeEstimatorResult whose estimation is a "
            "probability. Set that field."
        )
    value = min(max(value, 0.0), 1.0)
    return Amplitude(value, max(min(low, value), 0), min(max(high, value), 1), tuple(rounds))


def self_reported(
    name: str, result: AmplitudeEstimatorResult, problem: EstimationProblem, runner: Runner
) -> Amplitude:
    """Take the word of an estimator that got its shots elsewhere, and say so."""
    found = stated_amplitude(name, result)
    queries = getattr(result, "queries", None)
    runner.charge(
        queries or 2 * (result.num_oracle_queries or 0) + (result.shots or 0),
        problem_width(problem),
    )
    note(
        f"{name} ran its circuits by its own means, not on the backend {runner.backend.name}. "
        "The queries and the interval are as it reports them."
    )
    return found
