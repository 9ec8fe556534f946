"""Multiplication of two registers, on temporary ANDs."""

from collections.abc import Iterator

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.tolerant.adders import and_adder
from qcvar_qiskit.circuits.tolerant.ands import AND, CX, undone


class ProductGate(RegisterGate):
    """Adds ``value`` times ``clock`` to ``total``, modulo its size. ``clock`` is signed.

    It takes one addition for each bit of the shorter factor.

    Args:
        is_signed: Whether ``value`` is in two's complement too.
    """

    def __init__(self, value_bits: int, is_signed: bool, clock_bits: int, total_bits: int) -> None:
        self._is_signed = is_signed
        sizes = {"value": value_bits, "clock": clock_bits, "total": total_bits}
        super().__init__("product", sizes | {"scratch": 2 * total_bits - 1})

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        factors = [(qubits["value"], self._is_signed), (qubits["clock"], True)]
        (short, is_short_signed), (long, is_long_signed) = sorted(factors, key=lambda f: len(f[0]))
        for shift, control in enumerate(short[: len(qubits["total"])]):
            size = len(total := qubits["total"][shift:])
            addend, carries = qubits["scratch"][:size], qubits["scratch"][size : 2 * size - 1]
            load: list[Placed] = [
                (AND, (control, *pair)) for pair in zip(long, addend, strict=False)
            ]
            if is_long_signed:
                load += [(CX, (addend[len(long) - 1], qubit)) for qubit in addend[len(long) :]]
            is_negative = is_short_signed and shift == len(short) - 1
            adder = and_adder(size).inverse() if is_negative else and_adder(size)
            yield from (*load, (adder, (*addend, *total, *carries)), *undone(load))
