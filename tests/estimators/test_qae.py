import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.stats import binom

import qcvar_qiskit as qcvar
from qcvar_qiskit.interop import EstimationProblem


def problem(amplitude):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arcsin(amplitude**0.5), 0)
    return EstimationProblem(circuit, [0])


@pytest.mark.parametrize("accuracy", [{"epsilon": 1e-3}, {"budget": 3000}])
def test_intervals_hold(accuracy):
    held = 0
    for seed, amplitude in enumerate(np.linspace(0, 1, 200)):
        found = qcvar.estimate_amplitude(problem(amplitude), estimator="qae", seed=seed, **accuracy)
        held += found.low - 1e-12 <= amplitude <= found.high + 1e-12
        assert found.high - found.low <= 2 * accuracy.get("epsilon", 0.025)
        assert sum(r.queries for r in found.rounds) == found.queries <= accuracy.get("budget", 6e4)
    assert held >= binom.ppf(1e-3, 200, 0.95)


def test_it_is_seven_shots_of_a_clock_with_a_power_of_two_states():
    found = qcvar.estimate_amplitude(problem(0.3), estimator="qae", epsilon=0.1, backend="aer")
    assert [(r.power, r.shots) for r in found.rounds] == [(31, 1)] * 7 and found.qubits == 7
    steps = np.arcsin(found.value**0.5) * 32 / np.pi
    assert steps == pytest.approx(round(steps))


def test_the_smallest_budgets():
    found = qcvar.estimate_amplitude(problem(0.3), estimator="qae", budget=10, seed=1)
    assert (found.low, found.high, found.queries) == (0, 1, 3)
    with pytest.raises(qcvar.InputError, match="at least 3 queries"):
        qcvar.estimate_amplitude(problem(0.3), estimator="qae", budget=2)


@pytest.mark.parametrize("accuracy", [{"epsilon": 5e-4}, {"budget": 20_000}])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_cvar_and_its_gradient(seed, accuracy):
    returns = 0.01 * np.random.default_rng(seed).standard_t(4, (200, 3))
    options = {"estimator": "qae", "gradient": True, "confidence": 0.999, "seed": seed}
    risk = qcvar.estimate_risk(returns, **options, **accuracy)
    tail = -returns[np.argsort(returns.sum(axis=1))[:10]].mean(axis=0)
    assert risk.cvar.low <= tail.mean() <= risk.cvar.high and risk.estimator == "qae"
    assert np.linalg.norm(risk.gradient.value - tail) <= risk.gradient.error
