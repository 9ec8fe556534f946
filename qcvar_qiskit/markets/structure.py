"""What a model is made of: factors, and positions that are independent given those.

A structure can be evaluated at any scores, put on a product of grids, or put on a table of joint
states of its factors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.grid_book import GridBook, GridPosition
from qcvar_qiskit.markets.laws import CERTAIN, COIN, Law
from qcvar_qiskit.sums import Integers

#: The limits of a grid: joint states of the common factors, and entries in all positions' tables.
MOST_ROWS = 2**13
MOST_ENTRIES = 2**24
LEAST_QUBITS, MOST_QUBITS = 2, 12

#: An entry that a circuit has to look up counts so many times.
LOOKUP_COST = 16

#: A function may be undefined beyond this score, a probability of 3e-7, as a logarithm may be. It
#: then keeps its value from there.
_DEFINED_REACH = 5.0

#: The qubits of each common factor, of all sectors' factors, and of all idiosyncratic risks.
Qubits = tuple[int, ...]


class Parents(list[Floats]):
    """A column of values for each of some factors. Positions with the same parents share it."""

    @cached_property
    def stacked(self) -> Floats:
        """The columns side by side, for a position that reads many."""
        return np.hstack(self)


@dataclass(frozen=True, eq=False)
class ModelPosition:
    """One idiosyncratic risk and its variables. The functions take arrays that broadcast.

    Attributes:
        values: From the parents' values and the idiosyncratic risk's to each variable's.
        parents: The factors that it depends on, in rising order.
        probabilities: From the parents' values to a column of probabilities for each value of a
            coin.
        reads_factors: Whether ``values`` depends on the parents.
        name: What errors call it.
    """

    values: Callable[[Sequence[Floats], Floats], Sequence[Any]]
    own: Law = CERTAIN
    parents: tuple[int, ...] = ()
    probabilities: Callable[[Sequence[Floats]], Sequence[Any]] | None = None
    reads_factors: bool = False
    name: str = "a position"

    @property
    def is_coin(self) -> bool:
        """Whether its values are those of a coin alone, which need no lookup."""
        return self.probabilities is not None and not self.reads_factors

    def variables(self, parents: Sequence[Floats], own: Floats) -> Floats:
        """Return all variables, along a last axis."""
        if self.values is own_value:
            return own[..., None]
        found = np.broadcast_arrays(*self.values(parents, own), own)[:-1]
        return np.stack(found, axis=2, dtype=float)

    def outcomes(self, parents: Sequence[Floats], scores: Floats) -> Integers:
        """Return which outcome comes about. The last ones lie at the highest scores."""
        assert self.probabilities
        beyond, found, survival = 0.0, np.zeros(scores.shape, dtype=np.int64), ndtr(-scores)
        for column in self.probabilities(parents)[:0:-1]:
            beyond = beyond + column
            found += survival < beyond
        return np.where(np.isnan(beyond), -1, found)

    def at(self, parents: Sequence[Floats], scores: Floats) -> Floats:
        """Return the variables of some draws; the arguments have the shape ``(draws, 1)``."""
        if self.probabilities is None:
            return self.variables(parents, self.own.at(scores))[:, 0]
        outcomes = self.outcomes(parents, scores)
        found = self.variables(parents, self.own.grid(0, 0)[0][outcomes])[:, 0]
        return np.where(outcomes < 0, np.nan, found)

    def gridded(
        self, parents: Sequence[Floats], own: Floats, probabilities: Floats
    ) -> GridPosition:
        """Return its tables, from its parents' values in each row and the grid of ``own``."""
        if self.probabilities is not None:
            columns = [*self.probabilities(parents)]
            columns += [0 * columns[0]] * (len(own) - len(columns))
            probabilities = self.checked(np.concatenate(columns, axis=1))
        values = self.checked(self.variables(parents, own[None]))
        return GridPosition(self.parents, probabilities.reshape(-1, len(own)), values)

    def outcomes_alone(self) -> "ModelPosition":
        """Return a position whose outcomes are just those that ``probabilities`` is about."""
        return self

    def checked(self, numbers: Floats) -> Floats:
        """Return its values or probabilities, unless some are not finite."""
        if np.isfinite(numbers).all():
            return numbers
        if np.isinf(numbers).any():
            raise InputError(
                f"The loss of {self.name} is infinite for some values of its factors, so its CVaR "
                "may be too. Cap it with np.minimum, or use a law with lighter tails."
            )
        probability = ", or its probability leaves [0, 1]," * (self.probabilities is not None)
        raise InputError(
            f"The loss of {self.name} is NaN{probability} for some values of its factors. "
            "Define it for all of them, as with np.clip."
        )


