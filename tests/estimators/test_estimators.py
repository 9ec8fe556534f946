import math

import numpy as np
import pytest
import qiskit_algorithms as stock
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.protocol import Backend, Noise
from qcvar_qiskit.estimators.likelihood import _noiseless_scores, log_likelihood


def problem(amplitude):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * math.asin(math.sqrt(amplitude)), 0)
    return stock.EstimationProblem(circuit, 0)


@pytest.mark.parametrize("estimator", ["iqae", "mlae", "mc"])
@pytest.mark.parametrize("amplitude", [0, 1e-4, 0.05, 0.25, 0.5, 0.99, 1])
def test_intervals_hold(estimator, amplitude, covers):
    task, held = problem(amplitude), []
    for seed in range(100):
        found = qcvar.estimate_amplitude(
            task, epsilon=1e-3, estimator=estimator, backend="ideal", seed=seed
        )
        assert max(found.value - found.low, found.high - found.value) <= 1e-3 + 1e-12
        assert found.queries == sum(r.shots * (2 * r.power + 1) for r in found.rounds)
        held.append(found.low <= amplitude <= found.high)
    assert covers(held)


@pytest.mark.parametrize("estimator", ["iqae", "mlae"])
@pytest.mark.parametrize("budget", [1, 7, 300, 10**5, 10**10])
def test_a_budget_is_used_and_never_exceeded(estimator, budget):
    found = qcvar.estimate_amplitude(
        problem(0.3), budget=budget, estimator=estimator, backend="ideal", seed=1
    )
    assert 0.9 * budget <= found.queries <= budget
    assert abs(found.value - 0.3) <= 15 / budget


@pytest.mark.parametrize("kind", [qcvar.IQAE, qcvar.MLAE])
def test_largest_depth_and_the_stock_interface(kind):
    found = qcvar.estimate_amplitude(problem(0.3), estimator=kind(max_power=3), seed=1)
    assert max(r.power for r in found.rounds) == 3
    assert found.low <= 0.3 <= found.high <= found.low + 2e-3
    estimator = kind(epsilon=1e-3, seed=1)
    assert isinstance(estimator, stock.AmplitudeEstimator)
    result = estimator.estimate(problem(0.3))
    assert result.estimation == pytest.approx(0.3, abs=1e-3)
    assert result.queries == 2 * result.num_oracle_queries + result.shots


SAMPLER = StatevectorSampler(default_shots=100, seed=1)


@pytest.mark.parametrize(
    ("estimator", "queries"),
    [
        (stock.IterativeAmplitudeEstimation(0.01, 0.05, sampler=SAMPLER), None),
        (stock.MaximumLikelihoodAmplitudeEstimation([0, 1, 2], sampler=SAMPLER), 900),
        (stock.FasterAmplitudeEstimation(0.05, 3, sampler=SAMPLER), None),
        (stock.AmplitudeEstimation(4, sampler=SAMPLER), 3100),
    ],
)
def test_stock_estimators(estimator, queries):
    found = qcvar.estimate_amplitude(
        problem(0.2), epsilon=0.03, estimator=estimator, backend="aer", seed=1
    )
    assert found.low <= 0.2 <= found.high < found.low + 0.1
    assert found.queries == (queries or sum(r.queries for r in found.rounds)) > 0


def test_stock_iqae_on_a_wide_circuit(table):
    estimator = stock.IterativeAmplitudeEstimation(0.01, 0.05, sampler=SAMPLER)
    risk = qcvar.estimate_risk(
        table(50), epsilon=1e-3, estimator=estimator, backend="ideal", seed=1
    )
    assert risk.cvar.low <= risk.exact.cvar <= risk.cvar.high


class Decaying(Backend):
    """Shots at amplitude 0.1, whose signal falls by 2% a query."""

    name = "decaying"

    def __init__(self, predicted):
        self.predicted = predicted

    def noise(self, problem):
        return Noise(self.predicted)

    def run(self, job):
        depths = np.array([2 * e.power + 1 for e in job.experiments])
        return job.draw(0.5 - np.exp(-0.02 * depths) * np.cos(2 * depths * math.asin(0.1**0.5)) / 2)


def test_noise_aware_intervals_hold(covers):
    options = {"budget": 30_000, "estimator": "mlae", "backend": Decaying(0.025)}
    found = [qcvar.estimate_amplitude(problem(0.1), seed=s, **options) for s in range(80)]
    assert covers([f.low <= 0.1 <= f.high for f in found])
    assert np.median([f.decay for f in found]) == pytest.approx(0.02, rel=0.2)


def test_unexpected_noise_warns_and_widens():
    estimator = qcvar.MLAE(max_power=20)
    with pytest.warns(qcvar.QcvarWarning, match="contradict"):
        found = qcvar.estimate_amplitude(
            problem(0.1), budget=10**5, estimator=estimator, backend=Decaying(0), seed=1
        )
    assert found.low <= 0.1 <= found.high


@pytest.mark.parametrize("amplitude", [1e-9, 0.02, 0.5, 1 - 1e-9])
def test_single_precision_agrees_with_double_where_it_matters(amplitude):
    found = qcvar.estimate_amplitude(problem(amplitude), epsilon=1e-9, backend="ideal", seed=1)
    ends = np.arcsin(np.sqrt([found.low, found.high]))
    angles = np.linspace(*ends, 50)
    exact = log_likelihood(angles, found.rounds)
    likely = exact > exact.max() - 10
    np.testing.assert_allclose(
        _noiseless_scores(angles, found.rounds)[likely], exact[likely], atol=0.01
    )
