"""How well a number has to be known. One object says so, from the public call to the estimator."""

from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True)
class Accuracy:
    """An error to reach, or the queries to spend. With neither, a default is still to be chosen.

    Attributes:
        failure: The largest probability that the interval misses.
        epsilon: The half-width of the interval, or the l2 error of a vector.
        budget: The most queries.
    """

    failure: float
    epsilon: float | None = None
    budget: int | None = None

    @property
    def is_open(self) -> bool:
        """Whether it has neither an epsilon nor a budget."""
        return self.epsilon is None and self.budget is None

    def split(self, parts: int) -> Self:
        """Return the accuracy of each of several estimates that have to hold together."""
        budget = None if self.budget is None else self.budget // parts
        return replace(self, failure=self.failure / parts, budget=budget)


def failure_share(number: int, usual: int) -> float:
    """Return the share of a failure probability for estimate ``number``, counted from 0.

    The shares ``c / ((c + i) (c + i + 1))`` sum to 1 however many estimates there are, so the union
    bound holds. For ``c`` estimates, ``usual = c`` makes the last share about the largest.
    """
    return usual / ((usual + number) * (usual + number + 1))
