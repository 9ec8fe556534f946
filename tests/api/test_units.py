"""Shares, money, horizons and the size of a portfolio are honoured, and warnings travel."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk, ObjectiveFunction

import qcvar_qiskit as qcvar
from qcvar_qiskit.cli import main

SHARES = {"AAPL": 100, "XOM": 50, "JNJ": 200}
FLAG = "AAPL=100,XOM=50,JNJ=200"


@pytest.fixture
def history(prices):
    return prices[[*SHARES]].tail(401)


@pytest.fixture
def file(history, tmp_path):
    history.to_csv(path := tmp_path / "prices.csv")
    return path


def solved(returns, function=ObjectiveFunction.MINIMIZE_RISK, **options):
    return MeanRisk(function, RiskMeasure.CVAR, **options).fit(returns).predict(returns)


def test_shares_are_optimised_at_their_own_capital(history, file, as_json, capsys):
    capital, least = history.iloc[-1] @ pd.Series(SHARES), solved(history.pct_change().dropna())
    found = as_json("optimize", file, "--shares", FLAG, "--seed", 1)
    assert found["cvar"]["value"] == pytest.approx(capital * least.cvar, rel=0.006)
    assert found["unit"] == "money" and sum(found["weights"].values()) == pytest.approx(1)
    worth = history.iloc[-1] * pd.Series(found["shares"])
    np.testing.assert_allclose(worth / capital, pd.Series(found["weights"]))
    main(["optimize", str(file), "--shares", FLAG, "--estimator", "exact"])
    assert "shares to hold" in (text := capsys.readouterr().out) and f"{capital:,.2f}" in text


@pytest.mark.parametrize(
    ("objective", "limits"),
    [
        (None, {"max_weight": 0.4}),
        (qcvar.MaxRatio(1e-4), {}),
        (qcvar.LeastCVaR(benchmark="XOM"), {}),
        (qcvar.MaxUtility(0.1), {"cost": 2e-3, "max_turnover": 0.5}),
    ],
)
def test_with_shares_every_rate_and_limit_means_the_same(objective, limits, history):
    worth = history.iloc[-1] * pd.Series(SHARES)
    held = {"current": worth / worth.sum()} if "cost" in limits else {}
    options = {"objective": objective, "estimator": "exact"}
    plain, shares = (qcvar.load_scenarios(history, shares=s) for s in (None, SHARES))
    plain = qcvar.minimize_cvar(plain, constraints=qcvar.Constraints(**limits | held), **options)
    money = qcvar.minimize_cvar(shares, constraints=qcvar.Constraints(**limits), **options)
    np.testing.assert_allclose(money.weights, plain.weights, atol=1e-6)
    assert money.cvar.value == pytest.approx(worth.sum() * plain.cvar.value)


@pytest.mark.parametrize(
    "flags", ["frontier --points 2", "backtest --window 300", "optimize --model factor"]
)
def test_other_commands_invest_the_same_capital(flags, history, file, as_json):
    def cvar(*more):
        found = as_json(command, file, *rest, "--estimator", "exact", *more)
        if command == "backtest":
            return [found["strategies"][name]["cvar"] for name in ("estimated", "equal weights")]
        return [point["cvar"]["value"] for point in found.get("points", [found])]

    command, *rest = flags.split()
    capital = history.iloc[-1] @ pd.Series(SHARES)
    np.testing.assert_allclose(cvar("--shares", FLAG), capital * np.array(cvar()), rtol=2e-4)


def test_an_asset_of_no_shares_may_be_bought_and_no_capital_is_refused(history):
    market = qcvar.load_scenarios(history, shares={"AAPL": 10, "JNJ": 0})
    assert qcvar.minimize_cvar(market, estimator="exact").shares["JNJ"] > 0
    with pytest.raises(qcvar.InputError, match="no capital"):
        qcvar.minimize_cvar(qcvar.load_scenarios(history, shares={"AAPL": 1, "JNJ": -9}))


def test_weights_that_may_be_meant_as_shares_of_the_capital_are_doubted(history):
    market = qcvar.load_scenarios(history, shares=SHARES)
    with pytest.warns(qcvar.QcvarWarning, match="multiplies a whole position"):
        qcvar.estimate_risk(market, [0.2, 0.3, 0.5], estimator="exact")
    with pytest.warns(qcvar.QcvarWarning, match="min_return is in money"):
        qcvar.minimize_cvar(
            market, constraints=qcvar.Constraints(min_return=1e-4), estimator="exact"
        )


@pytest.mark.parametrize("command", ["optimize", "frontier --points 2", "backtest --window 300"])
def test_profits_keep_their_size_and_say_so(command, history, tmp_path, as_json):
    history.diff().dropna().mul(SHARES).to_csv(path := tmp_path / "pnl.csv")
    for flags, total in (([], 3), (["--total-weight", 1], 1)):
        found = as_json(*command.split(), path, "--input", "pnl", "--estimator", "exact", *flags)
        first = found.get("points", [found])[0]
        assert (
            f"weights that sum to {total}, as multiples of whole positions" in first["constraints"]
        )
        assert any("--total-weight" in text for text in found["notes"]) == (not flags)
        assert found["unit"] == "money"


def test_a_backtest_over_a_horizon_shares_no_day_with_its_window(history):
    def run(prices):
        market = qcvar.load_scenarios(prices, horizon=20)
        return qcvar.backtest(market, window=200, step=400, estimator="exact")

    with pytest.warns(qcvar.QcvarWarning, match="overlap"):
        found = run(history)
        # The first row that is tested runs from the close 20 days before its date.
        first = history.index.get_loc(found.dates[0]) - 20
        shaken = history.copy()
        shaken.iloc[first + 1 :] *= np.random.default_rng(0).uniform(0.9, 1.1, (400 - first, 3))
        other = run(shaken)
    ours, theirs = (result.strategies["estimated"].holdings[0] for result in (found, other))
    assert ours.cvar == theirs.cvar and ours.losses[0] != theirs.losses[0]
    assert (found.horizon, found.gap, first) == ("20 days", 19, 219)


@pytest.mark.parametrize(
    "weights", ["AAPL=600000,XOM=400000", "AAPL=60,XOM=40", "AAPL=5e4,XOM=-5e4"]
)
def test_weights_in_money(weights, file, capsys):
    assert main(["risk", str(file), "--weights", weights, "--estimator", "exact"]) == 0
    out, err = capsys.readouterr()
    assert "in money" in out and "is a loss of" not in out and "amounts of money" in err
    assert ("percentages" in err) == ("=60," in weights)


@pytest.mark.parametrize("model", [[], ["--model", "factor"]])
def test_a_strike_in_money_is_refused_with_the_fraction(model, history, file, refusal):
    fraction = f"{120 / history['AAPL'].iloc[-1]:.4g}"
    assert fraction in refusal("risk", file, "--option", "AAPL:put:120", *model)
    assert "premium" in refusal("risk", file, "--option", "AAPL:put:0.98:2.5", *model)


def test_a_strike_near_a_low_price_is_doubted(history):
    market = qcvar.load_scenarios(history / 60, input="prices")
    with pytest.warns(qcvar.QcvarWarning, match="If it is in money, give 0.95"):
        qcvar.with_options(market, [qcvar.Option("AAPL", "put", 2.0)])


@pytest.mark.parametrize(
    "command",
    [
        "risk",
        "risk --model normal",
        "risk --option AAPL:put:0.9",
        "optimize",
        "backtest --window 200",
    ],
)
def test_the_readers_warnings_reach_the_json_and_the_report(command, history, tmp_path, capsys):
    split = history.copy()
    split.iloc[200:, 0] /= 4
    split.to_csv(path := tmp_path / "split.csv")
    flags = [
        path,
        "--horizon",
        5,
        "--estimator",
        "exact",
        "--report",
        tmp_path / "r.html",
        "--json",
    ]
    name, *rest = command.split()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main([name, *map(str, flags), *rest]) == 0
    out, err = capsys.readouterr()
    for words in ("rows overlap", "may be a split"):
        assert words in " ".join(json.loads(out)["notes"]) and err.count(words) == 1
        assert words in (tmp_path / "r.html").read_text()


def test_a_saved_market_and_a_tape_keep_their_warnings(history, tmp_path):
    tape = pd.DataFrame({"name": ["A"], "exposure": 1, "pd": 0.1, "rho": 0.1, "comment": "new"})
    with pytest.warns(qcvar.QcvarWarning):
        markets = qcvar.load_scenarios(history, horizon=5), qcvar.load_credit(tape)
    for market, words in zip(markets, ["overlap", "comment"], strict=True):
        market.save(tmp_path / "market.json")
        again = qcvar.load_result(tmp_path / "market.json")
        assert words in qcvar.estimate_risk(again, estimator="exact").notes[0]


@pytest.mark.parametrize("estimator", [None, "exact"])
@pytest.mark.parametrize("cost", [{"AAPL": 1e-4}, {"AMD": 1e-3, "BBY": 0.0, "GE": 1e-4}])
def test_a_ratio_with_costs_on_some_assets(cost, estimator, sp500):
    returns, current = sp500.to_frame().iloc[-500:, :8], np.full(8, 1 / 8)
    theirs = solved(
        returns, ObjectiveFunction.MAXIMIZE_RATIO, transaction_costs=cost, previous_weights=current
    )
    limits = qcvar.Constraints(cost=cost, current=current)
    ours = qcvar.minimize_cvar(
        returns, objective=qcvar.MaxRatio(), constraints=limits, estimator=estimator, seed=1
    )
    assert ours.converged and ours.exact.value == pytest.approx(theirs.cvar_ratio, rel=0.005)


@pytest.mark.parametrize("estimator", [None, "exact"])
@pytest.mark.parametrize("size", [1e-6, 1e7])
@pytest.mark.parametrize("kind", ["least", "ratio", "capped", "parity", "neutral"])
def test_the_size_of_a_portfolio_changes_nothing(kind, size, estimator, sp500):
    def run(size, estimator):
        objective = {
            "ratio": qcvar.MaxRatio(),
            "capped": qcvar.MaxReturn(0.036 * size),
            "parity": qcvar.RiskBudgets(),
        }.get(kind)
        limits = {"total_weight": size, "max_weight": 0.5 * size}
        if kind == "neutral":
            limits |= {"total_weight": 0, "min_weight": -0.5 * size, "min_return": 5e-4 * size}
        options = {"objective": objective, "constraints": qcvar.Constraints(**limits)}
        return qcvar.minimize_cvar(returns, estimator=estimator, seed=1, **options)

    returns = sp500.to_frame().iloc[-300:, :5]
    found, best = run(size, estimator), run(1.0, "exact")
    unit = 1 if kind in ("ratio", "parity") else size
    assert found.converged and found.exact.value == pytest.approx(
        unit * best.value.value, rel=0.005
    )
    assert found.weights.sum() / size == pytest.approx(float(kind != "neutral"), abs=1e-9)
