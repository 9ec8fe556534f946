"""A book on a grid: positions that are independent given the states of a few common factors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market, TailGuess
from qcvar_qiskit.markets.mixture import NormalMixture, Summand
from qcvar_qiskit.markets.undrawn import largest_jumps, sub_gaussian_reach, sub_gaussian_spread
from qcvar_qiskit.sums import Integers, Term

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


@dataclass(frozen=True, eq=False)
class GridPosition:
    """One idiosyncratic risk ``e``, and the variables that are read from it.

    Tables have a row for each joint state of the parents, the first of them varying fastest; or
    one row, if they do not depend on those.

    Attributes:
        parents: The factors that it depends on, in rising order. Only the last may be a sector's.
        probabilities: Of ``e``, shape ``(rows, outcomes)``.
        values: Shape ``(rows, outcomes, variables)``.
        circuit: The user's own loader of ``e``. By default one is built from the probabilities.
    """

    parents: tuple[int, ...]
    probabilities: Floats
    values: Floats
    circuit: "QuantumCircuit | None" = None


class GridBook(Market):
    """Returns ``intercept + loadings @ v``, where ``v`` lists the variables of all positions.

    A *row* is one joint state of the common factors, the first of them varying fastest.

    Args:
        factors: The probabilities of each factor's states, a power of two of them.
        common: So many of them are common to all. The others each belong to one sector.
        loadings: Shape ``(assets, variables)``, dense or sparse.
        names: Of the variables.
    """

    def __init__(
        self,
        assets: Sequence[str],
        factors: Sequence[Floats],
        common: int,
        positions: Sequence[GridPosition],
        intercept: Floats,
        loadings: Any,
        names: Sequence[str],
    ) -> None:
        self.assets, self.names = tuple(assets), tuple(names)
        self.factors, self.common, self.positions = tuple(factors), common, tuple(positions)
        self.intercept, self.loadings = intercept, loadings
        ends = np.cumsum([0, *(position.values.shape[2] for position in positions)]).tolist()
        self.columns = [slice(*pair) for pair in pairwise(ends)]
        self.row_probabilities = np.ones(1)
        for probabilities in factors[:common]:
            self.row_probabilities = np.outer(probabilities, self.row_probabilities).ravel()
        self._rows: dict[tuple[int, ...], Integers] = {}
        self._mixture: tuple[bytes, NormalMixture] | None = None

    @property
    def register_widths(self) -> dict[str, int]:
        """The qubits of each named register that a circuit loads."""
        own = sum(p.probabilities.shape[1].bit_length() - 1 for p in self.positions)
        return {"factors": sum(len(f).bit_length() - 1 for f in self.factors), "own": own}

    def sector_of(self, position: GridPosition) -> int | None:
        """Return the sector factor that a position depends on, if any."""
        return (
            position.parents[-1]
            if position.parents and position.parents[-1] >= self.common
            else None
        )

    @cached_property
    def members(self) -> list[tuple[int | None, list[int]]]:
        """The groups that are independent given a row: each sector, and each other position."""
        sectors: dict[int, list[int]] = {}
        alone: list[tuple[int | None, list[int]]] = []
        for number, position in enumerate(self.positions):
            if (sector := self.sector_of(position)) is None:
                alone.append((None, [number]))
            else:
                sectors.setdefault(sector, []).append(number)
        return [*sectors.items(), *alone]

    def table_rows(self, position: GridPosition) -> Integers:
        """Return the position's table row in each row; in a sector, for each of its states."""
        if position.parents not in self._rows:
            sizes = [len(probabilities) for probabilities in self.factors]
            rows, stride = np.arange(len(self.row_probabilities))[:, None], 1
            found = 0 * rows
            for parent in position.parents:
                state: Any = np.arange(sizes[parent])
                if parent < self.common:
                    state = rows // math.prod(sizes[:parent]) % sizes[parent]
                found, stride = found + stride * state, stride * sizes[parent]
            self._rows[position.parents] = found.ravel()
        return self._rows[position.parents]

    def by_row(self, position: GridPosition, table: Floats) -> Floats:
        """Return one of a position's tables, with an entry for each of :meth:`table_rows`."""
        is_in_order = position.parents == (0,) and self.common == 1
        return table if len(table) == 1 or is_in_order else table[self.table_rows(position)]

    def joint_probabilities(self, position: GridPosition) -> Floats:
        """Return the probability of each of :meth:`table_rows` with each outcome."""
        sector = self.sector_of(position)
        rows = (
            self.row_probabilities
            if sector is None
            else np.outer(self.row_probabilities, self.factors[sector])
        )
        return rows.reshape(-1, 1) * self.by_row(position, position.probabilities)

    def returns_of(self, states: Integers) -> tuple[Floats, Floats]:
        """Return what :meth:`variables_of` does, with the returns in place of the variables."""
        values, probabilities = self.variables_of(states)
        return self.intercept + (self.loadings @ values.T).T, probabilities

    def variables_of(self, states: Integers) -> tuple[Floats, Floats]:
        """Return the variables and probabilities of scenarios, from their registers' states.

        Args:
            states: Shape ``(factors + positions, scenarios)``.
        """
        probabilities, values = np.ones(states.shape[1]), []
        for factor, state in zip(self.factors, states, strict=False):
            probabilities *= factor[state]
        for position, own in zip(self.positions, states[len(self.factors) :], strict=True):
            row, stride = 0 * own, 1
            for parent in position.parents:
                row, stride = row + stride * states[parent], stride * len(self.factors[parent])
            probabilities *= position.probabilities[row % len(position.probabilities), own]
            values.append(position.values[row % len(position.values), own])
        return np.hstack(values), probabilities

    def exposures(self, weights: Floats) -> Floats:
        """Return the derivative of the loss in each variable."""
        return -(weights @ self.loadings)

    def loss_tables(self, weights: Floats) -> list[Floats]:
        """Return each position's own part of the loss, shape ``(rows, outcomes)``."""
        exposures = self.exposures(weights)
        return [
            u.values @ exposures[at] for u, at in zip(self.positions, self.columns, strict=True)
        ]

    def terms(self, leaves: Sequence[Term]) -> list[Term]:
        """Return a term for each position as the terms of a sum, with each sector's in one."""
        return [
            leaves[positions[0]]
            if sector is None
            else Term(self.factors[sector][None], _NONE, _NONE, tuple(leaves[i] for i in positions))
            for sector, positions in self.members
        ]

    def log_mgf(self, tables: Sequence[Floats | Integers], slopes: Floats) -> Floats:
        """Return ``log E[exp(slope * sum of the tables)]`` by row and slope."""
        total = np.zeros((len(self.row_probabilities), len(slopes)))
        for sector, numbers in self.members:
            part: Any = 0.0
            for number in numbers:
                position, powers = self.positions[number], tables[number][..., None] * slopes
                top = powers.max(axis=1)
                means = (position.probabilities[:, None] @ np.exp(powers - top[:, None]))[:, 0]
                part = part + self.by_row(position, np.log(means + 1e-300) + top)
            if sector is not None:
                probabilities = self.factors[sector]
                part = np.broadcast_to(part, (len(total) * len(probabilities), len(slopes)))
                part = logsumexp(
                    part.reshape(len(total), -1, len(slopes)), 1, probabilities[:, None]
                )
            total += part
        return total

    @cached_property
    def _position_means(self) -> list[Floats]:
        """Each position's variables' means given its parents, shape ``(rows, variables)``."""
        return [
            p.probabilities @ p.values[0]
            if len(p.values) == 1
            else (p.probabilities[:, None] @ p.values)[:, 0]
            for p in self.positions
        ]

    def _sector_means(self, sector: int, numbers: list[int]) -> Floats:
        """Return the means of a sector's variables by row and state of its factor."""
        count = len(self.row_probabilities), len(self.factors[sector])
        parts = [self.by_row(self.positions[i], self._position_means[i]) for i in numbers]
        whole = [np.broadcast_to(part, (math.prod(count), part.shape[1])) for part in parts]
        return np.hstack(whole).reshape(*count, -1)

    def _variables_of(self, numbers: list[int]) -> Integers:
        return np.concatenate(
            [np.arange(self.columns[i].start, self.columns[i].stop) for i in numbers]
        )

    @cached_property
    def row_means(self) -> Floats:
        """The mean of each variable in each row, shape ``(rows, variables)``."""
        means = np.empty((len(self.row_probabilities), len(self.names)), order="F")
        for sector, numbers in self.members:
            if sector is None:
                (i,) = numbers
                means[:, self.columns[i]] = self.by_row(self.positions[i], self._position_means[i])
            else:
                inner = self._sector_means(sector, numbers)
                means[:, self._variables_of(numbers)] = self.factors[sector] @ inner
        return means

    def row_covariances(self, exposures: Floats) -> Floats:
        """Return each variable's covariance with the loss in each row of a book without sectors."""
        found = np.empty_like(self.row_means)
        for position, at, means in zip(
            self.positions, self.columns, self._position_means, strict=True
        ):
            if len(position.values) == 1:
                rises = position.values[0] - position.values[0, 0]
                squares = position.probabilities @ (rises * (rises @ exposures[at])[:, None])
                moved = means - position.values[0, 0]
                found[:, at] = self.by_row(
                    position, squares - moved * (moved @ exposures[at])[:, None]
                )
                continue
            moves = position.values - means[:, None]
            weighted = position.probabilities * (moves @ exposures[at])
            found[:, at] = self.by_row(position, np.einsum("re,rev->rv", weighted, moves))
        return found

    def _summands(self, weights: Floats) -> Iterator[Summand]:
        """Yield the loss of each of :attr:`members`, by row and outcome."""
        tables, exposures = self.loss_tables(weights), self.exposures(weights)
        for sector, numbers in self.members:
            if sector is None:
                position, table = self.positions[numbers[0]], tables[numbers[0]]
                yield Summand(*(self.by_row(position, t) for t in (position.probabilities, table)))
                continue
            means, variables = self._sector_means(sector, numbers), self._variables_of(numbers)
            variance = np.zeros(means.shape[0] * means.shape[1])
            for i in numbers:
                probabilities = self.positions[i].probabilities
                deviations = tables[i] - (probabilities * tables[i]).sum(axis=1, keepdims=True)
                variance += self.by_row(
                    self.positions[i], (probabilities * deviations**2).sum(axis=1)
                )
            losses, spread = means @ exposures[variables], variance.reshape(len(means), -1)
            yield Summand(self.factors[sector][None], losses, spread)

    def mixture(self, weights: Floats) -> NormalMixture:
        """Return the loss as if it were normal in each row. The last one is kept."""
        if self._mixture is None or self._mixture[0] != weights.tobytes():
            offset = -float(weights @ self.intercept)
            found = NormalMixture(self.row_probabilities, list(self._summands(weights)), offset)
            self._mixture = weights.tobytes(), found
        return self._mixture[1]

    @property
    def scenario_count(self) -> int:
        sizes = [
            *map(len, self.factors),
            *(position.probabilities.shape[1] for position in self.positions),
        ]
        return 1 << sum(size.bit_length() - 1 for size in sizes)

    @cached_property
    def variable_means(self) -> Floats:
        """The mean of ``v``."""
        return self.row_probabilities @ self.row_means

    def _independent_parts(self) -> Iterator[tuple[Any, Any]]:
        """Yield variables and matrices ``B`` whose ``B.T @ B`` sum to the covariance of ``v``."""
        yield (
            slice(None),
            np.sqrt(self.row_probabilities)[:, None] * (self.row_means - self.variable_means),
        )
        for sector, numbers in self.members:
            if sector is not None:
                variables = self._variables_of(numbers)
                moves = self._sector_means(sector, numbers) - self.row_means[:, None, variables]
                roots = np.sqrt(np.outer(self.row_probabilities, self.factors[sector]))
                yield variables, (roots[..., None] * moves).reshape(-1, len(variables))
        for position, at, means in zip(
            self.positions, self.columns, self._position_means, strict=True
        ):
            moves = np.sqrt(self.joint_probabilities(position))[..., None] * self.by_row(
                position, position.values - means[:, None]
            )
            moves = moves.reshape(-1, moves.shape[2])
            yield (
                at,
                np.linalg.qr(moves, "r")
                if moves.shape[1] > 1
                else np.linalg.norm(moves, axis=0)[None],
            )

    @cached_property
    def _root(self) -> Any:
        """A sparse matrix ``B`` with ``B.T @ B`` the covariance of ``v``."""
        from scipy import sparse

        rows, columns, entries, start, numbers = [], [], [], 0, np.arange(len(self.names))
        for at, part in self._independent_parts():
            if len(part) > part.shape[1]:
                part = np.linalg.qr(part, "r")
            rows.append(np.repeat(start + np.arange(len(part)), part.shape[1]))
            columns.append(np.tile(numbers[at], len(part)))
            entries.append(part.ravel())
            start += len(part)
        return sparse.csr_array(
            (np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns)))
        )

    @property
    def variable_covariance(self) -> Floats:
        """The covariance of ``v``."""
        return (self._root.T @ self._root).toarray()

    @cached_property
    def mean(self) -> Floats:
        return self.intercept + self.loadings @ self.variable_means

    @cached_property
    def std(self) -> Floats:
        return np.sqrt(((self._root @ self.loadings.T) ** 2).sum(axis=0))

    @cached_property
    def spans(self) -> Floats:
        return abs(self.loadings) @ np.concatenate(
            [np.ptp(u.values, (0, 1)) for u in self.positions]
        )

    @property
    def covariance(self) -> Floats:
        return self.loadings @ (self.loadings @ self.variable_covariance).T

    def volatility(self, weights: Floats) -> float:
        return float(np.linalg.norm(self._root @ self.exposures(weights)))

    def rare_excess(self, weights: Floats, mass: float, alpha: float) -> float:
        laws = []
        for position, table in zip(self.positions, self.loss_tables(weights), strict=True):
            joint = self.joint_probabilities(position)
            joint = joint.sum(axis=0) if len(table) == 1 else joint.ravel()
            laws.append((self.by_row(position, table).ravel(), joint))
        return min(largest_jumps(laws, mass, alpha), super().rare_excess(weights, mass, alpha))

    def rare_moves(self, mass: float, alpha: float) -> Floats:
        """A default is far larger than any multiple of its volatility, so these are bounds."""
        bound = np.minimum(mass * self.spans, self.std * mass**0.5)
        if (spreads := self.sub_gaussian_spreads) is None:
            return bound
        by_asset = np.linalg.norm(self.loadings * spreads, axis=1)
        return np.minimum(bound, mass * sub_gaussian_reach(mass) * by_asset)

    @cached_property
    def sub_gaussian_spreads(self) -> Floats | None:
        """That of each variable, if the returns are dense sums of independent ones."""
        is_plain = all(not p.parents and p.values.shape[2] == 1 for p in self.positions)
        if not (is_plain and isinstance(self.loadings, np.ndarray)):
            return None
        laws = ((p.values[0, :, 0], p.probabilities[0]) for p in self.positions)
        return np.array([sub_gaussian_spread(*law) for law in laws])

    def tail_guess(self, weights: Floats, alpha: float) -> TailGuess:
        if not self.volatility(weights) > 1e-12 * self.loss_scale(weights):
            return super().tail_guess(weights, alpha)
        return self.mixture(weights).guess(alpha)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"mean": self.mean, "volatility": self.std}, list(self.assets))

    def _arrays(self) -> list[Floats]:
        tables = [
            table
            for position in self.positions
            for table in (position.probabilities, position.values)
        ]
        probe = self.loadings @ np.cos(np.arange(len(self.names)))
        return [self.intercept, probe, *self.factors, *tables]

    def describe(self) -> str:
        return f"{len(self.assets)} positions, 2^{self.scenario_count.bit_length() - 1} scenarios"


_NONE = np.zeros((1, 1), dtype=np.int64)
