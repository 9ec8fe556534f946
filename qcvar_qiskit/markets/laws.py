"""The law of one factor, and the grids that stand for it in a register.

Every law is a rising function of a standard normal *score*: the value whose rank in the law is that
of the score in the normal law. Grids are even in the score, and draws are made of scores.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsIndex

import numpy as np
from scipy.special import ndtr, ndtri

from qcvar_qiskit.checks import Floats, check_array, check_probabilities
from qcvar_qiskit.errors import InputError

#: Scores stop here. The probability beyond is 1e-17, which a double cannot tell from 0 beside 1.
REACH = 8.5

#: A quantile function is evaluated at so many scores, and interpolated at so many.
_KNOTS, _MESH = 2**10, 2**14


class Law(ABC):
    """The distribution of one number."""

    #: Whether every grid is the law itself.
    is_discrete = False

    @abstractmethod
    def grid(self, qubits: int, tail: float) -> tuple[Floats, Floats]:
        """Return a power of two of values, with probabilities, reaching well beyond a tail."""

    @abstractmethod
    def at(self, scores: Floats) -> Floats:
        """Return the values at some scores, which lie within ``REACH``."""

    def log_density(self, values: Floats) -> Floats:
        """Return that of a continuous law, up to a constant."""
        raise NotImplementedError

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # These three are recognised by identity, which has to survive the way to a worker process.
        for name in ("NORMAL", "CERTAIN", "COIN"):
            if self is globals()[name]:
                return name
        return super().__reduce_ex__(protocol)

    def snapped(self, qubits: int, tail: float) -> "Law":
        """Return the law of a grid, which takes each score to the point that stands for it."""
        return self if self.is_discrete else Discrete(*self.grid(qubits, tail))


def even_scores(qubits: int, reach: float) -> tuple[Floats, Floats]:
    """Return even points from ``-reach`` to ``reach``, with probabilities as the normal density."""
    scores = reach * (2 * np.arange(2**qubits) - (2**qubits - 1)) / (2**qubits - 1)
    density = np.exp(-(scores**2) / 2)
    return scores, density / density.sum()


def _reach(qubits: int, beyond: float) -> float:
    # On few points, the errors of cutting off and of spacing balance at a step of sqrt(2 pi / n).
    count = 2**qubits
    return min(float(-ndtri(beyond)), (count - 1) / 2 * math.sqrt(2 * math.pi / count))


class Normal(Law):
    """The standard normal law. Its grid is even, so that an adder needs no lookup."""

    def grid(self, qubits: int, tail: float) -> tuple[Floats, Floats]:
        beyond = tail * 10 ** -min(0.8 * qubits, 8)
        scores, probabilities = even_scores(qubits, _reach(qubits, beyond))
        return scores / np.sqrt(probabilities @ scores**2), probabilities

    def at(self, scores: Floats) -> Floats:
        return scores

    def log_density(self, values: Floats) -> Floats:
        return -(values**2) / 2


@dataclass(frozen=True, eq=False)
class Quantiles(Law):
    """Any continuous law of SciPy's, on a grid that is even in its normal scores.

    That puts points far into both tails. Each end point stands for all beyond it, at its mean.
    """

    distribution: Any

    def log_density(self, values: Floats) -> Floats:
        return self.distribution.logpdf(values)

    def _at(self, scores: Floats) -> Floats:
        tails = ndtr(-np.abs(scores))
        with np.errstate(all="ignore"):
            values = np.where(
                scores < 0, self.distribution.ppf(tails), self.distribution.isf(tails)
            )
        # Some laws find a quantile from 1 - p, which rounds to 1 far out.
        known = np.flatnonzero(np.isfinite(values))
        return values[np.clip(np.arange(len(values)), known[0], known[-1])]

    @cached_property
    def _mesh(self) -> Floats:
        from scipy.interpolate import PchipInterpolator

        knots, mesh = (np.linspace(-REACH, REACH, count + 1) for count in (_KNOTS, _MESH))
        return PchipInterpolator(knots, self._at(knots))(mesh)

    def at(self, scores: Floats) -> Floats:
        places = (scores + REACH) * (_MESH / (2 * REACH))
        below = np.minimum(places.astype(np.int64), _MESH - 1)
        return self._mesh[below] + (places - below) * np.diff(self._mesh)[below]

    def grid(self, qubits: int, tail: float) -> tuple[Floats, Floats]:
        scores, probabilities = even_scores(qubits, _reach(qubits, tail * 3.0 ** -min(qubits, 13)))
        values, edge = self._at(scores), (scores[-1] + scores[-2]) / 2
        beyond = edge + (np.arange(400) + 0.5) / 50
        weights = np.exp(-(beyond**2) / 2)
        for end, sign in ((0, -1), (-1, 1)):
            values[end] = np.average(self._at(sign * beyond), weights=weights)
        probabilities[1:-1] *= (1 - 2 * ndtr(-edge)) / (probabilities[1:-1].sum() or 1)
        probabilities[[0, -1]] = ndtr(-edge)
        return values, probabilities


class SmoothQuantiles(Quantiles):
    """A law of a factor that only moves probabilities, on the normal law's own grid of scores.

    No value grows with such a factor, so its ends need no cells. Without them, the error on a
    smooth function falls exponentially with the number of points.
    """

    def grid(self, qubits: int, tail: float) -> tuple[Floats, Floats]:
        scores, probabilities = NORMAL.grid(qubits, tail)
        return self._at(scores), probabilities


@dataclass(frozen=True, eq=False)
class Discrete(Law):
    """Some values with their probabilities."""

    values: Floats
    probabilities: Floats

    is_discrete = True

    def grid(self, qubits: int, tail: float) -> tuple[Floats, Floats]:
        spare = (1 << (len(self.values) - 1).bit_length()) - len(self.values)
        return np.pad(self.values, (0, spare), "edge"), np.pad(self.probabilities, (0, spare))

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The values in rising order, and the scores at which one gives way to the next."""
        order = np.argsort(self.values, kind="stable")
        below, above = (
            np.cumsum(self.probabilities[order])[:-1],
            np.cumsum(self.probabilities[order][::-1]),
        )
        above = above[-2::-1][: len(below)]
        return self.values[order], np.where(below < above, ndtri(below), -ndtri(above))

    def at(self, scores: Floats) -> Floats:
        values, edges = self._steps
        return values[np.searchsorted(edges, scores)]


NORMAL = Normal()
CERTAIN = Discrete(np.zeros(1), np.ones(1))
COIN = Discrete(np.arange(2.0), np.full(2, 0.5))


def student(dof: float) -> Law:
    """Return Student's t, scaled to a variance of 1."""
    from scipy.stats import t

    return Quantiles(t(dof, scale=math.sqrt((dof - 2) / dof)))


def law_of(given: Any, what: str) -> Law:
    """Return the law that a user means: "normal", ``{value: probability}``, or one of SciPy's."""
    if isinstance(given, str) and given == "normal":
        return NORMAL
    if isinstance(given, Mapping) and 0 < len(given) <= 2**12:
        return Discrete(check_array(what, list(given)), check_probabilities(list(given.values())))
    if hasattr(given, "pdf") and hasattr(given, "isf"):
        try:
            has_mean = np.isfinite(given.mean())
        except TypeError:
            has_mean = False
        if has_mean:
            return Quantiles(given)
    raise InputError(
        f'{what} must be "normal", up to 4,096 values as {{value: probability}}, or a continuous '
        "distribution of scipy.stats with a finite mean, such as stats.t(4)."
    )
