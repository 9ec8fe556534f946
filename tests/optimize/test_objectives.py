"""Each problem against skfolio's answer to the same one."""

import numpy as np
import pytest
from skfolio import Portfolio, RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk, ObjectiveFunction, RiskBudgeting
from skfolio.pre_selection import SelectKExtremes
from sklearn import clone, config_context
from sklearn.pipeline import Pipeline

import qcvar_qiskit as qcvar
from qcvar_qiskit import Constraints
from qcvar_qiskit.skfolio import QuantumMeanRisk

CURRENT = np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
BETAS = np.array([1.3, 1.8, 1.2, 1.1, 0.9, 1.0])


@pytest.fixture(scope="module")
def returns(sp500):
    return sp500.to_frame().iloc[-1000:-400, :6]


def cvar(returns, weights, alpha=0.95):
    return Portfolio(returns, weights, cvar_beta=alpha).cvar


def peer(returns, **options):
    return MeanRisk(risk_measure=RiskMeasure.CVAR, **options).fit(returns).weights_


def agrees(best, score, theirs):
    """Says whether our weights, our reference and our bound agree with skfolio's optimum."""
    target = score(theirs)
    assert best.converged and score(best.weights.to_numpy()) == pytest.approx(target, rel=0.01)
    assert best.exact.best_value == pytest.approx(target, rel=1e-4)
    ends = sorted([best.bound, best.exact.value])
    return ends[0] - 1e-4 * abs(target) <= target <= ends[1] + 1e-4 * abs(target)


def solve(returns, objective=None, **limits):
    market, constraints = qcvar.Scenarios(returns), Constraints(**limits)
    return qcvar.minimize_cvar(market, objective=objective, constraints=constraints, seed=1)


@pytest.mark.parametrize("cap", [0.0495, 0.055, 0.5])
def test_most_return_under_a_cap(cap, returns):
    best = solve(returns, qcvar.MaxReturn(cap))
    theirs = peer(returns, objective_function=ObjectiveFunction.MAXIMIZE_RETURN, max_cvar=cap)
    assert agrees(best, lambda w: returns.mean() @ w, theirs)
    assert cvar(returns, best.weights.to_numpy()) <= 1.001 * cap


def test_a_cap_below_the_least_cvar_gives_the_bound(returns):
    least = cvar(returns, peer(returns))
    with pytest.raises(qcvar.InputError, match="certified to be at least") as caught:
        solve(returns, qcvar.MaxReturn(0.02))
    assert 0.94 * least < float(str(caught.value).split("at least ")[1].split(",")[0]) <= least


@pytest.mark.parametrize("aversion", [0.02, 1])
def test_utility(aversion, returns):
    function = ObjectiveFunction.MAXIMIZE_UTILITY
    theirs = peer(returns, objective_function=function, risk_aversion=aversion)
    best = solve(returns, qcvar.MaxUtility(aversion))
    assert agrees(best, lambda w: returns.mean() @ w - aversion * cvar(returns, w), theirs)


@pytest.mark.parametrize("rate", [0, 5e-4])
def test_best_ratio(rate, returns):
    function = ObjectiveFunction.MAXIMIZE_RATIO
    theirs = peer(returns, objective_function=function, risk_free_rate=rate, min_weights=-0.2)
    best = solve(returns, qcvar.MaxRatio(rate), min_weight=-0.2, max_weight=1)
    assert agrees(best, lambda w: (returns.mean() @ w - rate) / cvar(returns, w), theirs)


def test_rebalancing_at_a_cost(returns):
    theirs = peer(returns, previous_weights=CURRENT, transaction_costs=0.001)
    best = solve(returns, current=CURRENT, cost=0.001)
    assert agrees(best, lambda w: cvar(returns, w) + 0.001 * abs(w - CURRENT).sum(), theirs)
    assert best.cost == pytest.approx(0.001 * best.turnover) and best.turnover > 0.05


