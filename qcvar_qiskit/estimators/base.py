"""What is asked of an amplitude estimator, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from qiskit_algorithms import AmplitudeEstimator, EstimationProblem

from qcvar_qiskit.backends.protocol import Round, Runner


@dataclass(frozen=True)
class Goal:
    """When to stop estimating one amplitude: at the first of these conditions that is met.

    Attributes:
        failure: The largest chance that the interval misses the amplitude.
        epsilon: Stop once the whole interval is within this of the reported value.
        budget: Never spend more queries than this.
        decide: A pair ``(above, below)``: stop once ``low > above`` or ``high < below``.
    """

    failure: float
    epsilon: float | None = None
    budget: int | None = None
    decide: tuple[float, float] | None = None


@dataclass(frozen=True)
class Amplitude:
    """An estimate of the objective probability, with the counts behind it.

    Attributes:
        decay: The fitted ``-log`` of the signal left by one query; 0 for a noiseless fit.
    """

    value: float
    low: float
    high: float
    rounds: tuple[Round, ...]
    decay: float = 0.0


class Estimator(AmplitudeEstimator, ABC):
    """An amplitude estimator that sees hit counts only."""

    name: str

    @abstractmethod
    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        """Estimate each problem to its goal, sharing jobs among them."""
