"""Expand circuits into standard gates, which invert and simulate safely."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, Delay, Gate, Instruction, Operation, Reset
from qiskit.circuit.library import GlobalPhaseGate, StatePreparation, get_standard_gate_name_mapping

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate, place
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.errors import InputError

_STANDARD = {
    name: gate.base_class
    for name, gate in get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate)
}


def is_standard(operation: Operation) -> bool:
    """Return whether this is one of Qiskit's standard gates, and not just named like one."""
    return isinstance(operation, _STANDARD.get(operation.name, ()))


def operations(circuit: QuantumCircuit) -> Iterator[Placed]:
    """Yield the top-level operations of a circuit with their qubit positions."""
    if circuit.parameters:
        raise InputError("The circuit has unbound parameters. Call assign_parameters on it first.")
    position = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    if circuit.global_phase:
        yield GlobalPhaseGate(circuit.global_phase), ()
    for instruction in circuit.data:
        if not isinstance(operation := instruction.operation, Barrier | Delay):
            yield operation, tuple([position[qubit] for qubit in instruction.qubits])


def parts(operation: Operation, qubits: Sequence[int]) -> Iterator[Placed]:
    """Yield the operations that define ``operation``, on its qubits."""
    if isinstance(operation, RegisterGate) and not operation.is_built:
        listed = operation.listed_parts()
        for part, positions in listed or operations(operation.as_designed()):
            yield part, tuple([qubits[i] for i in positions])
        return
    definition = getattr(operation, "definition", None)
    if definition is None:
        if isinstance(operation, Instruction):
            raise InputError(
                f"The circuit holds {operation.name!r}, which is not a gate with a definition. "
                "Amplitude estimation needs a unitary: remove measurements, resets, control flow "
                "and opaque gates."
            )
        definition = QuantumCircuit(operation.num_qubits)
        definition.append(operation, definition.qubits)
        definition = transpile(
            definition, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
        )
    for part, positions in operations(definition):
        yield part, tuple([qubits[i] for i in positions])


def expand(
    placed: Iterable[Placed], keep: Callable[[Operation], bool] = is_standard
) -> Iterator[Placed]:
    """Yield the operations, expanded until ``keep`` accepts them."""
    for operation, qubits in placed:
        if keep(operation):
            yield operation, qubits
        else:
            yield from expand(parts(operation, qubits), keep)


def from_zero(circuit: QuantumCircuit, keep: Callable[[Operation], bool]) -> Iterator[Placed]:
    """Expand a circuit that starts from all zeros, with the savings that this allows.

    Resets of untouched qubits go, and a ``StatePreparation`` of a distribution becomes a loader,
    which prepares the same state with fewer gates.
    """
    touched: set[int] = set()

    def stop(operation: Operation) -> bool:
        return keep(operation) or isinstance(operation, Reset) or _loads_distribution(operation)

    for operation, qubits in expand(operations(circuit), stop):
        fresh = touched.isdisjoint(qubits)
        if fresh and isinstance(operation, Reset):
            continue
        if fresh and _loads_distribution(operation):
            operation = LoaderGate(np.abs(np.array(operation.params, dtype=complex)) ** 2)
        touched.update(qubits)
        yield from expand([(operation, qubits)], keep)


def _loads_distribution(operation: Operation) -> bool:
    if not isinstance(operation, StatePreparation) or operation.name != "state_preparation":
        return False
    if len(operation.params) != 2**operation.num_qubits or isinstance(operation.params[0], str):
        return False
    amplitudes = np.array(operation.params, dtype=complex)
    return bool(np.all(amplitudes == np.abs(amplitudes)))


def assemble(template: QuantumCircuit, placed: Iterable[Placed]) -> QuantumCircuit:
    """Return a circuit with the registers of ``template`` and these gates.

    Two equal CX gates in a row are left out.
    """
    kept: list[Placed] = []
    circuit = template.copy_empty_like()
    circuit.global_phase = 0
    for operation, qubits in placed:
        if isinstance(operation, GlobalPhaseGate):
            circuit.global_phase += operation.params[0]
        elif operation.name == "cx" and kept and kept[-1][0].name == "cx" and kept[-1][1] == qubits:
            kept.pop()
        else:
            kept.append((operation, qubits))
    wires = circuit.qubits
    for operation, qubits in kept:
        place(circuit, operation, [wires[i] for i in qubits])
    return circuit


def lower(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the same unitary in Qiskit's standard gates."""
    return assemble(circuit, expand(operations(circuit)))
