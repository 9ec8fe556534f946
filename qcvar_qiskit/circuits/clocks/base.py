"""What the circuits with clocks share: a start, a repeated step, and a Fourier readout."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.library import CPhaseGate, HGate, PhaseGate, SwapGate

from qcvar_qiskit.circuits.any_problem import fixed
from qcvar_qiskit.circuits.fingerprint import is_edited
from qcvar_qiskit.circuits.gates.base import CircuitGate, Placed, RegisterGate, place
from qcvar_qiskit.circuits.problem import Block, BlockProblem, safe_preparation
from qcvar_qiskit.interop import EstimationProblem

Qubits = tuple[int, ...]


class InverseFourierGate(RegisterGate):
    """Takes the state with the amplitudes ``exp(2 pi i m y / 2**bits)`` to the number ``y``."""

    def __init__(self, bits: int) -> None:
        super().__init__("inverse_qft", {"clock": bits})

    def listed_parts(self) -> Iterator[Placed]:
        bits = self.num_qubits
        yield from ((SwapGate(), (i, bits - 1 - i)) for i in range(bits // 2))
        for target in range(bits):
            for lower in range(target):
                yield CPhaseGate(-math.pi / 2 ** (target - lower)), (lower, target)
            yield HGate(), (target,)


class OffsetGate(RegisterGate):
    """Gives a clock's signed number ``m`` the phase ``m * offset``.

    An offset that is uniform over one step of the readout makes its rounding add no error.
    """

    def __init__(self, bits: int, offset: float) -> None:
        self.offset = offset
        super().__init__("offset", {"clock": bits})

    def listed_parts(self) -> Iterator[Placed]:
        top = self.num_qubits - 1
        for i in range(top + 1):
            yield PhaseGate(self.offset * 2**i * (-1 if i == top else 1)), (i,)


_fourier = cache(InverseFourierGate)


def readout(clock: Qubits, offset: float) -> list[Block]:
    """Return the blocks after which a clock is measured."""
    return [Block(OffsetGate(len(clock), offset), clock), Block(_fourier(len(clock)), clock)]


def undoing(blocks: Sequence[Block]) -> list[Block]:
    """Return the inverse of some blocks."""
    return [replace(block, gate=block.gate.inverse()) for block in reversed(blocks)]


class ClockCircuit(ABC):
    """One shot's circuit: :attr:`start`, ``steps`` times :meth:`step`, and :attr:`end`.

    Its gates are built when they are first asked for.

    Attributes:
        problem: Its A, whose qubits come first.
    """

    def __init__(self, problem: EstimationProblem, steps: int) -> None:
        self.problem, self.steps = fixed(problem), steps

    @cached_property
    def prepare(self) -> BlockProblem:
        """A as blocks. A user's circuit is one block, and is reflected on all its qubits."""
        if isinstance(self.problem, BlockProblem):
            return self.problem
        circuit = safe_preparation(self.problem.state_preparation)
        qubits = tuple(range(circuit.num_qubits))
        block = Block(CircuitGate("A", "state", circuit), qubits)
        return BlockProblem(
            [block], {"state": len(qubits)}, self.problem.objective_qubits[0], qubits
        )

    @cached_property
    def inverse(self) -> list[Block]:
        """The blocks of the inverse of A."""
        return undoing(self.prepare.blocks)

    @property
    @abstractmethod
    def added(self) -> dict[str, int]:
        """The size of each register that follows those of A."""

    @property
    @abstractmethod
    def clocks(self) -> list[Qubits]:
        """The qubits of each clock."""

    @property
    def checked(self) -> Qubits:
        """The qubits that have to be measured as zero for a shot to be kept."""
        return ()

    @property
    @abstractmethod
    def queries(self) -> int:
        """The applications of A or its inverse in one shot."""

    @property
    @abstractmethod
    def digest(self) -> bytes:
        """Changes with any of its gates but those of A."""

    @cached_property
    @abstractmethod
    def start(self) -> list[Block]:
        """The windows, and A."""

    @abstractmethod
    def step(self, number: int) -> list[Block]:
        """Return the blocks of a step, counted from 0."""

    @cached_property
    @abstractmethod
    def end(self) -> list[Block]:
        """The last blocks, the readouts among them."""

    def blocks(self, steps: int | None = None) -> Iterator[Block]:
        """Yield all blocks in order; for a drawing, with only so many of the steps."""
        yield from self.start
        for number in range(self.steps if steps is None else steps):
            yield from self.step(number)
        yield from self.end

    def is_edited(self) -> bool:
        """Return whether any gate that has been built was changed afterwards."""
        built = [
            block for blocks in vars(self).values() if type(blocks) is list for block in blocks
        ]
        return any(is_edited(block.gate) for block in built if isinstance(block, Block))

    def circuit(self, steps: int | None = None) -> QuantumCircuit:
        """Return it with one gate for each block. It measures the checked qubits and clocks."""
        sizes = dict(self.prepare.registers) | self.added
        circuit = QuantumCircuit(
            *(QuantumRegister(size, key) for key, size in sizes.items() if size)
        )
        for block in self.blocks(steps):
            place(circuit, block.gate, [circuit.qubits[i] for i in block.qubits])
        measured = [*self.checked, *(qubit for clock in self.clocks for qubit in clock)]
        circuit.add_register(outcome := ClassicalRegister(len(measured), "outcome"))
        circuit.measure(measured, outcome)
        return circuit
