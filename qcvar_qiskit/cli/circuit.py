"""``qcvar circuit``: draw the circuit A, or write ``Q^k A`` to a file."""

from argparse import Namespace
from pathlib import Path

from qcvar_qiskit.api.tail_problem import tail_problem
from qcvar_qiskit.checks import check_count
from qcvar_qiskit.circuits.export import amplified, to_qasm, to_qpy
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import write_atomically
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.reading.weights import parse_weights
from qcvar_qiskit.reporting.text import circuit_name

_WRITERS = {".qasm": to_qasm, ".qpy": to_qpy}
_MOST_DRAWN_QUBITS = 40
_MOST_DRAWN_STEPS = 3


def run_circuit(args: Namespace, market: Market) -> None:
    """Write the circuit if there is an output file, and show its blocks otherwise."""
    power = check_count("--power", args.power, least=0)
    problem = tail_problem(
        market,
        None if args.weights is None else parse_weights(args.weights),
        threshold=args.threshold,
        payload=args.payload,
        construction=args.construction,
        resolution=args.resolution,
    )
    name = circuit_name(args.construction)
    if args.output is not None:
        if (writer := _WRITERS.get(Path(args.output).suffix.lower())) is None:
            raise InputError(f"--output {args.output} must end in .qasm or .qpy.")
        circuit = amplified(problem, power)
        circuit.metadata["construction"] = name
        write_atomically(args.output, writer(circuit))
    elif problem.num_qubits <= _MOST_DRAWN_QUBITS and power <= _MOST_DRAWN_STEPS:
        circuit = problem.state_preparation.copy()
        for _ in range(power):
            circuit.compose(problem.grover_operator, inplace=True)
        print(circuit.draw("text"))
    else:
        for title, blocks in [("A", problem.blocks), (f"Q, {power} times", problem.grover_blocks)]:
            print(f"{title}:", ", ".join(f"{b.gate.name} ({len(b.qubits)})" for b in blocks))
    registers = ", ".join(f"{key} {size}" for key, size in problem.registers.items() if size)
    objective = problem.objective_qubits[0]
    print(f"{name} of {problem.num_qubits} qubits ({registers}); objective qubit {objective}")
