import numpy as np
import pytest

import qcvar_qiskit as qcvar

pytestmark = pytest.mark.filterwarnings("ignore:The weights sum")


def holds(estimate, value):
    return estimate.low - 1e-12 <= value <= estimate.high + 1e-12


def all_hold(risk):
    gradient, exact = risk.gradient, risk.exact
    return (
        holds(risk.var, exact.var)
        and holds(risk.cvar, exact.cvar)
        and np.linalg.norm(gradient.value - exact.gradient) <= gradient.error + 1e-9
        and (gradient.low - 1e-9 <= exact.gradient).all()
        and (exact.gradient <= gradient.high + 1e-9).all()
    )


def test_published_answers(sp500):
    exact = qcvar.estimate_risk(sp500, estimator="exact")
    assert (exact.var.value, exact.cvar.value) == pytest.approx((0.01745174, 0.02715173), abs=1e-8)
    risk = qcvar.estimate_risk(sp500, {"AAPL": 1}, epsilon=1e-4, seed=1)
    assert holds(risk.var, 0.03956835) and holds(risk.cvar, 0.05924007)
    assert risk.cvar.high - risk.cvar.low <= 2e-4


@pytest.mark.parametrize("estimator", ["iqae", "mlae", "mc"])
@pytest.mark.parametrize(("rows", "alpha"), [(100, 0.95), (730, 0.99)])
def test_coverage_over_200_seeds(estimator, rows, alpha, table, covers):
    market, held = table(rows, assets=2), []
    options = {"alpha": alpha, "epsilon": 1e-3, "estimator": estimator, "backend": "ideal"}
    for seed in range(200):
        risk = qcvar.estimate_risk(market, gradient=True, seed=seed, **options)
        assert risk.cvar.high - risk.cvar.low <= 2e-3
        assert risk.gradient.error <= 1.001e-3
        held.append(all_hold(risk))
    assert covers(held)


def awkward_markets():
    rng = np.random.default_rng(3)
    a, b = rng.normal(0, 0.02, (2, 43))
    probabilities = rng.dirichlet(np.ones(43)) * (np.arange(43) != a.argmin())
    return {
        "one asset": (qcvar.Scenarios(a), None),
        "cash": (qcvar.Scenarios(np.c_[a, np.full(43, 1e-4)]), None),
        "only cash": (qcvar.Scenarios(np.full((43, 1), 1e-4)), None),
        "identical": (qcvar.Scenarios(np.c_[a, a]), None),
        "short and zero": (qcvar.Scenarios(np.c_[a, b, a * b]), [1.5, -0.5, 0]),
        "tied": (qcvar.Scenarios(a.round(2)), None),
        "no position": (qcvar.Scenarios(np.c_[a, b]), [0, 0]),
        "probabilities": (qcvar.Scenarios(np.c_[a, b], probabilities / probabilities.sum()), None),
    }


@pytest.mark.parametrize("case", awkward_markets())
@pytest.mark.parametrize("tail", ["fractional", "conditional"])
@pytest.mark.parametrize("accuracy", [{}, {"budget": 10**5}, {"budget": 1500}])
def test_awkward_markets(case, tail, accuracy):
    market, weights = awkward_markets()[case]
    options = {"alpha": 0.9, "tail": tail, "gradient": True, "backend": "ideal", "seed": 2}
    risk = qcvar.estimate_risk(market, weights, confidence=0.999, **options, **accuracy)
    assert all_hold(risk)
    assert risk.queries <= accuracy.get("budget", np.inf)
    assert not [note for note in risk.notes if "epsilon" in note]


@pytest.mark.parametrize("construction", ["compact", "shallow"])
def test_on_aer(construction, table):
    options = {"alpha": 0.8, "backend": "aer", "construction": construction, "seed": 1}
    risk = qcvar.estimate_risk(table(8, assets=2), gradient=True, **options)
    assert all_hold(risk)
    assert (risk.backend, risk.construction) == ("aer", construction)


def test_an_exact_tie_spans_both_neighbours(table):
    market = table(100, assets=1)
    losses = np.sort(-market.returns[:, 0])
    var = qcvar.estimate_risk(market, epsilon=1e-5, seed=1).var
    assert holds(var, losses[94]) and holds(var, losses[95])
    assert var.value == pytest.approx(losses[94], abs=1e-5)


def test_a_thin_tail_warns(table):
    market = table(10, assets=1)
    with pytest.warns(qcvar.QcvarWarning, match="thinner than one scenario"):
        risk = qcvar.estimate_risk(market, alpha=0.99, seed=1)
    assert holds(risk.cvar, -market.returns.min()) and "thinner" in risk.notes[0]


def test_seeds_and_contributions(table):
    first, again, other = (qcvar.estimate_gradient(table(200), seed=s) for s in (5, 5, 6))
    assert first.value.equals(again.value) and first.queries == again.queries
    assert not first.value.equals(other.value)
    parts = first.contributions.sum()
    assert parts["low"] <= first.exact.cvar <= parts["high"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": 95}, "use 0.95"),
        ({"confidence": 1}, "confidence"),
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": 1e-3, "budget": 10**4}, "not both"),
        ({"budget": 5}, "too small"),
        ({"budget": 5, "estimator": "mc"}, "too small"),
        ({"weights": [1, 0]}, "3 assets"),
        ({"weights": [1, 0, np.nan]}, "NaN"),
        ({"weights": {"7": 1}}, "Unknown asset"),
        ({"estimator": "iqea"}, "Did you mean 'iqae'"),
        ({"backend": "areo"}, "Unknown backend"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input(options, words, table):
    with pytest.raises(qcvar.InputError, match=words):
        qcvar.estimate_risk(table(30), **options)


@pytest.mark.parametrize(
    "arguments", [([[0.1], [np.inf]],), ([[0.1], [0.2]], [0.5, 0.6]), ([],), ([["a"]],)]
)
def test_bad_scenarios(arguments):
    with pytest.raises(qcvar.InputError):
        qcvar.Scenarios(*arguments)
