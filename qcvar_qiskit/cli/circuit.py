"""``qcvar circuit``: draw the circuit A, or write ``Q^k A`` to a file."""

import io
from argparse import Namespace
from pathlib import Path

from qiskit import QuantumCircuit

from qcvar_qiskit.api.tail_problem import tail_problem
from qcvar_qiskit.checks import check_count
from qcvar_qiskit.circuits.export import amplified, to_qasm, to_qpy
from qcvar_qiskit.circuits.problem import BlockProblem
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import write_atomically
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.reading.weights import parse_weights
from qcvar_qiskit.reporting.text import circuit_name

_WRITERS = {".qasm": to_qasm, ".qpy": to_qpy}
_PICTURES = (".png", ".svg")
_MOST_DRAWN_QUBITS, _MOST_PICTURED_QUBITS = 40, 120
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
    is_drawable = problem.num_qubits <= _MOST_DRAWN_QUBITS and power <= _MOST_DRAWN_STEPS
    if (suffix := Path(args.output or "").suffix.lower()) in _PICTURES:
        if problem.num_qubits > _MOST_PICTURED_QUBITS or power > _MOST_DRAWN_STEPS:
            raise InputError(
                f"A picture holds {_MOST_PICTURED_QUBITS} qubits and {_MOST_DRAWN_STEPS} Grover "
                f"steps, and this has {problem.num_qubits} and {power}. "
                "Use fewer, or write .qasm or .qpy."
            )
        write_atomically(args.output, _picture(_by_blocks(problem, power), name, suffix[1:]))
    elif args.output is not None:
        if (writer := _WRITERS.get(suffix)) is None:
            raise InputError(f"--output {args.output} must end in .qasm, .qpy, .png or .svg.")
        circuit = amplified(problem, power)
        circuit.metadata["construction"] = name
        write_atomically(args.output, writer(circuit))
    elif is_drawable:
        print(_by_blocks(problem, power).draw("text"))
    else:
        for title, blocks in [("A", problem.blocks), (f"Q, {power} times", problem.grover_blocks)]:
            print(f"{title}:", ", ".join(f"{b.gate.name} ({len(b.qubits)})" for b in blocks))
    registers = ", ".join(f"{key} {size}" for key, size in problem.registers.items() if size)
    objective = problem.objective_qubits[0]
    print(f"{name} of {problem.num_qubits} qubits ({registers}); objective qubit {objective}")


def _by_blocks(problem: BlockProblem, power: int) -> QuantumCircuit:
    circuit = problem.state_preparation.copy()
    for _ in range(power):
        circuit.compose(problem.grover_operator, inplace=True)
    return circuit


def _picture(circuit: QuantumCircuit, title: str, kind: str) -> bytes:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure, picture = circuit.draw("mpl", fold=-1), io.BytesIO()
    figure.axes[0].set_title(title)
    figure.savefig(picture, format=kind, dpi=90, bbox_inches="tight")
    pyplot.close(figure)
    return picture.getvalue()
