"""Table lookup by unary iteration."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.circuit.library import CXGate

from qcvar_qiskit.circuits.gates.base import RegisterGate, index_qubits, place
from qcvar_qiskit.errors import InputError


class Toggle(NamedTuple):
    """An X, CX or CCX onto a work qubit.

    Attributes:
        target: The work qubit.
        parent: A work qubit that must be 1, if any.
        bit: An index qubit that must be 1, if any.
    """

    target: int
    parent: int | None
    bit: int | None


class FanOut(NamedTuple):
    """One CX from the work qubit ``control`` onto each value qubit that is set in ``row``."""

    control: int
    row: int


class LookupGate(RegisterGate):
    """XORs row ``s`` of a table into ``values``, where ``s`` is on ``index``.

    Column ``j`` goes to qubits ``j * bits`` onward. ``work`` starts and ends at zero. An index
    past the last row changes nothing.

    Args:
        table: Integers from 0 to ``2**bits - 1``, shape ``(rows, columns)``.
        bits: Qubits per column, at most 62.
    """

    def __init__(self, table: ArrayLike, bits: int) -> None:
        self.table = np.asarray(table)
        self.bits = bits
        if not (
            self.table.ndim == 2
            and self.table.size
            and self.table.dtype.kind in "iu"
            and 0 < bits <= 62
            and 0 <= self.table.min() <= self.table.max() < 2**bits
        ):
            raise InputError(
                f"A lookup of {bits} bits (1 to 62) needs a 2-D table of integers from 0 to "
                f"2**{bits} - 1. Shift and round the values first."
            )
        width = index_qubits(len(self.table))
        super().__init__(
            "lookup", {"index": width, "values": self.table.shape[1] * bits, "work": width}
        )

    def inverse(self, annotated: bool = False) -> "LookupGate":
        """Return the gate itself: a second lookup undoes the first."""
        return self

    def blueprint(self) -> NDArray[np.int64]:
        return self.table

    def steps(self) -> Iterator[Toggle | FanOut]:
        """Yield the gates in order. A real table has millions, too many to hold as a circuit."""
        width = self.registers["index"]
        parents = [*range(1, width), None]
        match = [Toggle(bit, parent, bit) for bit, parent in enumerate(parents)]
        negate = [Toggle(bit, parent, None) for bit, parent in enumerate(parents)]
        # Work qubit b marks the rows that share the index bits from b up. A pair on the stack is
        # such a set of rows that has yet to be walked: its bit, and its first row.
        stack: list[Toggle | tuple[int, int]] = [(width - 1, 0)]
        while stack:
            if isinstance(item := stack.pop(), Toggle):
                yield item
            elif (bit := item[0]) < 0:
                yield FanOut(0, item[1])
            else:
                lower, upper = item[1], item[1] + 2**bit
                stack += match[bit], negate[bit], (bit - 1, lower), negate[bit]
                stack += [(bit - 1, upper)] * (upper < len(self.table))
                yield match[bit]

    def targets(self, rows: ArrayLike) -> NDArray[np.bool_]:
        """Return the value qubits that each row's fan-out flips, shape ``(rows, values)``."""
        entries = self.table[np.asarray(rows)].astype("<u8")[..., None].view(np.uint8)
        flips = np.unpackbits(entries, axis=-1, count=self.bits, bitorder="little")
        return flips.reshape(len(flips), -1).view(bool)

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        index, values, work = qubits["index"], qubits["values"], qubits["work"]
        for step in self.steps():
            if isinstance(step, FanOut):
                for target in np.flatnonzero(self.targets([step.row])):
                    place(circuit, CXGate(), (work[step.control], values[target]))
                continue
            controls = [] if step.parent is None else [work[step.parent]]
            controls += [] if step.bit is None else [index[step.bit]]
            (circuit.x, circuit.cx, circuit.ccx)[len(controls)](*controls, work[step.target])
