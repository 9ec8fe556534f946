"""The confidence sequence behind proved IQAE."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_algorithms import EstimationProblem
from scipy.stats import binom

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.protocol import Round
from qcvar_qiskit.estimators.proof import ProvedLikelihood


@pytest.mark.parametrize("angle", [0.003, 0.4, np.pi / 4, 1.5])
@pytest.mark.parametrize("epsilon", [None, 0.02])
def test_the_evidence_against_the_truth_has_a_mean_of_at_most_one(angle, epsilon):
    edges, mean = np.linspace(0, np.pi / 2, 385), 0.0
    for first in range(7):
        power = 1 + first % 3  # The second round depends on the first.
        for second in range(7):
            found = ProvedLikelihood(1e-300, epsilon, None)
            found.add([Round(0, 6, first), Round(power, 6, second)])
            probabilities = np.sin(np.array([1, 2 * power + 1]) * angle) ** 2
            evidence = found._evidence(edges)[np.searchsorted(edges, angle) - 1]
            mean += binom.pmf([first, second], 6, probabilities).prod() * np.exp(evidence)
    assert 0.02 < mean <= 1


@pytest.mark.parametrize("amplitude", [0, 0.001, 0.25, 0.5, 1])
def test_proved_intervals_hold_and_meet_epsilon(amplitude, covers):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arcsin(np.sqrt(amplitude)), 0)
    options = {"epsilon": 1e-3, "estimator": qcvar.IQAE(proved=True), "backend": "ideal"}
    problem = EstimationProblem(circuit, 0)
    found = [qcvar.estimate_amplitude(problem, seed=seed, **options) for seed in range(80)]
    assert covers([r.low <= amplitude <= r.high for r in found])
    assert max(r.high - r.low for r in found) <= 2e-3
    assert np.mean([r.queries for r in found]) < 18_000 and "proved" in found[0].estimator
