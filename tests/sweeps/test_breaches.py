"""What counts as a breach, and which histories can be backtested."""

import numpy as np
import pandas as pd
import pytest
from skfolio.measures import cvar

import qcvar_qiskit as qcvar


def breaches_by_hand(losses, window, step, alpha=0.95):
    count = 0
    for start in range(window, len(losses), step):
        var = np.quantile(losses[start - window : start], alpha, method="inverted_cdf")
        count += (losses[start : start + step] > var).sum()
    return count


@pytest.mark.parametrize("estimator", [None, "exact"])
@pytest.mark.parametrize("seed", range(3))
def test_a_loss_equal_to_var_is_no_breach(estimator, seed):
    chances = [0.02, 0.06, 0.22, 0.3, 0.25, 0.15]
    ticks = np.random.default_rng(seed).choice(np.arange(-3, 3), 750, p=chances)
    found = qcvar.backtest(
        pd.DataFrame({"x": ticks / 300}),
        weights=[1],
        window=250,
        step=100,
        estimator=estimator,
        seed=seed,
    )
    assert found.tests.breaches == breaches_by_hand(-ticks, 250, 100)
    assert found.path()["breach"].sum() == found.tests.breaches


def test_a_period_loss_table_is_a_history_only_with_all_its_periods():
    rng = np.random.default_rng(2)
    yearly = rng.lognormal(10, 1, 600) * (rng.random(600) < 0.4)
    events = pd.DataFrame({"Period": range(1, 601), "EventId": 1, "Loss": yearly})

    def breaches(table):
        market = qcvar.load_scenarios(table, input="losses", assets=["Loss"], periods=600)
        found = qcvar.backtest(market, weights=[1], window=200, step=100, estimator="exact")
        return found.tests.breaches

    assert breaches(events) == breaches_by_hand(yearly, 200, 100)
    with pytest.raises(qcvar.InputError, match="in no order"):
        breaches(events.query("Loss > 0"))


def test_rows_from_the_newest_down_are_refused(table):
    returns = table(60).to_frame().set_axis(pd.bdate_range("2020-01-01", periods=60)[::-1])
    with pytest.raises(qcvar.InputError, match="oldest first"):
        qcvar.backtest(returns, window=40, estimator="exact")


@pytest.mark.parametrize(("breaches", "light"), [(0, "green"), (1, "yellow"), (3, "red")])
def test_no_breach_is_green_however_few_the_rows(breaches, light):
    losses = 5.0 * (np.arange(40) < breaches)
    assert qcvar.backtest_forecasts(losses, 1.0, 2.0, alpha=0.999).traffic_light == light


def test_mixed_levels_are_judged_by_the_same_mix(table):
    levels = {0.9: 0.5, 0.99: 0.5}
    objective = qcvar.LeastCVaR(levels=levels)
    found = qcvar.backtest(table(500), window=200, objective=objective, estimator="exact")
    returns = -found.path()["loss"].to_numpy()
    mixed = sum(share * cvar(returns, alpha) for alpha, share in levels.items())
    assert found.strategies["estimated"].cvar == pytest.approx(mixed)
    assert found.tests.acerbi_szekely is None
    assert found.tests.expected == pytest.approx(0.1 * 300)


@pytest.mark.parametrize("measure", ["cvar", "evar"])
def test_the_benchmark_itself_never_breaches(measure, table):
    objective = qcvar.LeastCVaR(benchmark=[0.7, 0.2, 0.1])
    options = {"objective": objective, "measure": measure, "estimator": "exact"}
    assert qcvar.backtest(table(200), window=100, step=50, **options).tests.breaches == 0


def test_a_rough_forecast_keeps_its_error_and_warns(table):
    options = {"weights": [1, 0, 0], "window": 100, "step": 50, "estimator": "mc", "seed": 1}
    with pytest.warns(qcvar.QcvarWarning, match="forecast may be off"):
        found = qcvar.backtest(table(200), budget=500, **options)
    estimated, exact = (found.strategies[name].holdings for name in ("estimated", "exact"))
    for rough, right in zip(estimated, exact, strict=True):
        assert 0 < abs(rough.cvar - right.cvar) <= 2 * rough.cvar_error
