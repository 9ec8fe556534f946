"""The ``ripple`` construction, with tilted loaders where a book is large."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import Flagged, Scaled, Tail
from qcvar_qiskit.circuits.gates.payload import PayloadGate, SelectorPayloadGate
from qcvar_qiskit.circuits.inputs.base import Payload
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.circuits.ripple import RippleCircuits
from qcvar_qiskit.circuits.summation import Stage, SumProblem
from qcvar_qiskit.circuits.tilt import Rows, Tilt, loader_of

#: Far below the focus a tilt makes the tail rarer. Past this scale the plain circuit is taken.
_MOST_SCALE = 4.0


class TiltedCircuits(RippleCircuits):
    """Once it has a focus, it tilts the loaders of books whose scenarios cannot be listed."""

    tilts_own_risks = True
    _tilt: Tilt | None = None

    def focus(self, loss: float | None, negligible: float, blur: float) -> None:
        book, encoding = self.inputs.book, self.encoding
        if book is None or self._chain is None or self.inputs.has_heavy_scenarios:
            return
        spread = self.inputs.market.volatility(self._weights) / encoding.unit
        if encoding.top and spread and loss is not None:
            guess = (loss - encoding.origin) / encoding.unit + encoding.shift
            tables = [addend.table for addend in self._addends if addend.table is not None]
            self._book, self._tilt = (
                book,
                Tilt(book, self._chain, tables, guess, spread, negligible, self.tilts_own_risks),
            )
            self._sides: dict[Payload, Floats] = {}
            self._tails: dict[Tail, tuple[Rows, tuple[Block, ...]]] = {}

    @cached_property
    def payloads(self) -> tuple[Payload, ...]:
        if self._tilt is None:
            return self.inputs.payloads
        found = []
        for payload in self.inputs.payloads:
            unit = self._book.units[payload.source]
            if payload.gate and self._book.sector_of(unit) is None:
                side = abs(payload.scale) * payload.gate.values.reshape(-1, unit.chances.shape[1])
                mean = self._book.row_chances * self._book.by_row(unit, unit.chances * side).sum(1)
                payload = replace(payload, scale=np.sign(payload.scale) * mean.sum(), gate=None)
                self._sides[payload] = side
            found += [payload] * bool(payload.scale)
        return tuple(found)

    def _rows_and_ladder(self, tail: Tail) -> tuple[Rows, tuple[Block, ...]]:
        assert self._tilt
        if tail not in self._tails:
            flagged, rungs = self._flag(tail), list[tuple[PayloadGate, tuple[int, ...]]]()
            lowest = tail.threshold if tail.coin_threshold is None else tail.coin_threshold
            if slope := self._tilt.slope:
                gates = self._tilt.rungs(max(self.encoding.top - lowest, 0).bit_length())
                rungs = [(gate, (qubit,)) for gate, qubit in zip(gates, self._loss, strict=False)]
                if flagged.coin:  # The loss is then counted from the higher threshold.
                    further = np.exp(-slope * (tail.threshold - lowest))
                    rungs.append((PayloadGate([further, 1]), flagged.coin))
            rows = self._tilt.rows(lowest + self.encoding.shift)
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
        own: tuple[Stage | None, Block | None, Block | None] = (None, None, None),
        **added: int,
    ) -> Scaled:
        assert self._tilt
        chain, scale = self._tilt.chain, float(rows.weights.sum())
        chances = rows.weights / scale if scale else self._book.row_chances
        loaders = [*filter(None, [loader_of(chances[None], (), chain.common)])]
        layout = self._layout(flagged, **added, **({"ladder": len(ladder)} if ladder else {}))
        problem = SumProblem(loaders, chain, (*flagged.blocks, *ending), *layout, *own, ladder)
        return Scaled(problem, scale, rows.missed)

    def mass(self, tail: Tail) -> Scaled:
        if self._tilt is not None:
            rows, ladder = self._rows_and_ladder(tail)
            if rows.weights.sum() < _MOST_SCALE:
                return self._scaled(rows, self._flag(tail), ladder)
        return super().mass(tail)

    def moment(self, tail: Tail, payload: Payload) -> Scaled:
        if self._tilt is None:
            return super().moment(tail, payload)
        (weights, missed), ladder = self._rows_and_ladder(tail)
        flagged, stage = self._flag(tail), self._tilt.chain.leaves[payload.source]
        if payload.gate:
            rotation = Block(payload.gate, (*payload.qubits, self._loss[-1], flagged.num_qubits))
            rows = Rows(weights * abs(payload.scale), missed * abs(payload.scale))
            return self._scaled(rows, flagged, own=(stage, rotation, None), objective=1)
        chances, means = self._tilt.moved(payload.source, side := self._sides[payload])
        own = stage, None, loader_of(chances, stage.given, stage.own)
        return self._scaled(Rows(weights * means, missed * side.max()), flagged, ladder, own=own)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Scaled:
        count, unit = max(self.encoding.top - threshold, 0).bit_length(), self.encoding.unit
        if self._tilt is None or not count:
            return super().excess(threshold, tolerance)
        flagged, gate = self._flag(Tail(threshold)), SelectorPayloadGate(count)
        bits, missed = self._tilt.bits(threshold + self.encoding.shift, count, tolerance / unit)
        size, sums = gate.registers["selector"], bits.sum(axis=1, keepdims=True)
        selector = tuple(range(flagged.num_qubits, end := flagged.num_qubits + size))
        picks = np.where(sums > 0, bits, bits.sum(axis=0) + 1e-300)
        picks = np.pad(picks / picks.sum(axis=1, keepdims=True), [(0, 0), (0, 2**size - count)])
        ending = [*filter(None, [loader_of(picks, self._tilt.chain.common, selector)])]
        rows = Rows(unit * sums[:, 0], unit * missed)
        if not self._tilt.slope:
            ending.append(Block(gate, (*selector, *self._loss[:count], self._loss[-1], end)))
            return self._scaled(rows, flagged, (), ending, selector=size, objective=1)
        gates = self._tilt.rungs(count, size)
        rungs = [(rung, (qubit, *selector)) for rung, qubit in zip(gates, self._loss, strict=False)]
        return self._scaled(rows, flagged, self._ladder(rungs, end), ending, selector=size)