def test_a_limit_on_turnover(returns):
    import cvxpy

    theirs = peer(returns, add_constraints=lambda w: cvxpy.norm1(w - CURRENT) <= 0.2)
    best = solve(returns, current=CURRENT, max_turnover=0.2)
    assert agrees(best, lambda w: cvar(returns, w), theirs) and best.turnover <= 0.2 + 1e-8


def test_market_neutral_with_a_limit_on_gross_exposure(returns):
    limits = {"budget": 0, "min_weights": -1, "max_short": 0.5, "min_return": 5e-4}
    best = solve(returns, total_weight=0, min_weight=-np.inf, max_gross=1, min_return=5e-4)
    assert agrees(best, lambda w: cvar(returns, w), peer(returns, **limits))
    assert abs(best.weights.sum()) < 1e-9 and best.weights.abs().sum() <= 1 + 1e-8


def test_a_linear_limit(returns):
    theirs = peer(returns, left_inequality=[-BETAS], right_inequality=[-1.3])
    best = solve(returns, linear=[qcvar.LinearLimit("beta", BETAS, at_least=1.3)])
    assert agrees(best, lambda w: cvar(returns, w), theirs) and BETAS @ best.weights >= 1.3 - 1e-9


@pytest.mark.parametrize("shares", [None, [3, 1, 1, 1, 2, 2]])
def test_risk_budgets(shares, returns):
    theirs = RiskBudgeting(RiskMeasure.CVAR, risk_budget=shares).fit(returns).weights_
    best, powers = solve(returns, qcvar.RiskBudgets(shares)), np.array(shares or [1] * 6)
    assert agrees(best, lambda w: cvar(returns, w) / np.prod(w ** (powers / sum(powers))), theirs)
    np.testing.assert_allclose(best.weights, theirs, rtol=0.01)


def test_spectral_risk(returns):
    import cvxpy

    def second_level(weights):
        losses = -returns.to_numpy() @ weights
        return cvxpy.sum_largest(losses, 6) / 6 * 3 / 7

    theirs = peer(returns, cvar_beta=0.9, add_objective=second_level)
    best = solve(returns, qcvar.LeastCVaR(levels={0.9: 0.7, 0.99: 0.3}))
    assert agrees(
        best, lambda w: 0.7 * cvar(returns, w, 0.9) + 0.3 * cvar(returns, w, 0.99), theirs
    )
    assert best.alpha == 0.9


@pytest.mark.parametrize("form", ["asset", "series"])
def test_cvar_relative_to_a_benchmark(form, returns):
    index, others = returns.iloc[:, 0], returns.iloc[:, 1:]
    excess = others.sub(index, axis=0)
    if form == "asset":
        best = solve(returns, qcvar.LeastCVaR(benchmark=index.name))
        assert best.weights.iloc[0] == 0
    else:
        best = solve(others, qcvar.LeastCVaR(benchmark_returns=index[::-1]))
    assert agrees(best, lambda w: cvar(excess, w[-5:]), peer(excess))


@pytest.mark.parametrize(
    ("objective", "limits", "words"),
    [
        (None, {"min_weight": -np.inf}, "unbounded"),
        (None, {"total_weight": 0}, "empty portfolio"),
        (None, {"max_gross": 0.5}, "gross exposure <= 0.5"),
        (None, {"cost": 0.001}, "Give current"),
        (None, {"current": [1, 0, 0, 0], "max_turnover": 0.1, "max_weight": 0.5}, "possible is 1"),
        (qcvar.MaxRatio(0.5), {}, "no best ratio"),
        (qcvar.MaxRatio(), {}, "unbounded"),
        (qcvar.RiskBudgets(), {}, "unbounded"),
        (qcvar.RiskBudgets([1, 1, 0, 1]), {}, "share above zero"),
        (qcvar.LeastCVaR(levels={0.9: 1, 0.99: 1}), {}, "sum to 2"),
        (qcvar.LeastCVaR(benchmark_returns=[0.0]), {}, "one return for each"),
    ],
)
def test_an_impossible_problem_is_named_before_any_circuit(objective, limits, words, table):
    class Unused(qcvar.IdealBackend):
        def run(self, job):
            raise AssertionError

    market = qcvar.Scenarios(table(50).to_frame().assign(cash=1e-4))
    with pytest.raises(qcvar.InputError, match=words):
        qcvar.minimize_cvar(
            market, objective=objective, constraints=Constraints(**limits), backend=Unused()
        )


