"""An importance proposal for a model's scores, which sees what a plain sample or a grid would miss.

The proposal ``q`` is a mixture of five laws, and each draw is weighted by ``p / q``, where ``p`` is
the standard normal density of all scores (the balance heuristic of Veach and Guibas, 1995):

0. ``p`` itself, which keeps every weight below 16;
1. ``p`` shifted toward the tail, with another spread along the shift;
2. ``p`` with one score moved to any bin of its whole reach, which finds a far strike or a jump;
3. the same around the shift;
4. ``p`` with all factors widened, which finds losses that need several rare moves together.

Points are scrambled Sobol points, with the direction of the shift on the first coordinate.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.laws import REACH
from qcvar_qiskit.sums import Integers

#: A sample is cut into so many equal slots, and each law of the mixture fills at least one.
SLOTS = 16

#: Further scores gain nothing from Sobol points, and take independent numbers.
_MOST_SOBOL_DIMENSIONS = 64

#: Up to so many scores, the idiosyncratic ones are widened with the factors.
_FEW_SCORES = 8

#: A score's reach is cut into so many bins, each of width 1.
BINS = round(2 * REACH)


def bin_of(scores: Floats) -> Integers:
    """Return the bin of each score."""
    return np.clip(scores + REACH, 0, BINS - 1).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Proposal:
    """The mixture's parameters.

    Attributes:
        factors: So many of the first scores are those of factors.
        shift: The mean of the shifted laws, shape ``(dimensions,)``.
        picks: The probability that a score is moved to a bin, shape ``(dimensions, BINS)``.
        spread: The standard deviation along the shift.
        slots: How many of the ``SLOTS`` each law fills.
    """

    factors: int
    shift: Floats
    picks: Floats
    spread: float = 1.0
    slots: tuple[int, ...] = (4, 4, 4, 2, 2)

    @classmethod
    def neutral(cls, factors: int, dimensions: int) -> "Proposal":
        """Return a proposal that favours no direction. Factors get half of its picks or more."""
        picks = np.full((dimensions, BINS), 1 / dimensions)
        picks[:factors] += 1 / max(factors, 1)
        return cls(factors, np.zeros(dimensions), picks / picks.sum())

    def restricted(self, scores: slice, factors: int) -> "Proposal":
        """Return the like proposal for some of the scores."""
        picks = self.picks[scores]
        along = float(np.linalg.norm(self.direction[scores])) ** 2
        spread = math.sqrt(1 + along * (self.spread**2 - 1))
        return Proposal(factors, self.shift[scores], picks / picks.sum(), spread, self.slots)

    def with_shares(self, shares: Floats) -> "Proposal":
        """Return the proposal whose free slots go to the laws in these proportions."""
        ends = np.rint(np.cumsum(shares) / shares.sum() * (SLOTS - len(shares)))
        return replace(self, slots=tuple((1 + np.diff(ends, prepend=0)).astype(int).tolist()))

    @cached_property
    def _order(self) -> Integers:
        """The scores, the most telling first."""
        return np.argsort(-(self.shift**2 + self.picks.sum(axis=1)), kind="stable")

    @cached_property
    def direction(self) -> Floats:
        """The unit vector along the shift."""
        if size := np.linalg.norm(self.shift):
            return self.shift / size
        return (np.arange(len(self.shift)) == self._order[0]).astype(float)

    @property
    def _widened(self) -> tuple[int, float]:
        """How many scores the last law widens, and their deviation: 3 for one, less for more."""
        count = len(self.shift) if len(self.shift) <= _FEW_SCORES else self.factors
        return count, math.sqrt(1 + 8 / math.sqrt(max(count, 1)))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return scores of shape ``(dimensions, size)``, and the probability that each stands for.

        Args:
            size: A power of two, at least ``SLOTS``.
        """
        from scipy.stats.qmc import Sobol

        order = self._order[:_MOST_SOBOL_DIMENSIONS]
        points = Sobol(len(order) + 1, seed=rng).random(size).T + 2.0**-31
        scores = np.empty((len(self.shift), size))
        if len(rest := self._order[len(order) :]):
            scores[rest] = rng.standard_normal((len(rest), size))
        start = 0
        # The longest run of points comes first, where it is the most even.
        for law in np.argsort(self.slots, kind="stable")[::-1]:
            block = slice(start, start := start + self.slots[law] * size // SLOTS)
            picks_one = law in (2, 3)
            scores[order, block] = ndtri(points[picks_one : len(order) + picks_one, block])
            self._transform(int(law), scores[:, block], points[0, block])
        weights = 1 / (size * self.ratios(scores).sum(axis=0))
        return np.clip(scores, -REACH, REACH, out=scores), weights

    def _transform(self, law: int, scores: Floats, uniforms: Floats) -> None:
        """Turn standard normal scores into those of one law, in place."""
        if law == 1:
            first = self._order[0]
            scores[first] *= self.spread
            # Householder's reflection takes the first score's axis to the line of the shift.
            mirror = self.direction.copy()
            mirror[first] += math.copysign(1, mirror[first])
            scores -= np.outer(mirror, 2 / (mirror @ mirror) * (mirror @ scores))
        if law in (1, 3):
            scores += self.shift[:, None]
        if law in (2, 3):
            ends = np.cumsum(self.picks)
            picked = np.minimum(np.searchsorted(ends, uniforms), len(ends) - 1)
            within = (ends[picked] - uniforms) / self.picks.flat[picked]
            scores[picked // BINS, np.arange(len(picked))] = picked % BINS + 1 - within - REACH
        if law == 4:
            count, deviation = self._widened
            scores[:count] *= deviation

    def picked_ratios(self, scores: Floats, is_shifted: bool) -> Floats:
        """Return each score's part of the ratio of the law 2, or 3, to the law that it varies."""
        moves = scores - self.shift[:, None] if is_shifted else scores
        ratios = np.exp(np.minimum(moves * moves, 600) / 2)
        ratios *= np.abs(scores) <= REACH
        ratios *= np.take_along_axis(math.sqrt(2 * math.pi) * self.picks, bin_of(scores), axis=1)
        return ratios

    def ratios(self, scores: Floats) -> Floats:
        """Return each law's part of ``q / p``, shape ``(laws, draws)``."""
        size, along = float(np.linalg.norm(self.shift)), self.direction @ scores
        count, deviation = self._widened
        squares = (scores[:count] ** 2).sum(axis=0)
        logs = [
            0 * along,
            (along**2 - ((along - size) / self.spread) ** 2) / 2 - math.log(self.spread),
            0 * along,
            size * along - size**2 / 2,
            squares / 2 * (1 - deviation**-2) - count * math.log(deviation),
        ]
        ratios = np.exp(np.minimum(logs, 300))
        ratios[2] *= self.picked_ratios(scores, False).sum(axis=0)
        ratios[3] *= self.picked_ratios(scores, True).sum(axis=0)
        return ratios * np.array(self.slots)[:, None] / SLOTS


def normalised(weights: Floats) -> Floats:
    """Return weights that sum to 1. The heavy ones, outside the tail, take up the error."""
    corrected = weights * np.exp((1 - weights.sum()) / (weights @ weights) * weights)
    return corrected / corrected.sum()
