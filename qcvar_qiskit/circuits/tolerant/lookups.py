"""Table lookups on temporary ANDs."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.circuit.library import CCXGate

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate, index_qubits, place
from qcvar_qiskit.circuits.gates.lookup import FanOut, LookupGate
from qcvar_qiskit.circuits.tolerant.ands import AND, CX, UNAND, X, undone
from qcvar_qiskit.sums import Integers

#: Up to so many address bits, all their products are kept at once, and so are undone for free.
MOST_PRODUCT_BITS = 3


class UnaryLookupGate(LookupGate):
    """``LookupGate`` on temporary ANDs: a table of N rows takes N - 2 of them."""

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        index, values, work = qubits["index"], qubits["values"], qubits["work"]
        is_held = [False] * len(work)
        for step in self.steps():
            if isinstance(step, FanOut):
                for target in np.flatnonzero(self.targets([step.row])):
                    place(circuit, CX, (work[step.control], values[target]))
                continue
            controls = [] if step.parent is None else [work[step.parent]]
            controls += [] if step.bit is None else [index[step.bit]]
            gate = (X, CX, UNAND if is_held[step.target] else AND)[len(controls)]
            is_held[step.target] ^= len(controls) == 2
            place(circuit, gate, (*controls, work[step.target]))


class CopyLookupGate(RegisterGate):
    """Looks up ``copies`` rows at once by the high bits of ``index``, and swaps the right one up.

    For N rows of b bits that takes N / copies + (copies - 1) b Toffolis (Low, Kliuchnikov and
    Schaeffer, arXiv:1812.00954). ``values`` and ``others`` start at zero, and the other rows stay
    in ``others`` until the inverse.
    """

    def __init__(self, table: Integers, bits: int, copies: int) -> None:
        self.table, self.copies = table, copies
        width, size = index_qubits(len(table)), table.shape[1] * bits
        rows = np.pad(table, [(0, 2**width - len(table)), (0, 0)]).reshape(2**width // copies, -1)
        self._rows = UnaryLookupGate(
            rows[: max(-(-len(table) // copies), len(rows) // 2 + 1)], bits
        )
        sizes = {"index": width, "values": size, "others": (copies - 1) * size}
        super().__init__("lookup", sizes | {"work": self._rows.registers["work"]})

    def listed_parts(self) -> Iterator[Placed]:
        qubits, low = self.positions(), self.copies.bit_length() - 1
        slots, size = qubits["values"] + qubits["others"], self.registers["values"]
        yield self._rows, (*qubits["index"][low:], *slots, *qubits["work"])
        for bit in reversed(range(low)):
            for near, far in zip(slots[: size << bit], slots[size << bit :], strict=False):
                control = qubits["index"][bit]
                yield from ((CX, (far, near)), (CCXGate(), (control, near, far)), (CX, (far, near)))


def best_copies(rows: int, bits: int, room: float = math.inf) -> int:
    """Return the copies that save the most Toffolis in so many further qubits; 1 if none pay."""
    choices = [1 << k for k in range(index_qubits(rows)) if ((1 << k) - 1) * bits <= room]
    best = min(choices, key=lambda copies: rows / copies + (copies - 1) * bits, default=1)
    # Each copy is as many more qubits, which a small saving is not worth.
    return best if rows / best + (best - 1) * bits < 0.75 * rows else 1


def lookup_scratch(address_bits: int, bits: int) -> int:
    """Return the scratch qubits with which :func:`looked_up` is cheapest."""
    if address_bits <= MOST_PRODUCT_BITS:
        return 2**address_bits - address_bits - 1
    return address_bits + (best_copies(2**address_bits, bits) - 1) * bits


def looked_up(
    table: Integers, address: Sequence[int], values: Sequence[int], scratch: Sequence[int]
) -> tuple[list[Placed], list[Placed], int]:
    """Return gates that load a row into zeroed qubits, gates that undo that, and the scratch held.

    Args:
        table: One number from zero up for each state of ``address``.
    """
    count, bits = len(address), len(values)
    if count > MOST_PRODUCT_BITS:
        copies, rows = best_copies(len(table), bits, len(scratch) - count), table[:, None]
        gate = CopyLookupGate(rows, bits, copies) if copies > 1 else UnaryLookupGate(rows, bits)
        load = [(gate, (*address, *values, *scratch[: gate.num_qubits - count - bits]))]
        return load, undone(load), (copies - 1) * bits
    # Each bit of the table is a XOR of products of the address's bits.
    terms = table.tolist()
    for bit in range(count):
        terms = [
            term ^ terms[i ^ 1 << bit] if i >> bit & 1 else term for i, term in enumerate(terms)
        ]
    holders, parts, free = (
        {1 << i: qubit for i, qubit in enumerate(address)},
        list[Placed](),
        iter(scratch),
    )

    def product(mask: int) -> int:
        if mask not in holders:
            factors = product(mask & mask - 1), holders[mask & -mask]
            holders[mask] = next(free)
            parts.append((AND, (*factors, holders[mask])))
        return holders[mask]

    for mask, term in enumerate(terms):
        for target in (qubit for bit, qubit in enumerate(values) if term >> bit & 1):
            parts.append((CX, (product(mask), target)) if mask else (X, (target,)))
    return parts, undone(parts), len(holders) - count
