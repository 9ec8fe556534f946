"""Models on which two coarse grids agree and are both wrong, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from quadrature import invented_loans
from scipy import integrate, optimize, stats
from scipy.special import ndtr

import qcvar_qiskit as qcvar
from benchmarks.differential.models import FAMILIES
from qcvar_qiskit import Book, CreditPortfolio, FactorModel, Option, Position
from qcvar_qiskit.grids.chooser import GridChooser
from qcvar_qiskit.grids.error import Question

pytestmark = pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")

TAPE = Path(__file__).parent.parent / "markets" / "credit_1000.csv"


def far_strike_risk(deviation, size, strike, alpha):
    """Returns VaR and CVaR of a normal loss plus size * max(b - strike, 0), by quadrature in b."""

    def mean(function):
        def beyond(b):
            return stats.norm.pdf(b) * function(size * (b - strike))

        return ndtr(strike) * function(0.0) + integrate.quad(beyond, strike, 10, limit=200)[0]

    def excess(move):
        d = (move - var) / deviation
        return deviation * (d * ndtr(d) + stats.norm.pdf(d))

    var = optimize.brentq(lambda z: mean(lambda m: ndtr((m - z) / deviation)) - 1 + alpha, 0, 9)
    return var, var + mean(excess) / (1 - alpha)


def normal_book(factors, loss, **own):
    return Book(dict.fromkeys(factors, "normal"), [Position("x", loss, **own)])


FAR_STRIKES = {
    "on a factor": (
        lambda: normal_book("ab", lambda a, b: a + 100 * np.maximum(b - 3.6, 0)),
        (1, 100, 3.6, 0.99),
    ),
    "on its idiosyncratic risk": (
        lambda: normal_book("a", lambda a, own: a + 20 * np.maximum(own - 3.3, 0), own="normal"),
        (1, 20, 3.3, 0.95),
    ),
    "among five factors": (
        lambda: normal_book(
            "abcde", lambda a, b, c, d, e: a + 0.1 * (c + d + e) + 100 * np.maximum(b - 3.2, 0)
        ),
        (1.03**0.5, 100, 3.2, 0.99),
    ),
    "six deviations down, among twelve": (
        lambda: normal_book("abcdefghijkl", lambda a, k: a + 1e8 * np.maximum(-k - 6, 0)),
        (1, 1e8, 6, 0.95),
    ),
}


def differential_model(family, number):
    return FAMILIES[family](np.random.default_rng([number, [*FAMILIES].index(family)]), 1.0)


def holds(found, truth, width):
    return found.low <= truth <= found.high and found.high - found.low < width * truth


@pytest.mark.parametrize("estimator", [None, "exact"])
@pytest.mark.parametrize("name", FAR_STRIKES)
def test_a_far_strike(name, estimator):
    make, terms = FAR_STRIKES[name]
    var, cvar = far_strike_risk(*terms)
    risk = qcvar.estimate_risk(make(), alpha=terms[-1], estimator=estimator, seed=1)
    assert holds(risk.cvar, cvar, 0.01) and holds(risk.var, var, 0.02)
    assert abs(risk.exact.cvar - cvar) <= risk.exact.cvar_error < 0.01 * cvar
    assert risk.grid_draws > 0 and f"{risk.grid_draws:,} classical draws" in repr(risk)


def test_a_far_strike_in_one_of_many_positions():
    calm = [Position(f"p{i}", lambda own: 0.1 * own, own="normal") for i in range(100)]
    wild = Position("wild", lambda own: 1e5 * np.maximum(own - 4.8, 0), own="normal")
    risk = qcvar.estimate_risk(Book({}, [*calm, wild]), epsilon=0.1, seed=1, reference=False)
    assert holds(risk.cvar, far_strike_risk(1, 1e5, 4.8, 0.95)[1], 0.1)


def test_a_loss_that_needs_two_rare_moves():
    book = normal_book("abc", lambda a, b, c: a + 1e6 * (b > 3.5) * (c > 3.5))
    truth = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 + 1e6 * ndtr(-3.5) ** 2 / 0.05
    assert holds(qcvar.estimate_risk(book, seed=1, reference=False).cvar, truth, 0.05)


def test_exact_on_six_lognormal_factors_has_a_width():
    laws = dict.fromkeys("abcdef", stats.lognorm(1))
    book = Book(laws, [Position("x", lambda **factors: sum(factors.values()))])
    risk = qcvar.estimate_risk(book, alpha=0.99, estimator="exact")
    assert risk.cvar.value == pytest.approx(36.05, abs=0.09)
    assert 0 < risk.errors.discretisation == pytest.approx(risk.cvar.high - risk.cvar.value)
    with pytest.warns(qcvar.QcvarWarning, match="leaves a discretisation error"):
        qcvar.estimate_risk(book, alpha=0.99, estimator="exact", epsilon=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "mlae", "budget": 10**6}, {"estimator": "importance", "budget": 2**15}],
)
def test_the_gradient_alone_of_a_large_book(options):
    book = qcvar.load_credit(TAPE)
    found = qcvar.estimate_gradient(book, alpha=0.999, seed=1, **options)
    assert found.contributions["value"].sum() == pytest.approx(695.56, rel=0.01)
    assert found.exact.cvar == pytest.approx(695.56, abs=0.06)
    assert np.linalg.norm(found.value - found.exact.gradient) <= found.error
    assert ((found.low <= found.exact.gradient) & (found.exact.gradient <= found.high)).all()


def tail_mean(losses, alpha):
    return np.sort(losses)[round(alpha * len(losses)) :].mean()


def is_near(found, losses, alpha, noise):
    truth = tail_mean(losses, alpha)
    return found.low - noise * truth <= truth <= found.high + noise * truth < 1.04 * truth


def sobol(dimensions, power=19):
    return stats.qmc.Sobol(dimensions, seed=1).random(2**power) + 2.0**-31


@pytest.mark.parametrize(("count", "dof", "short"), [(3, 5, False), (4, None, True)])
def test_loans_in_sectors(count, dof, short):
    pd, rho, exposures = invented_loans(60)
    sectors, weights = np.arange(60) % count, np.where(np.arange(60) % 3, 1 - 2 * short, 1)
    uniforms = sobol(62 + count)
    x, barriers = stats.norm.ppf(uniforms), stats.norm.ppf(pd)
    if dof:
        barriers = np.outer(
            np.sqrt(stats.chi2.ppf(uniforms[:, 1], dof) / dof), stats.t.ppf(pd, dof)
        )
    worth = (rho / 2) ** 0.5 * (x[:, :1] + x[:, 2 + sectors]) + (1 - rho) ** 0.5 * x[:, -60:]
    book = CreditPortfolio(pd, rho, exposures, sectors=sectors, dof=dof)
    risk = qcvar.estimate_risk(book, weights, alpha=0.99, seed=1, reference=False)
    assert is_near(risk.cvar, (worth < barriers) @ (weights * exposures), 0.99, 0.015)


def test_sectors_under_a_t_copula_go_on_a_table_where_their_product_is_too_slow():
    model = differential_model("sectors", 8)
    chooser = GridChooser(model.build(), np.random.default_rng(0))
    grid = chooser.choose(Question(model.weights, model.alpha, 0.01), lambda e: e.value / 0.02)
    assert all(sector is None for sector, _ in grid.market.members) and grid.error.value < 0.5


def test_options_that_nearly_always_expire_worthless_give_true_cuts():
    model = differential_model("options", 10)
    best = qcvar.minimize_cvar(model.build(), epsilon=9e-4, seed=1, reference=False)
    # A bought option loses at most its premium of 0.001, and no stock loses 20% in a day.
    assert best.lower_bound <= 0.001 + 1e-12 and best.queries < 1e11
    assert max(max(cut.gradient) for cut in best.cuts) < 0.2


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_register_too_short_for_the_loss_widens_the_gradient(monkeypatch, seed):
    monkeypatch.setattr("qcvar_qiskit.circuits.inputs.book._MOST_ENTRIES", 2**7)
    sizes = np.append(np.linspace(0.2, 0.6, 15), [3, 3])
    positions = [
        Position(f"p{i}", lambda own, size=size: size * own, own="normal")
        for i, size in enumerate(sizes)
    ]
    found = qcvar.estimate_gradient(Book({}, positions), epsilon=0.02, seed=seed, reference=False)
    truth = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 * sizes**2 / np.linalg.norm(sizes)
    assert np.linalg.norm(found.value - truth) > 0.02  # The rounding does move it.
    assert (found.low <= truth).all() and (truth <= found.high).all()
    assert np.linalg.norm(found.value - truth) <= found.error


def test_exact_contributions_where_var_is_a_light_atom_unlike_its_neighbours():
    model = differential_model("copula", 7)
    # All 2^19 patterns of defaults, under a Gauss-Hermite rule in the two common numbers.
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    scores = np.zeros((48**2, model.dimensions))
    scores[:, 0], scores[:, 1] = nodes.repeat(48), np.tile(nodes, 48)
    pds, sizes = model.defaults(scores)
    bits = np.arange(2**19)[:, None] >> np.arange(19) & 1
    low, high = (
        np.where(bits[: 2 ** p.shape[1], None, : p.shape[1]], p, 1 - p).prod(axis=2)
        for p in (pds[:, :10], pds[:, 10:])
    )
    masses = (high * np.outer(weights, weights).ravel() @ low.T).ravel() / weights.sum() ** 2
    order = np.argsort(-(bits @ sizes))
    taken = np.diff(np.minimum(masses[order].cumsum(), 0.05), prepend=0)
    truth = taken @ bits[order] * sizes / 0.05
    found = qcvar.estimate_gradient(model.build(), alpha=0.95, estimator="exact")
    assert (found.low <= truth).all() and (truth <= found.high).all()
    assert found.error < 1e-3 * np.linalg.norm(truth)


def test_draws_from_a_few_loans_in_many_sectors():
    model = differential_model("sectors", 6)
    options = {"alpha": model.alpha, "estimator": "amplified", "budget": 68_000, "seed": 1}
    found = qcvar.estimate_risk(model.build(), model.weights, **options)
    assert found.cvar.low <= found.exact.cvar <= found.cvar.high


def test_a_book_that_is_all_short_has_no_loss():
    book = CreditPortfolio(*invented_loans(60), sectors=np.arange(60) % 4)
    found = qcvar.estimate_risk(book, -np.ones(60), seed=1).cvar
    assert found.low <= 0 <= found.high < 0.05


def test_puts_on_eight_correlated_stocks(sp500):
    table = qcvar.Scenarios(sp500.to_frame().iloc[-500:, :8])
    model = FactorModel.from_covariance(table.mean, table.covariance, assets=table.assets)
    book = qcvar.with_options(model, [Option(name, "put", 0.98) for name in table.assets])
    returns = table.mean + stats.norm.ppf(sobol(8)) @ np.linalg.cholesky(table.covariance).T
    payoffs = np.maximum(-0.02 - returns, 0)
    losses = -(returns + payoffs - payoffs.mean(axis=0)).sum(axis=1) / 16
    assert is_near(qcvar.estimate_risk(book, seed=1, reference=False).cvar, losses, 0.95, 0.002)


def test_a_put_on_a_student_fit_of_eight_factors(sp500):
    model = FactorModel.fit(sp500.to_frame().iloc[-500:, :10], 8, dof=5)
    book = qcvar.with_options(model, [Option("AAPL", "put", 0.98)])
    returns = model.mean + 0.6**0.5 * stats.t(5).ppf(sobol(18, 17)) @ model.loadings.T
    payoff = np.maximum(-0.02 - returns[:, 0], 0)
    losses = -(returns.sum(axis=1) + payoff - payoff.mean()) / 11
    assert is_near(qcvar.estimate_risk(book, seed=1, reference=False).cvar, losses, 0.95, 0.01)


def test_two_student_stocks_with_puts_and_a_shock():
    model = FactorModel([0, 0], loadings := np.array([[0.02, 0.004], [0.006, 0.012]]), dof=4)
    puts = [Option(name, "put", 0.98, 0.01, expiry=10, volatility=0.02) for name in "01"]
    uniforms = sobol(3, 18)
    prices = 1 + 0.5**0.5 * stats.t(4).ppf(uniforms[:, :2]) @ loadings.T
    s = 0.06 * np.exp(0.2 * stats.norm.ppf(uniforms[:, 2:]) - 0.02)
    d = np.log(0.98 / prices.clip(1e-9)) / s + s / 2
    losses = (1.01 - prices - 0.98 * ndtr(d) + prices * ndtr(d - s)).sum(axis=1) / 4
    risk = qcvar.estimate_risk(qcvar.with_options(model, puts, volatility_shock=0.2), seed=1)
    assert is_near(risk.cvar, losses, 0.95, 0.003)


def test_many_factors_and_many_positions_stay_independent_given_a_row():
    def chance(i):
        return lambda **z: ndtr(0.4 * z["a"] + 0.3 * z["bcdefghi"[i % 8]] - 2)

    loans = [Position(f"p{i}", lambda own: own, chance=chance(i)) for i in range(40)]
    book = Book(dict.fromkeys("abcdefghi", "normal"), loans)
    x = stats.norm.ppf(sobol(49))
    losses = (x[:, 9:] < 0.4 * x[:, :1] + 0.3 * x[:, 1 + np.arange(40) % 8] - 2).sum(axis=1)
    risk = qcvar.estimate_risk(book, epsilon=0.05, gradient=True, seed=1, reference=False)
    assert is_near(risk.cvar, losses, 0.95, 0.003) and risk.scenarios > 2**40
    assert risk.gradient.value.sum() == pytest.approx(risk.cvar.value, rel=0.02)


@pytest.mark.parametrize("dof", [None, 2.5, 30])
@pytest.mark.parametrize(("kind", "strike"), [("put", 0.97), ("call", 1.0), ("call", 1.06)])
def test_the_default_premium_is_the_mean_payoff(kind, strike, dof):
    law = stats.norm(0, 0.02) if dof is None else stats.t(dof, 0, 0.02 * (1 - 2 / dof) ** 0.5)
    if kind == "call":
        mean = law.expect(lambda r: 1.001 + r - strike, lb=strike - 1.001)
    else:
        mean = law.expect(lambda r: strike - max(1.001 + r, 0), ub=strike - 1.001)
    book = qcvar.with_options(FactorModel([0.001], [[0.02]], dof=dof), [Option("0", kind, strike)])
    assert -book.structure.intercept[1] == pytest.approx(mean, abs=3e-8)


@pytest.mark.parametrize(
    ("law", "loss", "words"),
    [
        (stats.t(5), lambda a: np.exp(a), "infinite"),
        (stats.pareto(1.02), lambda a: a, "infinite or out of reach"),
        ("normal", lambda a: np.exp(a**2 / 2), "infinite or out of reach"),
    ],
)
def test_a_tail_without_a_mean_is_refused(law, loss, words):
    with pytest.raises(qcvar.InputError, match=words):
        qcvar.estimate_risk(Book({"a": law}, [Position("x", loss)]), seed=1)


def test_a_function_may_be_undefined_where_nothing_happens():
    book = normal_book("a", lambda a: -np.log(1 + a / 7))
    truth = stats.norm.expect(lambda a: -np.log(1 + a / 7), lb=-6.9, ub=stats.norm.ppf(0.05)) / 0.05
    assert holds(qcvar.estimate_risk(book, seed=1).cvar, truth, 0.01)


def test_an_exact_optimum_reports_what_it_has_shown():
    book = CreditPortfolio(*invented_loans(5)[:2], [1] * 5)
    best = qcvar.minimize_cvar(book, alpha=0.99, estimator="exact")
    assert best.converged and 0 < best.gap == pytest.approx(best.cvar.high - best.lower_bound)
    with pytest.warns(qcvar.QcvarWarning, match="short of the tolerance"):
        short = qcvar.minimize_cvar(book, alpha=0.99, estimator="exact", iterations=1)
    assert not short.converged and short.lower_bound <= best.cvar.high < short.cvar.low


def test_a_reference_that_would_take_far_longer_is_left_out(monkeypatch):
    monkeypatch.setattr("qcvar_qiskit.classical.reference._FREE_WORK", 0)
    book = CreditPortfolio(*invented_loans(40))
    risk = qcvar.estimate_risk(book, estimator="mc", budget=200, seed=1)
    assert risk.exact is None and "reference is left out" in risk.notes[0]
