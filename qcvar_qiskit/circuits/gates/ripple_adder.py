"""The weighted adder of the ``ripple`` construction: shift-and-add with X, CX and CCX."""

from collections.abc import Iterator, Sequence
from functools import cache

from qiskit.circuit.library import CXGate, XGate
from qiskit.synthesis import adder_ripple_c04

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.lowering import expand, operations

_X, _CX = XGate(), CXGate()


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

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        loss, work = qubits["loss"], qubits["work"]
        *zeros, carry = work
        for j, weight in enumerate(self.weights):
            value = qubits["values"][j * self.value_bits : (j + 1) * self.value_bits]
            if self.value_bits == 1:
                yield from add_constant(loss, work, 0, weight, value[0])
                continue
            for shift, sign in signed_digits(weight):
                if total := loss[shift:]:
                    yield _adder(len(total), sign), (*(value + zeros)[: len(total)], *total, carry)


def add_constant(
    loss: list[int], work: list[int], when_off: int, when_on: int, control: int | None
) -> list[Placed]:
    """Add one of two constants to ``loss``, as ``control`` chooses, through zeroed ``work``."""
    *addend, carry = work
    used = [i for i in range(len(loss)) if (when_off | when_on) >> i & 1]
    if not used:
        return []
    toggles: list[Placed] = [(_X, (addend[i],)) for i in used if when_off >> i & 1]
    if control is not None:
        toggles += [(_CX, (control, addend[i])) for i in used if (when_off ^ when_on) >> i & 1]
    first = used[0]
    return [
        *toggles,
        (_adder(len(loss) - first, 1), (*addend[first:], *loss[first:], carry)),
        *toggles,
    ]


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


class RippleCarryGate(RegisterGate):
    """Adds ``addend`` to ``total``, modulo its size; with the sign -1 it subtracts."""

    def __init__(self, bits: int, sign: int) -> None:
        self.sign = sign
        super().__init__(
            "ripple_carry" + "_dg" * (sign < 0), {"addend": bits, "total": bits, "carry": 1}
        )

    def listed_parts(self) -> Iterator[Placed]:
        return iter(_carry_gates(self.registers["total"])[:: self.sign])

    def inverse(self, annotated: bool = False) -> "RippleCarryGate":
        return _adder(self.registers["total"], -self.sign)


@cache
def _carry_gates(bits: int) -> list[Placed]:
    """Return Cuccaro's adder in CX and CCX, each of which is its own inverse."""
    return list(expand(operations(adder_ripple_c04(bits, kind="fixed"))))


_adder = cache(RippleCarryGate)
