"""Compiles circuits to the few, large instructions that Aer runs fastest."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Operation
from qiskit.circuit.library import DiagonalGate, HGate, MCXGate

from qcvar_qiskit.circuits.fingerprint import is_edited
from qcvar_qiskit.circuits.gates.base import InverseGate, Placed
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate
from qcvar_qiskit.circuits.gates.reflection import ZeroReflectionGate
from qcvar_qiskit.circuits.lowering import assemble, expand, is_standard, operations
from qcvar_qiskit.circuits.tolerant.ands import is_undoing, with_measurements

Phases = NDArray[np.complex128]

#: A wider diagonal takes longer to hand to Aer than its parts take to run.
_MOST_FUSED_QUBITS = 10

_AER_GATES = frozenset(
    {"ccx", "cp", "cswap", "cx", "cy", "cz", "global_phase", "h", "id", "p", "rx", "ry", "rz"}
    | {"s", "sdg", "swap", "sx", "t", "tdg", "u", "x", "y", "z"}
)
_DIAGONAL_GATES = frozenset({"cp", "cz", "p", "rz", "s", "sdg", "t", "tdg", "z"})


class _Diagonal(Gate):
    """Aer's ``diagonal``, without Qiskit's check of every entry."""

    def __init__(self, phases: Phases) -> None:
        super().__init__("diagonal", len(phases).bit_length() - 1, [])
        self._params = phases.tolist()


def compile_for_aer(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit in Aer's own gates, with neighbouring diagonal gates multiplied out."""
    return with_measurements(
        assemble(QuantumCircuit(circuit.num_qubits, 1), _fuse(_translate(circuit)))
    )


def _is_direct(operation: Operation) -> bool:
    base = operation.base if isinstance(operation, InverseGate) else operation
    return (
        (isinstance(base, MultiplexerGate | ZeroReflectionGate) and not is_edited(base))
        or isinstance(base, DiagonalGate)
        or is_undoing(operation)
        or (isinstance(operation, MCXGate) and operation.name == "mcx")
        or (operation.name in _AER_GATES and is_standard(operation))
    )


def _translate(circuit: QuantumCircuit) -> Iterator[tuple[Operation | Phases, tuple[int, ...]]]:
    for operation, qubits in expand(operations(circuit), _is_direct):
        gate = operation.base if isinstance(operation, InverseGate) else operation
        if isinstance(gate, MultiplexerGate):
            halves = gate.angles / (2 if gate is operation else -2)
            phases = np.exp(1j * np.concatenate([-halves, halves]))
            if gate.axis == "z":
                yield phases, qubits
            else:
                # RY is RZ in the basis that S H leads to.
                target = qubits[-1:]
                yield from [(np.array([1, -1j]), target), (HGate(), target), (phases, qubits)]
                yield from [(HGate(), target), (np.array([1, 1j]), target)]
        elif isinstance(gate, ZeroReflectionGate):
            yield from _reflection(qubits[: gate.registers["state"]])
        elif isinstance(gate, DiagonalGate):
            yield np.array(gate.params, dtype=complex), qubits
        elif gate.name in _DIAGONAL_GATES:
            yield np.diagonal(gate.to_matrix()), qubits
        else:
            yield gate, qubits


def _reflection(qubits: tuple[int, ...]) -> Iterator[tuple[Operation | Phases, tuple[int, ...]]]:
    if len(qubits) <= _MOST_FUSED_QUBITS:
        yield np.where(np.arange(2 ** len(qubits)), 1, -1).astype(complex), qubits
        return
    circuit = ZeroReflectionGate(len(qubits)).definition
    for gate, positions in expand(operations(circuit), _is_direct):
        yield gate, tuple(qubits[i] for i in positions)


def _fuse(steps: Iterator[tuple[Operation | Phases, tuple[int, ...]]]) -> Iterator[Placed]:
    held: list[int] = []
    product = np.ones(1, dtype=complex)
    for step, qubits in steps:
        diagonal = isinstance(step, np.ndarray)
        added = [qubit for qubit in qubits if qubit not in held]
        too_wide = added and len(held) + len(added) > _MOST_FUSED_QUBITS
        if held and (too_wide if diagonal else len(added) < len(qubits)):
            yield _Diagonal(product), tuple(held)
            held, added, product = [], list(qubits), np.ones(1, dtype=complex)
        if isinstance(step, np.ndarray):
            held += added
            product = np.tile(product, 2 ** len(added)) * _spread(step, qubits, held)
        else:
            yield step, qubits
    if held:
        yield _Diagonal(product), tuple(held)


def _spread(phases: Phases, qubits: Sequence[int], onto: list[int]) -> Phases:
    """Return a diagonal on ``qubits`` as one on ``onto``, which includes them."""
    axes = sorted(range(len(qubits)), key=lambda axis: -onto.index(qubits[-1 - axis]))
    shape = [2 if qubit in qubits else 1 for qubit in reversed(onto)]
    tensor = phases.reshape([2] * len(qubits)).transpose(axes).reshape(shape)
    return np.broadcast_to(tensor, [2] * len(onto)).ravel()
