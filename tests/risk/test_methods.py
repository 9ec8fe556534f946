"""Amplified sampling, tilted loaders, the classical samplers, and the choice among them."""

import json

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from scipy.stats import chisquare

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.protocol import Experiment
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.compact import CompactCircuits
from qcvar_qiskit.circuits.construction import Focus, Tail
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.circuits.problem import BlockProblem
from qcvar_qiskit.circuits.ripple import RippleCircuits
from qcvar_qiskit.classical.books import all_scenarios
from qcvar_qiskit.classical.exact import book_of
from qcvar_qiskit.registry import CONSTRUCTIONS

RNG = np.random.default_rng(5)
TABLE = qcvar.Scenarios(0.01 * (RNG.standard_t(4, (1000, 4)) + RNG.normal(size=(1000, 1))))
TIED = qcvar.Scenarios(TABLE.returns[:100])
LOANS = qcvar.CreditPortfolio(np.geomspace(0.002, 0.05, 20), [0.2] * 20, np.arange(1, 21), n_z=5)
SMALL = {
    "loans": qcvar.CreditPortfolio([0.02, 0.05, 0.1, 0.04], [0.3] * 4, [1, 2, 3, 5], n_z=3),
    "correlated": qcvar.CreditPortfolio([0.02, 0.05, 0.01], [0.95] * 3, [1, 2, 4], n_z=4),
    "sectors": qcvar.CreditPortfolio([0.1] * 3, [0.3] * 3, [1, 2, 4], n_z=2, sectors=list("aab")),
    "factors": qcvar.gaussian_model(3, qubits=3),
}


def holds(risk, exact):
    truth = np.array([exact.var, exact.cvar, *exact.gradient])
    low = np.array([risk.var.low, risk.cvar.low, *risk.gradient.low])
    high = np.array([risk.var.high, risk.cvar.high, *risk.gradient.high])
    return (abs(np.clip(truth, low, high) - truth) < 1e-9).all()


def tilted(market, alpha=0.97):
    inputs, weights = inputs_of(market.discrete), np.ones(len(market.assets))
    inputs.has_heavy_scenarios = False  # So that a book that can be listed is tilted.
    var = market.tail_guess(weights, alpha).var
    circuits = RippleCircuits(inputs, weights, 0.02 * market.loss_scale(weights), Focus(var, 1e-5))
    return circuits, min(circuits.encoding.threshold(var), circuits.encoding.top - 1)


@pytest.mark.parametrize("name", SMALL)
def test_tilted_circuits_give_the_means_of_the_plain_ones(name):
    (circuits, threshold), ideal = tilted(SMALL[name]), qcvar.IdealBackend()
    tail, plain = Tail(threshold + 1, threshold - 1, 0.3), tilted(SMALL[name])[0]
    plain._tilted = None
    pairs = [(circuits.mass(tail), plain.mass(tail))]
    pairs.append((circuits.excess(threshold, 1e-6), plain.excess(threshold)))
    for ours, theirs in zip(circuits.payloads, plain.payloads, strict=True):
        pairs.append((circuits.moment(tail, ours), plain.moment(tail, theirs)))
    for ours, theirs in pairs:
        truth, problem = theirs.scale * ideal.probability(theirs.problem), ours.problem
        # The same gates, branch by branch.
        again = BlockProblem(problem.blocks, problem.registers, *problem.objective_qubits, ())
        assert ideal.probability(again) == pytest.approx(ideal.probability(problem), abs=1e-12)
        missed = truth - ours.scale * ideal.probability(problem)
        assert -1e-12 <= missed <= ours.truncation + 1e-12
    assert pairs[0][0].scale < 0.8 or name == "sectors"


def test_a_tilted_grover_step_rotates_by_twice_the_angle():
    market = qcvar.CreditPortfolio([0.02, 0.05], [0.1, 0.1], [1, 2], n_z=1)
    problem = tilted(market)[0].mass(Tail(2)).problem
    state = Statevector(problem.state_preparation).evolve(problem.grover_operator)
    angle = qcvar.IdealBackend().angle(problem)
    assert problem.ladder
    assert state.probabilities(problem.objective_qubits)[1] == pytest.approx(np.sin(3 * angle) ** 2)


