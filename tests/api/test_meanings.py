"""A weight, a rate or a row means the same in every call, whatever it is combined with."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from skfolio import RiskMeasure
from skfolio.measures import cvar
from skfolio.optimization import MeanRisk, ObjectiveFunction

import qcvar_qiskit as qcvar

EXACT = {"estimator": "exact"}
HELD, LESS = {"AAPL": 100, "XOM": 50}, {"AAPL": 60, "XOM": 50}


@pytest.fixture
def history(prices):
    return prices.tail(401)


@pytest.fixture
def returns(history):
    return history.pct_change().dropna()


@pytest.fixture
def file(history, tmp_path):
    history[[*HELD]].to_csv(path := tmp_path / "prices.csv")
    return path


@pytest.fixture
def risk_of_shares(history, returns):
    def risk(counts):
        worth = history.iloc[-1][[*counts]] * pd.Series(counts)
        return cvar((returns[[*counts]] @ worth).to_numpy())

    return risk


def least_cvar(returns):
    return MeanRisk(risk_measure=RiskMeasure.CVAR).fit(returns).predict(returns).cvar


@pytest.mark.parametrize("counts", [HELD, LESS, {"AAPL": 500}])
def test_bare_counts_of_shares_are_refused_on_a_market_in_shares(counts, history):
    market = qcvar.load_scenarios(history, shares=HELD)
    with pytest.raises(qcvar.InputError, match="look like numbers of shares"):
        qcvar.compare_risk(market, {"now": [1, 1], "other": counts}, **EXACT)
    with pytest.raises(qcvar.InputError, match="look like numbers of shares"):
        qcvar.estimate_risk(market, counts, **EXACT)


@pytest.mark.parametrize("shares", [HELD, None])
def test_portfolios_are_compared_in_shares(shares, history, risk_of_shares):
    market = qcvar.load_scenarios(history[[*HELD]], shares=shares)
    both = {"now": qcvar.Shares(HELD), "less": qcvar.Shares(LESS)}
    found = qcvar.compare_risk(market, both, **EXACT)
    assert found.unit == "money"
    assert found.risks["now"].cvar.value == pytest.approx(risk_of_shares(HELD))
    assert found.risks["less"].cvar.value == pytest.approx(risk_of_shares(LESS))


def test_the_command_compares_shares_only_when_told(file, as_json, refusal, risk_of_shares):
    command = ["compare", file, "--estimator", "exact", "--shares", "AAPL=100,XOM=50"]
    command += ["--portfolio", "now:AAPL=100,XOM=50", "--portfolio", "less:AAPL=60,XOM=50"]
    assert "--in-shares" in refusal(*command)
    found = as_json(*command, "--in-shares")["risks"]["less"]["cvar"]["value"]
    assert found == pytest.approx(risk_of_shares(LESS))


def test_a_weight_still_multiplies_a_position(history, risk_of_shares):
    market = qcvar.load_scenarios(history, shares=HELD)
    found = qcvar.estimate_risk(market, {"AAPL": 0.6, "XOM": 1}, **EXACT)
    assert found.cvar.value == pytest.approx(risk_of_shares(LESS))


def test_shares_need_prices(returns):
    with pytest.raises(qcvar.InputError, match="none for AAPL"):
        qcvar.estimate_risk(returns, qcvar.Shares(HELD), **EXACT)


@pytest.mark.parametrize("capital", [1e6, 2.0])
def test_a_benchmarks_series_is_as_large_as_the_fund(capital, returns):
    assets, index = returns.iloc[:, :6], returns.iloc[:, 6:].mean(axis=1)
    best = qcvar.minimize_cvar(
        assets,
        objective=qcvar.LeastCVaR(benchmark_returns=index),
        constraints=qcvar.Constraints(total_weight=capital),
        **EXACT,
    )
    least = least_cvar(assets.sub(index, axis=0))
    assert best.cvar.value == pytest.approx(capital * least, rel=1e-4)
    assert cvar((assets @ best.weights / capital - index).to_numpy()) == pytest.approx(least, 1e-4)


@pytest.mark.parametrize("capital", [1e6, 2.0])
def test_the_whole_fund_earns_the_risk_free_rate(capital, returns):
    assets, rate = returns.iloc[:, :8], 5e-4
    model = MeanRisk(ObjectiveFunction.MAXIMIZE_RATIO, RiskMeasure.CVAR, risk_free_rate=rate)
    limits = qcvar.Constraints(total_weight=capital)
    best = qcvar.minimize_cvar(assets, objective=qcvar.MaxRatio(rate), constraints=limits, **EXACT)
    np.testing.assert_allclose(best.weights / capital, model.fit(assets).weights_, atol=2e-3)


@pytest.mark.filterwarnings("ignore:The windows of")
@pytest.mark.parametrize("overlap", [True, False])
def test_a_benchmark_has_the_markets_horizon(overlap, history, returns):
    span = {"horizon": 5, "overlap": overlap}
    market = qcvar.load_scenarios(history[["KO", "PG", "JNJ"]], **span)

    def tracking_risk(benchmark):
        objective = qcvar.LeastCVaR(benchmark_returns=benchmark)
        return qcvar.minimize_cvar(market, objective=objective, **EXACT).cvar.value

    weekly = history.pct_change(5).loc[market.index]
    least = least_cvar(weekly[["KO", "PG", "JNJ"]].sub(weekly["PEP"], axis=0))
    for right in (weekly["PEP"], qcvar.load_scenarios(history[["PEP"]], **span)):
        assert tracking_risk(right) == pytest.approx(least, rel=1e-4)
    for daily in (returns["PEP"], qcvar.load_scenarios(history[["PEP"]])):
        with pytest.raises(qcvar.InputError, match="same horizon"):
            tracking_risk(daily)


def test_an_alpha_of_095_is_given_like_any_other(table):
    mixed = qcvar.LeastCVaR(levels={0.9: 0.5, 0.99: 0.5})
    with pytest.raises(qcvar.InputError, match="not one of the levels"):
        qcvar.minimize_cvar(table(200), alpha=0.95, objective=mixed, **EXACT)
    assert qcvar.minimize_cvar(table(200), objective=mixed, **EXACT).alpha == 0.9


def test_a_confidence_of_095_is_given_like_any_other(table):
    options = {"estimator": qcvar.IQAE(confidence=0.99), "budget": 2000, "seed": 1}
    assert qcvar.estimate_risk(table(32), **options).confidence == 0.99
    with pytest.warns(qcvar.QcvarWarning, match="not the estimator's confidence"):
        assert qcvar.estimate_risk(table(32), confidence=0.95, **options).confidence == 0.95


@pytest.mark.filterwarnings("ignore:The result is certified")
def test_a_users_step_rule_and_callback_see_the_users_units(table):
    totals = []

    class Stay(qcvar.StepRule):
        def step(self, state):
            totals.append(state.weights.sum())
            totals.append(state.gradient_step(1e3).sum())
            return state.weights

    qcvar.minimize_cvar(
        table(64),
        constraints=qcvar.Constraints(total_weight=1e6),
        method=Stay(),
        callback=lambda step: totals.append(step.weights.sum()),
        iterations=2,
        seed=1,
    )
    assert len(totals) >= 4
    np.testing.assert_allclose(totals, 1e6)


@pytest.mark.parametrize("rows", [5, 2000])
def test_a_decimal_comma_leaves_true_numbers_as_they_are(rows, tmp_path):
    values = np.random.default_rng(0).uniform(1, 9, (rows, 2)).round(3)
    profits = pd.DataFrame(values, columns=["A", "B"])
    profits.to_excel(tmp_path / "profits.xlsx", index=False)
    for source in (profits, tmp_path / "profits.xlsx"):
        market = qcvar.load_scenarios(source, input="pnl", decimal=",")
        np.testing.assert_allclose(market.returns, values)


@pytest.mark.filterwarnings("ignore")
def test_a_fixed_grid_keeps_the_horizon_of_its_prices(file, as_json):
    command = ["risk", file, "--model", "normal", "--horizon", 5, "--estimator", "exact"]
    assert as_json(*command, "--qubits", 3)["horizon"] == as_json(*command)["horizon"]


NEUTRAL = qcvar.Constraints(total_weight=0, min_weight=-0.2)


def test_a_neutral_book_has_a_best_ratio_above_a_rate(returns):
    assets, rate = returns.iloc[:, :5], 1e-5
    best = qcvar.minimize_cvar(assets, objective=qcvar.MaxRatio(rate), constraints=NEUTRAL, **EXACT)
    model = MeanRisk(
        ObjectiveFunction.MAXIMIZE_RATIO,
        RiskMeasure.CVAR,
        risk_free_rate=rate,
        budget=0,
        min_weights=-0.2,
    )
    np.testing.assert_allclose(best.weights, model.fit(assets).weights_, atol=2e-3)


@pytest.mark.parametrize("threshold", [1.0, 2.0, 3.0])
def test_a_models_circuit_has_the_probability_of_its_tail(threshold):
    book = qcvar.Book({"x": "normal"}, [qcvar.Position("a", lambda x: np.exp(x))])
    problem = qcvar.tail_problem(book, threshold=threshold, resolution=0.02, construction="ripple")
    least, most = stats.norm.sf(np.log([threshold + 0.05, threshold - 0.05]))
    assert least <= qcvar.IdealBackend().probability(problem) <= most


def test_arguments_that_change_nothing_are_named(table):
    with pytest.warns(qcvar.QcvarWarning, match="share changes nothing"):
        qcvar.tail_problem(table(8), threshold=0.0, payload="excess", share=0.5)
    with pytest.warns(qcvar.QcvarWarning, match="current weights change nothing"):
        limits = qcvar.Constraints(current=[1, 0, 0])
        qcvar.backtest(table(60), window=40, constraints=limits, **EXACT)
    with pytest.warns(qcvar.QcvarWarning, match="initial has no use"):
        qcvar.minimize_cvar(table(60), initial=qcvar.minimize_cvar(table(60), **EXACT), **EXACT)
    assert not qcvar.efficient_frontier(table(60), points=3, **EXACT).notes
    with pytest.warns(qcvar.QcvarWarning, match="search has no use"):
        qcvar.estimate_risk(table(60), search="bisection", **EXACT)


@pytest.mark.filterwarnings("ignore:The result is certified")
def test_a_portfolio_that_loses_has_a_ratio_below_zero(table):
    class IntoTheWorst(qcvar.StepRule):
        def step(self, state):
            return np.array([0.0, 1.0])

    noise = table(128, 2).returns
    returns = noise - noise.mean(axis=0) + [0.001, -0.01]
    found = qcvar.minimize_cvar(
        returns, objective=qcvar.MaxRatio(), method=IntoTheWorst(), iterations=4, seed=1
    )
    ratio = -0.01 / cvar(returns[:, 1])
    assert found.value.value == pytest.approx(ratio, rel=0.02)
    assert found.gap >= found.bound - ratio - 0.02 * abs(ratio)


@pytest.mark.filterwarnings("ignore:The result is certified")
def test_a_start_that_a_ratio_cannot_use_is_not_dropped_in_silence(table):
    with pytest.warns(qcvar.QcvarWarning, match="leave out an asset that has a risk budget"):
        parity = qcvar.RiskBudgets()
        qcvar.minimize_cvar(table(60), objective=parity, initial=[1, 0, 0], iterations=1, seed=1)


@pytest.mark.filterwarnings("ignore:The result is certified")
def test_the_dust_of_an_empty_portfolio_is_not_measured():
    found = qcvar.minimize_cvar(
        qcvar.CreditPortfolio([0.02, 0.05], [0.2, 0.2], [1, 2], incomes=[0.1, 0.1]),
        objective=qcvar.MaxReturn(0.5),
        constraints=qcvar.Constraints(total_weight=0, min_weight=-1, max_weight=1),
        initial=[1e-17, -1e-17],
        iterations=2,
        reference=False,
        seed=1,
    )
    assert found.history[0].queries == 0 < found.history[1].queries


def test_a_callback_in_a_worker_is_not_lost_in_silence(table):
    options = {"points": 2, "tolerance": 0.1, "reference": False, "seed": 1}
    steps = []
    assert not qcvar.efficient_frontier(table(60), callback=steps.append, **options).notes
    assert steps
    with pytest.warns(qcvar.QcvarWarning, match="own copy of callback"):
        found = qcvar.efficient_frontier(table(60), callback=steps.append, jobs=2, **options)
    assert "own copy of callback" in found.notes[0]
