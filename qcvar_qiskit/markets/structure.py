"""What a model is made of: factors, and parts that are independent given those.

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
from qcvar_qiskit.markets.grid_book import GridBook, Unit
from qcvar_qiskit.markets.laws import CERTAIN, Law
from qcvar_qiskit.sums import Integers

#: The limits of a grid: joint states of the common factors, and entries in all units' tables.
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


@dataclass(frozen=True, eq=False)
class Part:
    """One own risk and its variables, before any grid. The functions take arrays that broadcast.

    Attributes:
        values: From the parents' values and the own risk's to each variable's.
        parents: The factors that it depends on, in rising order.
        chances: From the parents' values to a column of chances for each value of a coin.
        reads_factors: Whether ``values`` depends on the parents.
        name: What errors call it.
    """

    values: Callable[[Sequence[Floats], Floats], Sequence[Any]]
    own: Law = CERTAIN
    parents: tuple[int, ...] = ()
    chances: Callable[[Sequence[Floats]], Sequence[Any]] | None = None
    reads_factors: bool = False
    name: str = "a position"

    @property
    def is_coin(self) -> bool:
        """Whether its values are those of a coin alone, which need no lookup."""
        return self.chances is not None and not self.reads_factors

    def variables(self, parents: Sequence[Floats], own: Floats) -> Floats:
        """Return all variables, along a last axis."""
        if self.values is own_value:
            return own[..., None]
        found = np.broadcast_arrays(*self.values(parents, own), own)[:-1]
        return np.stack(found, axis=2, dtype=float)

    def outcomes(self, parents: Sequence[Floats], scores: Floats) -> Integers:
        """Return which of ``chances`` comes about. The last ones lie at the highest scores."""
        assert self.chances
        beyond, found, survival = 0.0, np.zeros(scores.shape, dtype=np.int64), ndtr(-scores)
        for column in self.chances(parents)[:0:-1]:
            beyond = beyond + column
            found += survival < beyond
        return np.where(np.isnan(beyond), -1, found)

    def at(self, parents: Sequence[Floats], scores: Floats) -> Floats:
        """Return the variables of some draws; the arguments have the shape ``(draws, 1)``."""
        if self.chances is None:
            return self.variables(parents, self.own.at(scores))[:, 0]
        outcomes = self.outcomes(parents, scores)
        found = self.variables(parents, self.own.grid(0, 0)[0][outcomes])[:, 0]
        return np.where(outcomes < 0, np.nan, found)

    def checked(self, numbers: Floats) -> Floats:
        """Return its values or probabilities, unless some are not finite."""
        if np.isfinite(numbers).all():
            return numbers
        if np.isinf(numbers).any():
            raise InputError(
                f"The loss of {self.name} is infinite for some values of its factors, so its CVaR "
                "may be too. Cap it with np.minimum, or use a law with lighter tails."
            )
        chance = ", or its chance leaves [0, 1]," * (self.chances is not None)
        raise InputError(
            f"The loss of {self.name} is NaN{chance} for some values of its factors. Define it "
            "for all of them, as with np.clip."
        )


def own_value(parents: Sequence[Floats], own: Floats) -> list[Floats]:
    """Return the own risk itself as the one variable."""
    return [own]


@dataclass(frozen=True, eq=False)
class Structure:
    """Returns ``intercept + loadings @ v``, where ``v`` lists the variables of all parts.

    A draw has a score for each factor, and then one for each part that has a risk of its own.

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
    def own_axis(self) -> int:
        """The place in a grid of the idiosyncratic risks' qubits."""
        return self.common + 1

    @cached_property
    def own_scores(self) -> dict[Part, int]:
        """The place in a draw of each part's own score."""
        risky = (part for part in self.parts if part.own is not CERTAIN)
        return {part: place for place, part in enumerate(risky, len(self.laws))}

    @property
    def dimensions(self) -> int:
        """The scores of a draw."""
        return len(self.laws) + len(self.own_scores)

    @cached_property
    def reads_factors(self) -> bool:
        """Whether the factors move any value, and not just probabilities."""
        return any(part.reads_factors for part in self.parts)

    @property
    def coarsest(self) -> Qubits:
        """The grid of the fewest qubits."""
        return (LEAST_QUBITS,) * (self.common + 2)

    def exposures(self, weights: Floats) -> Floats:
        """Return the derivative of the loss in each variable."""
        return -(weights @ self.loadings)

    def factor_values(self, scores: Floats) -> list[Floats]:
        """Return a column of values for each factor, from scores of shape ``(factors, draws)``."""
        return [law.at(row)[:, None] for law, row in zip(self.laws, scores, strict=False)]

    def by_part(self, scores: Floats) -> list[Floats]:
        """Return each part's variables, from scores of shape ``(dimensions, draws)``."""

        def evaluate(part: Part, scores: Floats, factors: list[Floats]) -> Floats:
            own = scores[self.own_scores.get(part, 0)][:, None]
            return part.at([factors[i] for i in part.parents], own)

        factors, found = self.factor_values(scores), []
        for part in self.parts:
            values = evaluate(part, scores, factors)
            if (undefined := np.isnan(values).any(axis=1)).any():
                nearer = np.clip(scores[:, undefined], -_DEFINED_REACH, _DEFINED_REACH)
                values[undefined] = evaluate(part, nearer, self.factor_values(nearer))
            found.append(part.checked(values))
        return found

    def variables(self, scores: Floats) -> Floats:
        """Return ``v`` in some draws, shape ``(draws, variables)``."""
        return np.concatenate([values.T for values in self.by_part(scores)]).T

    def snapped(self, qubits: Qubits, tail: float, axes: Sequence[int]) -> "Structure":
        """Return the structure whose laws on some axes are their grids."""
        laws = [
            law.snapped(qubits[axis], tail) if (axis := min(i, self.common)) in axes else law
            for i, law in enumerate(self.laws)
        ]
        parts = self.parts
        if self.own_axis in axes:
            own = {law: law.snapped(qubits[-1], tail) for law in {part.own for part in parts}}
            parts = [replace(part, own=own[part.own]) for part in parts]
        return replace(self, laws=laws, parts=parts)

    def size(self, qubits: Qubits, states: int | None = None) -> tuple[int, int]:
        """Return the rows and entries of a product of grids, or of a table of so many states."""

        def points(law: Law, count: int) -> int:
            return len(law.grid(0, 0)[0]) if law.is_discrete else 1 << count

        sizes = [points(law, qubits[min(i, self.common)]) for i, law in enumerate(self.laws)]
        rows = states or math.prod(sizes[: self.common])
        outcomes = {law: points(law, qubits[-1]) for law in {part.own for part in self.parts}}
        return rows, rows * sum(
            math.prod(sizes[i] for i in part.parents if i >= self.common and not states)
            * outcomes[part.own]
            * (1 if part.values is own_value or (states and part.is_coin) else LOOKUP_COST)
            for part in self.parts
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
        for parents in {part.parents for part in self.parts}:
            mesh = np.meshgrid(*(factors[i][0] for i in parents[::-1]), indexing="ij")
            meshes[parents] = [axis.reshape(-1, 1) for axis in mesh[::-1]]
        units = self._units(meshes, qubits[-1], tail)
        return self._book(assets, [chances for _, chances in factors], self.common, units)

    def on_states(
        self, assets: Sequence[str], scores: Floats, chances: Floats, qubits: int, tail: float
    ) -> GridBook:
        """Return the book whose one common register picks a joint state of all factors."""
        factors = self.factor_values(scores)
        columns = {part.parents: [factors[i] for i in part.parents] for part in self.parts}
        units = self._units(columns, qubits, tail)
        units = [replace(unit, parents=(0,) * bool(unit.parents)) for unit in units]
        return self._book(assets, [chances], 1, units)

    def on_scenarios(self, assets: Sequence[str], scores: Floats, chances: Floats) -> GridBook:
        """Return the book whose one register picks a whole draw."""
        unit = Unit((0,), np.ones((1, 1)), self.variables(scores)[:, None])
        return self._book(assets, [chances], 1, [unit])

    def _units(
        self, parents: dict[tuple[int, ...], list[Floats]], qubits: int, tail: float
    ) -> list[Unit]:
        grids, units = {law: law.grid(qubits, tail) for law in {p.own for p in self.parts}}, []
        for part in self.parts:
            given, (own, chances) = parents[part.parents], grids[part.own]
            if part.chances is not None:
                chances = part.checked(np.concatenate(part.chances(given), axis=1))
            values = part.checked(part.variables(given, own[None]))
            units.append(Unit(part.parents, chances.reshape(-1, len(own)), values))
        return units

    def _book(
        self, assets: Sequence[str], factors: list[Floats], common: int, units: list[Unit]
    ) -> GridBook:
        return GridBook(assets, factors, common, units, self.intercept, self.loadings, self.names)
