"""The circuit inputs of a grid: its common factors, then one register for each position."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.book_encoding import bit_values, encode_book, value_bits_for
from qcvar_qiskit.circuits.encoding import quantise
from qcvar_qiskit.circuits.gates.base import RegisterGate
from qcvar_qiskit.circuits.gates.conditional_loader import ConditionalLoaderGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.gates.multiplexer import relevant_controls
from qcvar_qiskit.circuits.inputs.base import (
    Addend,
    Inputs,
    Lookup,
    LossTerms,
    Payload,
    RippleSum,
    own_loader,
)
from qcvar_qiskit.circuits.lowering import lower
from qcvar_qiskit.circuits.problem import Block, number_on
from qcvar_qiskit.circuits.summation import Chain, PositionBlocks
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.undrawn import sub_gaussian_reach
from qcvar_qiskit.sums import Integers

#: In a larger market, no one scenario at VaR moves the gradient noticeably.
_MOST_HEAVY_SCENARIOS = 2**16

#: A large book's loss register is kept so short that its states times the factors' stay below the
#: first number, and times the positions too below the second.
_MOST_ENTRIES, _MOST_WORK = 2**28, 2**38

#: Work is counted in coins, for which a simulator has shortcuts. Those apply neither in a sector
#: nor to a law of more outcomes that differs by row. Such a position costs as many coins as it has
#: outcomes, within these limits; at the upper one an FFT takes over.
_LEAST_COST, _MOST_COST = 6, 128


class BookInputs(Inputs):
    """Payloads measure the variables, and the loadings turn their tail means into a gradient.

    A position's value is read off its own qubits where it is linear in them, or else looked up.

    Attributes:
        own: The qubits of each position.
        given: Those of its parents.
    """

    market: GridBook

    # A finer loss costs the simulator time in proportion, so rounding gets more than elsewhere.
    rounding_share = 0.35

    def __init__(self, market: GridBook) -> None:
        super().__init__(market, market.register_widths)
        self.has_heavy_scenarios = market.scenario_count <= _MOST_HEAVY_SCENARIOS
        widths = [len(probabilities).bit_length() - 1 for probabilities in market.factors]
        widths += [
            position.probabilities.shape[1].bit_length() - 1 for position in market.positions
        ]
        count = len(market.factors)
        ends = np.cumsum([0, *widths]).tolist()
        spans = [tuple(range(ends[i], ends[i + 1])) for i in range(len(widths))]
        self._factors, self.own = spans[:count], spans[count:]
        self.given = [
            sum((spans[i] for i in position.parents), ()) for position in market.positions
        ]
        self.names = market.names
        self.common_loaders = sum(map(bool, spans[: market.common]))
        self._is_linear = [bit_values(position.values) is not None for position in market.positions]
        self._position_of = [
            i for i, at in enumerate(market.columns) for _ in range(at.stop - at.start)
        ]
        self._lookups: dict[int, tuple[dict[int, Lookup], dict[str, int]]] = {}

    @cached_property
    def _factor_loaders(self) -> list[Block | None]:
        pairs = zip(self.market.factors, self._factors, strict=True)
        return [
            Block(LoaderGate(probabilities), qubits) if qubits else None
            for probabilities, qubits in pairs
        ]

    @cached_property
    def _own_loaders(self) -> list[Block | None]:
        gates: dict[bytes, RegisterGate] = {}
        blocks: list[Block | None] = []
        for position, given, own in zip(self.market.positions, self.given, self.own, strict=True):
            if position.circuit is not None:
                blocks.append(Block(_cheaper(position.circuit, position.probabilities[0]), own))
                continue
            probabilities, is_plain = position.probabilities, len(position.probabilities) == 1
            if (
                own
                and (key := f"{probabilities.shape}".encode() + probabilities.tobytes())
                not in gates
            ):
                gates[key] = (
                    LoaderGate(probabilities[0])
                    if is_plain
                    else ConditionalLoaderGate(probabilities)
                )
            blocks.append(Block(gates[key], own if is_plain else given + own) if own else None)
        return blocks

    @cached_property
    def loaders(self) -> tuple[Block, ...]:
        return tuple(filter(None, self._factor_loaders + self._own_loaders))

    @cached_property
    def payloads(self) -> tuple[Payload, ...]:
        return tuple(
            payload
            for k in np.flatnonzero(self.leverage).tolist()
            for payload in self._sides(k, self.variable(k)[2] - self.centre[k], self.loaders)
        )

    def chain(
        self,
        adders: Sequence[tuple[Block, ...]],
        loss: tuple[int, ...],
        in_gates: Callable[[Block], Block],
    ) -> Chain:
        own, factors = (
            [block and in_gates(block) for block in blocks]
            for blocks in (self._own_loaders, self._factor_loaders)
        )
        positions = tuple(map(PositionBlocks, self.given, self.own, own, adders))
        groups = tuple(
            positions[numbers[0]]
            if sector is None
            else PositionBlocks(
                (), self._factors[sector], factors[sector], (), tuple(positions[i] for i in numbers)
            )
            for sector, numbers in self.market.members
        )
        return Chain(sum(self._factors[: self.market.common], ()), groups, loss, positions)

    @property
    def tiltable(self) -> GridBook | None:
        is_users = any(position.circuit is not None for position in self.market.positions)
        return None if is_users else self.market

    @property
    def scenario_registers(self) -> Sequence[tuple[int, ...]]:
        return self._factors + self.own

    def priced(self, states: Integers) -> Floats:
        return self.market.returns_of(states)[0]

    def _read(self, number: int, table: Floats) -> tuple[int, ...]:
        """Return the qubits on which a position's table depends, in the order of its entries."""
        return self.own[number] + (self.given[number] if len(table) > 1 else ())

    def variable(self, number: int) -> tuple[int, tuple[int, ...], Floats]:
        position = self._position_of[number]
        values = self.market.positions[position].values[
            ..., number - self.market.columns[position].start
        ]
        qubits, table = self._read(position, values), values.ravel()
        if self.market.positions[position].circuit is not None:
            kept, table = relevant_controls(table)  # One register may hold several variables.
            qubits = tuple(qubits[i] for i in kept)
        return position, qubits, table

    def marginal(self, number: int) -> Floats:
        index, qubits, values = self.variable(number)
        position = self.market.positions[index]
        joint, outcomes = self.market.joint_probabilities(position), position.probabilities.shape[1]
        if len(position.values) == 1:
            states = number_on(np.arange(outcomes), map(self.own[index].index, qubits))
            return np.bincount(states, joint.sum(axis=0), len(values)).astype(float)
        cells = self.market.table_rows(position)[:, None] * outcomes + np.arange(outcomes)
        return np.bincount(cells.ravel(), joint.ravel(), len(values)).astype(float)

    def variables_of(self, states: Integers) -> Floats:
        return self.market.variables_of(states)[0]

    @property
    def loadings(self) -> Any:
        return self.market.loadings

    @cached_property
    def _ranges(self) -> Floats:
        """The least and the greatest of each variable."""
        ends = [
            [u.values.min(axis=(0, 1)), u.values.max(axis=(0, 1))] for u in self.market.positions
        ]
        return np.hstack(ends)

    @cached_property
    def centre(self) -> Floats:  # type: ignore[override]
        """A variable that is mostly at its least, as a default is, needs one payload from there."""
        (low, high), mean = self._ranges, self.market.variable_means
        outcomes = np.array([self.variable(k)[2].size for k in range(len(self.names))])
        return np.where((outcomes == 2) | (high == low), low, mean)

    @cached_property
    def offset(self) -> Floats:
        return self.to_gradient(self.centre - self.market.variable_means)

    @cached_property
    def _variable_reach(self) -> Floats:
        return np.abs(self._ranges - self.centre).max(axis=0)

    @cached_property
    def reach(self) -> Floats:
        return self.to_gradient(self._variable_reach, absolute=True)

    @cached_property
    def radius(self) -> float:
        radius, loadings = float(np.linalg.norm(self.reach)), self.market.loadings
        if isinstance(loadings, np.ndarray):
            spectral = np.linalg.norm(loadings * self._variable_reach, 2)
            radius = min(radius, float(spectral) * math.sqrt(len(self.names)))
        return radius

    def radius_of(self, mass: float) -> float:
        return min(self.radius, self._sub_gaussian_spread * sub_gaussian_reach(mass))

    @cached_property
    def _sub_gaussian_spread(self) -> float:
        """The least ``s`` with ``E[exp(u @ (r - mean))] <= exp(s^2 |u|^2 / 2)`` that is found."""
        if (spreads := self.market.sub_gaussian_spreads) is None or self.offset.any():
            return math.inf
        return float(np.linalg.norm(self.market.loadings * spreads, 2))

    def to_gradient(self, deviations: Floats, absolute: bool = False) -> Floats:
        loadings = self.market.loadings
        return abs(loadings) @ deviations if absolute else -(loadings @ deviations)

    def importance(self, sizes: Floats) -> Floats:
        return sizes @ abs(self.market.loadings)

    @cached_property
    def leverage(self) -> Floats:
        return np.sqrt((self.market.loadings**2).sum(axis=0))

    def exposures(self, weights: Floats) -> Floats:
        return self.market.exposures(weights)

    def loss_terms(self, weights: Floats) -> tuple[LossTerms, float]:
        terms: LossTerms = []
        constant = -float(weights @ self.market.intercept)
        for number, table in enumerate(self.market.loss_tables(weights)):
            if (bits := bit_values(table[..., None])) is None:
                terms.append((self._read(number, table), table.ravel()))
                continue
            constant += table[0, 0]
            terms += [
                ((q,), np.append(0, bit)) for q, bit in zip(self.own[number], bits, strict=True)
            ]
        return terms, constant

    def finest_resolution(self, weights: Floats) -> float:
        span = sum(float(np.ptp(table)) for table in self.market.loss_tables(weights))
        if self.has_heavy_scenarios:
            return 0.0 if all(self._is_linear) else span * 2.0**-24
        book = self.market
        rows = len(book.row_probabilities) * max(map(len, book.factors[book.common :]), default=1)
        shapes = (position.probabilities.shape for position in book.positions)
        has_sectors = bool(book.factors[book.common :])
        work = sum(
            min(max(size, _LEAST_COST), _MOST_COST) if has_sectors or (laws > 1 and size > 2) else 1
            for laws, size in shapes
        )
        points = min(
            _MOST_ENTRIES // len(book.row_probabilities), _MOST_WORK // (rows * work), 2**24
        )
        return span / points * math.sqrt(len(book.positions))

    def ripple_sum(self, weights: Floats, resolution: float) -> RippleSum:
        looked_up = [i for i, is_linear in enumerate(self._is_linear) if not is_linear]
        bits = value_bits_for(self.market, looked_up, weights, resolution)
        lookups, registers = self._lookups_of(looked_up, bits)
        tables = {number: lookup.table for number, lookup in lookups.items()}
        encoding, multiples, added, dropped = encode_book(self.market, weights, resolution, tables)
        addends = [
            Addend(lookups[i].values, multiples[i], bits, lookups[i], dropped, added[i])
            if i in lookups
            else Addend(own, multiples[i], table=added[i])
            for i, own in enumerate(self.own)
        ]
        return RippleSum(encoding, addends, registers)

    def _lookups_of(
        self, numbers: list[int], bits: int
    ) -> tuple[dict[int, Lookup], dict[str, int]]:
        """Return the lookup of some positions' values, each into a register of its own."""
        if bits not in self._lookups:
            positions, found = self.market.positions, {}
            indexes = {i: self._read(i, positions[i].values) for i in numbers}
            size = bits * sum(positions[i].values.shape[2] for i in numbers)
            start, work = self.num_qubits, self.num_qubits + size
            for i, index in indexes.items():
                table = quantise(
                    positions[i].values.reshape(-1, positions[i].values.shape[2]), bits
                )
                values = tuple(range(start, start := start + bits * table.integers.shape[1]))
                found[i] = Lookup(table, index, values, tuple(range(work, work + len(index))))
            width = max(map(len, indexes.values()), default=0)
            self._lookups[bits] = found, {"values": size, "lookup_work": width}
        return self._lookups[bits]


def _cheaper(circuit: QuantumCircuit, probabilities: Floats) -> RegisterGate:
    """Return a user's own loader, unless our tree loads the same with fewer CX."""
    own, tree = own_loader(circuit), LoaderGate(probabilities)

    def cx_count(gate: RegisterGate) -> int:
        return lower(gate.definition).count_ops().get("cx", 0)

    # A circuit that exploits some structure is far below the tree's cost of 2^n.
    is_generic = (own_count := cx_count(own)) > 2 ** (circuit.num_qubits - 1)
    return tree if is_generic and cx_count(tree) < own_count else own
