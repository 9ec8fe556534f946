"""The weighted adder of the ``ripple`` construction: shift-and-add with X, CX and CCX."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Qubit
from qiskit.synthesis import adder_ripple_c04

from qcvar_qiskit.circuits.gates.base import RegisterGate, place


class RippleAdderGate(RegisterGate):
    r"""Adds :math:`\sum_j w_j x_j` to ``loss``, modulo its size.

    The unsigned :math:`x_j` lie side by side on ``values``. ``work`` starts and ends at zero.

    Args:
        weights: Integers of either sign.
        value_bits: Qubits of each :math:`x_j`.
        loss_bits: Qubits of the sum.
    """

    def __init__(self, weights: Sequence[int], value_bits: int, loss_bits: int) -> None:
        self.weights = [int(weight) for weight in weights]
        self.value_bits = value_bits
        super().__init__(
            "weighted_adder",
            {"values": len(self.weights) * value_bits, "loss": loss_bits, "work": loss_bits + 1},
        )

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        loss, work = qubits["loss"], qubits["work"]
        *zeros, carry = work
        for j, weight in enumerate(self.weights):
            value = qubits["values"][j * self.value_bits : (j + 1) * self.value_bits]
            if self.value_bits == 1:
                add_constant(circuit, loss, work, 0, weight, value[0])
                continue
            for shift, sign in signed_digits(weight):
                if total := loss[shift:]:
                    addend = (value + zeros)[: len(total)]
                    place(circuit, _adder(len(total), sign), [*addend, *total, carry])


def add_constant(
    circuit: QuantumCircuit,
    loss: list[Qubit],
    work: list[Qubit],
    when_off: int,
    when_on: int,
    control: Qubit | None,
) -> None:
    """Add one of two constants to ``loss``, as ``control`` chooses, through zeroed ``work``."""
    *addend, carry = work
    used = [i for i in range(len(loss)) if (when_off | when_on) >> i & 1]
    if not used:
        return

    def toggle_addend() -> None:
        for i in used:
            if when_off >> i & 1:
                circuit.x(addend[i])
            if (when_off ^ when_on) >> i & 1:
                circuit.cx(control, addend[i])

    toggle_addend()
    first = used[0]
    place(circuit, _adder(len(loss) - first, 1), [*addend[first:], *loss[first:], carry])
    toggle_addend()


def signed_digits(number: int) -> Iterator[tuple[int, int]]:
    """Yield the fewest ``(shift, sign)`` whose ``sign << shift`` sum to the number."""
    shift = 0
    while number:
        if number & 1:
            sign = 2 - (number & 3)
            yield shift, sign
            number -= sign
        number >>= 1
        shift += 1


class _RippleCarryGate(RegisterGate):
    """Adds ``addend`` to ``total``, modulo its size."""

    def __init__(self, bits: int) -> None:
        super().__init__("ripple_carry", {"addend": bits, "total": bits, "carry": 1})

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        adder = adder_ripple_c04(len(qubits["total"]), kind="fixed")
        circuit.compose(adder.decompose(["MAJ", "UMA"]), inplace=True)


@cache
def _adder(bits: int, sign: int) -> Gate:
    return _RippleCarryGate(bits) if sign > 0 else _adder(bits, 1).inverse()
