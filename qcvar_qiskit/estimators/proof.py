"""A confidence sequence for the angle, which holds however rounds are chosen and stopped.

For each angle ``t``, fix a prior on other angles before any shot. The prior's mean likelihood over
that of ``t`` is a martingale of mean at most 1 if ``t`` is true, so by Ville's inequality it ever
reaches ``1 / failure`` with a probability of at most ``failure``. Angles at which it has are out
for good. Each prior is a mixture of uniform laws around ``t``. The ratio is bounded from below on
whole cells, so nothing rests on a grid or on the likelihood's shape.
"""

import math
from collections.abc import Iterable

import numpy as np

from qcvar_qiskit.backends.protocol import Round
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.estimators.likelihood import Likelihood

_CELLS = 384

#: The half-widths of the uniform laws, as multiples of the accuracy that is aimed at, and their
#: weights. The rest of the prior is spread evenly over all scales.
_NEAR = np.array([1.5, 3.0, 6.0, 12.0])
_NEAR_WEIGHTS = np.array([0.5, 0.15, 0.07, 0.04])
_SCALES = math.pi / 2 / 2.5 ** np.arange(24)
_SCALE_WEIGHTS = 6 / ((6 + np.arange(24)) * (7 + np.arange(24)))


class ProvedLikelihood(Likelihood):
    """A likelihood whose interval is the confidence sequence's.

    Args:
        epsilon: The half-width of the amplitude that is aimed at, if any.
        budget: Likewise, the queries.
    """

    def __init__(self, failure: float, epsilon: float | None, budget: int | None) -> None:
        super().__init__(2 - math.log(failure))
        self._level, self._epsilon, self._budget = -math.log(failure), epsilon, budget
        self._span = 0.0, math.pi / 2
        self._pooled: dict[int, Floats] = {}

    def add(self, rounds: Iterable[Round]) -> None:
        super().add(rounds := list(rounds))
        for power, shots, hits in rounds:
            self._pooled[power] = self._pooled.get(power, 0) + np.array([hits, shots - hits])
        while rounds:
            low, high = self._span
            edges = np.linspace(low, high, _CELLS + 1)
            if not (kept := np.flatnonzero(self._evidence(edges) < self._level)).size:
                return  # No angle is left, so the guarantee has failed; a wider answer is no worse.
            self._span = edges[kept[0]], edges[kept[-1] + 1]
            if kept[-1] - kept[0] > _CELLS / 2:
                return

    def angles(self, drop: float | None = None) -> tuple[float, float]:
        return self._span

    def _log_bounds(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return the least and greatest that the log-likelihood can be in each cell."""
        hits, misses = np.array([*self._pooled.values()], dtype=float).T
        phases = np.outer(edges, 2.0 * np.array([*self._pooled]) + 1)
        probabilities = np.sin(phases) ** 2
        has_zero, has_one = (np.diff(np.floor(phases / math.pi + s), axis=0) > 0 for s in (0, 0.5))
        low = np.minimum(probabilities[:-1], probabilities[1:]) * ~has_zero
        high = np.maximum(np.maximum(probabilities[:-1], probabilities[1:]), has_one)

        def terms(probability: Floats) -> Floats:
            return hits * np.log(probability + 1e-300) + misses * np.log(1 - probability + 1e-300)

        peak = np.clip(hits / (hits + misses), low, high)
        return np.minimum(terms(low), terms(high)).sum(axis=1), terms(peak).sum(axis=1)

    def _evidence(self, edges: Floats) -> Floats:
        """Return a bound from below on the martingale's logarithm in each cell."""
        least, greatest = self._log_bounds(edges)
        step, top = edges[1] - edges[0], greatest.max()
        integral = np.append(0, np.cumsum(np.exp(least - top))) * step
        radii, weights = np.tile(_SCALES, (_CELLS + 1, 1)), _SCALE_WEIGHTS
        if self._epsilon or self._budget:
            aim = np.full(len(edges), 12 / (self._budget or 1))
            if self._epsilon:
                aim = self._epsilon / np.hypot(np.sin(2 * edges), math.sqrt(self._epsilon))
            radii = np.hstack([np.outer(aim, _NEAR), radii])
            weights = np.append(_NEAR_WEIGHTS, weights * (1 - _NEAR_WEIGHTS.sum()))
        # A radius is least at an edge of its cell, or else at the angle pi / 4.
        narrow, wide = np.minimum(radii[:-1], radii[1:]), np.maximum(radii[:-1], radii[1:])
        narrow[(edges[:-1] < math.pi / 4) & (math.pi / 4 < edges[1:])] *= math.cos(2 * step)
        # So many cells on either side lie within the radius of every angle of a cell.
        reach, cells = (
            np.minimum(narrow / step, 2 * _CELLS).astype(int) - 1,
            np.arange(_CELLS)[:, None],
        )
        inside = (
            integral[np.clip(cells + reach + 1, 0, _CELLS)]
            - integral[np.clip(cells - reach, 0, _CELLS)]
        )
        mean = (np.maximum(inside, 0) / (2 * wide)) @ weights
        return np.log(mean + 1e-300) + top - greatest
