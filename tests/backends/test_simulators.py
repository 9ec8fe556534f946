import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_algorithms import EstimationProblem

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.protocol import Experiment
from qcvar_qiskit.backends.runner import Runner


def sample(backend, problem, powers, shots=10**12):
    runner = Runner(backend, seed=1)
    return [runner.sample([Experiment(problem, k, shots)])[0].hits / shots for k in powers]


@pytest.mark.parametrize("payload", ["probability", "excess", "1"])
def test_ideal_agrees_with_aer(payload, table):
    problem = qcvar.tail_problem(
        table(11), threshold=0.002, payload=payload, share=0.4, resolution=2e-3
    )
    powers = [0, 3, 1, 7]
    on_aer = sample(qcvar.AerBackend(), problem, powers)
    assert min(on_aer) > 1e-4
    np.testing.assert_allclose(sample(qcvar.IdealBackend(), problem, powers), on_aer, atol=1e-5)


@pytest.mark.parametrize("block", ["weighted_adder", "lookup"])
def test_ideal_runs_the_gates_of_the_exported_circuit(block, table):
    def probability(removed):
        problem = qcvar.tail_problem(
            table(16), threshold=0.0, payload="excess", construction="ripple"
        )
        gate = next(i.operation for i in problem.state_preparation.data if i.name == block)
        edited = gate.to_circuit()
        if removed is not None:
            del edited.data[removed]
        gate.definition = edited
        return qcvar.IdealBackend().probability(
            EstimationProblem(problem.state_preparation, problem.objective_qubits)
        )

    whole = qcvar.tail_problem(table(16), threshold=0.0, payload="excess", construction="ripple")
    assert probability(None) == pytest.approx(qcvar.IdealBackend().probability(whole))
    assert probability(1) != pytest.approx(probability(None), rel=1e-3)


@pytest.mark.parametrize("backend", [qcvar.AerBackend, qcvar.IdealBackend])
def test_a_qiskit_finance_loader(backend):
    from qiskit_finance.circuit.library import NormalDistribution

    circuit = QuantumCircuit(4)
    circuit.append(NormalDistribution(3, mu=0.2, sigma=1, bounds=(-2, 2)), range(3))
    circuit.ccx(1, 2, 3)
    angle = np.arcsin(np.sqrt(Statevector(circuit).probabilities([3])[1]))
    found = sample(backend(), EstimationProblem(circuit, 3), [0, 2])
    np.testing.assert_allclose(found, np.sin(np.array([1, 5]) * angle) ** 2, atol=1e-5)


@pytest.mark.parametrize("backend", [qcvar.AerBackend, qcvar.IdealBackend])
def test_custom_good_states_and_interference(backend):
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.cry(1.1, 0, 1)
    circuit.h(0)
    problem = EstimationProblem(circuit, [0, 1], is_good_state=lambda bits: bits == "01")
    angle = np.arcsin(np.sqrt(Statevector(circuit).probabilities()[1]))
    assert sample(backend(), problem, [1])[0] == pytest.approx(np.sin(3 * angle) ** 2, abs=1e-5)


@pytest.mark.parametrize(
    "backend", [qcvar.AerBackend(), qcvar.IdealBackend(), qcvar.NoisyAerBackend(0.01)]
)
def test_rounds_at_one_power_do_not_replay(backend):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    problem = EstimationProblem(circuit, 0)
    first = sample(backend, problem, [1] * 5, shots=5000)
    assert len(set(first)) > 3
    assert sample(backend, problem, [1] * 5, shots=5000) == first


@pytest.mark.parametrize("backend", [qcvar.AerBackend, qcvar.IdealBackend])
def test_initialize_as_a_loader(backend):
    circuit = QuantumCircuit(2)
    circuit.initialize([0.6, 0, 0, 0.8])
    assert sample(backend(), EstimationProblem(circuit, 0), [0])[0] == pytest.approx(0.64, abs=1e-5)


def test_too_wide_is_refused(sp500):
    with pytest.raises(ValueError, match="ideal backend"):
        qcvar.estimate_risk(sp500, backend="aer", epsilon=1e-5)
    circuit = QuantumCircuit(40)
    circuit.h([0, 0])
    with pytest.raises(ValueError, match="cannot run the gate 'h'"):
        qcvar.estimate_amplitude(EstimationProblem(circuit, 0), backend="ideal")