def own_value(parents: Sequence[Floats], own: Floats) -> list[Floats]:
    """Return the idiosyncratic risk itself as the one variable."""
    return [own]


@dataclass(frozen=True, eq=False)
class Structure:
    """Returns ``intercept + loadings @ v``, where ``v`` lists the variables of all positions.

    A draw has a score for each factor, and then one for each position that has a risk of its own.

    Attributes:
        laws: Of the factors. The first ``common`` are common to all; the others are sectors'.
        names: Of the variables.
    """

    laws: Sequence[Law]
    common: int
    positions: Sequence[ModelPosition]
    intercept: Floats
    loadings: Any
    names: Sequence[str]

    @cached_property
    def free_axes(self) -> list[int]:
        """The places in a grid whose qubits matter."""
        kinds = [[law] for law in self.laws[: self.common]]
        kinds += [list(self.laws[self.common :]), [position.own for position in self.positions]]
        return [i for i, laws in enumerate(kinds) if not all(law.is_discrete for law in laws)]

    @property
    def own_axis(self) -> int:
        """The place in a grid of the idiosyncratic risks' qubits."""
        return self.common + 1

    @cached_property
    def own_scores(self) -> dict[ModelPosition, int]:
        """The place in a draw of each position's own score."""
        risky = (position for position in self.positions if position.own is not CERTAIN)
        return {position: place for place, position in enumerate(risky, len(self.laws))}

    @property
    def dimensions(self) -> int:
        """The scores of a draw."""
        return len(self.laws) + len(self.own_scores)

    @cached_property
    def reads_factors(self) -> bool:
        """Whether the factors move any value, and not just probabilities."""
        return any(position.reads_factors for position in self.positions)

    @property
    def moment_qubits(self) -> int:
        """So many qubits give each idiosyncratic risk's mean and variance well."""
        return LEAST_QUBITS if all(position.is_coin for position in self.positions) else 4

    @property
    def coarsest(self) -> Qubits:
        """The grid of the fewest qubits."""
        return (LEAST_QUBITS,) * (self.common + 2)

    def exposures(self, weights: Floats) -> Floats:
        """Return the derivative of the loss in each variable."""
        return -(weights @ self.loadings)

    @cached_property
    def _parent_sets(self) -> set[tuple[int, ...]]:
        return {position.parents for position in self.positions}

    def parents_at(self, scores: Floats) -> dict[tuple[int, ...], Parents]:
        """Return the values of each set of parents, from scores of shape ``(factors, draws)``."""
        factors = [law.at(row)[:, None] for law, row in zip(self.laws, scores, strict=False)]
        return {key: Parents(factors[i] for i in key) for key in self._parent_sets}

    def by_position(self, scores: Floats) -> list[Floats]:
        """Return each position's variables, from scores of shape ``(dimensions, draws)``."""

        def evaluate(position: ModelPosition, scores: Floats, factors: Any) -> Floats:
            own = scores[self.own_scores.get(position, 0)][:, None]
            return position.at(factors[position.parents], own)

        factors, found = self.parents_at(scores), []
        for position in self.positions:
            values = evaluate(position, scores, factors)
            if (undefined := np.isnan(values).any(axis=1)).any():
                nearer = np.clip(scores[:, undefined], -_DEFINED_REACH, _DEFINED_REACH)
                values[undefined] = evaluate(position, nearer, self.parents_at(nearer))
            found.append(position.checked(values))
        return found

    def variables(self, scores: Floats) -> Floats:
        """Return ``v`` in some draws, shape ``(draws, variables)``."""
        return np.concatenate([values.T for values in self.by_position(scores)]).T

    def snapped(self, qubits: Qubits, tail: float, axes: Sequence[int]) -> "Structure":
        """Return the structure whose laws on some axes are their grids."""
        laws = [
            law.snapped(qubits[axis], tail) if (axis := min(i, self.common)) in axes else law
            for i, law in enumerate(self.laws)
        ]
        positions = self.positions
        if self.own_axis in axes:
            own = {
                law: law.snapped(qubits[-1], tail)
                for law in {position.own for position in positions}
            }
            positions = [replace(position, own=own[position.own]) for position in positions]
        return replace(self, laws=laws, positions=positions)

    def size(self, qubits: Qubits, states: int | None = None) -> tuple[int, int]:
        """Return the rows and entries of a product of grids, or of a table of so many states."""

        def cost(position: ModelPosition) -> int:
            if position.is_coin and (states or position.values is own_value):
                return 1 + (position.own is not COIN)
            return 1 if position.values is own_value else LOOKUP_COST

        def points(law: Law, count: int) -> int:
            return len(law.grid(0, 0)[0]) if law.is_discrete else 1 << count

        sizes = [points(law, qubits[min(i, self.common)]) for i, law in enumerate(self.laws)]
        rows = states or math.prod(sizes[: self.common])
        outcomes = {
            law: points(law, qubits[-1]) for law in {position.own for position in self.positions}
        }
        return rows, rows * sum(
            math.prod(sizes[i] for i in position.parents[-1:] if i >= self.common and not states)
            * outcomes[position.own]
            * cost(position)
            for position in self.positions
        )

    def fits(self, qubits: Qubits, entries: int = MOST_ENTRIES) -> bool:
        """Return whether a product of grids is within the limits."""
        rows, used = self.size(qubits)
        return max(qubits) <= MOST_QUBITS and rows <= MOST_ROWS and used <= entries

    def on_grid(self, assets: Sequence[str], qubits: Qubits, tail: float) -> GridBook:
        """Return the book on a product of grids, for questions about a tail of this mass."""
        grids = {
            (law, count): law.grid(count, tail)
            for law in set(self.laws)
            for count in set(qubits[:-1])
        }
        factors = [grids[law, qubits[min(i, self.common)]] for i, law in enumerate(self.laws)]
        meshes = {}
        for parents in self._parent_sets:
            mesh = np.meshgrid(*(factors[i][0] for i in parents[::-1]), indexing="ij")
            meshes[parents] = Parents(axis.reshape(-1, 1) for axis in mesh[::-1])
        gridded = self._gridded(meshes, qubits[-1], tail)
        return self._book(
            assets, [probabilities for _, probabilities in factors], self.common, gridded
        )

    def on_states(
        self, assets: Sequence[str], scores: Floats, probabilities: Floats, qubits: int, tail: float
    ) -> GridBook:
        """Return the book whose one common register picks a joint state of all factors."""
        gridded = self._gridded(self.parents_at(scores), qubits, tail)
        gridded = [replace(cell, parents=(0,) * bool(cell.parents)) for cell in gridded]
        return self._book(assets, [probabilities], 1, gridded)

    def on_scenarios(
        self, assets: Sequence[str], scores: Floats, probabilities: Floats
    ) -> GridBook:
        """Return the book whose one register picks a whole draw."""
        cell = GridPosition((0,), np.ones((1, 1)), self.variables(scores)[:, None])
        return self._book(assets, [probabilities], 1, [cell])

    def _gridded(
        self, parents: dict[tuple[int, ...], Parents], qubits: int, tail: float
    ) -> list[GridPosition]:
        grids = {law: law.grid(qubits, tail) for law in {p.own for p in self.positions}}
        return [p.gridded(parents[p.parents], *grids[p.own]) for p in self.positions]

    def _book(
        self, assets: Sequence[str], factors: list[Floats], common: int, gridded: list[GridPosition]
    ) -> GridBook:
        return GridBook(assets, factors, common, gridded, self.intercept, self.loadings, self.names)
