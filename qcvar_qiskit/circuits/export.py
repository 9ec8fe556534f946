"""Circuits for other tools: OpenQASM 3 and QPY."""

import io

from qiskit import QuantumCircuit, qasm3, qpy
from qiskit_algorithms import EstimationProblem

from qcvar_qiskit.checks import check_count
from qcvar_qiskit.circuits.any_problem import elementary_circuits


def amplified(problem: EstimationProblem, power: int) -> QuantumCircuit:
    """Return ``Q^power A`` in standard gates, with Q defined once and no measurement."""
    power = check_count("power", power, least=0)
    circuit, grover = elementary_circuits(problem)
    step = grover.to_gate()
    step.name = "grover"
    for _ in range(power):
        circuit.append(step, circuit.qubits)
    circuit.metadata = {"objective_qubits": list(problem.objective_qubits), "power": power}
    return circuit


def to_qasm(circuit: QuantumCircuit) -> bytes:
    """Return OpenQASM 3, which starts with the circuit's metadata as comments."""
    comments = "".join(f"// {key}: {value}\n" for key, value in circuit.metadata.items())
    return (comments + qasm3.dumps(circuit)).encode()


def to_qpy(circuit: QuantumCircuit) -> bytes:
    """Return Qiskit's binary format."""
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer)
    return buffer.getvalue()
