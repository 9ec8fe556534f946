"""What is asked of an amplitude estimator, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.aliases import SeedLike
from qcvar_qiskit.backends.checking import checked_problem
from qcvar_qiskit.backends.protocol import Experiment, Noise, Round
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.backends.select import BackendLike, select_backend
from qcvar_qiskit.checks import check_accuracy, check_fraction, check_seed
from qcvar_qiskit.estimators.clock_shot import ClockShot
from qcvar_qiskit.interop import AmplitudeEstimator, AmplitudeEstimatorResult, EstimationProblem
from qcvar_qiskit.vocabulary import DEFAULT_CONFIDENCE

#: The accuracy of an amplitude when neither an accuracy nor a budget is given.
DEFAULT_EPSILON = 1e-3

#: A function of an amplitude need not be monotone, so it is tried at so many points of an interval.
_PROBES = 65


@dataclass(frozen=True)
class Goal(Accuracy):
    """When to stop estimating one amplitude: at the first of these conditions that is met.

    Attributes:
        failure: The largest probability that the interval misses the amplitude.
        epsilon: Stop once the whole interval is within this of the reported value.
        budget: Never spend more queries than this.
        decide: A pair ``(above, below)``: stop once ``low > above`` or ``high < below``.
        enough: Stop once this returns true for the interval's ends. It only saves queries.
        earlier: Counts of the same problem, which an estimator may build on.
        within: Where the amplitude is thought to lie. It only saves queries.
    """

    decide: tuple[float, float] | None = None
    enough: Callable[[float, float], bool] | None = None
    earlier: tuple[Round, ...] = ()
    within: tuple[float, float] = (0.0, 1.0)

    def is_met(self, low: float, high: float) -> bool:
        """Return whether an interval is narrow enough, or on one side."""
        if self.epsilon is not None and high - low <= 2 * self.epsilon:
            return True
        if self.enough is not None and self.enough(low, high):
            return True
        return self.decide is not None and (low > self.decide[0] or high < self.decide[1])

    @property
    def stops_early(self) -> bool:
        """Whether stopping depends on where the interval lies, and not just on its width."""
        return self.decide is not None or self.enough is not None

    def centred(self, value: float, low: float, high: float) -> float:
        """Move a value just enough for all of an interval that met ``epsilon`` to be that near."""
        if self.epsilon is not None and high - low <= 2 * self.epsilon:
            value = min(max(value, high - self.epsilon), low + self.epsilon)
        return min(max(value, low), high)


@dataclass(frozen=True)
class Amplitude:
    """An estimate of the objective probability, with the counts behind it.

    Attributes:
        decay: The fitted ``-log`` of the signal left by one query; 0 for a noiseless fit.
        noise: What the backend predicted, where a decay was fitted.
        clocks: If a clock was read, the reading of each round.
    """

    value: float
    low: float
    high: float
    rounds: tuple[Round, ...] = ()
    decay: float = 0.0
    noise: Noise | None = None
    clocks: tuple[ClockShot, ...] = ()

    def processed(self, function: Callable[[float], Any]) -> tuple[Any, Any, Any]:
        """Return a function of the value, and its least and greatest over the interval."""
        images = [function(x) for x in (self.value, *np.linspace(self.low, self.high, _PROBES))]
        return images[0], np.min(images, axis=0).tolist(), np.max(images, axis=0).tolist()


class Estimator(AmplitudeEstimator, ABC):
    """An amplitude estimator that sees hit counts only. A subclass supplies :meth:`run`.

    The arguments are the settings of :meth:`estimate`. A function that is handed the estimator
    takes them as its own defaults.

    Attributes:
        name: What results call it.
        needs_every_step: Whether it needs a backend that really applies the Grover operator.
    """

    name: str = "custom"
    needs_every_step: bool = False

    epsilon: float | None = None
    budget: int | None = None
    confidence: float = DEFAULT_CONFIDENCE
    backend: BackendLike = "auto"
    seed: SeedLike = None

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        budget: int | None = None,
        confidence: float = DEFAULT_CONFIDENCE,
        backend: BackendLike = "auto",
        seed: SeedLike = None,
    ) -> None:
        self.epsilon, self.budget = check_accuracy(epsilon, budget)
        self.confidence = check_fraction("confidence", confidence)
        self.backend = backend
        self.seed = seed

    def __repr__(self) -> str:
        return type(self).__name__

    @abstractmethod
    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        """Estimate each problem to its goal, from the shots that ``runner.sample`` gives."""

    def estimate(self, estimation_problem: EstimationProblem) -> AmplitudeEstimatorResult:
        """Estimate one problem with the constructor's settings, as qiskit-algorithms expects.

        Besides the usual fields the result has ``queries``, which counts ``2k + 1`` a shot.
        """
        problem = checked_problem(estimation_problem)
        if (assigned := assignment.get()) is not None:
            (amplitude,) = self.run([problem], [assigned.goal], assigned.runner)
            assigned.amplitudes.append(amplitude)
        else:
            runner = Runner(select_backend(self.backend), check_seed(self.seed))
            epsilon = self.epsilon or (None if self.budget else DEFAULT_EPSILON)
            goal = Goal(1 - self.confidence, epsilon, self.budget)
            with runner.backend.running():
                (amplitude,) = self.run([problem], [goal], runner)
        result = AmplitudeEstimatorResult()
        result.post_processing = process = estimation_problem.post_processing
        result.estimation = amplitude.value
        result.confidence_interval = (amplitude.low, amplitude.high)
        result.estimation_processed, *ends = amplitude.processed(process)
        result.confidence_interval_processed = tuple(ends)
        result.num_oracle_queries = sum(r.power * r.shots for r in amplitude.rounds)
        result.shots = sum(r.shots for r in amplitude.rounds)
        result.queries = sum(r.queries for r in amplitude.rounds)
        return result


@dataclass(frozen=True)
class Assignment:
    """The goal and the run for which a subclass's own ``estimate`` is being called."""

    goal: Goal
    runner: Runner
    amplitudes: list[Amplitude] = field(default_factory=list)


assignment: ContextVar[Assignment | None] = ContextVar("assignment", default=None)


#: Yields the ``(power, shots)`` that it wants next, is sent their rounds, and returns the estimate.
Procedure = Generator[list[tuple[int, int]], list[Round], Amplitude]


def run_together(
    problems: Sequence[EstimationProblem], procedures: Sequence[Procedure], runner: Runner
) -> list[Amplitude]:
    """Advance all procedures in lockstep, so that each stage of all of them is one job."""
    finished: dict[int, Amplitude] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(problems)))
    while True:
        wanted = {}
        for i, reply in replies.items():
            try:
                wanted[i] = procedures[i].send(reply)
            except StopIteration as stop:
                finished[i] = stop.value
        if not wanted:
            return [finished[i] for i in range(len(problems))]
        experiments = [Experiment(problems[i], *ask) for i, asks in wanted.items() for ask in asks]
        rounds = iter(runner.sample(experiments))
        replies = {i: [next(rounds) for _ in asks] for i, asks in wanted.items()}
