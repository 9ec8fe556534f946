"""Arguments that ``QuantumMeanRisk`` shares with ``MeanRisk`` mean the same."""

import inspect
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from skfolio import RiskMeasure, prior
from skfolio.optimization import MeanRisk
from skfolio.optimization import ObjectiveFunction as Aim
from sklearn import clone

import qcvar_qiskit as qcvar
from benchmarks.skfolio_settings import least_cvar, random_settings, shortfall
from qcvar_qiskit.skfolio import QuantumMeanRisk

RATIO, RETURN = ({"objective_function": aim} for aim in (Aim.MAXIMIZE_RATIO, Aim.MAXIMIZE_RETURN))


@pytest.fixture(scope="module")
def returns(sp500):
    return sp500.to_frame().iloc[-700:-400, :5]


SALE = {"previous_weights": {"AAPL": 0.3, "BAC": 0.2, "GONE": 0.5}, "transaction_costs": 5e-3}

SETTINGS = {
    "views": RATIO | {"prior_estimator": prior.BlackLitterman(views=["AAPL == 0.004"])},
    "no budget": {"budget": None, "min_return": 1e-3},
    "a ratio with a rate and a budget": RATIO | {"budget": 2.0, "risk_free_rate": 1e-3},
    "a ratio with no budget": RATIO | {"budget": None},
    "no cap": RETURN | {"max_weights": 0.4},
    "a ratio under a cap": RATIO | {"max_cvar": 0.055},
    "a list of returns": {"min_return": [1.5e-3, 2e-3]},
    "a frontier": {"efficient_frontier_size": 3},
    "no bounds": {"min_weights": None, "max_weights": None},
    "a short side": RETURN | {"min_weights": -1, "max_short": 0.2},
    "the worst loss": {"cvar_beta": 1},
    "a sale and a floor": SALE | {"min_return": -3.5e-3},
    "a sale and a cap": SALE | RETURN | {"max_cvar": 0.06},
    "a sale and no cap": SALE | RETURN,
    "a sale and a ratio": SALE | RATIO | {"risk_free_rate": -5e-3},
    "a sale and no bounds": SALE | {"min_weights": None, "max_weights": None, "min_return": -4e-3},
    "a sale and no budget": SALE | {"budget": None, "min_return": -3e-3},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_gives_skfolios_optimum(name, returns):
    assert shortfall(returns, SETTINGS[name]) < 0.01


@pytest.mark.parametrize("seed", range(8))
def test_random_settings(seed, sp500):
    assert shortfall(*random_settings(seed, sp500.to_frame())) < 0.01


@pytest.mark.skipif(not hasattr(prior, "TimeSeriesFactorModel"), reason="skfolio is too old")
def test_a_factor_prior_and_gaps(returns, sp500):
    factors = sp500.to_frame().iloc[-700:-400, 5:8]
    assert (
        shortfall(returns, {"prior_estimator": prior.TimeSeriesFactorModel()}, factors=factors)
        < 0.01
    )
    from skfolio.moments import EWCovariance, EWMu

    gaps = returns.copy()
    gaps.iloc[:20, 0] = gaps.iloc[-30:, 1] = np.nan
    gaps["new"] = np.nan
    given = prior.EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=EWCovariance())
    assert shortfall(gaps, {"prior_estimator": given, "max_weights": {"AAPL": 0.2}}) < 0.01


def both(returns, settings, **fit):
    """skfolio's estimator, and ours without shots."""
    theirs = MeanRisk(risk_measure=RiskMeasure.CVAR, **settings).fit(returns, **fit)
    return theirs, QuantumMeanRisk(estimator="exact", **settings).fit(returns, **fit)


@pytest.mark.parametrize("aim", Aim)
def test_the_cost_of_a_sale_is_in_the_result(aim, returns):
    costs = {"transaction_costs": {"GONE": 1e-3, "AAPL": 1e-4}, "min_return": 1e-3}
    theirs, ours = both(returns, SALE | costs | {"objective_function": aim})
    np.testing.assert_allclose(ours.weights_, theirs.weights_, atol=2e-3)
    portfolio, result = ours.predict(returns), ours.result_
    assert portfolio.mean >= 1e-3 - 1e-9 and result.mean_return == pytest.approx(portfolio.mean)
    assert result.cvar.value == pytest.approx(portfolio.cvar)
    assert list(result.weights.index) == list(result.assets) == list(returns)


