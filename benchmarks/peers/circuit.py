"""Gates and Aer time for one tail probability, on 2 assets of 3 qubits each."""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import IntegerComparator, WeightedAdder
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2
from qiskit_algorithms import EstimationProblem, IterativeAmplitudeEstimation
from qiskit_finance.circuit.library import NormalDistribution

import qcvar_qiskit as qcvar
from benchmarks.peers.row import Row, timed
from qcvar_qiskit.circuits.any_problem import elementary_circuits

BASIS = ["u", "cx"]


def stock_problem(loader: QuantumCircuit) -> EstimationProblem:
    """Return P(x + y >= 11) from Qiskit's adder and comparator, with the loader lowered."""
    adder, comparator = WeightedAdder(6, [1, 2, 4, 1, 2, 4]), IntegerComparator(4, 11)
    circuit = QuantumCircuit(adder.num_qubits + 1)
    flag = adder.num_qubits
    circuit.compose(transpile(loader, basis_gates=BASIS), range(6), inplace=True)
    circuit.append(adder.to_gate(), range(flag))
    circuit.append(comparator.to_gate(), [6, 7, 8, 9, flag, 10, 11, 12])
    circuit.append(adder.to_gate().inverse(), range(flag))
    return EstimationProblem(circuit, flag)


def cx_count(grover: QuantumCircuit) -> int:
    """Return the CX gates of one Grover step."""
    return transpile(grover, basis_gates=BASIS, qubits_initially_zero=False).count_ops()["cx"]


def compare() -> Iterator[Row]:
    """The same distribution and the same tail, in the stock assembly and in ours."""
    loader = NormalDistribution([3, 3], [3.5, 3.5], [[2, 0.6], [0.6, 2]], [(0, 7), (0, 7)])
    truth = loader.probabilities @ (np.sum(loader.values, axis=1) >= 11)
    theirs = stock_problem(loader)
    ours = qcvar.tail_problem(qcvar.from_distribution(loader), [-1, -1], threshold=11)
    yield Row(
        "CX per Grover step",
        cx_count(elementary_circuits(ours)[1]),
        cx_count(theirs.grover_operator),
        260,
    )

    fast, found = timed(qcvar.estimate_amplitude, ours, epsilon=1e-3, backend="aer", seed=1)
    lowering = generate_preset_pass_manager(1, basis_gates=BASIS)
    peer = IterativeAmplitudeEstimation(
        1e-3, 0.05, sampler=SamplerV2(default_shots=100), transpiler=lowering
    )
    slow, result = timed(peer.estimate, theirs)
    assert abs(found.value - truth) < 2e-3 and abs(result.estimation - truth) < 2e-3
    yield Row("seconds for the tail probability to 1e-3", fast, slow, slow / 40)
