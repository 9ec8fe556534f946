"""Losses that sit on one value, with the rest too rare to be drawn or to lie on a coarse grid."""

import numpy as np
import pytest
from scipy.stats import norm

import qcvar_qiskit as qcvar

#: A loan that often defaults, and a hundred times larger one that hardly ever does.
PDS, SIZES, ALPHA = np.array([0.3, 2e-5]), np.array([1.0, 100.0]), 0.99
LOANS = qcvar.CreditPortfolio(PDS, [0, 0], SIZES, n_z=1)
LOANS_CVAR = 1 + PDS[1] * (SIZES[1] + PDS[0] - 1) / (1 - ALPHA)


def contains(estimate, value):
    return estimate.low - 1e-9 <= value <= estimate.high + 1e-9


def runs(market, weights=None, seeds=12, **options):
    return [
        qcvar.estimate_risk(market, weights, seed=seed, reference=False, **options)
        for seed in range(seeds)
    ]


@pytest.mark.parametrize(
    "cases",
    [
        [(None, 500), (None, 3000), ("amplified", 500), ("amplified", 1000)],
        [("mc", 5000), ("sobol", 5000), ("importance", 300), ("importance", 1000)],
    ],
)
def test_a_sampler_allows_for_a_loss_that_it_never_drew(cases, covers):
    held = []
    for estimator, budget in cases:
        found = runs(LOANS, seeds=20, alpha=ALPHA, estimator=estimator, budget=budget)
        held += [contains(risk.cvar, LOANS_CVAR) for risk in found]
        assert sum(held[-20:]) >= 16 and all(risk.queries <= budget for risk in found)
    assert covers(held)


def test_amplified_hands_an_atom_over_and_counts_both_parts():
    class Counting(qcvar.IdealBackend):
        queries = 0

        def run(self, job):
            self.queries += sum((2 * each.power + 1) * each.shots for each in job.experiments)
            return super().run(job)

    backend = Counting()
    with pytest.warns(qcvar.QcvarWarning, match="iqae took over"):
        risk = qcvar.estimate_risk(
            LOANS, alpha=ALPHA, estimator="amplified", epsilon=0.01, backend=backend, seed=1
        )
    assert risk.estimator == "iqae" and risk.cvar == pytest.approx(LOANS_CVAR, abs=0.01)
    assert risk.queries > backend.queries > 0  # The prices of the draws are the rest.


def test_var_is_uncertain_where_an_atom_ends_near_the_tail(covers):
    market = qcvar.Scenarios([[-0.01], [0.01]], [0.51, 0.49])
    found = runs(market, alpha=0.5, estimator="mc", budget=100, seeds=100)
    assert covers([contains(risk.var, 0.01) for risk in found])


def test_a_huge_gain_that_blurs_the_threshold_widens_the_interval_upward(covers):
    returns = 0.01 * np.random.default_rng(5).standard_t(3, (200, 2))
    returns[0] = 500
    truth = -np.sort(returns.mean(axis=1))[:10].mean()
    found = runs(qcvar.Scenarios.of_returns(returns), estimator="amplified", budget=3000, seeds=80)
    assert covers([contains(risk.cvar, truth) for risk in found])


@pytest.mark.parametrize("options", [{}, {"estimator": "mc", "budget": 10**4}])
def test_a_strike_beyond_the_coarse_grids(options):
    stock, score = qcvar.FactorModel([0.0], [[0.01]]), 4.0
    market = qcvar.with_options(stock, [qcvar.Option(stock.assets[0], "put", 1 - 0.01 * score)])
    premium = 0.01 * (norm.pdf(score) - score * norm.sf(score))
    (risk,) = runs(market, [0, -1000], 1, alpha=0.99, **options)
    assert contains(risk.cvar, 1000 * premium * (1 / 0.01 - 1))


def test_a_small_loan_that_defaults_only_beyond_the_grid_keeps_its_contribution():
    book = qcvar.CreditPortfolio([0.01, 5e-5], [0, 0.9], [1e5, 100])
    (risk,) = runs(book, seeds=1, alpha=0.9, estimator="sobol", budget=1000, gradient=True)
    # The tail is thicker than all defaults together, so it holds each loan's whole mean loss.
    assert risk.gradient.low.iloc[1] <= 100 * 5e-5 / 0.1 <= risk.gradient.high.iloc[1]


def test_the_search_never_tries_to_weigh_one_scenario_of_a_model():
    stock = qcvar.FactorModel([0.0], [[0.032]])
    market = qcvar.with_options(stock, [qcvar.Option(stock.assets[0], "put", 0.864)])
    found = runs(market, [1, -1], 12, alpha=0.99, budget=4000, tail="conditional", estimator="iqae")
    truth = 0.032 * norm.pdf(norm.ppf(0.99)) / 0.01
    assert sum(contains(risk.cvar, truth) for risk in found) >= 10


def test_draws_that_are_tilted_past_var_say_so():
    # The guess of VaR is the greatest loss, so every draw has all three in default.
    book = qcvar.CreditPortfolio(
        [0.128, 1.65e-4, 0.17], [0.05] * 3, [4, 3, 21], sectors=list("aba"), sector_correlation=0.9
    )
    (risk,) = runs(book, seeds=1, alpha=0.999, estimator="importance", budget=2000)
    assert contains(risk.var, 25) and contains(risk.cvar, 25.02)
