from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_algorithms import EstimationProblem

import qcvar_qiskit as qcvar


class DensityMatrix(qcvar.NoisyAerBackend):
    """Simulates each noisy circuit once, so that hundreds of runs can draw from it."""

    def __init__(self, noise):
        super().__init__(noise)
        self.probability = cache(self._probability)

    def _probability(self, problem, power):
        prepare, grover = self._circuits(problem)
        circuit = prepare.compose(grover.repeat(power).decompose()) if power else prepare.copy()
        circuit.save_probabilities(problem.objective_qubits)
        simulator = AerSimulator(method="density_matrix", noise_model=self.noise_model)
        return simulator.run(circuit, shots=1).result().data()["probabilities"][1]

    def run(self, job):
        return job.draw([self.probability(e.problem, e.power) for e in job.experiments])


def test_noise_aware_mlae_halves_the_error_at_a_third_of_the_signal(table):
    problems = [
        qcvar.tail_problem(table(8, seed=s), threshold=0, payload="excess", construction="shallow")
        for s in range(10)
    ]
    exact = np.tile([qcvar.IdealBackend().probability(problem) for problem in problems], 20)
    backend = DensityMatrix(0.0057)
    noise = backend.noise(problems[0])
    assert np.exp(-noise.per_query * noise.depth(6)) == pytest.approx(1 / 3, abs=0.04)

    def runs(aware):
        options = {"estimator": qcvar.MLAE(max_power=6, noise_aware=aware), "budget": 30_000}
        found = [
            qcvar.estimate_amplitude(problems[s % 10], backend=backend, seed=s, **options)
            for s in range(200)
        ]
        return np.transpose([(f.value, f.low, f.high) for f in found])

    with pytest.warns(qcvar.QcvarWarning, match="contradict"):
        plain = runs(False)[0]
    value, low, high = runs(True)
    assert np.median(abs(value - exact)) <= np.median(abs(plain - exact)) / 2
    assert np.mean((low <= exact) & (exact <= high)) >= 0.9 and np.median(high - low) < 0.03


@pytest.mark.parametrize("estimator", ["iqae", "mlae"])
@pytest.mark.parametrize("rows", [0, 3, 4])
def test_any_amplitude_is_found_under_noise(rows, estimator):
    market = qcvar.Scenarios(-np.arange(8)[::-1] / 100)
    problem = qcvar.tail_problem(market, threshold=0.075 - rows / 100, construction="shallow")
    found = qcvar.estimate_amplitude(
        problem, epsilon=0.03, estimator=estimator, backend=DensityMatrix(0.003), seed=1
    )
    assert found.low <= rows / 8 <= found.high <= found.low + 0.06
    assert "classically precomputed" in found._repr_html_()
    assert max(found.rounds).power < 1 / found.noise.per_query


def test_a_noise_model_with_readout_errors_alone():
    circuit, model = QuantumCircuit(1), NoiseModel()
    circuit.ry(0.6, 0)
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.05, 0.95]]))
    found = qcvar.estimate_amplitude(
        EstimationProblem(circuit, 0), backend=model, budget=5000, seed=1
    )
    assert found.low <= np.sin(0.3) ** 2 <= found.high < found.low + 0.01


def test_a_warning_points_at_the_callers_line(table):
    with pytest.warns(qcvar.QcvarWarning, match="thinner") as caught:
        qcvar.estimate_risk(table(8), estimator="exact")
    assert caught[0].filename == __file__
