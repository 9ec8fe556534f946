"""EVaR of credit books, against a quadrature that shares no code with the package."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import hyp1f1, log_expit, log_ndtr, logsumexp, ndtr, ndtri

import qcvar_qiskit as qcvar

FACTOR = np.linspace(-40, 40, 4001)


def scores(pd, rho, factor=FACTOR):
    """Returns the normal score of a loan's probability of default, given the factor."""
    return (ndtri(pd) + rho**0.5 * factor) / (1 - rho) ** 0.5


def evar(log_mgf_given_factor, alpha):
    """Returns the least of Chernoff's bounds, from ln E[exp(s L)] at each point of the factor."""
    log_masses = -(FACTOR**2) / 2 - logsumexp(-(FACTOR**2) / 2)

    def bound(log_slope):
        slope = np.exp(log_slope)
        return (logsumexp(log_mgf_given_factor(slope) + log_masses) - np.log(1 - alpha)) / slope

    return optimize.minimize_scalar(bound, bounds=(-8, 3), options={"xatol": 1e-9}).fun


def like_loans(count, pd, rho, size=20):
    """Returns ln E[exp(s L)] given the factor, as a function of the slope."""
    defaults, survives = log_ndtr(scores(pd, rho)), log_ndtr(-scores(pd, rho))
    return lambda slope: count * np.logaddexp(survives, defaults + slope * size)


def positions(count, pd, rho):
    return [
        qcvar.Position(f"loan{i}", lambda own: 20 * own, chance=lambda z: ndtr(scores(pd, rho, z)))
        for i in range(count)
    ]


def assert_holds(market, alpha, truth, relative_width, **options):
    # At this confidence, no seed is a lucky one.
    options = {"confidence": 0.9999, "reference": False, "seed": 1} | options
    found = qcvar.estimate_risk(market, alpha=alpha, measure="evar", **options).cvar
    assert found.low - 1e-9 <= truth <= found.high + 1e-9
    assert found.high - found.low <= relative_width * truth


@pytest.mark.parametrize("estimator", [None, "exact"])
def test_twelve_safe_loans_have_a_finite_evar(estimator):
    book = qcvar.CreditPortfolio([0.001] * 12, [0.12] * 12, [20] * 12)
    truth = evar(like_loans(12, 0.001, 0.12), 0.999)
    # A check by draws refuses this book on about one seed in four. "exact" draws alike on all.
    for seed in range(1 if estimator else 8):
        assert_holds(book, 0.999, truth, 0.01, estimator=estimator, seed=seed)


@pytest.mark.parametrize("estimator", [None, "exact"])
def test_evar_with_a_random_loss_given_default(estimator):
    sizes, mean, deviation = np.arange(1.0, 6), 0.45, 0.2
    total = mean * (1 - mean) / deviation**2 - 1
    assert stats.beta(mean * total, (1 - mean) * total).std() == pytest.approx(deviation)
    pds = ndtr(scores(0.02, 0.2))[:, None]

    def log_mgf(slope):
        # Kummer's function is the moment generating function of a beta distribution.
        on_default = hyp1f1(mean * total, total, slope * sizes)
        return np.log1p(pds * (on_default - 1)).sum(axis=1)

    book = qcvar.CreditPortfolio([0.02] * 5, [0.2] * 5, sizes, lgd=mean, lgd_std=deviation)
    assert_holds(book, 0.99, evar(log_mgf, 0.99), 0.01, estimator=estimator)


@pytest.mark.parametrize(
    ("count", "pd", "rho", "alpha"),
    [(8, 7e-4, 0.03, 0.999), (8, 1.3e-3, 0.12, 0.999), (5, 2.4e-3, 0.03, 0.999)],
)
@pytest.mark.parametrize("as_book", [False, True])
def test_a_few_safe_loans_do_not_lie_low(count, pd, rho, alpha, as_book):
    market = qcvar.CreditPortfolio([pd] * count, [rho] * count, [20] * count)
    if as_book:
        market = qcvar.Book({"z": "normal"}, positions(count, pd, rho))
    assert_holds(market, alpha, evar(like_loans(count, pd, rho), alpha), 1e-4, estimator="exact")


def test_the_default_epsilon_is_a_share_of_evar_and_not_of_cvar():
    book = qcvar.CreditPortfolio([1e-5] * 3, [0.12] * 3, [20] * 3)
    found = qcvar.estimate_risk(book, measure="evar", estimator="exact")
    truth = evar(like_loans(3, 1e-5, 0.12), 0.95)
    assert found.epsilon == pytest.approx(0.0025 * truth, rel=0.5)


def test_a_chance_that_overflows_far_out():
    def chance(z):
        return np.exp(z - 6) / (1 + np.exp(z - 6))

    def log_mgf(slope):
        return 6 * np.logaddexp(log_expit(6 - FACTOR), log_expit(FACTOR - 6) + slope)

    loans = [qcvar.Position(f"loan{i}", lambda own: own, chance=chance) for i in range(6)]
    book = qcvar.Book({"z": "normal"}, loans)
    assert_holds(book, 0.99, evar(log_mgf, 0.99), 1e-3, estimator="exact")


def test_safe_loans_beside_another_position():
    claim = qcvar.Position("claim", lambda own: own, own={-1: 0.5, 1: 0.5})
    book = qcvar.Book({"z": "normal"}, [*positions(5, 2.4e-3, 0.03), claim])
    loans = like_loans(5, 2.4e-3, 0.03)
    truth = evar(lambda slope: loans(slope) + np.log(np.cosh(slope)), 0.999)
    assert_holds(book, 0.999, truth, 1e-3, estimator="exact")


def test_amplitudes_too_small_to_measure_are_refused_with_a_fix_that_works():
    book = qcvar.CreditPortfolio([1e-6] * 12, [0.03] * 12, [20] * 12)
    with pytest.raises(qcvar.InputError, match=r'too small to measure.*"exact"'):
        qcvar.estimate_risk(book, alpha=0.999, measure="evar", seed=1)
    assert_holds(book, 0.999, evar(like_loans(12, 1e-6, 0.03), 0.999), 1e-3, estimator="exact")