def test_a_sale_with_an_objective_of_ours(returns):
    def fitted(**settings):
        objective = qcvar.RiskBudgets([1, 1, 2, 2, 4])
        return QuantumMeanRisk(objective, estimator="exact", **settings).fit(returns).result_

    found = fitted(previous_weights={"GONE": 1}, transaction_costs={"GONE": 1e-5})
    assert found.cost == pytest.approx(1e-5)
    np.testing.assert_allclose(found.weights, fitted().weights, atol=2e-3)
    with pytest.raises(qcvar.InputError, match="GONE of previous_weights"):
        fitted(previous_weights={"GONE": 1}, transaction_costs=[1e-3] * 5)


@pytest.mark.skipif(not hasattr(prior, "TimeSeriesFactorModel"), reason="skfolio is too old")
def test_an_asset_without_data_is_sold_and_its_constraints_are_dropped(returns):
    from skfolio.moments import EWCovariance, EWMu

    settings = {
        "prior_estimator": prior.EmpiricalPrior(EWMu(), EWCovariance()),
        "previous_weights": [0.1] * 5 + [0.5],
        "transaction_costs": [0] * 5 + [2e-3],
        "linear_constraints": ["new + AAPL <= 0.01", "BAC >= 0.1"],
    }
    with pytest.warns(UserWarning, match="new"):
        theirs, ours = both(returns.assign(new=np.nan), settings)
    np.testing.assert_allclose(ours.weights_, theirs.weights_, atol=2e-3)
    assert ours.result_.cost == pytest.approx(1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"linear_constraints": ["GONE <= 0.1", "AMD >= 0.3"]},
        {
            "linear_constraints": ["GONE <= 0.1", "chips >= 0.3"],
            "groups": [["other", "chips", *["other"] * 3]],
        },
    ],
)
def test_a_constraint_on_something_absent_is_dropped_with_a_warning(settings, returns):
    with pytest.warns(UserWarning, match="GONE") as caught:
        theirs, ours = both(returns, settings)
    assert sum("GONE" in str(warning.message) for warning in caught) == 2
    np.testing.assert_allclose(ours.weights_, theirs.weights_, atol=2e-3)


@pytest.mark.skipif(not hasattr(prior, "TimeSeriesFactorModel"), reason="skfolio is too old")
def test_a_constraint_on_a_factor(returns, sp500):
    factors = sp500.to_frame().iloc[-700:-400, 5:7].set_axis(["value", "size"], axis=1)
    settings = {"prior_estimator": prior.TimeSeriesFactorModel()}
    free = MeanRisk(risk_measure=RiskMeasure.CVAR, **settings).fit(returns, factors=factors)
    loadings = free.prior_estimator_.return_distribution_.factor_model.loading_matrix[:, 0]
    least = round((loadings @ free.weights_ + loadings.max()) / 2, 3)
    settings["linear_constraints"] = [f"value >= {least}"]
    theirs, ours = both(returns, settings, factors=factors)
    assert loadings @ ours.weights_ == pytest.approx(least, abs=1e-6)
    np.testing.assert_allclose(ours.weights_, theirs.weights_, atol=2e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "targets",
    [{"min_return": [1.5e-3, 1, 2e-3]}, {"max_cvar": [1e-4, 0.2]}, {"min_return": [2e-3]}],
)
def test_a_list_of_targets_keeps_those_that_can_be_met(targets, returns):
    theirs, ours = both(returns, targets | {"raise_on_failure": False})
    assert ours.weights_.shape == theirs.weights_.shape
    np.testing.assert_allclose(ours.weights_, theirs.weights_, atol=2e-3)
    assert [*map(bool, ours.error_ or ())] == [*map(bool, theirs.error_ or ())]
    assert type(ours.predict(returns)) is type(theirs.predict(returns))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_targets_that_cannot_be_met(returns):
    theirs, ours = both(returns, {"min_return": [1, 2], "raise_on_failure": False})
    assert theirs.weights_ is ours.weights_ is None and "None of the 2" in ours.error_
    with pytest.raises(qcvar.InputError, match="No portfolio has"):
        QuantumMeanRisk(min_return=[1, 1e-3]).fit(returns)