@pytest.mark.parametrize(
    ("name", "backend"),
    [("loans", "aer"), ("loans", "ideal"), *((name, "tilted") for name in SMALL)],
)
def test_hits_are_draws_from_the_tail(name, backend):
    market = SMALL[name]
    circuits, threshold = tilted(market, 0.9)
    if backend != "tilted":
        circuits = CompactCircuits(circuits.inputs, np.ones(4), 0.1)
    runner = Runner(qcvar.AerBackend() if backend == "aer" else qcvar.IdealBackend(), 1)
    experiment = Experiment(circuits.mass(Tail(threshold)).problem, 1, 20_000)
    found, states = runner.draw(experiment, circuits.inputs.scenario_registers)
    assert runner.queries == 3 * 20_000 + found.hits
    returns, probabilities = all_scenarios(book_of(market))
    encoding, losses = circuits.encoding, -returns.sum(axis=1)
    sure, drawn = (
        encoding.loss(threshold) + encoding.rounding - 1e-9,
        -circuits.inputs.priced(states).sum(axis=1),
    )
    assert drawn.min() >= encoding.loss(threshold) - encoding.rounding - 1e-9
    edges = np.linspace(sure, losses.max() + 1e-9, 9)
    expected, seen = (
        np.histogram(losses, edges, weights=probabilities)[0],
        np.histogram(drawn, edges)[0],
    )
    expected, seen = expected[expected > 0], seen[expected > 0]
    assert chisquare(seen, expected * seen.sum() / expected.sum()).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
@pytest.mark.parametrize("estimator", ["amplified", "sobol", "importance"])
def test_intervals_hold(estimator, covers):
    held = []
    for market, alpha, budget, tail in [
        (TIED, 0.95, 3000, "fractional"),
        (TABLE, 0.999, 20_000, "fractional"),
        (TABLE, 0.9, 3000, "conditional"),
        (LOANS.discrete, 0.999, 20_000, "fractional"),
    ]:
        options = {"alpha": alpha, "tail": tail, "gradient": True}
        exact = qcvar.estimate_risk(market, estimator="exact", **options).exact
        options |= {"budget": budget, "estimator": estimator, "reference": False}
        found = [qcvar.estimate_risk(market, seed=seed, **options) for seed in range(30)]
        held += [holds(risk, exact) for risk in found]
        assert sum(held[-30:]) >= 26
        assert all(0.9 * budget < risk.queries <= budget for risk in found)
        assert np.median([abs(risk.cvar.value / exact.cvar - 1) for risk in found]) < 0.08
    assert covers(held)


@pytest.mark.parametrize("estimator", ["amplified", "sobol", "importance"])
@pytest.mark.parametrize("market", [TABLE, qcvar.gaussian_model(3)])
def test_an_epsilon_is_met(market, estimator):
    risk = qcvar.estimate_risk(market, epsilon=1e-3, gradient=True, estimator=estimator, seed=2)
    assert risk.cvar.high - risk.cvar.low <= 2.001e-3 and risk.gradient.error <= 1.001e-3
    assert abs(risk.cvar.value - risk.exact.cvar) < 1.5e-3


@pytest.mark.parametrize("estimator", ["amplified", "sobol", "importance"])
def test_a_constant_loss_and_a_descent(estimator):
    cash = qcvar.Scenarios(np.full((50, 2), 0.001))
    assert qcvar.estimate_risk(cash, estimator=estimator, seed=1).cvar.value == pytest.approx(
        -0.001
    )
    best = qcvar.minimize_cvar(TABLE, estimator=estimator, tolerance=0.1, seed=1)
    assert best.converged and best.exact.cvar < 1.1 * best.exact.optimum


def test_amplified_beats_monte_carlo_at_a_small_budget():
    exact = qcvar.estimate_gradient(TABLE, estimator="exact").value

    def error(estimator):
        options = {"budget": 3000, "estimator": estimator, "reference": False}
        found = [qcvar.estimate_gradient(TABLE, seed=seed, **options) for seed in range(30)]
        return np.median([np.linalg.norm(result.value - exact) for result in found])

    assert error("amplified") < 0.85 * error("mc")


def test_the_default_picks_and_says_what():
    def name(**options):
        return qcvar.estimate_gradient(TABLE, seed=1, **options).estimator

    assert name(budget=2000) == name(epsilon=0.02) == "amplified"
    assert name(budget=10**6) == name(epsilon=1e-4) == "phase"
    assert name(budget=2000, estimator="iqae") == "iqae"
    assert name(epsilon=1e-3, backend=qcvar.IdealBackend()) != "joint"  # Its law is not exact here.


