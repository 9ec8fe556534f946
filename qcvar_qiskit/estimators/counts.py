"""The fit of counts whose noise nobody has predicted.

At power ``k`` a share ``s r^k`` of the signal is left, and the rest of the shots hit at the floor.
``s`` and ``r`` are fitted at each angle. Real faults stray from that law, the more so the more
signal is lost, so each power's counts are discounted for an error that no shots average out.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from qcvar_qiskit.backends.protocol import Noise, Round
from qcvar_qiskit.checks import Floats

#: A hit's probability strays by this deviation, times the square of the share of the signal that is
#: lost. Power 0 strays as much as power 1. Counts from a real Heron device call for this much.
_MODEL_ERROR = 0.06

#: Without a limit, no signal at all would explain any counts near the floor. So ``s`` is taken to
#: be at least this, unless the counts outweigh so many nats.
LEAST_START, _START_NATS = 0.5, 6.0

#: The logarithms of ``-log r`` between which it is searched for, in two stretches.
_DECAYS = (-12.0, -0.5, 2.0)


class CountsFit:
    """The profile likelihood of some counts.

    Args:
        noise: The floor and the readout's errors.
        readout_deviation: How uncertain those errors are.
    """

    def __init__(
        self, rounds: Sequence[Round], noise: Noise, readout_deviation: float = 0.0
    ) -> None:
        powers, *counts = np.array(rounds, dtype=float).T
        self._powers, rows = np.unique(powers, return_inverse=True)
        self._shots, self._hits = (np.bincount(rows, column) for column in counts)
        self._noise, self._deviation = noise, readout_deviation
        self._saturated = self._binomial(self._hits / self._shots)
        share = (self._hits + 1) / (self._shots + 2)
        self._precision = self._shots / (share * (1 - share))

    def _binomial(self, probability: Floats) -> Floats:
        misses = self._shots - self._hits
        return self._hits * np.log(probability + 1e-30) + misses * np.log(1 - probability + 1e-30)

    def _parts(self, angles: Floats, start: Floats, decay: Floats) -> tuple[Floats, Floats]:
        """Return how far below a perfect fit the counts lie, and the price of their discount."""
        powers, first, rate = self._powers, start[..., None], decay[..., None]
        ideal = np.sin(angles[..., None] * (2 * powers + 1)) ** 2
        probability = self._noise.observed(ideal, first * np.exp(-rate * powers))
        lost = 1 - first * np.exp(-rate * np.maximum(powers, 1))
        discount = 1 / (1 + self._precision * ((_MODEL_ERROR * lost**2) ** 2 + self._deviation**2))
        doubt = np.minimum(60 * np.maximum(LEAST_START - start, 0) ** 2, _START_NATS)
        misfit = (discount * (self._saturated - self._binomial(probability))).sum(axis=-1)
        return misfit, doubt - np.log(discount).sum(axis=-1) / 2

    def profile(self, angles: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each angle's log-likelihood at its best ``s`` and ``-log r``, and those two."""
        rows, found = np.arange(len(angles)), []
        for low, high in pairwise(_DECAYS):
            centres = np.tile([0.5, (low + high) / 2], (len(angles), 1))
            reach = np.array([0.5, (high - low) / 2])
            for size in (11, 5, 5, 5, 5, 5, 5):
                steps = np.stack(np.meshgrid(*[np.linspace(-1, 1, size)] * 2), -1).reshape(-1, 2)
                trials = np.clip(centres[:, None] + reach * steps, [0, low], [1, high])
                scores = -np.add(
                    *self._parts(angles[:, None], trials[..., 0], np.exp(trials[..., 1]))
                )
                centres, reach = trials[rows, scores.argmax(axis=1)], reach * 2.2 / (size - 1)
            found.append([scores.max(axis=1), centres[:, 0], np.exp(centres[:, 1])])
        scores, starts, decays = np.where(found[0][0] >= found[1][0], *found)
        return scores, starts, decays

    def search(self, drop: float) -> tuple[tuple[float, float, float], float, float, bool]:
        """Return the amplitude and its interval, ``s``, ``-log r``, and whether counts misfit."""
        count = int(min(max(24 * self._powers[-1], 150), 20_000))
        angles, step = np.linspace(0, math.pi / 2, count + 1), math.pi / 2 / count
        for _ in range(12):
            scores, starts, decays = self.profile(angles)
            inside = angles[scores >= scores.max() - drop]
            if len(inside) > 24:
                break
            # Go on around all that may yet come inside, and around the highest other peaks.
            padded = np.pad(scores, 1, constant_values=-np.inf)
            peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
            kept = scores >= scores.max() - drop - 3
            kept[peaks[np.argsort(-scores[peaks])[:4]]] = True
            cells = np.rint(3 * angles[kept] / step)[:, None] + np.arange(-3, 4)
            step /= 3
            angles = np.unique(np.clip(cells * step, 0, math.pi / 2))
        best = int(scores.argmax())
        ends = np.clip([angles[best], inside[0] - step, inside[-1] + step], 0, math.pi / 2)
        misfit = self._parts(angles[best], starts[best], decays[best])[0]
        size = len(self._powers)
        is_misfit = bool(2 * misfit > 1.2 * size + 7 * math.sqrt(size) + 24)
        value, low, high = (np.sin(ends) ** 2).tolist()
        return (value, low, high), float(starts[best]), float(decays[best]), is_misfit
