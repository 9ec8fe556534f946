"""The loop that IQAE and MLAE share: ask for shots, refit the likelihood, stop at the goal."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qcvar_qiskit.backends.protocol import Noise
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.checks import check_count
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal, Procedure, run_together
from qcvar_qiskit.estimators.likelihood import Likelihood
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.notes import note

#: No estimate takes more stages, shots of one circuit, or queries in one shot than these.
_MOST_STAGES = 400
MOST_SHOTS = 10**7
_MOST_DEPTH = 2**40 + 1


@dataclass
class ScheduleState:
    """What a schedule may look at. A depth is the ``2k + 1`` queries of one shot.

    Attributes:
        left: Queries that the budget still allows.
        deepest: The greatest depth allowed.
        one_job: Whether the backend would rather have everything at once.
    """

    goal: Goal
    likelihood: Likelihood
    left: float
    deepest: int
    one_job: bool

    def missing_information(self) -> float:
        """Return the Fisher information that ``epsilon`` still seems to need."""
        if self.goal.epsilon is None:
            return math.inf
        low, high = self.likelihood.angles()
        slope = math.sin(2 * min(max(math.pi / 4, low), high))
        needed = 2 * self.likelihood.drop * (slope / self.goal.epsilon) ** 2
        return max(needed - self.likelihood.information, self.likelihood.information / 8)


def odd_below(depth: float) -> int:
    """Return the greatest odd number up to ``depth``, at least 1."""
    return max(int((depth - 1) // 2) * 2 + 1, 1)


class StagedEstimator(Estimator):
    """An estimator whose interval holds every amplitude with a likelihood near the greatest.

    Args:
        max_power: The most Grover steps in one circuit.
        noise_aware: Whether to fit a decay of the signal together with the amplitude. By default
            that is done on backends that predict one.
        settings: ``epsilon`` or ``budget``, ``confidence``, ``backend`` and ``seed``, for
            :meth:`estimate`.
    """

    def __init__(
        self, *, max_power: int | None = None, noise_aware: bool | None = None, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.max_power = None if max_power is None else check_count("max_power", max_power, 0)
        self.noise_aware = noise_aware

    def __repr__(self) -> str:
        return f"{type(self).__name__}(max_power={self.max_power}, noise_aware={self.noise_aware})"

    @abstractmethod
    def _schedule(self, state: ScheduleState) -> Iterator[list[tuple[int, int]]]:
        """Yield each stage as pairs of depth and shots."""

    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        one_job = runner.backend.prefers_fixed_schedule
        procedures = [
            self._procedure(goal, runner.noise(problem), one_job)
            for problem, goal in zip(problems, goals, strict=True)
        ]
        return run_together(problems, procedures, runner)

    def _likelihood(self, goal: Goal, noise: Noise, fit_decay: bool) -> Likelihood:
        found = Likelihood.for_failure(goal.failure, noise if fit_decay else None, goal.stops_early)
        found.add(goal.earlier)
        return found

    def _procedure(self, goal: Goal, noise: Noise, one_job: bool) -> Procedure:
        decay = noise.per_query
        fit_decay = decay > 0 if self.noise_aware is None else self.noise_aware
        deepest = _MOST_DEPTH if self.max_power is None else 2 * self.max_power + 1
        if fit_decay and decay > 0 and self.max_power is None:
            # A shot teaches K^2 exp(-2 decay K) at a cost of K; deeper ones mostly show the decay.
            deepest = max(odd_below(min(1 / decay, deepest)), 3)
        likelihood = self._likelihood(goal, noise, fit_decay)
        state = ScheduleState(goal, likelihood, goal.budget or math.inf, deepest, one_job)
        for stage, _ in zip(self._schedule(state), range(_MOST_STAGES), strict=False):
            asks, left = [], state.left
            for depth, shots in stage:
                if (
                    shots := int(min(shots, left / depth, likelihood.useful_shots(depth // 2)))
                ) > 0:
                    asks.append((depth // 2, shots))
                    left -= depth * shots
            if not asks:
                break
            rounds = yield asks
            state.left -= sum(result.queries for result in rounds)
            likelihood.add(rounds)
            if likelihood.misfit or _is_done(goal, likelihood):
                break
        return _conclude(goal, likelihood, noise)


def _is_done(goal: Goal, likelihood: Likelihood) -> bool:
    if goal.epsilon is None and not goal.stops_early:
        return False
    low, high = likelihood.interval()
    if not goal.is_met(low, high):
        return False
    # An amplitude that looks like exactly 0 or 1 is reported so, which takes half the width.
    return goal.stops_early or not likelihood.at_edge or goal.is_met(2 * low, 2 * high)


def _conclude(goal: Goal, likelihood: Likelihood, noise: Noise) -> Amplitude:
    low, high = likelihood.interval()
    value = goal.centred(likelihood.value(), low, high)
    if likelihood.misfit or (noise.per_query and not likelihood.fit_decay):
        noisy = likelihood
        if not likelihood.fit_decay:
            noisy = Likelihood(likelihood.drop, noise)
            noisy.add(likelihood.rounds)
        wide = (0.0, 1.0) if noisy.misfit else noisy.interval()
        low, high = min(low, wide[0]), max(high, wide[1])
        if likelihood.misfit or noisy.shortfall < likelihood.shortfall - likelihood.drop:
            model = "decay" if likelihood.fit_decay else "noiseless"
            note(
                f"The counts contradict the {model} model, so the interval was widened. Use "
                "shallower circuits, or MLAE(noise_aware=True, max_power=...)."
            )
    return Amplitude(value, low, high, tuple(likelihood.rounds), likelihood.decay, likelihood.noise)