@pytest.mark.parametrize("estimator", [None, "amplified", "iqae", "mc", "sobol", "importance"])
def test_the_least_budget_that_is_named_will_do(estimator):
    with pytest.raises(qcvar.InputError, match=r"at least \d+") as error:
        qcvar.estimate_gradient(TABLE, budget=20, estimator=estimator)
    least = int(str(error.value).split("at least ")[1].split(";")[0])
    for seed in range(5):
        assert qcvar.estimate_gradient(TABLE, budget=least, estimator=estimator, seed=seed).queries


def test_amplified_on_aer_and_through_the_journal(tmp_path, monkeypatch):
    small = qcvar.Scenarios(TABLE.returns[:32, :2])
    options = {"alpha": 0.9, "budget": 3000, "estimator": "amplified", "backend": "aer", "seed": 3}
    first = qcvar.estimate_risk(small, gradient=True, run_dir=tmp_path, **options)
    assert holds(first, first.exact)
    lines = (tmp_path / "journal.jsonl").read_text().splitlines()
    assert any("readings" in json.loads(line)["value"] for line in lines[1:])
    (tmp_path / "result.json").unlink()
    for method in ("run", "measured"):
        monkeypatch.setattr(qcvar.AerBackend, method, pytest.fail)
    assert qcvar.estimate_risk(small, gradient=True, run_dir=tmp_path, **options).cvar == first.cvar


def test_what_noise_would_spoil_is_refused():
    small, noisy = qcvar.Scenarios(TABLE.returns[:4, :2]), qcvar.NoisyAerBackend(1e-3)
    for estimator, match in (
        ("amplified", "aer and ideal"),
        (qcvar.IQAE(proved=True), "noiseless"),
    ):
        with pytest.raises(qcvar.InputError, match=match):
            qcvar.estimate_risk(small, alpha=0.6, estimator=estimator, backend=noisy)


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
def test_plain_bisection_halves_the_bracket_and_costs_more():
    plain, guided = (
        qcvar.estimate_risk(LOANS, alpha=0.999, epsilon=0.5, search=search, seed=1)
        for search in ("bisection", "guided")
    )
    assert plain.search[0].threshold == pytest.approx(105, abs=1)
    assert abs(plain.cvar.value - guided.cvar.value) < 1 and guided.queries < plain.queries / 3


def test_a_users_backend_reads_scenarios_from_its_counts():
    class Textbook(qcvar.Backend):
        measures_scenarios, construction = True, "shallow"

        def run(self, job):
            rounds, rng = [], job.rng()
            for experiment in job.experiments:
                circuit = experiment.circuit()
                measured = [circuit.find_bit(i.qubits[0]).index for i in circuit if i.clbits]
                state = Statevector(circuit.remove_final_measurements(inplace=False))
                state.seed(rng)
                rounds.append(experiment.tally(state.sample_counts(experiment.shots, measured)))
            return rounds

    class Older(qcvar.IdealBackend):
        def run(self, job):
            return [qcvar.Round(*found) for found in super().run(job)]

    class Blind(Textbook):
        def run(self, job):
            return [qcvar.Round(*found) for found in super().run(job)]

    small = qcvar.Scenarios(TABLE.returns[:8, :2])
    options = {"alpha": 0.7, "budget": 3000, "estimator": "amplified", "gradient": True, "seed": 1}
    for backend in (Textbook(), Older()):
        risk = qcvar.estimate_risk(small, backend=backend, **options)
        assert holds(risk, risk.exact) and risk.gradient.error < 0.01
    with pytest.raises(qcvar.BackendError, match="did not read"):
        qcvar.estimate_risk(small, backend=Blind(), **options)


def test_a_name_is_registered_once(monkeypatch, as_json, returns_file):
    monkeypatch.setitem(CONSTRUCTIONS.places, "wide", CONSTRUCTIONS.places["ripple"])
    found = as_json("risk", returns_file(40), "--construction", "wide", "--no-gradient")
    assert found["construction"] == "wide"
    with pytest.raises(qcvar.InputError, match="wide"):
        qcvar.estimate_risk(TIED, construction="nothing")
