"""Problems whose first cuts say little, or whose optimum is not one point."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from skfolio import Portfolio, RiskMeasure
from skfolio.optimization import MeanRisk, ObjectiveFunction

import qcvar_qiskit as qcvar
from qcvar_qiskit import Constraints

NEUTRAL = Constraints(min_weight=-1, total_weight=0, max_gross=1)


def stocks(seed, rows=150):
    rng = np.random.default_rng(seed)
    shocks = rng.standard_t(4, (rows, 4)) + rng.normal(size=(rows, 1))
    returns = (shocks - shocks.mean(axis=0)) * [0.004, 0.01, 0.015, 0.02]
    return pd.DataFrame(returns + np.array([3e-4, 1e-3, 5e-4, 2e-3]), columns=list("ABCD"))


def best_ratio(returns, limits=None, seed=1, **options):
    objective = qcvar.MaxRatio()
    return qcvar.minimize_cvar(
        returns, objective=objective, constraints=limits, seed=seed, **options
    )


def their_ratio(returns, **limits):
    function = ObjectiveFunction.MAXIMIZE_RATIO
    found = MeanRisk(function, RiskMeasure.CVAR, **limits).fit_predict(returns)
    return found.mean / found.cvar


def reaches(best, target):
    return best.converged and 0.995 * target <= best.exact.value <= best.bound >= 0.9999 * target


@pytest.mark.parametrize("seed", range(3))
def test_a_ratio_whose_first_cuts_allow_a_risk_below_zero(seed):
    best = best_ratio(stocks(seed), Constraints(min_weight=-1, max_weight=1), seed)
    assert reaches(best, their_ratio(stocks(seed), min_weights=-1))


@pytest.mark.parametrize("estimator", [None, "exact"])
def test_idle_cash_changes_no_ratio_and_is_not_held(estimator):
    best = best_ratio(stocks(0).assign(cash=0.0), estimator=estimator)
    assert best.exact.value == pytest.approx(their_ratio(stocks(0)), rel=0.005)
    assert best.converged and best.weights["cash"] < 1e-6


def test_a_market_neutral_ratio_is_at_full_size_beside_a_twin():
    returns = stocks(1)
    # A neutral book is any position in the other assets, paid for with the first.
    spreads = returns[["B", "C", "D"]].sub(returns["A"], axis=0)
    target = their_ratio(spreads, budget=None, min_weights=-1, max_weights=1)
    best = best_ratio(returns.assign(twin=returns["D"]), NEUTRAL)
    assert reaches(best, target) and best.weights.abs().sum() == pytest.approx(1)
    assert best.weights["D"] * best.weights["twin"] >= -1e-9


@pytest.mark.parametrize("estimator", [None, "exact"])
def test_a_best_ratio_that_earns_next_to_nothing_warns(estimator):
    returns = stocks(2).assign(cash=0.0, calm=1e-3 * (stocks(3)["D"] + 0.02))
    with pytest.warns(qcvar.QcvarWarning, match="next to nothing"):
        best = best_ratio(returns, estimator=estimator)
    assert best.weights["calm"] > 0.9
    if estimator is None:
        assert best.gap == math.inf and not best.converged and "Nothing is certified" in str(best)
        assert "nan" not in best._repr_html_()


def test_a_ratio_with_an_arbitrage_is_refused():
    returns = stocks(0)
    with pytest.raises(qcvar.InputError, match="unbounded"):
        best_ratio(returns.assign(put=np.maximum(-returns["D"], 0)))


@pytest.mark.parametrize("seed", range(3))
def test_a_cap_just_below_the_cvar_of_the_boldest_portfolio(seed):
    returns = stocks(seed)
    cap = 0.98 * Portfolio(returns, [0, 0, 0, 1]).cvar
    best = qcvar.minimize_cvar(returns, objective=qcvar.MaxReturn(cap), seed=seed)
    theirs = MeanRisk(ObjectiveFunction.MAXIMIZE_RETURN, RiskMeasure.CVAR, max_cvar=cap)
    assert reaches(best, theirs.fit_predict(returns).mean) and best.exact.cvar <= 1.001 * cap


def test_constant_returns():
    best = qcvar.minimize_cvar(np.tile([1e-4, 3e-4, 2e-4], (200, 1)), seed=1)
    assert best.converged and best.exact.cvar == pytest.approx(-3e-4, rel=0.005)


def test_a_grids_allowance_limits_the_proof_but_not_the_weights():
    stock = qcvar.FactorModel([0.001], [[0.02]])
    puts = [qcvar.Option(stock.assets[0], "put", strike) for strike in (0.97, 1.01)]
    market, limits = qcvar.with_options(stock, puts), Constraints(max_weight=0.45)
    with pytest.warns(qcvar.QcvarWarning, match="certified only within"):
        best = qcvar.minimize_cvar(market, alpha=0.99, constraints=limits, seed=1, reference=False)
    returns = 0.001 + 0.02 * norm.ppf((np.arange(5000) + 0.5) / 5000)
    payoffs = np.maximum(np.array([0.97, 1.01]) - (1 + returns[:, None]), 0)
    table = np.column_stack([returns, payoffs - payoffs.mean(axis=0)])
    theirs = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=0.99, max_weights=0.45).fit(table)
    least, ours = (
        Portfolio(table, w, cvar_beta=0.99).cvar for w in (theirs.weights_, best.weights.to_numpy())
    )
    assert best.lower_bound <= least and ours == pytest.approx(least, rel=0.01)
