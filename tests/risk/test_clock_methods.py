"""``phase`` and ``joint`` at the entry points, against answers that are worked out here."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_algorithms import EstimationProblem

import qcvar_qiskit as qcvar
from qcvar_qiskit.circuits.construction import Focus
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.registry import CONSTRUCTIONS


def one_qubit(amplitude):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arcsin(np.sqrt(amplitude)), 0)
    return EstimationProblem(circuit, 0)


def gradient_of(returns, alpha):
    """The mean loss by asset over the worst rows, with ties at VaR shared equally."""
    losses, count = -returns.mean(axis=1).round(12), (1 - alpha) * len(returns)
    var = np.sort(losses)[::-1][int(np.ceil(count - 1e-9)) - 1]
    shares = (losses > var) + (losses == var) * (count - (losses > var).sum()) / sum(losses == var)
    return -shares @ returns / count


def test_a_clocks_interval_holds(covers):
    held = []
    for amplitude in (0, 1e-4, 0.05, 0.5, 0.97, 1):
        for seed in range(40):
            accuracy = {"epsilon": 1e-3} if seed % 2 else {"budget": 500}
            found = qcvar.estimate_amplitude(
                one_qubit(amplitude), estimator="phase", seed=seed, **accuracy
            )
            held.append(found.low - 1e-12 <= amplitude <= found.high + 1e-12)
            assert found.queries <= 500 if "budget" in accuracy else found.high - found.low <= 2e-3
    assert covers(held) and found.law == "exact"


def test_joint_intervals_hold(covers):
    rng, held = np.random.default_rng(0), []
    cases = [
        (0.01 * rng.standard_t(2.5, (500, 6)), 0.95),
        (0.01 * rng.integers(-2, 3, (300, 4)), 0.9),
        (0.01 * (rng.standard_t(4, (4000, 5)) + rng.normal(size=(4000, 1))), 0.999),
    ]
    for returns, alpha in cases:
        market, truth = qcvar.Scenarios(returns), gradient_of(returns, alpha)
        for seed in range(26):
            accuracy = {"epsilon": 5e-4} if seed % 2 else {"budget": 200_000}
            found = qcvar.estimate_gradient(
                market, alpha=alpha, estimator="joint", seed=seed, reference=False, **accuracy
            )
            inside = ((found.low <= truth) & (truth <= found.high)).all()
            held.append(inside and np.linalg.norm(found.value - truth) <= found.error)
            assert found.queries <= 200_000 if "budget" in accuracy else found.error <= 5.005e-4
    assert covers(held) and found.law == "first-order" and "first order" in str(found)


def test_joint_takes_far_fewer_queries_for_many_assets(table):
    options = {"epsilon": 1e-3, "seed": 1, "reference": False}
    joint, phase = (
        qcvar.estimate_gradient(table(512, 60), estimator=name, **options).queries
        for name in ("joint", "phase")
    )
    assert joint < phase / 3


def test_joint_serves_evar_and_the_optimiser(table):
    market = table(300, 5)
    found = qcvar.estimate_gradient(market, measure="evar", estimator="joint", seed=1)
    assert np.linalg.norm(found.value - found.exact.gradient) <= found.error
    best = qcvar.minimize_cvar(market, estimator="joint", seed=1)
    assert best.converged and best.lower_bound <= best.exact.optimum
    assert best.exact.cvar <= 1.005 * best.exact.optimum


def test_aer_runs_whole_circuits_with_clocks():
    found = qcvar.estimate_amplitude(
        one_qubit(0.3), estimator="phase", backend="aer", epsilon=0.02, confidence=0.999, seed=1
    )
    assert found.low <= 0.3 <= found.high and found.backend == "aer"
    returns = np.array([[0.02], [0.0], [-0.01], [-0.04]])
    slope = qcvar.estimate_gradient(
        qcvar.Scenarios(returns), alpha=0.5, estimator="joint", backend="aer", epsilon=4e-3, seed=1
    )
    assert slope.low.iloc[0] <= 0.025 <= slope.high.iloc[0] and slope.law == "exact"


@pytest.mark.parametrize("estimator", ["phase", "joint"])
def test_a_journal_replays_the_clocks(estimator, table, tmp_path, monkeypatch):
    options = {"estimator": estimator, "epsilon": 1e-3, "seed": 2, "run_dir": tmp_path}
    first = qcvar.estimate_gradient(table(200, 4), **options)
    (tmp_path / "result.json").unlink()
    monkeypatch.setattr(qcvar.IdealBackend, "run", pytest.fail)
    again = qcvar.estimate_gradient(table(200, 4), **options)
    assert again.value.equals(first.value) and again.law == first.law


@pytest.mark.parametrize("estimator", ["phase", "joint"])
def test_what_clocks_cannot_do_is_refused(estimator, table):
    with pytest.raises(qcvar.InputError, match="noise"):
        qcvar.estimate_gradient(
            table(4, 2), estimator=estimator, backend=qcvar.NoisyAerBackend(1e-3)
        )
    with pytest.raises(qcvar.InputError, match=r"at least \d+"):
        qcvar.estimate_gradient(table(100, 4), estimator=estimator, budget=50)


def test_more_clocks_than_aer_holds_are_refused(table):
    with pytest.raises(qcvar.QcvarError, match=r"clocks.*ideal"):
        qcvar.estimate_gradient(table(8, 6), alpha=0.6, estimator="joint", backend="aer", seed=1)


@pytest.mark.parametrize("construction", ["ripple", "fault-tolerant"])
def test_a_band_flags_the_losses_between_two_thresholds(construction, table):
    market, weights = table(50, 3), np.array([0.5, 0.3, 0.2])
    circuits = CONSTRUCTIONS[construction](inputs_of(market), weights, 1e-7, Focus(None, 0, 1e-6))
    losses = np.sort(-market.returns @ weights)
    between = (losses[1:] + losses[:-1]) / 2
    for low, high in ((40, 47), (3, 4), (0, 48)):
        band = circuits.band(*(circuits.encoding.threshold(between[i]) for i in (low, high)))
        mass = band.scale * qcvar.IdealBackend().probability(band.problem)
        assert mass == pytest.approx((high - low) / 50, abs=1e-4)


@pytest.mark.parametrize("estimator", ["iqae", "phase", "joint", "amplified"])
def test_a_result_gives_the_circuits_that_it_ran(estimator, table, tmp_path):
    found = qcvar.estimate_gradient(table(64, 2), estimator=estimator, budget=5000, seed=1)
    assert sum(run.queries for run in found.executed) == found.queries
    shortest = min(found.executed, key=lambda run: run.counts.power)
    assert "comparator" in shortest.circuit().count_ops() and "qubits" in repr(shortest)
    found.save(tmp_path / "result.json")
    for again in (qcvar.load_result(tmp_path / "result.json"), pickle.loads(pickle.dumps(found))):
        assert again.executed == () and again.value.equals(found.value)


@pytest.mark.parametrize("estimator", ["phase", "joint"])
def test_counted_gates_are_those_of_the_whole_circuits(estimator, table):
    from qcvar_qiskit.resources.counting import GateCounter
    from qcvar_qiskit.resources.tally import Tally

    tally, counter, toffolis = Tally(GateCounter()), GateCounter(), 0
    found = qcvar.estimate_gradient(
        table(8, 2), alpha=0.6, estimator=estimator, budget=1500, backend=tally, seed=1
    )
    for run in found.executed:
        problem = run.experiment.problem
        blocks = [*problem.setup, *problem.blocks, *problem.grover_blocks * run.counts.power]
        if hasattr(run.experiment, "clocked"):
            blocks = run.experiment.clocked.blocks()
        toffolis += run.counts.shots * counter.blocks(blocks).toffolis
    assert tally.total.toffolis == toffolis > 0
