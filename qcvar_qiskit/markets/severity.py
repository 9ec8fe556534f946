"""A random loss given default (LGD), with a beta law that is independent of all else.

An obligor's register holds 0 if it survives, and otherwise one cell of the LGD's ranks. A cell's
value is its mean, moved away from the law's mean just so far that the variance is right too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.special import betainc, betaincinv, ndtr, ndtri

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.grid_book import GridPosition
from qcvar_qiskit.markets.laws import COIN, Law
from qcvar_qiskit.markets.structure import ModelPosition, own_value

#: A beta law's quantiles are interpolated between these normal scores.
_KNOTS = np.linspace(-6, 6, 2**10 + 1)


@cache
def _edges(size: int) -> Floats:
    """Return the ranks that bound the cells of a register with so many states.

    The cells are even in the normal score, about as the best quantiser of a normal law has them.
    """
    cells = size - 1
    step = 3.4 * math.sqrt(math.log(cells)) / cells
    return np.concatenate([[0], ndtr((np.arange(1, cells) - cells / 2) * step), [1]])


class _Ranks(Law):
    """The normal score of an LGD's rank. On a grid it is the number of a cell, from 1."""

    def grid(self, qubits: int, tail: float) -> tuple[Floats, Floats]:
        return np.arange(2.0**qubits), np.append(0, np.diff(_edges(2**qubits)))

    def at(self, scores: Floats) -> Floats:
        return scores


RANKS = _Ranks()


def _shape(mean: float, deviation: float) -> tuple[float, float]:
    size = mean * (1 - mean) / deviation**2 - 1
    return mean * size, (1 - mean) * size


@lru_cache(maxsize=2**14)
def _quantiles(mean: float, deviation: float) -> Floats:
    return betaincinv(*_shape(mean, deviation), ndtr(_KNOTS)) if deviation else mean + 0 * _KNOTS


@lru_cache(maxsize=2**14)
def _cell_values(mean: float, deviation: float, size: int) -> Floats:
    if not deviation:
        return np.append(0, np.full(size - 1, mean))
    (a, b), probabilities = _shape(mean, deviation), np.diff(edges := _edges(size))
    moves = mean * np.diff(betainc(a + 1, b, betaincinv(a, b, edges))) / probabilities - mean
    # Where nearly all mass lies at 0 and at 1, the values stop short of that variance.
    room = min((1 - mean) / max(moves.max(), 1e-300), mean / max(-moves.min(), 1e-300))
    stretch = min(deviation / math.sqrt(probabilities @ moves**2 or 1), max(room, 1))
    return np.append(0, mean + stretch * moves)


@dataclass(frozen=True, eq=False)
class RandomLossPosition(ModelPosition):
    """An obligor whose variables are the shares that it loses: 0 unless it defaults.

    One score serves for both. It defaults where the score's upper tail is below the probability
    ``p`` of default, and that tail over ``p`` is then a uniform rank.

    Attributes:
        laws: The mean and the deviation of each share. All shares have the same rank.
    """

    laws: Sequence[tuple[float, float]] = ()

    def _cells(self, size: int) -> Floats:
        return np.column_stack([_cell_values(*law, size) for law in self.laws])

    def at(self, parents: Sequence[Floats], scores: Floats) -> Floats:
        assert self.probabilities
        tails, pds = ndtr(-scores[:, 0]), self.probabilities(parents)[1][:, 0]
        found, defaults = np.zeros((len(tails), len(self.laws))), tails < pds
        own = self.own.at(-ndtri(tails[defaults] / pds[defaults]))
        if self.own.is_discrete:
            found[defaults] = self._cells(len(self.own.grid(0, 0)[0]))[own.astype(np.int64)]
        else:
            shares = [np.interp(own, _KNOTS, _quantiles(*law)) for law in self.laws]
            found[defaults] = np.column_stack(shares)
        return found

    def gridded(
        self, parents: Sequence[Floats], own: Floats, probabilities: Floats
    ) -> GridPosition:
        assert self.probabilities
        survives, defaults = self.probabilities(parents)
        table = defaults * probabilities
        table[:, :1] = survives
        return GridPosition(self.parents, table, self._cells(len(own))[None])

    def outcomes_alone(self) -> ModelPosition:
        return ModelPosition(own_value, COIN, self.parents, self.probabilities)
