"""Circuits for other tools: OpenQASM 3 and QPY."""

import io
from collections.abc import Sequence

from qiskit import ClassicalRegister, QuantumCircuit, qasm3, qpy
from qiskit.circuit import Gate, Operation

from qcvar_qiskit.checks import check_count
from qcvar_qiskit.circuits.any_problem import safe_circuits
from qcvar_qiskit.circuits.clocks.base import ClockCircuit
from qcvar_qiskit.circuits.lowering import assemble, expand, is_standard, operations
from qcvar_qiskit.circuits.tolerant.ands import UNAND, is_undoing, with_measurements
from qcvar_qiskit.interop import EstimationProblem

#: The classical register of every circuit that is measured.
OUTCOME = "outcome"

_STEP = "grover"

#: The newest version that our lowest Qiskit is known to read.
_QPY_VERSION = 13

#: What OpenQASM 3's own library holds, and so needs no definition.
_QASM_GATES = {"global_phase", "u", "p", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "id"}
_QASM_GATES |= {"rx", "ry", "rz", "cx", "cy", "cz", "cp", "ch", "crx", "cry", "crz", "swap", "ccx"}


def amplified(problem: EstimationProblem, power: int) -> QuantumCircuit:
    """Return ``Q^power A`` in standard gates, with the objective not yet measured.

    Q is defined once, unless it undoes ANDs by measurement, which no gate's definition can hold.
    """
    power = check_count("power", power, least=0)
    circuit, grover = (
        assemble(part, expand(operations(part), lambda gate: is_standard(gate) or is_undoing(gate)))
        for part in safe_circuits(problem)
    )
    step = grover
    if UNAND.name not in grover.count_ops():
        step = grover.to_gate()
        step.name = _STEP
    for _ in range(power):
        circuit.compose(step, circuit.qubits, inplace=True)
    circuit = with_measurements(circuit)
    circuit.metadata = {"objective_qubits": list(problem.objective_qubits), "power": power}
    return circuit


def by_blocks(problem: EstimationProblem, power: int) -> QuantumCircuit:
    """Return ``Q^power A`` with one gate for each block."""
    circuit = problem.state_preparation.copy()
    for _ in range(power):
        circuit.compose(problem.grover_operator, inplace=True)
    return circuit


def in_standard_gates(clocked: ClockCircuit) -> QuantumCircuit:
    """Return a circuit with clocks in standard gates, with its measurements."""
    ends = clocked.circuit(steps=0)
    circuit, lowered = ends.copy_empty_like(), dict[int, tuple[Operation, QuantumCircuit]]()
    for block in clocked.blocks():
        if id(gate := block.gate) not in lowered:  # Most gates come back in every step.
            parts = expand([(gate, tuple(range(gate.num_qubits)))])
            lowered[id(gate)] = gate, assemble(QuantumCircuit(gate.num_qubits), parts)
        circuit.compose(lowered[id(gate)][1], block.qubits, inplace=True, copy=False)
    for item in ends.data:
        if item.clbits:
            circuit.append(item)
    return circuit


def to_qasm(circuit: QuantumCircuit) -> bytes:
    """Return OpenQASM 3, which starts with the circuit's metadata as comments."""
    comments = "".join(f"// {key}: {value}\n" for key, value in circuit.metadata.items())
    return (comments + qasm3.dumps(_with_phase_as_gates(circuit, {}))).encode()


def _with_phase_as_gates(circuit: QuantumCircuit, done: dict[str, Gate]) -> QuantumCircuit:
    """Return the same unitary with no global phase at any level, since the writer drops those.

    A phase matters once a circuit is controlled, as Q is in phase estimation.
    """

    def is_kept(gate: Operation) -> bool:
        return gate.name == _STEP or (is_standard(gate) and gate.name in _QASM_GATES)

    if circuit.clbits:
        return circuit  # One with measurements cannot be controlled.
    placed = []
    for gate, qubits in expand(operations(circuit), is_kept):
        if gate.name == _STEP and _STEP not in done:
            done[_STEP] = _with_phase_as_gates(gate.definition, done).to_gate()
            done[_STEP].name = _STEP
        placed.append((done.get(gate.name, gate), qubits))
    plain = assemble(circuit, placed)
    phase, plain.global_phase = plain.global_phase, 0
    for _ in range(2 * bool(phase)):
        plain.p(phase, 0)
        plain.x(0)
    return plain


def to_qpy(circuit: QuantumCircuit) -> bytes:
    """Return Qiskit's binary format."""
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer, version=_QPY_VERSION)
    return buffer.getvalue()


def measured_power(
    prepare: QuantumCircuit, grover: QuantumCircuit, power: int, objective: Sequence[int]
) -> QuantumCircuit:
    """Return ``Q^power A`` from compiled parts, with the objective qubits measured."""
    circuit = prepare.copy()
    for _ in range(power):
        circuit.compose(grover, inplace=True, copy=False)
    circuit.add_register(outcome := ClassicalRegister(len(objective), OUTCOME))
    circuit.measure(objective, outcome)
    return circuit
