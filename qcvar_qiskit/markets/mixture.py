"""A book's loss as a mixture of normal laws, from its moments in each state of the factors.

This is no estimate: it sets the scale of defaults, and starts the search. Its cost grows with the
positions, not with the scenarios.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import TailGuess


class Summand(NamedTuple):
    """The loss of one position or one sector, which is independent of all others given a row.

    Attributes:
        probabilities: Of its outcomes, shape ``(rows or 1, outcomes)``.
        losses: Its mean in each of them, likewise.
        variances: What is left of its variance in each.
    """

    probabilities: Floats
    losses: Floats
    variances: Floats | float = 0.0

    def moments(self) -> tuple[Floats, Floats]:
        """Return its mean and variance by row."""
        mean = (self.probabilities * self.losses).sum(axis=1)
        squares = (self.losses - mean[:, None]) ** 2 + self.variances
        return mean, (self.probabilities * squares).sum(axis=1)


class NormalMixture:
    """The loss with one summand as it is, and all others as one normal law in each row.

    Attributes:
        means: The loss's mean by row.
        largest: The summand of greatest variance.
    """

    def __init__(
        self, row_probabilities: Floats, summands: Sequence[Summand], offset: float
    ) -> None:
        self.row_probabilities, self.summands = row_probabilities, summands
        self._moments = [summand.moments() for summand in summands]
        zeros = np.zeros(len(row_probabilities))
        self.means = sum((mean for mean, _ in self._moments), zeros + offset)
        self._variances = sum((variance for _, variance in self._moments), zeros)
        self.sizes = np.array(
            [(row_probabilities * variance).sum() for _, variance in self._moments]
        )
        self.largest = int(self.sizes.argmax())
        self.mean = float(row_probabilities @ self.means)
        self.spread = math.sqrt(
            row_probabilities @ (self._variances + (self.means - self.mean) ** 2)
        )

    def _components(self, focus: int) -> tuple[Floats, Floats, Floats]:
        """Return the probability, mean and deviation by row and outcome of one summand."""
        summand, (mean, variance) = self.summands[focus], self._moments[focus]
        rest = np.maximum(self._variances - variance, 0)[:, None] + summand.variances
        centres = (self.means - mean)[:, None] + summand.losses
        return (
            self.row_probabilities[:, None] * summand.probabilities,
            centres,
            np.sqrt(rest) + 1e-9 * self.spread,
        )

    def beyond(self, focus: int, threshold: float) -> tuple[Floats, float]:
        """Return the probability beyond a threshold by row and outcome, and the mean excess."""
        probabilities, centres, deviations = self._components(focus)
        scores = np.clip((centres - threshold) / deviations, -40, None)
        tails = ndtr(scores)
        excess = deviations * (scores * tails + np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi))
        return probabilities * tails, float((probabilities * excess).sum())

    def guess(self, alpha: float) -> TailGuess:
        """Return the mixture's own VaR, density there, and CVaR less the mean."""
        from scipy.optimize import brentq

        probabilities, centres, deviations = self._components(self.largest)
        tail = 1 - alpha

        def surplus(threshold: float) -> float:
            return float((probabilities * ndtr((centres - threshold) / deviations)).sum()) - tail

        reach = 2 * self.spread / math.sqrt(min(alpha, tail))  # Beyond Chebyshev's bound.
        # A heavy tail can make the deviation far larger than any usual loss.
        usual = float((probabilities * (np.abs(centres - self.mean) + deviations)).sum())
        usual = min(usual, self.spread)
        ends = self.mean - reach, self.mean + reach
        var = brentq(surplus, *ends, xtol=1e-4 * usual, maxiter=500)
        # An exponential tail has its mean excess as the scale of its density.
        excess = max(self.beyond(self.largest, var)[1] / tail, 0.05 * usual)
        return TailGuess(var, tail / excess, max(var + excess - self.mean, 0.1 * usual))
