"""Estimation problems made of blocks, and the circuits of any estimation problem."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit.circuit.library import DiagonalGate, ZGate
from qiskit_algorithms import EstimationProblem

from qcvar_qiskit.circuits.gate import RegisterGate, place
from qcvar_qiskit.circuits.lowering import assemble, from_zero, is_standard, lower, operations
from qcvar_qiskit.circuits.reflection import ZeroReflectionGate
from qcvar_qiskit.errors import InputError

#: The good states are listed one by one, so their register has to be small.
_MOST_OBJECTIVE_QUBITS = 20


@dataclass(frozen=True, eq=False)
class Block:
    """A gate and the positions of its qubits. Problems share blocks, and simulators their work."""

    gate: Gate
    qubits: tuple[int, ...]

    @cached_property
    def mask(self) -> int:
        """The qubits as the set bits of an integer."""
        return qubit_mask(self.qubits)


def qubit_mask(qubits: Iterable[int]) -> int:
    """Return an integer with the bits of these distinct qubits set."""
    return sum(1 << qubit for qubit in qubits)


class BlockProblem(EstimationProblem):
    """An ``EstimationProblem`` whose circuits are assembled from blocks when they are asked for.

    Args:
        blocks: The gates of A, in order.
        registers: The size of each named register, in order.
        objective: The qubit whose probability of 1 is wanted.
        reflected: The qubits that A leaves in superposition of its own accord. All others return
            to zero inside the Grover operator, so its reflection can leave them out.
        post_processing: Takes the probability to the quantity that it stands for.

    Attributes:
        construction: That of a problem from ``tail_problem``, for results to name.
    """

    construction: str | None = None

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

    @cached_property
    def grover_blocks(self) -> tuple[Block, ...]:
        """The gates of Q, in order, but for its global phase of -1."""
        reflected = set(self.reflected)
        work = [qubit for qubit in range(self.num_qubits) if qubit not in reflected]
        work = work[: max(len(reflected) - 3, 0)]
        return (
            Block(ZGate(), tuple(self.objective_qubits)),
            *(Block(block.gate.inverse(), block.qubits) for block in reversed(self.blocks)),
            Block(ZeroReflectionGate(len(reflected), len(work)), (*self.reflected, *work)),
            *self.blocks,
        )

    @cached_property
    def state_preparation(self) -> QuantumCircuit:
        """The circuit A."""
        return self._circuit("A", self.blocks, 0)

    @cached_property
    def grover_operator(self) -> QuantumCircuit:
        """The Grover operator Q."""
        return self._circuit("Q", self.grover_blocks, np.pi)

    def _circuit(self, name: str, blocks: Sequence[Block], phase: float) -> QuantumCircuit:
        registers = [QuantumRegister(size, key) for key, size in self.registers.items() if size]
        circuit = QuantumCircuit(*registers, name=name, global_phase=phase)
        wires = circuit.qubits
        for block in blocks:
            place(circuit, block.gate, [wires[i] for i in block.qubits])
        return circuit


def blocks_of(problem: EstimationProblem) -> Sequence[Block]:
    """Return the top-level gates of A. Once the circuit exists it rules, edits and all."""
    if isinstance(problem, BlockProblem) and "state_preparation" not in vars(problem):
        return problem.blocks
    return [Block(*placed) for placed in operations(problem.state_preparation)]


def hit_mask(problem: EstimationProblem) -> NDArray[np.bool_]:
    """Return which outcomes of the objective qubits are hits; qubit ``i`` is bit ``i``."""
    width = len(problem.objective_qubits)
    if width > _MOST_OBJECTIVE_QUBITS:
        raise InputError(
            f"The problem has {width} objective qubits; the limit is {_MOST_OBJECTIVE_QUBITS}. "
            "Compute the good states into one flag qubit and make that the objective."
        )
    return np.array([bool(problem.is_good_state(f"{x:0{width}b}")) for x in range(2**width)])


def safe_circuits(problem: EstimationProblem) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return A and Q in standard gates and the package's own, with no foreign gate inverted."""
    if isinstance(problem, BlockProblem):
        return problem.state_preparation, problem.grover_operator
    prepare = safe_preparation(problem.state_preparation)
    # The public property would build a default operator from deprecated classes.
    if (given := problem._grover_operator) is not None:
        return prepare, lower(given)
    hits = hit_mask(problem)
    grover = prepare.copy_empty_like("Q")
    grover.global_phase = np.pi
    oracle = ZGate() if hits.tolist() == [False, True] else DiagonalGate((1 - 2 * hits).tolist())
    grover.append(oracle, problem.objective_qubits)
    grover.compose(prepare.inverse(), inplace=True)
    grover.append(ZeroReflectionGate(prepare.num_qubits), grover.qubits)
    grover.compose(prepare, inplace=True)
    return prepare, grover


def safe_preparation(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit that prepares the same state from zero and is safe to invert."""
    template = QuantumCircuit(circuit.qubits, *circuit.qregs, name=circuit.name)
    return assemble(
        template, from_zero(circuit, lambda op: isinstance(op, RegisterGate) or is_standard(op))
    )


def elementary_circuits(problem: EstimationProblem) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return A and Q of any problem in Qiskit's standard gates."""
    prepare, grover = safe_circuits(problem)
    return lower(prepare), lower(grover)
