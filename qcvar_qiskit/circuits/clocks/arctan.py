"""The phase ``exp(2i arctan Y)``, by CORDIC (Volder, 1959)."""

import math
from collections.abc import Iterator

from qiskit.circuit.library import RZGate

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.tolerant.adders import and_adder
from qcvar_qiskit.circuits.tolerant.ands import AND, CX, X, undone

#: Each iteration truncates two numbers. With so many more bits, all of that stays within a unit.
_GUARD_BITS = 6


class ArctanGate(RegisterGate):
    """Multiplies by ``exp(2i arctan(total / one))`` where ``flag`` is 1; ``total`` is signed.

    The vector ``(one, total)`` is rotated toward the x-axis by ``arctan(2^-i)`` for ``i = 0, 1,
    ...``, which takes only shifts and additions. Each rotation's direction is a qubit, and gets an
    RZ by its own angle. All is then undone. The angle is right to within ``2 / one``.
    """

    def __init__(self, total_bits: int, one: int) -> None:
        self._one, self._iterations = one, one.bit_length() + 2
        # The rotations lengthen the vector by up to 1.65 times the root of two.
        self._width = width = max(total_bits, one.bit_length() + 1) + 2 + _GUARD_BITS
        # |y| halves in each iteration, so |y| / 2^i has two bits fewer each time.
        self._kept = [
            min(max(width - 2 * i + 1, 0), width - 1 - i) for i in range(self._iterations)
        ]
        scratch = 4 * width - 1 + self._iterations + sum(self._kept)
        super().__init__("arctan_phase", {"flag": 1, "total": total_bits, "scratch": scratch})

    def listed_parts(self) -> Iterator[Placed]:
        qubits, width = self.positions(), self._width
        free, total = iter(qubits["scratch"]), qubits["total"]
        x, y, addend, carries, signs = (
            [next(free) for _ in range(size)]
            for size in (*[width] * 3, width - 1, self._iterations)
        )
        there: list[Placed] = [
            (X, (q,)) for i, q in enumerate(x[_GUARD_BITS:]) if self._one >> i & 1
        ]
        there += [
            (AND, (*qubits["flag"], *pair)) for pair in zip(total, y[_GUARD_BITS:], strict=False)
        ]
        top = _GUARD_BITS + len(total) - 1
        there += [(CX, (y[top], qubit)) for qubit in y[top + 1 :]]
        for i, (sign, count) in enumerate(zip(signs, self._kept, strict=True)):
            size = [next(free) for _ in range(count)]
            there += [(CX, (y[-1], sign))]
            there += [(CX, (source, q)) for j, q in enumerate(size) for source in (y[i + j], sign)]
            # y moves toward zero by x / 2^i: where y >= 0, add the complement and a carry.
            load = [(X, (sign,)), *((CX, pair) for pair in zip(x[i:], addend, strict=False))]
            load += [(CX, (sign, qubit)) for qubit in addend]
            there += [*load, (and_adder(width, True), (*addend, *y, sign, *carries)), *undone(load)]
            if size:  # x grows by the old |y| / 2^i.
                there.append((and_adder(width), (*size, *addend[count:], *x, *carries)))
        rotations = [(RZGate(-4 * math.atan(2.0**-i)), (sign,)) for i, sign in enumerate(signs)]
        return iter([*there, *rotations, *undone(there)])
