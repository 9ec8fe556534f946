"""Estimation problems made of blocks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit.circuit.library import DiagonalGate, ZGate

from qcvar_qiskit.circuits.fingerprint import digest_of, is_edited, placed_digest
from qcvar_qiskit.circuits.gates.base import RegisterGate, place
from qcvar_qiskit.circuits.gates.reflection import ZeroReflectionGate
from qcvar_qiskit.circuits.lowering import assemble, from_zero, is_standard, operations
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.sums import Integers

#: The good states are listed one by one, so their register has to be small.
_MOST_OBJECTIVE_QUBITS = 20


@dataclass(frozen=True, eq=False)
class Block:
    """A gate and the positions of its qubits. Problems share blocks, and simulators their work.

    Attributes:
        borrowed: So many of the last qubits are only helpers, and are left as they were found.
    """

    gate: Gate
    qubits: tuple[int, ...]
    borrowed: int = 0

    @property
    def data(self) -> tuple[int, ...]:
        """The qubits that it reads or changes."""
        return self.qubits[: len(self.qubits) - self.borrowed]

    @cached_property
    def mask(self) -> int:
        """Those as the set bits of an integer."""
        return qubit_mask(self.data)

    @cached_property
    def digest(self) -> bytes:
        """Changes with any part of the gate, and with its qubits."""
        return placed_digest([(self.gate, self.qubits)])


def number_on(states: Integers, positions: Iterable[int]) -> Integers:
    """Return the number that some bits of each basis state spell, the first of them lowest."""
    return sum(((states >> place & 1) << i for i, place in enumerate(positions)), 0 * states)


def qubit_mask(qubits: Iterable[int]) -> int:
    """Return an integer with the bits of these distinct qubits set."""
    return sum(1 << qubit for qubit in qubits)


class BlockProblem(EstimationProblem):
    """An ``EstimationProblem`` whose circuits are assembled from blocks when they are asked for.

    Its circuits may be edited or replaced. Q then follows A, unless it was given too.

    Args:
        blocks: The gates of A, in order.
        registers: The size of each named register, in order.
        objective: The qubit whose probability of 1 is wanted.
        reflected: The qubits that A leaves in superposition of its own accord. All others return
            to zero inside the Grover operator, so its reflection can leave them out.
        post_processing: Takes the probability to the quantity that it stands for.

    Attributes:
        construction: That of a problem from ``tail_problem``, for results to name.
        angle_error: The most by which rounded angles move the root of the objective probability.
        setup: What A does first and Q never undoes, since every block leaves it as it is.
        reflection: Makes another reflection than the usual one, from its qubits and idle ones.
    """

    construction: str | None = None
    angle_error: float = 0.0
    setup: tuple[Block, ...] = ()
    reflection: Callable[[tuple[int, ...], list[int]], Block] | None = None
    _state_preparation: QuantumCircuit | None

    def __init__(
        self,
        blocks: Sequence[Block],
        registers: Mapping[str, int],
        objective: int,
        reflected: Sequence[int],
        post_processing: Callable[[float], float] | None = None,
    ) -> None:
        super().__init__(None, objective, post_processing=post_processing)
        self.blocks = tuple(blocks)
        self.registers = registers
        self.reflected = tuple(reflected)
        self.num_qubits = sum(registers.values())
        self._objective = objective
        self._own_grover: QuantumCircuit | None = None

    @cached_property
    def digest(self) -> bytes:
        """Changes with any gate of A, and with the qubits that Q reflects."""
        marks = f"{self.objective_qubits}{self.reflected}"
        return digest_of(marks, *(block.digest for block in self.blocks))

    @cached_property
    def grover_blocks(self) -> tuple[Block, ...]:
        """The gates of Q, in order, but for its global phase of -1."""
        return (
            Block(ZGate(), (self._objective,)),
            *(replace(block, gate=block.gate.inverse()) for block in reversed(self.blocks)),
            self.reflect(self.reflected),
            *self.blocks,
        )

    def reflect(self, qubits: tuple[int, ...]) -> Block:
        """Return the block that flips the sign of some qubits' zeros, after the inverse of A."""
        busy = {*self.reflected, *(qubit for block in self.setup for qubit in block.qubits)}
        idle = [qubit for qubit in range(self.num_qubits) if qubit not in busy]
        if self.reflection:
            return self.reflection(qubits, idle)
        work = idle[: max(len(qubits) - 3, 0)]
        return Block(ZeroReflectionGate(len(qubits), len(work)), (*qubits, *work))

    @property
    def state_preparation(self) -> QuantumCircuit:
        """The circuit A."""
        if self._state_preparation is None:
            self._state_preparation = self._circuit("A", self.setup + self.blocks, 0)
        return self._state_preparation

    @state_preparation.setter
    def state_preparation(self, circuit: QuantumCircuit) -> None:
        self._state_preparation = circuit

    @property
    def grover_operator(self) -> QuantumCircuit:
        """The Grover operator Q."""
        if (given := self.given_grover()) is not None:
            return given
        if self.is_edited():
            return default_grover(safe_preparation(self.state_preparation), self)
        if self._own_grover is None:
            self._own_grover = self._circuit("Q", self.grover_blocks, np.pi)
        return self._own_grover

    @grover_operator.setter
    def grover_operator(self, circuit: QuantumCircuit | None) -> None:
        self._grover_operator, self._own_grover = circuit, None

    def is_edited(self) -> bool:
        """Return whether A or its good states are no longer those that the blocks stand for."""
        return (
            self.objective_qubits != [self._objective]
            or self._is_good_state is not None
            or (
                self._state_preparation is not None
                and self._differs(self._state_preparation, self.setup + self.blocks)
            )
        )

    def given_grover(self) -> QuantumCircuit | None:
        """Return Q if the user has replaced or edited it."""
        if self._own_grover is not None and self._differs(self._own_grover, self.grover_blocks):
            # An edit inside one of A's gates shows in Q too, and is no edit of Q.
            return None if any(is_edited(b.gate) for b in self.blocks) else self._own_grover
        return self._grover_operator

    def circuits(self) -> tuple[QuantumCircuit, QuantumCircuit]:
        """Return A and Q as the blocks make them."""
        return self._circuit("A", self.setup + self.blocks, 0), self._circuit(
            "Q", self.grover_blocks, np.pi
        )

    def _differs(self, circuit: QuantumCircuit, blocks: Sequence[Block]) -> bool:
        placed = [(gate, qubits) for gate, qubits in operations(circuit) if qubits]
        if circuit.num_qubits != self.num_qubits or len(placed) != len(blocks):
            return True
        return not all(
            qubits == block.qubits
            and (gate is block.gate or (is_standard(gate) and gate == block.gate))
            and not is_edited(gate)
            for (gate, qubits), block in zip(placed, blocks, strict=True)
        )

    def _circuit(self, name: str, blocks: Sequence[Block], phase: float) -> QuantumCircuit:
        registers = [QuantumRegister(size, key) for key, size in self.registers.items() if size]
        circuit = QuantumCircuit(*registers, name=name, global_phase=phase)
        wires = circuit.qubits
        for block in blocks:
            place(circuit, block.gate, [wires[i] for i in block.qubits])
        return circuit


