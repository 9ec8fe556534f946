"""Continuous models, which are put on a grid that suits each question."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market, TailGuess
from qcvar_qiskit.markets.grid_book import GridBook, Unit
from qcvar_qiskit.markets.laws import CERTAIN, Law

#: The limits of a grid: joint states of the common factors, and entries in all units' tables.
MOST_ROWS = 2**13
MOST_ENTRIES = 2**24
LEAST_QUBITS, MOST_QUBITS = 2, 12

#: An entry that a circuit has to look up counts so many times.
_LOOKUP_COST = 16

#: Moments come from a grid of up to so many entries, whose points reach beyond this tail.
_MOMENT_ENTRIES, _MOMENT_TAIL = 2**22, 1e-3


@dataclass(frozen=True, eq=False)
class Part:
    """One own risk and its variables, before any grid. The functions take arrays that broadcast.

    Attributes:
        values: From the parents' values and the own risk's to each variable's.
        parents: The factors that it depends on, in rising order.
        chances: From the parents' values to a column of chances for each value of a coin.
    """

    values: Callable[[Sequence[Floats], Floats], Sequence[Any]]
    own: Law = CERTAIN
    parents: tuple[int, ...] = ()
    chances: Callable[[Sequence[Floats]], Sequence[Any]] | None = None


def own_value(parents: Sequence[Floats], own: Floats) -> list[Floats]:
    """Return the own risk itself as the one variable."""
    return [own]


@dataclass(frozen=True, eq=False)
class Structure:
    """Returns ``intercept + loadings @ v``, where ``v`` lists the variables of all parts.

    A grid is a tuple of qubits: for each common factor, for all sectors, and for all own risks.

    Attributes:
        laws: Of the factors. The first ``common`` are common to all; the others are sectors'.
        names: Of the variables.
    """

    laws: Sequence[Law]
    common: int
    parts: Sequence[Part]
    intercept: Floats
    loadings: Any
    names: Sequence[str]

    @cached_property
    def free_axes(self) -> list[int]:
        """The places in a grid whose qubits matter."""
        kinds = [[law] for law in self.laws[: self.common]]
        kinds += [list(self.laws[self.common :]), [part.own for part in self.parts]]
        return [i for i, laws in enumerate(kinds) if not all(law.is_discrete for law in laws)]

    @property
    def coarsest(self) -> tuple[int, ...]:
        """The grid of the fewest qubits."""
        return (LEAST_QUBITS,) * (self.common + 2)

    def fits(self, grid: Sequence[int], entries: int = MOST_ENTRIES) -> bool:
        """Return whether a grid is within the limits."""

        def size(law: Law, qubits: int) -> int:
            return len(law.grid(0, 0)[0]) if law.is_discrete else 1 << qubits

        sizes = [size(law, grid[min(i, self.common)]) for i, law in enumerate(self.laws)]
        rows, own = math.prod(sizes[: self.common]), {part.own for part in self.parts}
        outcomes = {law: size(law, grid[-1]) for law in own}
        used = sum(
            rows
            * math.prod(sizes[i] for i in part.parents if i >= self.common)
            * outcomes[part.own]
            * (1 if part.values is own_value else _LOOKUP_COST)
            for part in self.parts
        )
        return max(grid) <= MOST_QUBITS and rows <= MOST_ROWS and used <= entries

    def on_grid(self, assets: Sequence[str], grid: Sequence[int], tail: float) -> GridBook:
        """Return the book with so many qubits, for questions about a tail of this mass."""
        made: dict[tuple[Law, int], tuple[Floats, Floats]] = {}

        def points(law: Law, qubits: int) -> tuple[Floats, Floats]:
            if (law, qubits) not in made:
                made[law, qubits] = law.grid(qubits, tail)
            return made[law, qubits]

        factors = [points(law, grid[min(i, self.common)]) for i, law in enumerate(self.laws)]
        units, meshes = [], dict[tuple[int, ...], list[Floats]]()
        for part in self.parts:
            if part.parents not in meshes:
                mesh = np.meshgrid(*(factors[i][0] for i in part.parents[::-1]), indexing="ij")
                meshes[part.parents] = [axis.reshape(-1, 1) for axis in mesh[::-1]]
            parents, (own, chances) = meshes[part.parents], points(part.own, grid[-1])
            if part.values is own_value:
                values = own[None, :, None]
            else:
                found = np.broadcast_arrays(*part.values(parents, own[None]), own[None])[:-1]
                values = np.stack(found, axis=2, dtype=float)
            if part.chances is not None:
                chances = np.concatenate(part.chances(parents), axis=1)
            units.append(Unit(part.parents, chances.reshape(-1, len(own)), values))
        chances_of = [chances for _, chances in factors]
        return GridBook(
            assets, chances_of, self.common, units, self.intercept, self.loadings, self.names
        )


class Model(Market):
    """A market with a :class:`Structure`. Its moments are those of a fine grid.

    Attributes:
        is_normal: Whether its returns are jointly normal, so that closed forms hold.
        may_jump: Whether its positions may be discontinuous, which calls for finer grids.
    """

    is_normal = False
    may_jump = False

    @property
    @abstractmethod
    def structure(self) -> Structure:
        """The factors and positions."""

    @property
    def discrete(self) -> Market | None:
        return None if self.structure.free_axes else self._fine

    def check_size(self) -> None:
        """Refuse a model that is past the limits even on the coarsest grid."""
        if not self.structure.fits(self.structure.coarsest):
            raise InputError(
                f"The model is too large. Its common factors may have {MOST_ROWS:,} joint states "
                f"(six continuous ones at most), and all positions' tables {MOST_ENTRIES:,} "
                f"entries (a {_LOOKUP_COST}th of that for functions). Use fewer common "
                "factors or positions."
            )

    @cached_property
    def _fine(self) -> GridBook:
        structure, grid = self.structure, list(self.structure.coarsest)
        for _ in range(8):
            for axis in reversed(structure.free_axes):
                grid[axis] += 1
                is_finer = axis == len(grid) - 1 or grid[axis] <= 7
                grid[axis] -= not (is_finer and structure.fits(grid, _MOMENT_ENTRIES))
        return structure.on_grid(self.assets, grid, _MOMENT_TAIL)

    @property
    def _moments(self) -> Any:
        return self.discrete or self._fine

    @property
    def scenario_count(self) -> int:
        return self._moments.scenario_count

    @property
    def mean(self) -> Floats:
        return self._moments.mean

    @property
    def std(self) -> Floats:
        return self._moments.std

    @property
    def covariance(self) -> Floats:
        return self._moments.covariance

    def volatility(self, weights: Floats) -> float:
        return self._moments.volatility(weights)

    def tail_guess(self, weights: Floats, alpha: float) -> TailGuess:
        return self._moments.tail_guess(weights, alpha)

    def to_frame(self) -> pd.DataFrame:
        """Return each position's mean return and volatility."""
        return self._fine.to_frame()

    def _arrays(self) -> list[Floats]:
        return self._moments._arrays()


class PlainModel(Model):
    """A structure as a market."""

    def __init__(self, assets: Sequence[str], structure: Structure) -> None:
        self.assets, self._structure = tuple(assets), structure
        self.check_size()

    @property
    def structure(self) -> Structure:
        return self._structure

    def describe(self) -> str:
        return f"{len(self.assets)} assets on {self.structure.common} common factors"

    def _encode(self) -> dict[str, Any]:
        raise InputError("This model cannot be saved. Keep the numbers that it was made from.")
