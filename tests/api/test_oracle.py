import numpy as np
import pytest
from qiskit import QuantumCircuit

import qcvar_qiskit as qcvar


def search_queries(result):
    return sum(step.queries for step in result.search)


def test_a_gradient_is_within_epsilon_and_a_nearby_one_is_cheaper(sp500):
    market = qcvar.Scenarios(sp500.to_frame().iloc[-1024:, :5])
    costs = []
    for seed in range(24):
        oracle, rng = qcvar.CVaROracle(market, seed=seed), np.random.default_rng(seed)
        weights, move = rng.dirichlet(np.full(5, 10)), rng.normal(0, 0.002, 5)
        first = oracle.gradient(weights, epsilon=1e-3)
        second = oracle.gradient(weights + move - move.mean(), epsilon=1e-3)
        for found in (first, second):
            assert np.linalg.norm(found.value - found.exact.gradient) <= 1e-3
        assert oracle.queries == first.queries + second.queries
        costs.append((search_queries(first), search_queries(second)))
    first, second = np.sum(costs, axis=0)
    assert second < 0.9 * first


@pytest.mark.parametrize("estimator", ["iqae", "mc", "exact"])
def test_every_oracle_has_one_interface(estimator, table):
    oracle = qcvar.CVaROracle(table(200), alpha=0.9, estimator=estimator, seed=1)
    risk, gradient = oracle.risk(epsilon=1e-3), oracle.gradient({"0": 1}, budget=10**5)
    assert risk.cvar.low - 1e-12 <= risk.exact.cvar <= risk.cvar.high + 1e-12
    assert np.linalg.norm(gradient.value - gradient.exact.gradient) <= gradient.error + 1e-12
    assert oracle.queries == risk.queries + gradient.queries and gradient.queries <= 10**5
    assert (risk.estimator, risk.alpha) == (estimator, 0.9) and estimator in repr(oracle)


def test_calls_have_shots_of_their_own_and_a_seed_repeats_them(table):
    def values():
        oracle = qcvar.CVaROracle(table(200), seed=1)
        return [oracle.risk(budget=10**4).cvar.value for _ in range(3)]

    assert len(set(first := values())) == 3 and values() == first


@pytest.mark.parametrize("backend", ["aer", "ideal"])
def test_a_market_from_a_circuit_runs_that_circuit(backend, tmp_path):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cry(1.2, 0, 1)
    circuit.rx(0.8, 0)
    returns = np.array([[0.02, 0], [0, 0.01], [-0.01, -0.02], [-0.03, 0.02]])
    qcvar.from_circuit(circuit, returns, assets=["A", "B"]).save(tmp_path / "m.json")
    market = qcvar.load_result(tmp_path / "m.json")
    rare = np.sin(0.6) ** 2 / 2
    assert market.probabilities[2:].sum() == pytest.approx(rare)
    risk = qcvar.estimate_risk(market, alpha=0.8, gradient=True, backend=backend, seed=1)
    assert np.linalg.norm(risk.gradient.value - risk.exact.gradient) <= risk.gradient.error
    loader = qcvar.tail_problem(market, threshold=0, payload="A").state_preparation.data[0]
    assert "u" in loader.operation.definition.count_ops()


@pytest.mark.parametrize(
    ("change", "rows", "words"),
    [(lambda c: None, 3, "one row of returns"), (QuantumCircuit.measure_all, 4, "unitary")],
)
def test_a_bad_loader_is_named(change, rows, words):
    change(circuit := QuantumCircuit(2))
    with pytest.raises(qcvar.InputError, match=words):
        qcvar.from_circuit(circuit, np.zeros(rows))
