"""The gates from which a construction makes its blocks."""

from collections.abc import Sequence
from functools import cache
from typing import TypeVar

from qcvar_qiskit.circuits.gates.comparator import RippleComparatorGate
from qcvar_qiskit.circuits.gates.payload import SelectorPayloadGate
from qcvar_qiskit.circuits.gates.ripple_adder import RippleAdderGate
from qcvar_qiskit.circuits.inputs.base import Addend, Inputs, Lookup
from qcvar_qiskit.circuits.problem import Block, BlockProblem

Problem = TypeVar("Problem", bound=BlockProblem)
Qubits = tuple[int, ...]


class GateSet:
    """X, CX and CCX gates, and rotations by exact angles.

    Attributes:
        has_cheap_rotations: Whether a rotation for each bit of the loss is affordable.
    """

    has_cheap_rotations = True

    def reserve(
        self, inputs: Inputs, addends: Sequence[Addend], start: int, widest: int, angle_error: float
    ) -> int:
        """Lay out the register ``work`` from the qubit ``start``, and return its size.

        Args:
            widest: The bits of the widest sum.
        """
        self._work, self._adder = tuple(range(start, start + widest + 1)), cache(RippleAdderGate)
        return len(self._work)

    def rotations(self, block: Block) -> Block:
        """Return a loader or a payload in these gates."""
        return block

    def reaching_all(self, loader: Block) -> Block:
        """Return a loader that reaches every state that a table's payloads can."""
        return loader

    def lookup(self, lookup: Lookup) -> Block:
        """Return the block that writes a table's row."""
        return lookup.block

    def adder(self, multiples: Sequence[int], bits: int, values: Qubits, total: Qubits) -> Block:
        """Return the block that adds whole multiples of some registers to another."""
        gate = self._adder(tuple(multiples), bits, len(total))
        return Block(gate, (*values, *total, *self._work[: len(total) + 1]))

    def comparator(
        self, coin: Qubits, loss: Qubits, threshold: int, coin_threshold: int | None
    ) -> Block:
        """Return the block that subtracts a threshold from what the adders have summed."""
        gate = RippleComparatorGate(len(loss), threshold, coin_threshold)
        return Block(gate, (*coin, *loss, *self._work[: len(loss) + 1]))

    def subtractor(self, loss: Qubits, amount: int) -> Block:
        """Return the block that raises the threshold of a comparator that has run."""
        return self.comparator((), loss, 2 ** (len(loss) - 1) + amount, None)

    def selector(self, bits: int, qubits: Qubits) -> Block:
        """Return the payload that copies one selected bit of the loss to the objective."""
        return Block(SelectorPayloadGate(bits), qubits)

    def finished(self, problem: Problem) -> Problem:
        """Return a problem with what these gates need before A, and with their angle error."""
        return problem
