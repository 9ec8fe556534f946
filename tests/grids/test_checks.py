"""Each check's bound, beside the true error of the very grid that it was asked about."""

import numpy as np
import pytest
from quadrature import credit_risk, invented_loans
from scipy import stats

import qcvar_qiskit as qcvar
from qcvar_qiskit.classical.exact import exact_risk
from qcvar_qiskit.grids.checks import PairedCheck
from qcvar_qiskit.grids.chooser import GridChooser
from qcvar_qiskit.grids.error import Question
from qcvar_qiskit.grids.factor_table import FactorTable
from qcvar_qiskit.grids.likelihood import LikelihoodCheck
from qcvar_qiskit.grids.normal import NormalCheck
from qcvar_qiskit.grids.pilot import Pilot
from qcvar_qiskit.grids.scenario_table import ScenarioTable
from qcvar_qiskit.markets.proposal import Proposal, Shift


def fitted(model, question, seed=0):
    pilot = Pilot(model.structure, np.random.default_rng(seed))
    pilot.fit(question)
    return pilot


def on_grid(model, qubits, question):
    grid = model.structure.on_grid(model.assets, qubits, question.tail)
    return exact_risk(grid, question.weights, question.alpha)


def test_a_proposals_weights_give_the_normal_laws_moments():
    rng = np.random.default_rng(0)
    picks = rng.random((10, 17))
    shifts = Shift(rng.normal(size=10), 0.6), Shift(-rng.random(10), 2.0)
    scores, masses = Proposal(2, shifts, picks / picks.sum()).draw(2**17, rng)
    assert masses.sum() == pytest.approx(1, abs=0.005)
    np.testing.assert_allclose(scores * masses @ scores.T, np.eye(10), atol=0.03)
    assert masses @ (scores[7] > 5) == pytest.approx(stats.norm.sf(5), rel=0.2)


@pytest.mark.parametrize("loadings", [[1], [1, 1], [1, 1, 1, 1], [10, 1.5, 1], [3, 2.2, 1.3, -1]])
@pytest.mark.parametrize("alpha", [0.9, 0.999])
@pytest.mark.parametrize("qubits", [3, 4, 6])
def test_the_bound_for_normal_factors(loadings, alpha, qubits):
    model = qcvar.FactorModel(np.zeros(len(loadings)), np.diag(loadings))
    question = Question(np.ones(len(loadings)), alpha, 0.01)
    bound = NormalCheck([1], model.structure).error((2, qubits), question, lambda _: 0)
    found, score = on_grid(model, (2, qubits), question), stats.norm.ppf(alpha)
    deviation, multiple = np.linalg.norm(loadings), stats.norm.pdf(score) / (1 - alpha)
    assert abs(found.cvar - multiple * deviation) <= bound.value + found.cvar_error
    assert abs(found.var - score * deviation) <= bound.var + found.var_error
    errors = np.abs(found.gradient - multiple * np.square(loadings) / deviation)
    assert (errors <= bound.gradient + 1e-4).all()
    assert qubits < 6 or bound.value < 0.02 * deviation


@pytest.mark.parametrize("count", [3, 40, 400])
def test_the_bound_for_defaults_is_tight_on_every_grid(count):
    loans, question = invented_loans(count), Question(np.ones(count), 0.999, 0.01)
    model, truth = qcvar.CreditPortfolio(*loans), credit_risk(*loans, 0.999)[1]
    checks = [LikelihoodCheck([0], fitted(model, question, seed)) for seed in range(4)]
    for qubits in range(2, 7):
        bounds = [check.error((qubits, 2, 2), question, lambda _: 0).value for check in checks]
        error = abs(on_grid(model, (qubits, 2, 2), question).cvar - truth)
        assert error <= min(bounds) + 2e-6 * truth
    assert max(bounds) < 2e-4 * truth


