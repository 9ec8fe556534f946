"""The likelihood of hit counts in the angle theta, where the amplitude is sin^2(theta)."""

import math
from collections.abc import Iterable

import numpy as np

from qcvar_qiskit.backends.protocol import Round
from qcvar_qiskit.checks import Floats

#: Angles this many nats outside the interval are kept, since later counts may bring them back.
_KEPT_NATS = 12.0

_TINY = 1e-30


def log_likelihood(angles: Floats, rounds: Iterable[Round], decay: Floats | float = 0.0) -> Floats:
    """Return the log-likelihood of each angle; ``decay`` broadcasts against ``angles``.

    A shot of ``K`` queries hits with probability ``sin^2(K theta)``, pulled toward one half by
    the factor ``exp(-decay K)``.
    """
    powers, shots, hits = np.array(list(rounds), dtype=float).T
    depths = 2 * powers + 1
    contrast = np.cos(angles[..., None] * (2 * depths)) / 2
    if isinstance(decay, np.ndarray) or decay:
        contrast = contrast * np.exp(-np.asarray(decay)[..., None] * depths)
    return np.log(0.5 - contrast + _TINY) @ hits + np.log(0.5 + contrast + _TINY) @ (shots - hits)


class Likelihood:
    """The likelihood on a grid that is refined from coarse to fine, around every plausible mode.

    Args:
        drop: The interval spans all angles within this many nats of the best.
        fit_decay: Whether to maximise over the decay at each angle, or to take it as zero.

    Attributes:
        information: The Fisher information about theta of the rounds so far, without noise.
    """

    def __init__(self, drop: float, fit_decay: bool = False) -> None:
        self.drop = drop
        self.fit_decay = fit_decay
        self.rounds: list[Round] = []
        self.information = 0.0
        self._cells = 64
        self._points = np.arange(self._cells + 1)
        self._scores = np.zeros(self._cells + 1)
        self._decays = np.zeros(self._cells + 1)
        self._saturated = 0.0

    @classmethod
    def for_failure(
        cls, failure: float, fit_decay: bool = False, stops_early: bool = False
    ) -> "Likelihood":
        """Return a likelihood whose interval misses with a chance below ``failure``.

        Stopping as soon as some value is excluded gives chance more tries, which costs a margin.
        """
        return cls(-math.log(failure) + (1.0 if stops_early else 0.2), fit_decay)

    @property
    def _spacing(self) -> float:
        return math.pi / 2 / self._cells

    def add(self, rounds: Iterable[Round]) -> None:
        """Take in more counts, the shallowest first."""
        for result in sorted(rounds):
            power, shots, hits = result
            self.rounds.append(result)
            self.information += 4 * (2 * power + 1) ** 2 * shots
            self._saturated += sum(n * math.log(n / shots) for n in (hits, shots - hits) if n)
            stale = self.fit_decay
            while 12 * self._spacing**2 * self.information > 1 and len(self._points) < 50_000:
                if len(self._points) > 2000:
                    self._score()
                    self._prune(slack=self._spacing**2 * self.information)
                self._refine()
                stale = True
            if stale:
                self._score()
            else:
                contrast = np.cos(self._points * (self._spacing * (4 * power + 2))) / 2
                if hits:
                    self._scores += hits * np.log(0.5 - contrast + _TINY)
                if hits < shots:
                    self._scores += (shots - hits) * np.log(0.5 + contrast + _TINY)
            self._prune()

    def _refine(self) -> None:
        self._cells *= 3
        points = np.unique(3 * self._points[:, None] + np.arange(-2, 3))
        self._points = points[(points >= 0) & (points <= self._cells)]

    def _score(self) -> None:
        angles: Floats = self._points.astype(float) * self._spacing
        if not self.fit_decay:
            self._scores = log_likelihood(angles, self.rounds)
            return
        # Zoom in on each angle's best decay, on a logarithmic scale.
        centres, reach = np.full(len(angles), -8.0), 10.0
        rows = np.arange(len(angles))
        for _ in range(6):
            trials = centres[:, None] + np.linspace(-reach, reach, 9)
            scores = log_likelihood(angles[:, None], self.rounds, np.exp(trials))
            best = scores.argmax(axis=1)
            centres, reach = trials[rows, best], reach / 4
        self._scores, self._decays = scores[rows, best], np.exp(centres)

    def _prune(self, slack: float = 0.0) -> None:
        kept = self._scores > self._scores.max() - self.drop - _KEPT_NATS - slack
        self._points, self._scores = self._points[kept], self._scores[kept]
        if self.fit_decay:
            self._decays = self._decays[kept]

    def angles(self, drop: float | None = None) -> tuple[float, float]:
        """Return the least and greatest angle within ``drop`` nats of the best."""
        inside = self._points[self._scores >= self._scores.max() - (drop or self.drop)]
        low, high = int(inside[0]) - 0.5, int(inside[-1]) + 0.5
        return max(low, 0) * self._spacing, min(high, self._cells) * self._spacing

    def interval(self) -> tuple[float, float]:
        """Return the interval of the amplitude."""
        low, high = self.angles()
        return math.sin(low) ** 2, math.sin(high) ** 2

    @property
    def at_edge(self) -> bool:
        """Whether the likeliest amplitude is exactly 0 or 1."""
        return int(self._points[self._scores.argmax()]) in (0, self._cells)

    def value(self) -> float:
        """Return the likelihood-weighted mean, which has fewer outliers than the peak."""
        if self.at_edge:
            return float(self._points[self._scores.argmax()] > 0)
        weights = np.exp(self._scores - self._scores.max())
        weights[weights < math.exp(-self.drop)] = 0
        return float(weights @ np.sin(self._points * self._spacing) ** 2 / weights.sum())

    @property
    def decay(self) -> float:
        """The fitted decay per query."""
        return float(self._decays[self._scores.argmax()]) if self.fit_decay else 0.0

    @property
    def best(self) -> float:
        """The greatest log-likelihood."""
        return float(self._scores.max())

    @property
    def misfit(self) -> bool:
        """Whether the counts stray from the model by more than chance allows once in a million."""
        count = len(self.rounds)
        return 2 * (self._saturated - self.best) > 1.2 * count + 7 * math.sqrt(count) + 24
