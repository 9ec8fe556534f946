"""The ``ripple`` construction."""

from collections.abc import Sequence
from typing import ClassVar

from qiskit.circuit.library import CXGate

from qcvar_qiskit.circuits.arithmetic import ArithmeticCircuits, Flagged
from qcvar_qiskit.circuits.construction import Region, Scaled, Tail
from qcvar_qiskit.circuits.gate_set import GateSet
from qcvar_qiskit.circuits.gates.payload import SelectorPayloadGate
from qcvar_qiskit.circuits.inputs.base import Addend, Payload
from qcvar_qiskit.circuits.problem import Block, BlockProblem
from qcvar_qiskit.circuits.summation import SumProblem
from qcvar_qiskit.circuits.tilted import TiltedProblems, tilted_problems


class RippleCircuits(ArithmeticCircuits):
    """Lookup and shift-and-add, for real sizes and for fault-tolerant counts.

    Given a guess of the threshold, it tilts the loaders of a book that is too large to list.
    """

    gate_set: ClassVar[type[GateSet]] = GateSet
    rounding_share = 0.05
    budget_resolution = 2e-4
    suits_statevectors = False

    def _lay_out(self, resolution: float) -> None:
        inputs, total = self.inputs, self.inputs.ripple_sum(self.weights, resolution)
        self.encoding, self.gates = total.encoding, self.gate_set()
        width = self.encoding.top.bit_length() + 1
        # An addend whose low bits are dropped is first summed in a register of its own.
        subtotals = [width + addend.dropped for addend in total.addends if addend.dropped]
        self._registers = inputs.registers | total.registers | {"subtotals": sum(subtotals)}
        start = sum(self._registers.values())
        self._loss = tuple(range(start, start + width))
        error = self.focus.angle_error
        error = error or min(resolution / inputs.market.loss_scale(self.weights), 1) / 4
        widest = max(subtotals, default=width)
        work = self.gates.reserve(inputs, total.addends, start + width, widest, error)
        self._registers |= {"loss": width, "work": work}
        self.num_qubits = start + width + work + 1 + max(width.bit_length(), 1)

        self._adders: list[tuple[Block, ...]] = []
        start -= sum(subtotals)
        for addend in total.addends:
            size = (width + addend.dropped) * bool(addend.dropped)
            self._adders.append(self._add(addend, tuple(range(start, start := start + size))))
        self._chain = inputs.chain(self._adders, self._loss, self.gates.rotations)
        self._tilted: TiltedProblems | None = None
        if self._chain is not None:
            self._tilted = tilted_problems(self, self._chain, total.addends)

    def _add(self, addend: Addend, subtotal: tuple[int, ...]) -> tuple[Block, ...]:
        blocks = [self.gates.lookup(addend.lookup)] if addend.lookup else []
        values = addend.multiples, addend.bits, addend.qubits
        if subtotal:
            blocks.append(self.gates.adder(*values, subtotal))
            values = [1], len(self._loss), subtotal[addend.dropped :]
        return (*blocks, self.gates.adder(*values, self._loss))

    def _compare(self, tail: Tail) -> Flagged:
        toss, coin = self._coin(tail, sum(self._registers.values()))
        comparator = self.gates.comparator(coin, self._loss, *self._thresholds(tail))
        adders = () if self._chain else sum(self._adders, ())
        registers = self._registers | {"coin": len(coin)}
        return Flagged((*adders, *toss, comparator), registers, self._loss, coin)

    def _problem(
        self, loaders: Sequence[Block], flagged: Flagged, rest: Sequence[Block], **added: int
    ) -> BlockProblem:
        if self._chain is None:
            return super()._problem(loaders, flagged, rest, **added)
        return self._summed(flagged, rest, None, **added)

    def _summed(
        self, flagged: Flagged, rest: Sequence[Block], payload: Payload | None, **added: int
    ) -> SumProblem:
        assert self._chain
        loaders = map(self.gates.rotations, self.inputs.loaders[: self.inputs.common_loaders])
        problem = SumProblem(
            tuple(loaders),
            self._chain,
            (*flagged.blocks, *rest),
            *self.layout(flagged, **added),
            position=self._chain.positions[payload.position] if payload else None,
            rotation=self.rotation(flagged, payload) if payload else None,
            ladder=flagged.ladder,
        )
        return self.gates.finished(problem)

    @property
    def payloads(self) -> tuple[Payload, ...]:
        return self._tilted.payloads if self._tilted else self.inputs.payloads

    def payload(self, region: Region, payload: Payload) -> BlockProblem:
        if self._chain is None:
            return super().payload(region, payload)
        return self._summed(self.flagged(region), (), payload, objective=1)

    def mass(self, region: Region) -> Scaled:
        if self._tilted and self._tilted.suits(region):
            return self._tilted.mass(region)
        return super().mass(region)

    @property
    def has_bands(self) -> bool:
        return self._chain is None

    def band(self, low: int, high: int) -> Scaled:
        # The objective is the parity of the two tails' flags.
        flagged = self.flagged(Tail(low))
        copy = Block(CXGate(), (flagged.flag, flagged.num_qubits))
        blocks = copy, self.gates.subtractor(self._loss, high - low), copy
        return Scaled(self._problem(self.inputs.loaders, flagged, blocks, objective=1))

    def moment(self, region: Region, payload: Payload) -> Scaled:
        if self._tilted and self._tilted.suits(region):
            return self._tilted.moment(region, payload)
        return super().moment(region, self._tilted.plain(payload) if self._tilted else payload)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Scaled:
        if self._tilted and threshold < self.encoding.top and self._tilted.suits(Tail(threshold)):
            return self._tilted.excess(threshold, tolerance)
        flagged, unit = self.flagged(Tail(threshold)), self.encoding.unit
        if len(self._loss) == 1:  # A constant loss has no bits but its flag, and no excess.
            return Scaled(self._problem(self.inputs.loaders, flagged, (), objective=1), 0.0)
        end = max(self.encoding.top - threshold, 1).bit_length()
        start = min(max(int(tolerance / unit).bit_length() - 1, 0), end - 1)
        loader = SelectorPayloadGate(end - start).selector_loader()
        *selector, objective = range(flagged.num_qubits, flagged.num_qubits + loader.num_qubits + 1)
        qubits = (*selector, *self._loss[start:end], flagged.flag, objective)
        blocks = [
            self.gates.rotations(Block(loader, tuple(selector))),
            self.gates.selector(end - start, qubits),
        ]
        added = {"selector": len(selector), "objective": 1}
        problem = self._problem(self.inputs.loaders, flagged, blocks, **added)
        return Scaled(problem, unit * (2**end - 2**start), unit * (2**start - 1))
