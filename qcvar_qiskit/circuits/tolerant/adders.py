"""Adders and the comparator on temporary ANDs: n bits take n - 1 of them."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from qiskit.circuit import Gate

from qcvar_qiskit.circuits.book_encoding import bits_of
from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.gates.ripple_adder import signed_digits
from qcvar_qiskit.circuits.tolerant.ands import AND, CX, UNAND, X
from qcvar_qiskit.circuits.tolerant.lookups import MOST_PRODUCT_BITS, looked_up

#: So many weighted bits are looked up together, and added at once. The highest only sets the sign.
_WINDOW = MOST_PRODUCT_BITS + 1


def addition(
    addend: Sequence[int],
    total: Sequence[int],
    scratch: Sequence[int],
    carry: int | None = None,
    on_last_carry: Sequence[Gate] | None = None,
) -> list[Placed]:
    """Return the gates that add a register, and a qubit ``carry``, to another of the same size.

    Args:
        on_last_carry: One-qubit gates for the carry out of the top, which is otherwise not made.
    """
    count = len(total) - (on_last_carry is None)
    carries, there, back = [carry, *scratch[:count]], list[Placed](), list[Placed]()
    for a, b, before, after in zip(addend, total, carries, scratch[:count], strict=False):
        if before is None:
            there.append((AND, (a, b, after)))
            back[:0] = (UNAND, (a, b, after)), (CX, (a, b))
        else:
            there += (
                (CX, (before, a)),
                (CX, (before, b)),
                (AND, (a, b, after)),
                (CX, (before, after)),
            )
            back[:0] = (
                (CX, (before, after)),
                (UNAND, (a, b, after)),
                (CX, (before, a)),
                (CX, (a, b)),
            )
    if on_last_carry is not None:
        return [*there, *((gate, (scratch[count - 1],)) for gate in on_last_carry), *back]
    tops = [qubit for qubit in (addend[-1], carries[count]) if qubit is not None]
    return [*there, *((CX, (qubit, total[-1])) for qubit in tops), *back]


class AndAdderGate(RegisterGate):
    """Adds ``addend`` and ``carry``, if it has one, to ``total``, modulo its size."""

    def __init__(self, bits: int, has_carry: bool = False) -> None:
        sizes = {"addend": bits, "total": bits, "carry": int(has_carry), "scratch": bits - 1}
        super().__init__("adder", sizes)

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        (carry,) = qubits.get("carry", [None])
        return iter(addition(qubits["addend"], qubits["total"], qubits.get("scratch", []), carry))


and_adder = cache(AndAdderGate)


def adder_scratch(loss_bits: int) -> int:
    """Return the scratch qubits of the gates below."""
    return 2 * loss_bits - 1 + 2**MOST_PRODUCT_BITS - MOST_PRODUCT_BITS - 1


def _add_rows(
    table: Sequence[int], address: Sequence[int], loss: list[int], scratch: list[int]
) -> list[Placed]:
    """Return the gates that add a row of a small table. Bits below all its rows are left alone."""
    rows = np.array(table, dtype=object) % 2 ** len(loss)
    if not (used := int(np.bitwise_or.reduce(rows))):
        return []
    skipped = (used & -used).bit_length() - 1
    size = len(loss) - skipped
    load, unload, held = looked_up(rows >> skipped, address, scratch[:size], scratch[size:])
    carries = scratch[size + held :][: size - 1]
    return [*load, (and_adder(size), (*scratch[:size], *loss[skipped:], *carries)), *unload]


class WeightedAndAdderGate(RegisterGate):
    """Adds what ``RippleAdderGate`` does, less the constant ``offset``.

    Four weighted bits take one addition. Their sum is symmetric about its middle, so the highest
    of them only gives the sign of what the other three look up.
    """

    def __init__(self, weights: Sequence[int], value_bits: int, loss_bits: int) -> None:
        self._weights, self._bits = [int(weight) for weight in weights], value_bits
        used = [i for i, weight in enumerate(self._weights) if weight and value_bits == 1]
        self._windows = [used[i : i + _WINDOW] for i in range(0, len(used), _WINDOW)]
        full = [window for window in self._windows if len(window) == _WINDOW]
        self.offset = sum((sum(self._weights[i] for i in window) + 1) // 2 for window in full)
        sizes = {"values": len(weights) * value_bits, "loss": loss_bits}
        super().__init__("weighted_adder", sizes | {"scratch": adder_scratch(loss_bits)})

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        loss, scratch = qubits["loss"], qubits["scratch"]
        for window in self._windows:
            sums = bits_of(len(window)) @ [self._weights[i] for i in window]
            if len(window) < _WINDOW:
                yield from _add_rows(sums.tolist(), window, loss, scratch)
            else:
                yield from _add_signed(sums.tolist(), window, loss, scratch)
        for j, weight in enumerate(self._weights if self._bits > 1 else ()):
            value = qubits["values"][j * self._bits : (j + 1) * self._bits]
            for shift, sign in signed_digits(weight):
                if size := len(total := loss[shift:]):
                    gate = and_adder(size) if sign > 0 else and_adder(size).inverse()
                    addend = (value + scratch[size - 1 :])[:size]
                    yield gate, (*addend, *total, *scratch[: size - 1])


def _add_signed(
    sums: list[int], window: list[int], loss: list[int], scratch: list[int]
) -> list[Placed]:
    *address, sign = window
    size, half = len(loss), len(sums) // 2
    rows = (np.array(sums[half:], dtype=object) - (sums[-1] + 1) // 2) % 2**size
    addend, is_even = scratch[:size], sums[-1] % 2 == 0
    load, unload, held = looked_up(rows, address, addend, scratch[size:])
    # Where the top bit is 0, the other bits and then the row are complemented.
    mirror: list[Placed] = [(X, (sign,)), *((CX, (sign, qubit)) for qubit in address)]
    negate = [(CX, (sign, qubit)) for qubit in addend]
    carries = [sign] * is_even + scratch[size + held :][: size - 1]
    add = and_adder(size, is_even), (*addend, *loss, *carries)
    return [*mirror, *load, *negate, add, *negate, *unload, *mirror[::-1]]


class AndComparatorGate(RegisterGate):
    """Adds a constant to ``loss``, or another where ``coin`` is 1, so that its top bit compares."""

    def __init__(self, loss_bits: int, offsets: Sequence[int]) -> None:
        self._offsets = [*offsets]
        sizes = {"coin": len(offsets) - 1, "loss": loss_bits, "scratch": 2 * loss_bits - 1}
        super().__init__("comparator", sizes)

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        return iter(
            _add_rows(self._offsets, qubits.get("coin", []), qubits["loss"], qubits["scratch"])
        )
