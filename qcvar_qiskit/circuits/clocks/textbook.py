"""Textbook amplitude estimation (Brassard and others, 2002): phase estimation of the Grover step.

All ``M = 2^m`` states of the clock start alike, and its qubit ``i`` controls ``Q^(2^i)``. That is
``M - 1`` Grover steps, of which only the two reflections need the control.
"""

from functools import cached_property

from qiskit.circuit.library import CXGate, HGate

from qcvar_qiskit.circuits.clocks.base import readout
from qcvar_qiskit.circuits.clocks.phase import PhaseCircuit
from qcvar_qiskit.circuits.clocks.windows import Prolate
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.interop import EstimationProblem

#: A flat window is the same in any number of stairs. Its law is computed from so many.
_STAIR_BITS = 5


def flat(bits: int) -> Prolate:
    """Return the window that is flat on so many qubits: the prolate one of no bandwidth."""
    stair_bits = min(bits - 1, _STAIR_BITS)
    return Prolate(1 << stair_bits, bits - 1 - stair_bits, 0.0)


class TextbookCircuit(PhaseCircuit):
    """Reads ``2 theta`` or ``-2 theta``, in steps of ``2 pi / M``."""

    def __init__(self, problem: EstimationProblem, window: Prolate) -> None:
        super().__init__(problem, window, 0.0)
        self.steps = window.size - 1

    @cached_property
    def start(self) -> list[Block]:
        spread = (Block(HGate(), (qubit,)) for qubit in self.clocks[0])
        return [*self.prepare.setup, *spread, *self.prepare.blocks]

    def step(self, number: int) -> list[Block]:
        clock, (oracle, zero, _) = self.clocks[0], self._reflections
        control = clock[(number + 1).bit_length() - 1]
        idle = Block(CXGate(ctrl_state=0), (control, clock[-1] + 1))
        return [idle, oracle, *self.inverse, zero, idle, *self.prepare.blocks]

    @cached_property
    def end(self) -> list[Block]:
        return readout(self.clocks[0], 0.0)[1:]