@pytest.mark.parametrize("measure", ["cvar", "evar"])
def test_the_worst_loss_is_that_of_the_possible_scenarios(measure, returns):
    class Sparse(prior.EmpiricalPrior):
        def fit(self, X, y=None):
            weights = np.arange(len(X)) % 3 / len(X)
            found = super().fit(X).return_distribution_
            self.return_distribution_ = replace(found, sample_weight=weights)
            return self

    settings = {"prior_estimator": Sparse(), f"{measure}_beta": 1}
    settings["risk_measure"] = RiskMeasure[measure.upper()]
    worst = MeanRisk(**settings).fit(returns).problem_values_["risk"]
    found = QuantumMeanRisk(estimator="exact", **settings).fit(returns).result_
    assert found.cvar.value == pytest.approx(worst, rel=1e-4)


def test_every_argument_of_mean_risk_is_taken_or_refused_by_name():
    ours = QuantumMeanRisk().get_params()
    for name, parameter in inspect.signature(MeanRisk).parameters.items():
        if name in ours:
            assert clone(QuantumMeanRisk(**{name: 0.25})).get_params()[name] == 0.25
            assert ours[name] == parameter.default or name in ("objective_function", "risk_measure")
        else:
            QuantumMeanRisk(**{name: parameter.default})
            with pytest.raises(qcvar.InputError, match=name):
                QuantumMeanRisk(**{name: 0.25})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"risk_measure": RiskMeasure.VARIANCE}, "risk_measure"),
        ({"max_evar": 0.1}, "max_evar"),
        ({"max_cvar": 1e-3}, "No portfolio keeps"),
        ({"min_weights": -1, "threshold_long": 0.1}, "threshold_short"),
        ({"cardinality": 2, "max_weights": 0.4}, "at most 2 assets together with"),
    ],
)
def test_what_cannot_be_honoured(settings, words, returns):
    with pytest.raises(qcvar.InputError, match=words):
        QuantumMeanRisk(random_state=1, **settings).fit(returns)


def test_expected_returns_of_ones_own(returns):
    views = dict.fromkeys(returns, 0.0) | {"CVX": 0.01}
    options = {"objective": qcvar.MaxUtility(0.01), "seed": 1}
    best = qcvar.minimize_cvar(returns, expected_returns=views, **options)
    assert best.weights["CVX"] > 0.99 and best.mean_return == pytest.approx(0.01, rel=0.01)
    with pytest.raises(qcvar.InputError, match="lacks AAPL"):
        qcvar.minimize_cvar(returns, expected_returns={"CVX": 0.01}, **options)


@pytest.mark.parametrize(("most", "least"), [(3, 0), (8, 0.2), (1, 0)])
def test_a_limit_on_the_assets_against_one_integer_program(most, least, sp500):
    table = sp500.to_frame().iloc[-300:, :8]
    limits = qcvar.Constraints(max_assets=most, min_position=least)
    best, truth = (
        qcvar.minimize_cvar(table, constraints=limits, seed=1),
        least_cvar(table.to_numpy(), most, least),
    )
    held = best.weights[best.weights != 0]
    assert best.converged and len(held) <= most and held.min() >= least - 1e-9
    assert best.lower_bound <= truth * (1 + 1e-4) and best.exact.cvar <= 1.005 * truth
    assert best.exact.optimum == pytest.approx(truth, rel=2e-4)


@pytest.mark.parametrize(
    "objective", [qcvar.MaxRatio(), qcvar.MaxReturn(0.06), qcvar.MaxUtility(0.1)]
)
def test_other_objectives_with_shorts_against_every_support(objective, returns):
    def best_of(table, **limits):
        constraints = qcvar.Constraints(min_weight=-0.5, **limits)
        estimator = None if limits else "exact"
        return qcvar.minimize_cvar(
            table,
            objective=objective,
            constraints=constraints,
            estimator=estimator,
            seed=1,
            reference=False,
        )

    values = []
    for pair in combinations(returns, 2):
        try:
            values.append(best_of(returns[[*pair]]).value.value)
        except qcvar.InputError:
            continue
    best = best_of(returns, max_assets=2)
    assert best.converged and (best.weights != 0).sum() <= 2
    assert best.value.value == pytest.approx(max(values), rel=0.006) and best.bound >= max(values)


def test_the_flags(returns_file, as_json, refusal):
    found = as_json("optimize", returns_file(80, 4), "--max-assets", 2, "--min-position", 0.45)
    assert sorted(found["weights"].values())[1] == 0 < 0.45 <= sorted(found["weights"].values())[2]
    assert "level" in refusal("optimize", returns_file(80, 4), "--max-assets", 2, "--method", "sgd")
