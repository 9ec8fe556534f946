"""The likelihood of hit counts in the angle theta, where the amplitude is sin^2(theta)."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from qcvar_qiskit.backends.protocol import Noise, Round
from qcvar_qiskit.checks import Floats

#: Angles this many nats outside the interval are kept, since later counts may bring them back.
_KEPT_NATS = 12.0

_TINY = 1e-30
_NO_NOISE = Noise()

#: The most shots in a round, and the widest span of a phase, for single precision.
_SINGLE_SHOTS, _SINGLE_PHASE = 200, 100


#: Faults do not pull a shot's probability exactly toward the floor. The probability is taken to
#: stray from the decay model with a deviation of this share of the signal that is predicted to be
#: lost.
_MODEL_ERROR = 0.03

#: Up to this much more is allowed for a lopsided readout; less where there is next to no noise.
_READOUT_ERROR = 0.003

#: The decay is at most this many times the predicted one. Without a limit, an amplitude of one
#: half could not be told from any other whose signal has gone.
_MOST_SURPRISE = 5.0


def model_error(noise: Noise, power: Any) -> Any:
    """Return the model error of a hit's probability, which no number of shots averages out."""
    lost = -np.expm1(-noise.per_query * noise.depth(power))
    return _MODEL_ERROR * lost + min(_READOUT_ERROR, noise.per_query / 10)


def weighed(rounds: Iterable[Round], noise: Noise) -> Floats:
    """Return rows of power, shots and hits, pooled and discounted for the model's error."""
    powers, *counts = np.array(list(rounds), dtype=float).T
    powers, rows = np.unique(powers, return_inverse=True)
    shots, hits = (np.bincount(rows, column) for column in counts)
    share = (hits + 1) / (shots + 2)
    discount = 1 / (1 + shots * model_error(noise, powers) ** 2 / (share * (1 - share)))
    return np.column_stack([powers, discount * shots, discount * hits])


def log_likelihood(
    angles: Floats, counts: Any, signal: Floats | float = 1.0, noise: Noise = _NO_NOISE
) -> Floats:
    """Return the log-likelihood of each angle, given rows of power, shots and hits.

    A shot of ``K`` queries hits with probability ``sin^2(K theta)``, pulled toward the floor by
    the factor ``signal``, whose last axis runs over the rows.
    """
    powers, shots, hits = np.array(counts, dtype=float).T
    probability = noise.observed(np.sin(angles[..., None] * (2 * powers + 1)) ** 2, signal)
    return np.log(probability + _TINY) @ hits + np.log(1 - probability + _TINY) @ (shots - hits)


def _noiseless_scores(angles: Floats, rounds: list[Round]) -> Floats:
    """Return :func:`log_likelihood` of sorted angles, in single precision where that is enough.

    It is five times as fast, and off by under a hundredth of a nat for few shots and small phases.
    """
    powers, shots, hits = zip(*rounds, strict=True)
    if (
        max(shots) > _SINGLE_SHOTS
        or (2 * max(powers) + 1) * (angles[-1] - angles[0]) > _SINGLE_PHASE
    ):
        return log_likelihood(angles, rounds)
    depths, counts = 2.0 * np.array(powers) + 1, np.array([hits, shots], dtype=np.float32)
    phases = np.multiply.outer((angles - angles[0]).astype(np.float32), depths.astype(np.float32))
    phases += (angles[0] * depths % np.pi).astype(np.float32)
    scores = np.log(np.abs(np.sin(phases)) + 1e-15) @ counts[0]
    scores += np.log(np.abs(np.cos(phases)) + 1e-15) @ (counts[1] - counts[0])
    return 2 * scores.astype(float)


def profile_likelihood(angles: Floats, counts: Floats, noise: Noise) -> tuple[Floats, Floats]:
    """Return each angle's log-likelihood at its best decay per query, and that decay."""
    depths, rows = noise.depth(counts[:, 0]), np.arange(len(angles))
    # Zoom in on a logarithmic scale.
    greatest = math.log(_MOST_SURPRISE * noise.per_query) if noise.per_query else 2.0
    centres, reach = np.full(len(angles), greatest - 10), 10.0
    for _ in range(6):
        trials = np.minimum(centres[:, None] + np.linspace(-reach, reach, 9), greatest)
        signal = np.exp(-np.exp(trials)[..., None] * depths)
        scores = log_likelihood(angles[:, None], counts, signal, noise)
        best = scores.argmax(axis=1)
        centres, reach = trials[rows, best], reach / 4
    return scores[rows, best], np.exp(centres)


