"""An importance proposal for a model's scores, which sees what a plain sample or a grid would miss.

The proposal ``q`` is a mixture of six laws, and each draw is weighted by ``p / q``, where ``p`` is
the standard normal density of all scores (the balance heuristic of Veach and Guibas, 1995):

- ``PLAIN`` is ``p`` itself, which keeps every weight below 16;
- the two ``SHIFTED`` laws are ``p`` moved toward the tail, which may have two sides;
- the two ``PICKED`` laws move one score to any bin of its whole reach, which finds a far strike or
  a jump. The other scores follow ``p``, or ``p`` moved by the first shift;
- ``WIDE`` widens all factors, which finds losses that need several rare moves together.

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

PLAIN, SHIFTED, PICKED, WIDE = 0, (1, 2), (3, 4), 5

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
class Shift:
    """A standard normal law moved to ``mean``, with another standard deviation along the move."""

    mean: Floats
    spread: float = 1.0

    @cached_property
    def size(self) -> float:
        """The length of the move."""
        return float(np.linalg.norm(self.mean))

    @cached_property
    def direction(self) -> Floats:
        """The unit vector along the move."""
        return self.mean / self.size if self.size else np.eye(1, len(self.mean))[0]

    def restricted(self, scores: slice) -> "Shift":
        """Return the like law of some of the scores."""
        along = float(self.direction[scores] @ self.direction[scores])
        return Shift(self.mean[scores], math.sqrt(1 + along * (self.spread**2 - 1)))

    def apply(self, scores: Floats, first: int) -> None:
        """Move standard normal scores in place, so that the score ``first`` runs along the move."""
        scores[first] *= self.spread
        # Householder's reflection takes that score's axis to the line of the move.
        mirror = self.direction.copy()
        mirror[first] += math.copysign(1, mirror[first])
        scores -= np.outer(mirror, 2 / (mirror @ mirror) * (mirror @ scores))
        scores += self.mean[:, None]

    def log_ratios(self, scores: Floats) -> Floats:
        """Return the log of its density over the standard normal one."""
        along = self.direction @ scores
        return (along**2 - ((along - self.size) / self.spread) ** 2) / 2 - math.log(self.spread)


@dataclass(frozen=True, eq=False)
class Proposal:
    """The mixture's parameters.

    Attributes:
        factors: So many of the first scores are those of factors.
        picks: The probability that a score is moved to a bin, shape ``(dimensions, BINS)``.
        slots: How many of the ``SLOTS`` each law fills.
    """

    factors: int
    shifts: tuple[Shift, Shift]
    picks: Floats
    slots: tuple[int, ...] = (2, 3, 3, 4, 2, 2)

    @classmethod
    def neutral(cls, factors: int, dimensions: int) -> "Proposal":
        """Return a proposal that favours no direction. Factors get half of its picks or more."""
        picks, none = np.full((dimensions, BINS), 1 / dimensions), Shift(np.zeros(dimensions))
        picks[:factors] += 1 / max(factors, 1)
        return cls(factors, (none, none), picks / picks.sum())

    def restricted(self, scores: slice, factors: int) -> "Proposal":
        """Return the like proposal for some of the scores."""
        picks, (first, second) = self.picks[scores], self.shifts
        shifts = first.restricted(scores), second.restricted(scores)
        return Proposal(factors, shifts, picks / picks.sum(), self.slots)

    def with_shares(self, shares: Floats) -> "Proposal":
        """Return the proposal whose free slots go to the laws in these proportions."""
        ends = np.rint(np.cumsum(shares) / shares.sum() * (SLOTS - len(shares)))
        return replace(self, slots=tuple((1 + np.diff(ends, prepend=0)).astype(int).tolist()))

    @cached_property
    def order(self) -> Integers:
        """The scores, the most telling first."""
        return np.argsort(-(self.shifts[0].mean ** 2 + self.picks.sum(axis=1)), kind="stable")

    @property
    def _widened(self) -> tuple[int, float]:
        """How many scores the last law widens, and their deviation: 3 for one, less for more."""
        count = len(self.picks) if len(self.picks) <= _FEW_SCORES else self.factors
        return count, math.sqrt(1 + 8 / math.sqrt(max(count, 1)))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return scores of shape ``(dimensions, size)``, and the probability that each stands for.

        Args:
            size: A power of two, at least ``SLOTS``.
        """
        from scipy.stats.qmc import Sobol

        order = self.order[:_MOST_SOBOL_DIMENSIONS]
        points = Sobol(len(order) + 1, seed=rng).random(size).T + 2.0**-31
        scores = np.empty((len(self.picks), size))
        if len(rest := self.order[len(order) :]):
            scores[rest] = rng.standard_normal((len(rest), size))
        start = 0
        # The longest run of points comes first, where it is the most even.
        for law in np.argsort(self.slots, kind="stable")[::-1]:
            block = slice(start, start := start + self.slots[law] * size // SLOTS)
            picks_one = law in PICKED
            scores[order, block] = ndtri(points[picks_one : len(order) + picks_one, block])
            self._transform(int(law), scores[:, block], points[0, block])
        weights = 1 / (size * self.ratios(scores).sum(axis=0))
        return np.clip(scores, -REACH, REACH, out=scores), weights

    def _transform(self, law: int, scores: Floats, uniforms: Floats) -> None:
        """Turn standard normal scores into those of one law, in place."""
        if law in SHIFTED:
            self.shifts[SHIFTED.index(law)].apply(scores, self.order[0])
        if law == PICKED[1]:
            scores += self.shifts[0].mean[:, None]
        if law in PICKED:
            ends = np.cumsum(self.picks)
            picked = np.minimum(np.searchsorted(ends, uniforms), len(ends) - 1)
            within = (ends[picked] - uniforms) / self.picks.flat[picked]
            scores[picked // BINS, np.arange(len(picked))] = picked % BINS + 1 - within - REACH
        if law == WIDE:
            count, deviation = self._widened
            scores[:count] *= deviation

    def picked_ratios(self, scores: Floats, law: int) -> Floats:
        """Return each score's part of the ratio of a ``PICKED`` law to the law that it varies."""
        moves = scores - self.shifts[0].mean[:, None] if law == PICKED[1] else scores
        ratios = np.exp(np.minimum(moves * moves, 600) / 2)
        ratios *= np.abs(scores) <= REACH
        ratios *= np.take_along_axis(math.sqrt(2 * math.pi) * self.picks, bin_of(scores), axis=1)
        return ratios

    def ratios(self, scores: Floats) -> Floats:
        """Return each law's part of ``q / p``, shape ``(laws, draws)``."""
        count, deviation = self._widened
        squares = (scores[:count] ** 2).sum(axis=0)
        logs = [
            0 * squares,
            *(shift.log_ratios(scores) for shift in self.shifts),
            0 * squares,
            Shift(self.shifts[0].mean).log_ratios(scores),
            squares / 2 * (1 - deviation**-2) - count * math.log(deviation),
        ]
        ratios = np.exp(np.minimum(logs, 300))
        for law in PICKED:
            ratios[law] *= self.picked_ratios(scores, law).sum(axis=0)
        return ratios * np.array(self.slots)[:, None] / SLOTS


def normalised(weights: Floats) -> Floats:
    """Return weights that sum to 1. The heavy ones, outside the tail, take up the error."""
    corrected = weights * np.exp((1 - weights.sum()) / (weights @ weights) * weights)
    return corrected / corrected.sum()
