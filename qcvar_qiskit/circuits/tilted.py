"""The problems about a large book's tail, on the tilted loaders of :mod:`tilt`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeGuard

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.arithmetic import ArithmeticCircuits, Flagged
from qcvar_qiskit.circuits.construction import Region, Scaled, Tail
from qcvar_qiskit.circuits.gates.base import index_qubits
from qcvar_qiskit.circuits.gates.payload import PayloadGate
from qcvar_qiskit.circuits.inputs.base import Addend, Payload
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.circuits.summation import Chain, PositionBlocks, SumProblem
from qcvar_qiskit.circuits.tilt import Rows, Tilt, loader_of
from qcvar_qiskit.markets.grid_book import GridBook

#: Far below its focus a tilt makes the tail rarer. Past this scale the plain circuit is taken.
_MOST_SCALE = 4.0


def tilted_problems(
    circuits: ArithmeticCircuits, chain: Chain, addends: Sequence[Addend]
) -> "TiltedProblems | None":
    """Return them, if the book is large and there is a guess of the threshold to tilt toward."""
    inputs, encoding, focus = circuits.inputs, circuits.encoding, circuits.focus
    if (book := inputs.tiltable) is None or inputs.has_heavy_scenarios or focus.loss is None:
        return None
    if not (encoding.top and (spread := book.volatility(circuits.weights) / encoding.unit)):
        return None
    guess = (focus.loss - encoding.origin) / encoding.unit + encoding.shift
    tables = [addend.table for addend in addends if addend.table is not None]
    # A ladder takes a rotation and a qubit for each bit, and spoils the loaders' symmetry.
    may_slope = circuits.gates.has_cheap_rotations
    return TiltedProblems(
        circuits, book, Tilt(book, chain, tables, guess, spread, focus.negligible, may_slope)
    )


class TiltedProblems:
    """Builds what the methods of the same names in ``TailCircuits`` do."""

    def __init__(self, circuits: ArithmeticCircuits, book: GridBook, tilt: Tilt) -> None:
        self._circuits, self._book, self._tilt = circuits, book, tilt
        self._encoding, self._gates, self._loss = circuits.encoding, circuits.gates, tilt.chain.loss
        self._sides: dict[Payload, Floats] = {}
        self._plain: dict[Payload, Payload] = {}
        self._tails: dict[Tail, tuple[Rows, tuple[Block, ...]]] = {}

    @cached_property
    def payloads(self) -> tuple[Payload, ...]:
        """Outside a sector, a payload is put in its position's loader, and needs no rotation."""
        book, found = self._book, []
        for plain in self._circuits.inputs.payloads:
            payload, position = plain, book.positions[plain.position]
            if payload.gate and book.sector_of(position) is None:
                probabilities = position.probabilities
                side = abs(payload.scale) * payload.gate.values.reshape(-1, probabilities.shape[1])
                mean = book.row_probabilities * book.by_row(position, probabilities * side).sum(1)
                payload = replace(payload, scale=np.sign(payload.scale) * mean.sum(), gate=None)
                self._sides[payload], self._plain[payload] = side, plain
            found += [payload] * bool(payload.scale)
        return tuple(found)

    def _loader(
        self, probabilities: Floats, given: tuple[int, ...], own: tuple[int, ...]
    ) -> Block | None:
        block = loader_of(probabilities, given, own)
        return block and self._gates.rotations(block)

    def _rows_and_ladder(self, tail: Tail) -> tuple[Rows, tuple[Block, ...]]:
        if tail not in self._tails:
            flagged = self._circuits.flagged(tail)
            rungs = list[tuple[PayloadGate, tuple[int, ...]]]()
            lowest = tail.threshold if tail.coin_threshold is None else tail.coin_threshold
            if slope := self._tilt.slope:
                gates = self._tilt.rungs(max(self._encoding.top - lowest, 0).bit_length())
                rungs = [(gate, (qubit,)) for gate, qubit in zip(gates, self._loss, strict=False)]
                if coin := flagged.random:  # The loss is then counted from the higher threshold.
                    further = np.exp(-slope * (tail.threshold - lowest))
                    rungs.append((PayloadGate([further, 1]), coin))
            rows = self._tilt.rows(lowest + self._encoding.shift)
            self._tails[tail] = rows, self._ladder(rungs, flagged.num_qubits)
        return self._tails[tail]

    def _ladder(
        self, rungs: Sequence[tuple[PayloadGate, tuple[int, ...]]], start: int
    ) -> tuple[Block, ...]:
        flags = [self._loss[-1], *range(start, start + len(rungs))]
        return tuple(
            Block(gate, (*read, *flags[i : i + 2])) for i, (gate, read) in enumerate(rungs)
        )

    def _scaled(
        self,
        rows: Rows,
        flagged: Flagged,
        ladder: tuple[Block, ...] = (),
        ending: Sequence[Block] = (),
        own: tuple[PositionBlocks | None, Block | None, Block | None] = (None, None, None),
        **added: int,
    ) -> Scaled:
        chain, scale = self._tilt.chain, float(rows.weights.sum())
        probabilities = rows.weights / scale if scale else self._book.row_probabilities
        loaders = [*filter(None, [self._loader(probabilities[None], (), chain.common)])]
        added |= {"ladder": len(ladder)} if ladder else {}
        layout = self._circuits.layout(flagged, **added)
        problem = SumProblem(loaders, chain, (*flagged.blocks, *ending), *layout, *own, ladder)
        return Scaled(self._gates.finished(problem), scale, rows.missed)

    def plain(self, payload: Payload) -> Payload:
        """Return the form that one of :attr:`payloads` has without the tilt."""
        return self._plain.get(payload, payload)

    def suits(self, region: Region) -> TypeGuard[Tail]:
        """Return whether the tilt helps there. Where not, a hit may be too rare to simulate."""
        if not isinstance(region, Tail):
            return False
        return bool(self._rows_and_ladder(region)[0].weights.sum() < _MOST_SCALE)

    def mass(self, tail: Tail) -> Scaled:
        """Return the problem for a tail's probability."""
        rows, ladder = self._rows_and_ladder(tail)
        return self._scaled(rows, self._circuits.flagged(tail), ladder)

    def moment(self, tail: Tail, payload: Payload) -> Scaled:
        """Return the problem for one of :attr:`payloads`."""
        (weights, missed), ladder = self._rows_and_ladder(tail)
        flagged, blocks = self._circuits.flagged(tail), self._tilt.chain.positions[payload.position]
        if payload.gate:
            rows = Rows(weights * abs(payload.scale), missed * abs(payload.scale))
            rotation = self._circuits.rotation(flagged, payload)
            return self._scaled(rows, flagged, own=(blocks, rotation, None), objective=1)
        probabilities, means = self._tilt.moved(payload.position, side := self._sides[payload])
        own = blocks, None, self._loader(probabilities, blocks.given, blocks.own)
        return self._scaled(Rows(weights * means, missed * side.max()), flagged, ladder, own=own)

    def excess(self, threshold: int, tolerance: float) -> Scaled:
        """Return the problem for the mean excess over a threshold that is below the top."""
        count, unit = (self._encoding.top - threshold).bit_length(), self._encoding.unit
        flagged, size = self._circuits.flagged(Tail(threshold)), index_qubits(count)
        bits, missed = self._tilt.bits(threshold + self._encoding.shift, count, tolerance / unit)
        sums = bits.sum(axis=1, keepdims=True)
        selector = tuple(range(flagged.num_qubits, end := flagged.num_qubits + size))
        picks = np.where(sums > 0, bits, bits.sum(axis=0) + 1e-300)
        picks = np.pad(picks / picks.sum(axis=1, keepdims=True), [(0, 0), (0, 2**size - count)])
        ending = [*filter(None, [self._loader(picks, self._tilt.chain.common, selector)])]
        rows = Rows(unit * sums[:, 0], unit * missed)
        if not self._tilt.slope:
            qubits = (*selector, *self._loss[:count], flagged.flag, end)
            ending.append(self._gates.selector(count, qubits))
            return self._scaled(rows, flagged, (), ending, selector=size, objective=1)
        gates = self._tilt.rungs(count, size)
        rungs = [(rung, (qubit, *selector)) for rung, qubit in zip(gates, self._loss, strict=False)]
        return self._scaled(rows, flagged, self._ladder(rungs, end), ending, selector=size)
