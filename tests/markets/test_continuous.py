"""Default settings against the model that the user meant."""

import numpy as np
import pandas as pd
import pytest
from qiskit_finance.circuit.library import LogNormalDistribution, NormalDistribution
from scipy import stats
from scipy.special import ndtr

import qcvar_qiskit as qcvar
from qcvar_qiskit import Book, FactorModel, Option, Position

pytestmark = pytest.mark.filterwarnings(
    "error::qcvar_qiskit.QcvarWarning", "ignore:The weights sum"
)


def is_right(found, truth, noise=0.0):
    margin = noise * abs(truth)
    holds = found.low - margin <= truth <= found.high + margin
    return holds and abs(found.value - truth) <= 0.005 * abs(truth)


def sample_cvar(losses, alpha):
    return np.sort(losses)[round(alpha * len(losses)) :].mean()


def normal_multiple(alpha):
    return stats.norm.pdf(stats.norm.ppf(alpha)) / (1 - alpha)


@pytest.mark.parametrize(
    ("dof", "alpha"), [(4, 0.99), (None, 0.999), (2.5, 0.999), (None, 0.99999)]
)
@pytest.mark.parametrize("seed", range(2))
def test_one_factor(dof, alpha, seed):
    law = stats.norm(0, 0.01) if dof is None else stats.t(dof, 0, 0.01 * (1 - 2 / dof) ** 0.5)
    risk = qcvar.estimate_risk(FactorModel([0], [[0.01]], dof=dof), alpha=alpha, seed=seed)
    assert is_right(risk.var, var := law.ppf(alpha))
    assert is_right(risk.cvar, law.expect(lambda x: x, lb=var, conditional=True))


@pytest.mark.parametrize("loadings", [np.eye(2), np.eye(9), np.diag([10, 1.5, 1, 0.5])])
def test_factors_whose_grids_line_up(loadings):
    model, weights = FactorModel(np.zeros(len(loadings)), 0.01 * loadings), np.ones(len(loadings))
    risk = qcvar.estimate_risk(model, weights, gradient=True, seed=1)
    spread = 0.01 * np.linalg.norm(loadings)
    assert is_right(risk.var, stats.norm.ppf(0.95) * spread)
    assert is_right(risk.cvar, normal_multiple(0.95) * spread)
    truth = normal_multiple(0.95) * np.diag(0.01 * loadings) ** 2 / spread
    assert np.linalg.norm(risk.gradient.value - truth) <= risk.gradient.error


@pytest.fixture
def twins(sp500, tmp_path):
    stock = sp500.to_frame()["AAPL"].tail(500)
    noise = np.random.default_rng(0).normal(0, 3e-4, 500)
    pd.DataFrame({"A": stock, "B": stock + noise}).to_csv(path := tmp_path / "twins.csv")
    return path, noise


@pytest.mark.parametrize("model", ["normal", "lognormal", None])
def test_a_stock_against_its_near_twin(model, twins, as_json):
    path, noise = twins
    flags = ["--model", model] if model else []
    found = qcvar.Estimate(
        **as_json("risk", path, *flags, "--weights", "A=1,B=-1", "--seed", 1)["cvar"]
    )
    truth = (
        noise.mean() + normal_multiple(0.95) * noise.std() if model else sample_cvar(noise, 0.95)
    )
    assert is_right(found, truth, noise=0.003 * (model == "lognormal"))
    assert found.high - found.low < 0.01 * truth


@pytest.mark.parametrize(
    "make",
    [
        lambda: FactorModel([0], [[0.01]], qubits=4),
        lambda: qcvar.from_distribution(NormalDistribution(4, 0, 1e-4, (-0.03, 0.03))),
        lambda: qcvar.from_distribution(LogNormalDistribution(4, 0, 1e-4, (0.97, 1.03)), spot=1),
    ],
)
def test_a_fixed_grid_warns_with_the_figure(make):
    with pytest.warns(qcvar.QcvarWarning, match=r"0\.033\d* in the continuous model"):
        qcvar.estimate_risk(make(), alpha=0.999, seed=1, reference=False)


def test_a_circuit_that_has_lost_its_density_warns():
    covariance = 1e-4 * np.array([[1, 1], [1, 1 + 1e-6]])
    circuit = NormalDistribution([3, 3], [0, 0], covariance, [(-0.03, 0.03)] * 2)
    with pytest.warns(qcvar.QcvarWarning, match="too coarse"):
        qcvar.estimate_risk(qcvar.from_distribution(circuit), [1, -1], estimator="exact")


def test_a_huge_model_is_refused(refusal):
    assert "at most 1,000 assets" in refusal("risk", "--model", "gaussian", "--size", 100_000)


def call_price(price, strike, deviation):
    score = np.log(price / strike) / deviation + deviation / 2
    return price * ndtr(score) - strike * ndtr(score - deviation)