@pytest.mark.parametrize("qubits", [3, 5, 8])
def test_the_bound_from_paired_draws(qubits):
    book = qcvar.Book({"a": "normal"}, [qcvar.Position("x", lambda a: np.exp(a))])
    question = Question(np.ones(1), 0.99, 0.01)
    bound = PairedCheck([0], fitted(book, question), 1).error((qubits, 2, 2), question, lambda _: 0)
    found, score = on_grid(book, (qubits, 2, 2), question), stats.norm.ppf(0.99)
    assert abs(found.cvar - np.exp(0.5) * stats.norm.sf(score - 1) / 0.01) <= bound.value
    assert abs(found.var - np.exp(score)) <= bound.var < 200 / 2**qubits


def test_the_bound_for_a_table_of_draws_holds_and_is_not_idle(covers):
    book = qcvar.Book(
        dict.fromkeys("abcd", "normal"),
        [qcvar.Position("x", lambda a, b, c, d: np.hypot(a + b, c - d))],
    )
    question, law = Question(np.ones(1), 0.99, 0.05), stats.rayleigh(scale=2**0.5)
    truth, ratios = law.expect(lambda x: x, lb=law.ppf(0.99), conditional=True), []
    for seed in range(10):
        table = ScenarioTable(fitted(book, question, seed), book.assets, 1)
        bound = table.error(2**10, question).value
        for _ in range(10):
            found = exact_risk(table.market(2**10, question), question.weights, 0.99)
            ratios.append(abs(found.cvar - truth) / bound)
    assert covers(np.array(ratios) <= 1) and max(ratios) > 0.3


@pytest.mark.parametrize("largest", [1, 300])
def test_the_bound_for_a_table_of_factors_where_a_normal_law_fits_and_where_not(largest, covers):
    pd, rho, exposures = invented_loans(60)
    exposures[:3] *= largest
    model, question = qcvar.CreditPortfolio(pd, rho, exposures), Question(np.ones(60), 0.999, 0.05)
    truth, ratios = credit_risk(pd, rho, exposures, 0.999)[1], []
    for seed in range(4):
        table = FactorTable(fitted(model, question, seed), model.assets, 1 / 16)
        bound = table.error(256, question).value
        for _ in range(20):
            found = exact_risk(table.market(256, (2, 2, 2), question), question.weights, 0.999)
            ratios.append(abs(found.cvar - truth) / bound)
    assert covers(np.array(ratios) <= 1) and bound < 0.15 * truth


def test_a_grid_grows_with_the_need_and_is_kept():
    model, question = qcvar.CreditPortfolio(*invented_loans(50)), Question(np.ones(50), 0.999, 0.01)
    chooser = GridChooser(model, np.random.default_rng(0))
    rough, fine, again = (
        chooser.choose(question, lambda e, x=x: e.value / x) for x in (9, 0.01, 9)
    )
    assert rough.market.scenario_count < fine.market.scenario_count and fine.error.value <= 0.01
    assert again.market is fine.market


def test_a_position_that_is_taken_up_later_brings_its_own_tail():
    rare = qcvar.Position("rare", lambda b, c: 1e5 * (b + c > 6.5))
    book = qcvar.Book(dict.fromkeys("abc", "normal"), [qcvar.Position("calm", lambda a: a), rare])
    oracle = qcvar.CVaROracle(book, seed=1, reference=False)
    calm, both = (oracle.risk(w, epsilon=0.05).cvar for w in ([1, 0], [1, 1]))
    assert calm.low <= 2.0627 <= calm.high
    assert (
        both.low <= 2.0627 + 1e5 * stats.norm.sf(6.5 / 2**0.5) / 0.05 <= both.high < both.low + 0.2
    )


@pytest.mark.filterwarnings("ignore")
def test_an_empty_credit_book_has_no_error():
    book = qcvar.CreditPortfolio([0.02, 0.05], [0.2, 0.1], [1, 2])
    assert qcvar.estimate_risk(book, [0, 0], seed=1).cvar.value == 0
