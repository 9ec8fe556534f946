"""The circuit inputs of a book: common factors, then one register for each own risk."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.book_encoding import bit_values, encode_book, value_bits_for
from qcvar_qiskit.circuits.encoding import QuantisedTable, quantise
from qcvar_qiskit.circuits.gates.conditional_loader import ConditionalLoaderGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.gates.lookup import LookupGate
from qcvar_qiskit.circuits.inputs.base import Addend, LossTerms, RippleSum
from qcvar_qiskit.circuits.inputs.linear import LinearInputs
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.circuits.summation import Chain, Stage
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.sums import Integers

#: A large book's loss register is kept so short that its states times the factors' stay below the
#: first number, and times the units too below the second.
_MOST_ENTRIES, _MOST_WORK = 2**28, 2**38


class BookInputs(LinearInputs):
    """A position's value is read off its own qubits where it is linear in them, or else looked up.

    Attributes:
        own: The qubits of each unit.
        given: Those of its parents.
    """

    market: GridBook
    serves = GridBook

    # A finer loss costs the simulator time in proportion, so rounding gets more than elsewhere.
    rounding_share = 0.35

    def __init__(self, market: GridBook) -> None:
        widths = [len(chances).bit_length() - 1 for chances in market.factors]
        widths += [unit.chances.shape[1].bit_length() - 1 for unit in market.units]
        count = len(market.factors)
        super().__init__(market, {"factors": sum(widths[:count]), "own": sum(widths[count:])})
        ends = np.cumsum([0, *widths]).tolist()
        spans = [tuple(range(ends[i], ends[i + 1])) for i in range(len(widths))]
        self._factors, self.own = spans[:count], spans[count:]
        self.given = [sum((spans[i] for i in unit.parents), ()) for unit in market.units]
        self.names = market.names
        self.common_loaders = sum(map(bool, spans[: market.common]))
        self._is_linear = [bit_values(unit.values) is not None for unit in market.units]
        self._unit_of = [
            i for i, at in enumerate(market.columns) for _ in range(at.stop - at.start)
        ]
        self._lookups: dict[
            int, tuple[dict[int, tuple[QuantisedTable, Block]], dict[str, int]]
        ] = {}

    @cached_property
    def _factor_loaders(self) -> list[Block | None]:
        pairs = zip(self.market.factors, self._factors, strict=True)
        return [Block(LoaderGate(chances), qubits) if qubits else None for chances, qubits in pairs]

    @cached_property
    def _own_loaders(self) -> list[Block | None]:
        gates: dict[bytes, LoaderGate | ConditionalLoaderGate] = {}
        blocks: list[Block | None] = []
        for unit, given, own in zip(self.market.units, self.given, self.own, strict=True):
            chances, is_plain = unit.chances, len(unit.chances) == 1
            if own and (key := f"{chances.shape}".encode() + chances.tobytes()) not in gates:
                gates[key] = LoaderGate(chances[0]) if is_plain else ConditionalLoaderGate(chances)
            blocks.append(Block(gates[key], own if is_plain else given + own) if own else None)
        return blocks

    @cached_property
    def loaders(self) -> tuple[Block, ...]:
        return tuple(filter(None, self._factor_loaders + self._own_loaders))

    def chain(self, adders: Sequence[tuple[Block, ...]], loss: tuple[int, ...]) -> Chain:
        leaves = tuple(map(Stage, self.given, self.own, self._own_loaders, adders))
        stages = tuple(
            leaves[units[0]]
            if sector is None
            else Stage(
                (),
                self._factors[sector],
                self._factor_loaders[sector],
                (),
                tuple(leaves[i] for i in units),
            )
            for sector, units in self.market.members
        )
        return Chain(sum(self._factors[: self.market.common], ()), stages, loss, leaves)

    @property
    def book(self) -> GridBook:
        return self.market

    @property
    def scenario_registers(self) -> Sequence[tuple[int, ...]]:
        return self._factors + self.own

    def priced(self, states: Integers) -> Floats:
        return self.market.returns_of(states)[0]

    def _read(self, number: int, table: Floats) -> tuple[int, ...]:
        """Return the qubits on which a unit's table depends, in the order of its entries."""
        return self.own[number] + (self.given[number] if len(table) > 1 else ())

    def variable(self, number: int) -> tuple[int, tuple[int, ...], Floats]:
        unit = self._unit_of[number]
        values = self.market.units[unit].values[..., number - self.market.columns[unit].start]
        return unit, self._read(unit, values), values.ravel()

    @cached_property
    def _ranges(self) -> Floats:
        """The least and the greatest of each variable."""
        ends = [[u.values.min(axis=(0, 1)), u.values.max(axis=(0, 1))] for u in self.market.units]
        return np.hstack(ends)

    @cached_property
    def centre(self) -> Floats:  # type: ignore[override]
        """A variable that is mostly at its least, as a default is, needs one payload from there."""
        (low, high), mean = self._ranges, self.market.variable_means
        outcomes = np.array([self.market.units[i].values[..., 0].size for i in self._unit_of])
        return np.where((outcomes == 2) | (high == low), low, mean)

    @cached_property
    def offset(self) -> Floats:
        return self.to_gradient(self.centre - self.market.variable_means)

    @cached_property
    def _variable_reach(self) -> Floats:
        return np.abs(self._ranges - self.centre).max(axis=0)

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
        rows = len(book.row_chances) * max(map(len, book.factors[book.common :]), default=1)
        points = min(
            _MOST_ENTRIES // len(book.row_chances), _MOST_WORK // (rows * len(book.units)), 2**24
        )
        return span / points * math.sqrt(len(book.units))

    def ripple_sum(self, weights: Floats, resolution: float) -> RippleSum:
        looked_up = [i for i, is_linear in enumerate(self._is_linear) if not is_linear]
        bits = value_bits_for(self.market, looked_up, weights, resolution)
        lookups, registers = self._lookups_of(looked_up, bits)
        tables = {number: table for number, (table, _) in lookups.items()}
        encoding, multiples, added, dropped = encode_book(self.market, weights, resolution, tables)
        addends = []
        for number, own in enumerate(self.own):
            if number in lookups:
                block = lookups[number][1]
                start = block.gate.registers["index"]
                values = block.qubits[start:-start]
                addends.append(
                    Addend(values, multiples[number], bits, block, dropped, added[number])
                )
            else:
                addends.append(Addend(own, multiples[number], table=added[number]))
        return RippleSum(encoding, addends, registers)

    def _lookups_of(
        self, numbers: list[int], bits: int
    ) -> tuple[dict[int, tuple[QuantisedTable, Block]], dict[str, int]]:
        """Return the lookup of some units' values, each into a register of its own."""
        if bits not in self._lookups:
            units, found = self.market.units, {}
            indexes = {i: self._read(i, units[i].values) for i in numbers}
            size = bits * sum(units[i].values.shape[2] for i in numbers)
            start, work = self.num_qubits, self.num_qubits + size
            for i, index in indexes.items():
                table = quantise(units[i].values.reshape(-1, units[i].values.shape[2]), bits)
                values = range(start, start := start + bits * table.integers.shape[1])
                qubits = (*index, *values, *range(work, work + len(index)))
                found[i] = table, Block(LookupGate(table.integers, bits), qubits)
            width = max(map(len, indexes.values()), default=0)
            self._lookups[bits] = found, {"values": size, "lookup_work": width}
        return self._lookups[bits]
