"""A book on a grid: positions that are independent given the states of a few common factors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market, TailGuess
from qcvar_qiskit.markets.mixture import Group, NormalMixture
from qcvar_qiskit.sums import Integers, Term


@dataclass(frozen=True, eq=False)
class Unit:
    """One own risk ``e``, and the variables that are read from it.

    Tables have a row for each joint state of the parents, the first of them varying fastest; or
    one row, if they do not depend on those.

    Attributes:
        parents: The factors that it depends on, in rising order. Only the last may be a sector's.
        chances: Of ``e``, shape ``(rows, outcomes)``.
        values: Shape ``(rows, outcomes, variables)``.
    """

    parents: tuple[int, ...]
    chances: Floats
    values: Floats


class GridBook(Market):
    """Returns ``intercept + loadings @ v``, where ``v`` lists the variables of all units.

    A *row* is one joint state of the common factors, the first of them varying fastest.

    Args:
        factors: The chances of each factor's states, a power of two of them.
        common: So many of them are common to all. The others each belong to one sector.
        loadings: Shape ``(assets, variables)``, dense or sparse.
        names: Of the variables.
    """

    def __init__(
        self,
        assets: Sequence[str],
        factors: Sequence[Floats],
        common: int,
        units: Sequence[Unit],
        intercept: Floats,
        loadings: Any,
        names: Sequence[str],
    ) -> None:
        self.assets, self.names = tuple(assets), tuple(names)
        self.factors, self.common, self.units = tuple(factors), common, tuple(units)
        self.intercept, self.loadings = intercept, loadings
        ends = np.cumsum([0, *(unit.values.shape[2] for unit in units)]).tolist()
        self.columns = [slice(*pair) for pair in pairwise(ends)]
        self.row_chances = np.ones(1)
        for chances in factors[:common]:
            self.row_chances = np.outer(chances, self.row_chances).ravel()
        self._rows: dict[tuple[int, ...], Integers] = {}
        self._mixture: tuple[bytes, NormalMixture] | None = None

    def sector_of(self, unit: Unit) -> int | None:
        """Return the sector factor that a unit depends on, if any."""
        return unit.parents[-1] if unit.parents and unit.parents[-1] >= self.common else None

    @cached_property
    def members(self) -> list[tuple[int | None, list[int]]]:
        """The groups that are independent given a row: each sector's units, and each other unit."""
        sectors: dict[int, list[int]] = {}
        alone: list[tuple[int | None, list[int]]] = []
        for number, unit in enumerate(self.units):
            if (sector := self.sector_of(unit)) is None:
                alone.append((None, [number]))
            else:
                sectors.setdefault(sector, []).append(number)
        return [*sectors.items(), *alone]

    def table_rows(self, unit: Unit) -> Integers:
        """Return the unit's table row in each row; in a sector, for each of its states in turn."""
        if unit.parents not in self._rows:
            sizes = [len(chances) for chances in self.factors]
            rows, stride = np.arange(len(self.row_chances))[:, None], 1
            found = 0 * rows
            for parent in unit.parents:
                state: Any = np.arange(sizes[parent])
                if parent < self.common:
                    state = rows // math.prod(sizes[:parent]) % sizes[parent]
                found, stride = found + stride * state, stride * sizes[parent]
            self._rows[unit.parents] = found.ravel()
        return self._rows[unit.parents]

    def by_row(self, unit: Unit, table: Floats) -> Floats:
        """Return one of a unit's tables, with an entry for each of :meth:`table_rows`."""
        return table if len(table) == 1 else table[self.table_rows(unit)]

    def joint_chances(self, unit: Unit) -> Floats:
        """Return the chance of each of :meth:`table_rows` with each outcome."""
        sector = self.sector_of(unit)
        rows = (
            self.row_chances if sector is None else np.outer(self.row_chances, self.factors[sector])
        )
        return rows.reshape(-1, 1) * self.by_row(unit, unit.chances)

    def returns_of(self, states: Integers) -> tuple[Floats, Floats]:
        """Return the returns and chances of scenarios, from the state of each factor and unit.

        Args:
            states: Shape ``(factors + units, scenarios)``.
        """
        chances, values = np.ones(states.shape[1]), []
        for factor, state in zip(self.factors, states, strict=False):
            chances *= factor[state]
        for unit, own in zip(self.units, states[len(self.factors) :], strict=True):
            row, stride = 0 * own, 1
            for parent in unit.parents:
                row, stride = row + stride * states[parent], stride * len(self.factors[parent])
            chances *= unit.chances[row % len(unit.chances), own]
            values.append(unit.values[row % len(unit.values), own])
        return self.intercept + (self.loadings @ np.hstack(values).T).T, chances

    def exposures(self, weights: Floats) -> Floats:
        """Return the derivative of the loss in each variable."""
        return -(weights @ self.loadings)

    def loss_tables(self, weights: Floats) -> list[Floats]:
        """Return each unit's own part of the loss, shape ``(rows, outcomes)``."""
        exposures = self.exposures(weights)
        return [u.values @ exposures[at] for u, at in zip(self.units, self.columns, strict=True)]

    def terms(self, leaves: Sequence[Term]) -> list[Term]:
        """Return a term for each unit as the terms of a sum, with each sector's in one."""
        return [
            leaves[units[0]]
            if sector is None
            else Term(self.factors[sector][None], _NONE, _NONE, tuple(leaves[i] for i in units))
            for sector, units in self.members
        ]

    def log_mgf(self, tables: Sequence[Floats | Integers], slopes: Floats) -> Floats:
        """Return ``log E[exp(slope * sum of the tables)]`` by row and slope."""
        total = np.zeros((len(self.row_chances), len(slopes)))
        for sector, numbers in self.members:
            part: Any = 0.0
            for number in numbers:
                unit, powers = self.units[number], tables[number][..., None] * slopes
                top = powers.max(axis=1)
                means = (unit.chances[:, None] @ np.exp(powers - top[:, None]))[:, 0]
                part = part + self.by_row(unit, np.log(means + 1e-300) + top)
            if sector is not None:
                chances = self.factors[sector]
                part = np.broadcast_to(part, (len(total) * len(chances), len(slopes)))
                part = logsumexp(part.reshape(len(total), -1, len(slopes)), 1, chances[:, None])
            total += part
        return total

    @cached_property
    def _unit_means(self) -> list[Floats]:
        """Each unit's variables' means given its parents, shape ``(rows, variables)``."""
        return [(unit.chances[:, None] @ unit.values)[:, 0] for unit in self.units]

    def _sector_means(self, sector: int, numbers: list[int]) -> Floats:
        """Return the means of a sector's variables by row and state of its factor."""
        count = len(self.row_chances), len(self.factors[sector])
        parts = [self.by_row(self.units[i], self._unit_means[i]) for i in numbers]
        whole = [np.broadcast_to(part, (math.prod(count), part.shape[1])) for part in parts]
        return np.hstack(whole).reshape(*count, -1)

    def _variables_of(self, numbers: list[int]) -> Integers:
        return np.concatenate(
            [np.arange(self.columns[i].start, self.columns[i].stop) for i in numbers]
        )

    @cached_property
    def row_means(self) -> Floats:
        """The mean of each variable in each row, shape ``(rows, variables)``."""
        means = np.empty((len(self.row_chances), len(self.names)))
        for sector, numbers in self.members:
            if sector is None:
                (i,) = numbers
                means[:, self.columns[i]] = self.by_row(self.units[i], self._unit_means[i])
            else:
                inner = self._sector_means(sector, numbers)
                means[:, self._variables_of(numbers)] = self.factors[sector] @ inner
        return means

    def row_covariances(self, exposures: Floats) -> Floats:
        """Return each variable's covariance with the loss in each row of a book without sectors."""
        found = np.empty_like(self.row_means)
        for unit, at, means in zip(self.units, self.columns, self._unit_means, strict=True):
            moves = unit.values - means[:, None]
            weighted = unit.chances * (moves @ exposures[at])
            found[:, at] = self.by_row(unit, np.einsum("re,rev->rv", weighted, moves))
        return found

    def groups(self, weights: Floats) -> Iterator[Group]:
        """Yield the part of the loss of each of :attr:`members`, by row and outcome."""
        tables, exposures = self.loss_tables(weights), self.exposures(weights)
        for sector, numbers in self.members:
            if sector is None:
                unit, table, at = (
                    self.units[numbers[0]],
                    tables[numbers[0]],
                    self.columns[numbers[0]],
                )
                chances, losses = self.by_row(unit, unit.chances), self.by_row(unit, table)
                yield Group(chances, losses, 0.0, at, partial(self.by_row, unit, unit.values))
                continue
            means, variables = self._sector_means(sector, numbers), self._variables_of(numbers)
            variance = np.zeros(means.shape[0] * means.shape[1])
            for i in numbers:
                chances = self.units[i].chances
                deviations = tables[i] - (chances * tables[i]).sum(axis=1, keepdims=True)
                variance += self.by_row(self.units[i], (chances * deviations**2).sum(axis=1))
            losses, spread = means @ exposures[variables], variance.reshape(len(means), -1)
            yield Group(self.factors[sector][None], losses, spread, variables, means.view)

    def mixture(self, weights: Floats) -> NormalMixture:
        """Return the loss as if it were normal in each row. The last one is kept."""
        if self._mixture is None or self._mixture[0] != weights.tobytes():
            offset = -float(weights @ self.intercept)
            found = NormalMixture(self.row_chances, list(self.groups(weights)), offset)
            self._mixture = weights.tobytes(), found
        return self._mixture[1]

    @property
    def scenario_count(self) -> int:
        sizes = [*map(len, self.factors), *(unit.chances.shape[1] for unit in self.units)]
        return 1 << sum(size.bit_length() - 1 for size in sizes)

    @cached_property
    def variable_means(self) -> Floats:
        """The mean of ``v``."""
        return self.row_chances @ self.row_means

    def _independent_parts(self) -> Iterator[tuple[Any, Any]]:
        """Yield variables and matrices ``B`` whose ``B.T @ B`` sum to the covariance of ``v``."""
        yield (
            slice(None),
            np.sqrt(self.row_chances)[:, None] * (self.row_means - self.variable_means),
        )
        for sector, numbers in self.members:
            if sector is not None:
                variables = self._variables_of(numbers)
                moves = self._sector_means(sector, numbers) - self.row_means[:, None, variables]
                roots = np.sqrt(np.outer(self.row_chances, self.factors[sector]))
                yield variables, (roots[..., None] * moves).reshape(-1, len(variables))
        for unit, at, means in zip(self.units, self.columns, self._unit_means, strict=True):
            moves = np.sqrt(self.joint_chances(unit))[..., None] * self.by_row(
                unit, unit.values - means[:, None]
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
        return abs(self.loadings) @ np.concatenate([np.ptp(u.values, (0, 1)) for u in self.units])

    @property
    def covariance(self) -> Floats:
        return self.loadings @ (self.loadings @ self.variable_covariance).T

    def volatility(self, weights: Floats) -> float:
        return float(np.linalg.norm(self._root @ self.exposures(weights)))

    def rare_excess(self, weights: Floats, mass: float, alpha: float) -> float:
        """Fill the mass with the largest jumps of single positions, such as one more default."""
        jumps, chances = [], []
        for unit, table in zip(self.units, self.loss_tables(weights), strict=True):
            joint = self.joint_chances(unit)
            joint = joint.sum(axis=0) if len(table) == 1 else joint.ravel()
            losses = self.by_row(unit, table).ravel()
            order = np.argsort(-losses)
            losses, joint = losses[order], joint[order]
            # A jump counts from just below the position's own VaR: from there up, draws are common.
            edge = losses[min(int(np.searchsorted(joint.cumsum(), 1 - alpha)), len(losses) - 1)]
            base = losses[losses < edge].max(initial=losses[-1])
            jumps.append(losses[losses > base] - base)
            chances.append(joint[losses > base])
        sizes = np.concatenate(jumps)
        order = np.argsort(-sizes)
        taken = np.diff(np.minimum(np.concatenate(chances)[order].cumsum(), mass), prepend=0)
        return min(float(taken @ sizes[order]), super().rare_excess(weights, mass, alpha))

    def rare_moves(self, mass: float, alpha: float) -> Floats:
        """A default is far larger than any multiple of its volatility, so these are bounds."""
        return np.minimum(mass * self.spans, self.std * mass**0.5)

    def tail_guess(self, weights: Floats, alpha: float) -> TailGuess:
        if not self.volatility(weights):
            return super().tail_guess(weights, alpha)
        return self.mixture(weights).guess(alpha)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"mean": self.mean, "volatility": self.std}, list(self.assets))

    def _arrays(self) -> list[Floats]:
        tables = [table for unit in self.units for table in (unit.chances, unit.values)]
        probe = self.loadings @ np.cos(np.arange(len(self.names)))
        return [self.intercept, probe, *self.factors, *tables]

    def describe(self) -> str:
        return f"{len(self.assets)} positions, 2^{self.scenario_count.bit_length() - 1} scenarios"


_NONE = np.zeros((1, 1), dtype=np.int64)