class ReloadedProblem(BlockProblem):
    """A problem whose first block loads a register that the other blocks only read.

    Args:
        usual: Another loader of that register, which reaches every state that this one does. A
            simulator may run the other blocks once, after it, for all problems that share them.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        registers: Mapping[str, int],
        objective: int,
        reflected: Sequence[int],
        usual: Block,
    ) -> None:
        super().__init__(blocks, registers, objective, reflected)
        self.usual = usual


def hit_mask(problem: EstimationProblem) -> NDArray[np.bool_]:
    """Return which outcomes of the objective qubits are hits; qubit ``i`` is bit ``i``."""
    width = len(problem.objective_qubits)
    if width > _MOST_OBJECTIVE_QUBITS:
        raise InputError(
            f"The problem has {width} objective qubits; the limit is {_MOST_OBJECTIVE_QUBITS}. "
            "Compute the good states into one flag qubit and make that the objective."
        )
    return np.array([bool(problem.is_good_state(f"{x:0{width}b}")) for x in range(2**width)])


def default_grover(prepare: QuantumCircuit, problem: EstimationProblem) -> QuantumCircuit:
    """Return Q for any A that is safe to invert, with a reflection on all qubits."""
    hits = hit_mask(problem)
    grover = prepare.copy_empty_like("Q")
    grover.global_phase = np.pi
    oracle = ZGate() if hits.tolist() == [False, True] else DiagonalGate((1 - 2 * hits).tolist())
    grover.append(oracle, problem.objective_qubits)
    grover.compose(prepare.inverse(), inplace=True)
    grover.append(ZeroReflectionGate(prepare.num_qubits), grover.qubits)
    grover.compose(prepare, inplace=True)
    return grover


def safe_preparation(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit that prepares the same state from zero and is safe to invert."""
    template = QuantumCircuit(circuit.qubits, *circuit.qregs, name=circuit.name)
    return assemble(
        template, from_zero(circuit, lambda op: isinstance(op, RegisterGate) or is_standard(op))
    )
