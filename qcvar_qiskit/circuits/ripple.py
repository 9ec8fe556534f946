"""The ``ripple`` construction."""

from collections.abc import Sequence

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import (
    ArithmeticCircuits,
    Excess,
    Flagged,
    Tail,
)
from qcvar_qiskit.circuits.gates.comparator import RippleComparatorGate
from qcvar_qiskit.circuits.gates.payload import SelectorPayloadGate
from qcvar_qiskit.circuits.gates.ripple_adder import RippleAdderGate
from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.circuits.problem import Block


class RippleCircuits(ArithmeticCircuits):
    """Lookup and shift-and-add in X, CX and CCX, for real sizes and fault-tolerant counts."""

    name = "ripple"
    budget_resolution = 2e-4
    suits_statevectors = False

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        super().__init__(inputs, weights, resolution)
        total = inputs.ripple_sum(weights, resolution)
        self.encoding, self._lookup = total.encoding, total.lookups
        self._registers = inputs.registers | total.registers
        start, width = sum(self._registers.values()), self.encoding.top.bit_length() + 1
        self._loss = tuple(range(start, start + width))
        self._work = tuple(range(start + width, start + 2 * width + 1))
        self._registers |= {"loss": width, "work": width + 1}
        self._adders = [
            Block(
                RippleAdderGate(integers, total.value_bits, width),
                (*qubits, *self._loss, *self._work),
            )
            for qubits, integers in total.addends
        ]
        self.num_qubits = self._work[-1] + 2 + max(width.bit_length(), 1)

    def _build_flag(self, tail: Tail, last_source: int) -> Flagged:
        toss, coin = self._coin(tail, self._work[-1] + 1)
        gate = RippleComparatorGate(len(self._loss), *self._thresholds(tail))
        blocks = (
            *self._lookup,
            *_ending_with(self._adders, last_source),
            *toss,
            Block(gate, (*coin, *self._loss, *self._work)),
        )
        return Flagged(blocks, self._registers | {"coin": len(coin)}, self._loss, coin)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Excess:
        flagged = self._flag(Tail(threshold))
        unit = self.encoding.unit
        end = max(self.encoding.top - threshold, 1).bit_length()
        start = min(max(int(tolerance / unit).bit_length() - 1, 0), end - 1)
        gate = SelectorPayloadGate(end - start)
        *selector, objective = range(
            flagged.num_qubits, flagged.num_qubits + gate.registers["selector"] + 1
        )
        if len(self._loss) == 1:  # A constant loss has no bits but its flag, and no excess.
            return Excess(self._problem(self.inputs.loaders, flagged, (), objective=1), 0.0)
        blocks = [
            Block(gate.selector_loader(), tuple(selector)),
            Block(gate, (*selector, *self._loss[start:end], self._loss[-1], objective)),
        ]
        problem = self._problem(
            self.inputs.loaders, flagged, blocks, selector=len(selector), objective=1
        )
        return Excess(problem, unit * (2**end - 2**start), unit * (2**start - 1))


def _ending_with(blocks: Sequence[Block], last: int) -> list[Block]:
    """Order commuting blocks to end with one, so that the orders for all endings share prefixes.

    A simulator can then sum out every register but the one that the payload reads, and serve n
    payloads with n log n additions.
    """
    if len(blocks) == 1:
        return list(blocks)
    half = len(blocks) // 2
    if last < half:
        return [*blocks[half:], *_ending_with(blocks[:half], last)]
    return [*blocks[:half], *_ending_with(blocks[half:], last - half)]