def test_options_against_a_simulation(tmp_path):
    rng, size, volatility = np.random.default_rng(0), 10**6, np.linspace(0.01, 0.025, 3)
    market, other = stats.norm.ppf(stats.qmc.Sobol(5, seed=rng).random(2**20).T)[:2]
    own = rng.normal(size=(3, size := len(market)))
    prices = 1 + volatility[:, None] * (0.03 + 0.3**0.5 * market + 0.7**0.5 * own)
    shock = np.exp(0.2 * (-0.6 * market + 0.8 * other) - 0.02)
    options, gains = [], 0.5 * (prices[0] - 1)
    for i, sigma in enumerate(volatility):
        options += [
            Option(f"A{i + 1}", "put", 0.98, 0.002),
            Option(f"A{i + 1}", "call", 1.02, expiry=10),
        ]
        gains -= np.maximum(0.98 - prices[i], 0) - 0.002
        gains -= call_price(prices[i], 1.02, 3 * sigma * shock) - call_price(
            1, 1.02, 10**0.5 * sigma
        )
    book = qcvar.with_options(
        qcvar.gaussian_model(3), options, volatility_shock=0.2, shock_correlation=-0.6
    )
    book.save(tmp_path / "book.json")
    weights = [0.5, 0, 0] + [-1] * 6
    risk = qcvar.estimate_risk(
        qcvar.load_result(tmp_path / "book.json"), weights, gradient=True, seed=1
    )
    assert is_right(risk.cvar, sample_cvar(-gains, 0.95), noise=0.002) and size > 10**6
    assert np.linalg.norm(risk.gradient.value - risk.exact.gradient) <= risk.gradient.error


def test_a_put_on_one_of_two_fat_tailed_assets():
    model = FactorModel([0, 0], [[0.01, 0.005], [0.008, 0]], dof=4)
    book = qcvar.with_options(model, [Option("0", "put", 0.99, 0.001)])
    draws = stats.t(4).ppf(stats.qmc.Sobol(2, seed=1).random(2**19)) * 0.5**0.5 @ model.loadings.T
    losses = -draws.sum(axis=1) - np.maximum(-0.01 - draws[:, 0], 0) + 0.001
    assert is_right(
        qcvar.estimate_risk(book, [1, 1, 1], seed=1).cvar, sample_cvar(losses, 0.95), 0.001
    )


@pytest.mark.parametrize("estimator", ["iqae", "exact"])
def test_a_users_own_functions(estimator):
    claim = Position("claim", lambda weather, own: np.exp(0.5 * weather + 0.3 * own), own="normal")
    flood = Position("flood", lambda own: 3 * own, chance=lambda weather: ndtr(weather - 2.5))
    book = Book({"weather": "normal"}, [claim, flood])
    weather, own, flood = stats.norm.ppf(stats.qmc.Sobol(3, seed=1).random(2**20).T)
    losses = np.exp(0.5 * weather + 0.3 * own) + 3 * (flood < weather - 2.5)
    found = qcvar.estimate_risk(book, estimator=estimator, seed=1).cvar
    assert is_right(found, sample_cvar(losses, 0.95), noise=0.001)


@pytest.mark.parametrize("backend", ["aer", "ideal"])
def test_a_users_own_tables(backend):
    states, coin = {-1: 0.2, 0: 0.5, 1: 0.3}, {0: 0.9, 1: 0.1}
    first, second = np.array([[2, 9], [0, 4], [-1, 1]]), np.array([3, 0, 1])
    book = Book({"state": states}, [Position("a", first, own=coin), Position("b", second)])
    rows = np.column_stack([first.ravel(), second.repeat(2)])
    table = qcvar.Scenarios(-rows, np.outer([*states.values()], [*coin.values()]).ravel())
    truth = qcvar.estimate_risk(table, [1, 1], alpha=0.8, estimator="exact").exact
    risk = qcvar.estimate_risk(book, alpha=0.8, epsilon=0.1, gradient=True, backend=backend, seed=1)
    assert risk.cvar.low <= truth.cvar <= risk.cvar.high and risk.exact.cvar == pytest.approx(
        truth.cvar
    )
    assert np.linalg.norm(risk.gradient.value.to_numpy() - truth.gradient) <= 0.1


@pytest.mark.parametrize(
    ("factors", "position", "words"),
    [
        ({"rate": "normal"}, Position("p", lambda rat: rat), "Did you mean 'rate'"),
        ({"rate": "normal"}, Position("p", lambda rate: max(rate, 0)), "np.maximum"),
        ({"rate": "normal"}, Position("p", lambda rate: rate * np.nan), "NaN"),
        ({"rate": "normal"}, Position("p", [1, 2]), "value: probability"),
        ({"rate": "normal"}, Position("p", lambda own: own, chance=lambda rate: rate), "leaves"),
        ({"rate": stats.cauchy()}, Position("p", lambda rate: rate), "finite mean"),
        (dict.fromkeys(map(str, range(20_000)), "normal"), Position("p", lambda: 1), "too large"),
    ],
)
def test_bad_books(factors, position, words):
    with pytest.raises(qcvar.InputError, match=words):
        Book(factors, [position])
