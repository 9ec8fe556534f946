import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar


def is_proved(best, tolerance=0.005):
    exact = best.exact
    return (
        best.converged
        and not best.notes
        and best.lower_bound <= exact.optimum + 1e-12
        and exact.cvar - exact.optimum <= tolerance * abs(exact.optimum) + 1e-7
        and best.gap == pytest.approx(best.cvar.high - best.lower_bound)
    )


def mixed_portfolio(name, sp500):
    rng, stocks = np.random.default_rng(0), sp500.to_frame().iloc[-400:, :4]
    puts = (-0.02 - stocks.iloc[:, :2]).clip(lower=0).add_suffix(" put")
    bill = rng.normal(8e-5, 2e-4, 400)
    return {
        "bill": stocks.assign(bill=bill),
        "cash": stocks.assign(cash=1e-4),
        "cash that pays nothing": stocks.assign(cash=0.0),
        "inverse fund": stocks.assign(inverse=rng.normal(-stocks.mean(axis=1), 3e-4)),
        "options": pd.concat([stocks, puts - puts.mean()], axis=1),
        "twins": stocks.assign(twin=stocks.iloc[:, 2]),
        "more assets than scenarios": sp500.to_frame().iloc[-12:],
    }[name]


@pytest.mark.parametrize("min_weight", [0, -0.2])
@pytest.mark.parametrize(
    "name",
    [
        "bill",
        "cash",
        "cash that pays nothing",
        "inverse fund",
        "options",
        "twins",
        "more assets than scenarios",
    ],
)
def test_mixed_portfolios_are_solved_and_proved(name, min_weight, sp500):
    market, limits = (
        qcvar.Scenarios(mixed_portfolio(name, sp500)),
        qcvar.Constraints(min_weight=min_weight),
    )
    assert is_proved(qcvar.minimize_cvar(market, alpha=0.9, constraints=limits, seed=1))


@pytest.mark.parametrize("method", ["sgd", "mirror"])
@pytest.mark.parametrize("name", ["bill", "cash"])
def test_the_papers_steps_cope_with_a_bill(name, method, sp500):
    market = qcvar.Scenarios(mixed_portfolio(name, sp500))
    best = qcvar.minimize_cvar(market, method=method, seed=1)
    assert best.exact.cvar - best.exact.optimum <= 0.02 * abs(best.exact.optimum)
    assert best.lower_bound <= best.exact.optimum and best.converged == (not best.notes)


def test_the_bound_holds_with_ties_and_short_positions(table, covers):
    held, limits = [], qcvar.Constraints(min_weight=-0.3)
    kinds = [{}, {"estimator": "iqae"}, {"budget": 3000, "iterations": 3}, {"estimator": "mc"}]
    for seed, options in enumerate(20 * kinds):
        market = qcvar.Scenarios(table(30, seed=seed).returns.round(2))
        best = qcvar.minimize_cvar(market, alpha=0.8, constraints=limits, seed=seed, **options)
        held.append(
            best.lower_bound <= best.exact.optimum and best.exact.cvar <= best.cvar.high + 1e-12
        )
    assert covers(held)


def test_a_run_that_falls_short_says_what_to_raise(table):
    market = table(300, assets=6)
    with pytest.warns(qcvar.QcvarWarning, match="raise iterations above 2"):
        best = qcvar.minimize_cvar(market, iterations=2, seed=1)
    assert not best.converged and len(best.history) == 2 and best.gap > 0.005 * best.cvar.value
    with pytest.warns(qcvar.QcvarWarning, match="raise the budget"):
        assert not qcvar.minimize_cvar(market, budget=5000, seed=1).converged


def test_the_tolerance_sets_the_gap_and_the_cost(table):
    rough, fine = (qcvar.minimize_cvar(table(300), tolerance=t, seed=1) for t in (0.05, 1e-4))
    assert is_proved(rough, 0.05) and is_proved(fine, 1e-4) and fine.queries > 10 * rough.queries


def test_a_model_is_proved_without_any_reference():
    model = qcvar.gaussian_model(5)
    best = qcvar.minimize_cvar(model, reference=False, seed=1)
    assert best.converged and best.exact is None
    assert best.lower_bound <= qcvar.minimize_cvar(model, estimator="exact").cvar.value


def test_an_earlier_result_brings_its_cuts_to_the_same_market_only(table):
    first = qcvar.minimize_cvar(table(300, assets=5), seed=1)
    again = qcvar.minimize_cvar(table(300, assets=5), initial=first, seed=2)
    assert is_proved(again) and len(again.history) < len(first.history) / 2
    assert sum(cut.failure for cut in again.cuts) <= 0.025
    other = qcvar.minimize_cvar(table(300, assets=5, seed=1), initial=first, seed=2)
    assert is_proved(other) and len(other.cuts) == len(other.history)
    assert other.history[0].weights.tolist() == pytest.approx(first.weights.tolist())


def test_the_certificate_is_shown(returns_file, as_json, table):
    found = as_json("optimize", returns_file(100), "--tolerance", 0.01, "--seed", 1)
    assert found["converged"] and found["gap"] <= 0.01 * found["lower_bound"]
    best = qcvar.minimize_cvar(table(100), seed=1)
    assert f"{best.lower_bound:.6f}" in best._repr_html_()
    bound = next(line for line in best.plot().lines if line.get_label() == "certified bound")
    assert bound.get_ydata()[-1] == pytest.approx(best.lower_bound, rel=1e-5)