class Likelihood:
    """The likelihood on a grid that is refined from coarse to fine, around every plausible mode.

    Args:
        drop: The interval spans all angles within this many nats of the best.
        noise: What the backend predicts, if a decay is to be fitted at each angle.

    Attributes:
        information: The Fisher information about theta of the rounds so far, without decay.
    """

    def __init__(self, drop: float, noise: Noise | None = None) -> None:
        self.drop = drop
        self.noise = noise
        self.fit_decay = noise is not None
        self.rounds: list[Round] = []
        self.information = 0.0
        self._cells = 64
        self._spacing = math.pi / 2 / self._cells
        self._points = np.arange(self._cells + 1)
        self._scores = np.zeros(self._cells + 1)
        self._decays = np.zeros(self._cells + 1)
        self._saturated = self._best = 0.0
        self._peak = 0
        self._spans: dict[float, tuple[float, float]] = {}

    @classmethod
    def for_failure(
        cls, failure: float, noise: Noise | None = None, stops_early: bool = False
    ) -> "Likelihood":
        """Return a likelihood whose interval misses with a probability below ``failure``.

        Stopping as soon as some value is excluded gives probability more tries, which costs a
        margin.
        """
        return cls(-math.log(failure) + (1.0 if stops_early else 0.2), noise)

    def add(self, rounds: Iterable[Round]) -> None:
        """Take in more counts, the shallowest first."""
        for result in sorted(rounds):
            power, shots, hits = result
            self.rounds.append(result)
            if self.noise is None:
                self._count(power, shots, hits)
            else:
                self.information = self._saturated = 0.0
                for row in weighed(self.rounds, self.noise):
                    self._count(*row)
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
                probability = np.sin(self._points * (self._spacing * (2 * power + 1)))
                probability *= probability
                if hits:
                    self._scores += hits * np.log(probability + _TINY)
                if hits < shots:
                    self._scores += (shots - hits) * np.log((1 - probability) + _TINY)
            self._prune()

    def _count(self, power: float, shots: float, hits: float) -> None:
        self.information += 4 * (2 * power + 1) ** 2 * shots
        if 0 < hits < shots:
            self._saturated += hits * math.log(hits / shots)
            self._saturated += (shots - hits) * math.log(1 - hits / shots)

    def useful_shots(self, power: int) -> float:
        """Return how many more shots at a power are worth taking, given the model's error."""
        if self.noise is None or not (error := model_error(self.noise, power)):
            return math.inf
        return 1 / error**2 - sum(r.shots for r in self.rounds if r.power == power)

    def _refine(self) -> None:
        self._cells *= 3
        self._spacing = math.pi / 2 / self._cells
        first, last = int(self._points[0]), int(self._points[-1])
        if last - first < len(self._points):  # One unbroken stretch, as is usual.
            self._points = np.arange(max(3 * first - 2, 0), min(3 * last + 2, self._cells) + 1)
            return
        points = np.unique(3 * self._points[:, None] + np.arange(-2, 3))
        self._points = points[(points >= 0) & (points <= self._cells)]

    def _score(self) -> None:
        angles: Floats = self._points.astype(float) * self._spacing
        if self.noise is None:
            self._scores = _noiseless_scores(angles, self.rounds)
        else:
            counts = weighed(self.rounds, self.noise)
            self._scores, self._decays = profile_likelihood(angles, counts, self.noise)

    def _prune(self, slack: float = 0.0) -> None:
        best = self._scores.argmax()
        self._best, self._peak, self._spans = self._scores.item(best), self._points.item(best), {}
        kept = (self._scores > self._best - self.drop - _KEPT_NATS - slack).nonzero()[0]
        self._points, self._scores = self._points[kept], self._scores[kept]
        if self.fit_decay:
            self._decays = self._decays[kept]

    def angles(self, drop: float | None = None) -> tuple[float, float]:
        """Return the least and greatest angle within ``drop`` nats of the best."""
        if (drop := drop or self.drop) not in self._spans:
            inside = self._points[self._scores >= self._best - drop]
            low, high = max(inside.item(0) - 0.5, 0), min(inside.item(-1) + 0.5, self._cells)
            self._spans[drop] = low * self._spacing, high * self._spacing
        return self._spans[drop]

    def interval(self) -> tuple[float, float]:
        """Return the interval of the amplitude."""
        low, high = self.angles()
        return math.sin(low) ** 2, math.sin(high) ** 2

    @property
    def at_edge(self) -> bool:
        """Whether the likeliest amplitude is exactly 0 or 1."""
        return self._peak in (0, self._cells)

    def value(self) -> float:
        """Return the likelihood-weighted mean, which has fewer outliers than the peak."""
        if self.at_edge:
            return float(self._peak > 0)
        weights = np.exp(self._scores - self._scores.max())
        weights[weights < math.exp(-self.drop)] = 0
        return float(weights @ np.sin(self._points * self._spacing) ** 2 / weights.sum())

    @property
    def decay(self) -> float:
        """The fitted decay per query."""
        return float(self._decays[self._scores.argmax()]) if self.fit_decay else 0.0

    @property
    def shortfall(self) -> float:
        """How far the best log-likelihood lies below that of a model that fits every count."""
        return self._saturated - self._best

    @property
    def misfit(self) -> bool:
        """Whether the counts stray from the model further than they would once in a million."""
        count = len({r.power for r in self.rounds} if self.fit_decay else self.rounds)
        return 2 * self.shortfall > 1.2 * count + 7 * math.sqrt(count) + 24