def test_a_frontier_ends_at_its_cap_and_keeps_its_cuts(returns):
    market = qcvar.Scenarios(returns)
    frontier = qcvar.efficient_frontier(market, 3, objective=qcvar.MaxReturn(0.055), seed=1)
    assert frontier.points[-1].exact.cvar == pytest.approx(0.055, rel=0.01)
    middle = frontier.points[1]
    assert all(point.converged for point in frontier.points) and len(middle.cuts) > len(
        middle.history
    )
    assert middle.lower_bound <= middle.exact.optimum <= middle.exact.cvar < 0.055


def test_a_backtest_carries_its_weights_forward_and_pays(returns):
    market, limits = qcvar.Scenarios(returns.iloc[:160]), Constraints(max_turnover=0.1, cost=0.002)
    found = qcvar.backtest(market, window=100, step=20, alpha=0.9, constraints=limits, seed=1)
    for name in ("estimated", "linear program"):
        first, second, _ = found.strategies[name].holdings
        traded = (second.weights - first.weights).abs().sum()
        assert 0.01 < traded <= 0.1 + 1e-8
        assert second.losses[0] == pytest.approx(
            0.002 * traded - returns.iloc[120] @ second.weights
        )


@pytest.mark.parametrize(
    ("flags", "key", "value"),
    [
        ("--max-cvar 0.03", "objective", "most return"),
        ("--risk-aversion 0.5", "objective", "most utility"),
        ("--max-ratio --risk-free=-0.01", "objective", "best ratio"),
        ("--risk-budgets S0=2,S1=1,S2=1", "objective", "risk budgets"),
        (
            "--current S0=1 --max-turnover 0.2 --cost 0.001",
            "turnover",
            pytest.approx(0.2, abs=0.02),
        ),
        ("--linear S0=1,S1=2:1.5: --total-weight 1.2 --max-gross 2", "converged", True),
        ("--levels 0.8=0.5,0.9=0.5 --benchmark S2 --initial S0=1", "alpha", 0.8),
    ],
)
def test_the_flags(flags, key, value, returns_file, as_json):
    assert as_json("optimize", returns_file(60, 3), *flags.split(), "--seed", 1)[key] == value


def test_two_objectives_are_refused(returns_file, refusal):
    assert "Keep one" in refusal("optimize", returns_file(60), "--max-ratio", "--risk-parity")


def test_the_scikit_learn_estimator(returns):
    shared = {"max_weights": {"AAPL": 0.2}, "linear_constraints": ["AMD >= 0.1"], "cvar_beta": 0.9}
    model = clone(QuantumMeanRisk(random_state=1).set_params(**shared)).fit(returns)
    assert model.result_.converged and model.predict(returns).weights[1] >= 0.1 - 1e-9
    least = cvar(returns, peer(returns, **shared), 0.9)
    assert cvar(returns, model.weights_, 0.9) == pytest.approx(least, rel=0.005)

    steps = [("pick", SelectKExtremes(k=3)), ("weigh", QuantumMeanRisk(random_state=1))]
    with config_context(transform_output="pandas"):
        path = cross_val_predict(Pipeline(steps), returns, cv=WalkForward(200, 200))
    assert len(path.returns) == 400 and all(len(part.weights) == 3 for part in path)

    costly = QuantumMeanRisk(transaction_costs=1e-3, previous_weights=CURRENT, random_state=1)
    first, second = cross_val_predict(costly, returns, cv=WalkForward(200, 200))
    np.testing.assert_allclose(second.previous_weights, first.weights)
