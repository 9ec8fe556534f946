"""The ``ripple`` construction."""

from collections.abc import Sequence
from functools import cache

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import ArithmeticCircuits, Flagged, Scaled, Tail
from qcvar_qiskit.circuits.gates.comparator import RippleComparatorGate
from qcvar_qiskit.circuits.gates.payload import SelectorPayloadGate
from qcvar_qiskit.circuits.gates.ripple_adder import RippleAdderGate
from qcvar_qiskit.circuits.inputs.base import Inputs, Payload
from qcvar_qiskit.circuits.problem import Block, BlockProblem
from qcvar_qiskit.circuits.summation import SumProblem


class RippleCircuits(ArithmeticCircuits):
    """Lookup and shift-and-add in X, CX and CCX, for real sizes and fault-tolerant counts."""

    name = "ripple"
    budget_resolution = 2e-4
    suits_statevectors = False

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        super().__init__(inputs, weights, resolution)
        self._weights, self._sum = weights, inputs.ripple_sum(weights, resolution)
        self.encoding, self._addends = self._sum.encoding, self._sum.addends
        self._lay_out()

    def _work_qubits(self, start: int, widest: int) -> int:
        """Return the size of the register ``work``, from its first qubit and the widest sum."""
        return widest + 1

    def _lay_out(self) -> None:
        inputs, total, width = self.inputs, self._sum, self.encoding.top.bit_length() + 1
        # An addend whose low bits are dropped is first summed in a register of its own.
        subtotals = [width + addend.dropped for addend in total.addends if addend.dropped]
        self._registers = inputs.registers | total.registers | {"subtotals": sum(subtotals)}
        start = sum(self._registers.values())
        size = self._work_qubits(start + width, max(subtotals, default=width))
        self._registers |= {"loss": width, "work": size}
        self._loss = tuple(range(start, start + width))
        work = tuple(range(start + width, sum(self._registers.values())))
        self._work, adder, start = work[: width + 1], cache(RippleAdderGate), start - sum(subtotals)
        self._adders: list[tuple[Block, ...]] = []
        for addend in total.addends:
            blocks = [addend.lookup] if addend.lookup else []
            qubits, multiples, bits = addend.qubits, tuple(addend.multiples), addend.bits
            if addend.dropped:
                subtotal = tuple(range(start, start := start + width + addend.dropped))
                gate = adder(multiples, bits, len(subtotal))
                blocks.append(Block(gate, (*qubits, *subtotal, *work[: len(subtotal) + 1])))
                qubits, multiples, bits = subtotal[addend.dropped :], (1,), width
            blocks.append(Block(adder(multiples, bits, width), (*qubits, *self._loss, *self._work)))
            self._adders.append(tuple(blocks))
        self._chain = inputs.chain(self._adders, self._loss)
        self.num_qubits = work[-1] + 2 + max(width.bit_length(), 1)

    def _build_flag(self, tail: Tail) -> Flagged:
        toss, coin = self._coin(tail, sum(self._registers.values()))
        gate = RippleComparatorGate(len(self._loss), *self._thresholds(tail))
        adders = () if self._chain else sum(self._adders, ())
        blocks = (*adders, *toss, Block(gate, (*coin, *self._loss, *self._work)))
        return Flagged(blocks, self._registers | {"coin": len(coin)}, self._loss, coin)

    def _problem(
        self, payload: Payload | None, flagged: Flagged, rest: Sequence[Block], **added: int
    ) -> BlockProblem:
        if (chain := self._chain) is None:
            return super()._problem(payload, flagged, rest, **added)
        loaders, layout = (
            self.inputs.loaders[: self.inputs.common_loaders],
            self._layout(flagged, **added),
        )
        if payload is None:
            return SumProblem(loaders, chain, (*flagged.blocks, *rest), *layout)
        return SumProblem(
            loaders, chain, flagged.blocks, *layout, chain.leaves[payload.source], rest[0]
        )

    def excess(self, threshold: int, tolerance: float = 0.0) -> Scaled:
        flagged = self._flag(Tail(threshold))
        unit = self.encoding.unit
        end = max(self.encoding.top - threshold, 1).bit_length()
        start = min(max(int(tolerance / unit).bit_length() - 1, 0), end - 1)
        gate = SelectorPayloadGate(end - start)
        *selector, objective = range(
            flagged.num_qubits, flagged.num_qubits + gate.registers["selector"] + 1
        )
        if len(self._loss) == 1:  # A constant loss has no bits but its flag, and no excess.
            return Scaled(self._problem(None, flagged, (), objective=1), 0.0)
        blocks = [
            Block(gate.selector_loader(), tuple(selector)),
            Block(gate, (*selector, *self._loss[start:end], self._loss[-1], objective)),
        ]
        problem = self._problem(None, flagged, blocks, selector=len(selector), objective=1)
        return Scaled(problem, unit * (2**end - 2**start), unit * (2**start - 1))
