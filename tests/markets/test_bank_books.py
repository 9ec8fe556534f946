"""Loadings, random losses on default, borrowers and migration, against sums that are made here."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from qiskit.quantum_info import Statevector
from scipy import stats
from scipy.special import ndtr, ndtri

import qcvar_qiskit as qcvar
from benchmarks.credit import glasserman_li
from qcvar_qiskit import CreditPortfolio, MigrationPortfolio

STATES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
#: CreditMetrics (1997): a BBB bond's transitions in percent, and its value in each end state.
BBB = pd.DataFrame([[0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18]], ["BBB"], STATES)
WORTH = [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13]

MOVES = pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.75, 0.15]], ["A", "B"], ["A", "B", "D"])
VALUES = pd.DataFrame([[10, 9, 4], [6, 5, 2]], ["x", "y"], MOVES.columns)
LOADINGS, CORRELATION = np.array([[0.5, 0.1], [0.0, 0.6]]), np.array([[1, 0.4], [0.4, 1]])
BETWEEN = LOADINGS[0] @ CORRELATION @ LOADINGS[1]


def both_below(first, second, correlation=BETWEEN):
    """The probability that two correlated normals lie below these ranks."""
    z, weights = np.polynomial.hermite_e.hermegauss(100)
    given = ndtr((ndtri([[first], [second]]) - correlation**0.5 * z) / (1 - correlation) ** 0.5)
    return weights @ given.prod(axis=0) / weights.sum()


def pair_law(first, second):
    """The joint law of two obligors' states, from each one's, the worst first."""
    ranks = (np.append(0, np.cumsum(law)).clip(max=1) for law in (first, second))
    below = np.reshape([both_below(*pair) for pair in product(*ranks)], (len(first) + 1, -1))
    return np.diff(np.diff(below, axis=0), axis=1).ravel()


def cvar_of(losses, probabilities, alpha):
    losses = np.ravel(losses)
    return min(z + probabilities @ np.maximum(losses - z, 0) / (1 - alpha) for z in losses)


def books():
    defaults = pair_law([0.1, 0.9], [0.2, 0.8])
    more = {"factor_correlation": CORRELATION}
    yield (
        CreditPortfolio.from_loadings([0.1, 0.2], LOADINGS, [1, 2], **more),
        [3, 1, 2, 0],
        defaults,
    )
    loans = [0.1, 0.2, 0.1], LOADINGS[[0, 1, 0]], [1, 2, 3]
    yield CreditPortfolio.from_loadings(*loans, borrowers=[*"aba"], **more), [6, 4, 2, 0], defaults
    rhos = np.diag(LOADINGS @ CORRELATION @ LOADINGS.T)
    between = BETWEEN / rhos.prod() ** 0.5
    matrix = pd.DataFrame([[1, between], [between, 1]], [*"ts"], [*"ts"])
    sectors = {"sectors": [*"st"], "sector_correlation": matrix}
    yield CreditPortfolio([0.1, 0.2], rhos, [1, 2], **sectors), [3, 1, 2, 0], defaults
    bonds = MigrationPortfolio(["A", "B"], VALUES, MOVES, LOADINGS, **more)
    yield bonds, np.add.outer([6, 1, 0], [3, 0, -1]), pair_law(*MOVES.to_numpy()[:, ::-1])


BOOKS = dict(zip(["loadings", "borrowers", "sector matrix", "migration"], books(), strict=True))


@pytest.mark.parametrize("estimator", [None, "joint", "exact", "importance"])
@pytest.mark.parametrize("name", BOOKS)
def test_cvar_of_two_obligors(name, estimator):
    book, losses, law = BOOKS[name]
    options = {"gradient": True, "confidence": 0.999, "seed": 1, "reference": False}
    risk = qcvar.estimate_risk(book, alpha=0.9, estimator=estimator, epsilon=0.03, **options)
    truth, parts = cvar_of(losses, law, 0.9), risk.gradient.contributions.sum()
    assert risk.cvar.low - 1e-9 <= truth <= risk.cvar.high + 1e-9 < 1.03 * truth
    assert parts.low - 1e-9 <= truth <= parts.high + 1e-9
    assert risk.expected_loss == pytest.approx(law @ np.ravel(losses))
    assert risk.capital.value == pytest.approx(risk.var.value - risk.expected_loss)


@pytest.mark.parametrize("name", BOOKS)
def test_a_small_book_against_a_statevector(name):
    book, losses, law = BOOKS[name]
    grid = book.structure.on_grid(book.assets, (4, 3, 2, 2), 0.1)
    problem = qcvar.tail_problem(grid, book.default_weights, threshold=2.5, resolution=0.1)
    found = Statevector(problem.state_preparation).probabilities(problem.objective_qubits)[1]
    assert found == pytest.approx(law @ (np.ravel(losses) > 2.5), abs=1e-4)
    ripple = qcvar.tail_problem(
        grid, book.default_weights, threshold=2.5, resolution=0.1, construction="ripple"
    )
    assert qcvar.IdealBackend().probability(ripple) == pytest.approx(found, abs=1e-9)


def test_a_random_lgd_against_a_statevector():
    book = CreditPortfolio([0.2], [0.3], [1], lgd=0.45, lgd_std=0.25)
    grid = book.structure.on_grid(book.assets, (4, 2, 4), 0.1)
    problem = qcvar.tail_problem(
        grid, book.default_weights, threshold=0, payload="excess", resolution=2e-3
    )
    found = Statevector(problem.state_preparation).probabilities(problem.objective_qubits)[1]
    assert problem.post_processing(found) == pytest.approx(0.2 * 0.45, abs=2e-3)
    assert grid.std[0] ** 2 == pytest.approx(0.2 * (0.45**2 + 0.25**2) - 0.09**2, rel=1e-4)


@pytest.mark.parametrize(("mean", "deviation"), [(0.45, 0.25), (0.1, 0.05), (0.5, 0.45)])
def test_one_loans_tail_is_that_of_its_beta_law(mean, deviation):
    size = mean * (1 - mean) / deviation**2 - 1
    ranks = 0.8 + 0.2 * (np.arange(10**4) + 0.5) / 10**4
    truth = 7 * stats.beta.ppf(ranks, mean * size, (1 - mean) * size).mean()
    book = CreditPortfolio([0.05] * 2, 0.2, [3, 4], lgd=mean, lgd_std=deviation, borrowers=[1, 1])
    found = qcvar.estimate_risk(book, alpha=0.99, seed=2, confidence=0.999, reference=False).cvar
    assert found.low <= truth <= found.high < 1.01 * truth


def test_the_bond_of_creditmetrics():
    bond = MigrationPortfolio(["BBB"], [WORTH], BBB, [0.5])
    risk = qcvar.estimate_risk(bond, alpha=0.99, seed=1)
    assert 107.55 - risk.expected_loss == pytest.approx(107.09, abs=0.005)
    assert bond.std[0] == pytest.approx(2.99, abs=0.005)
    assert 107.55 - risk.var.value == pytest.approx(98.10, abs=0.03)


def test_the_tail_probabilities_of_glasserman_and_li():
    book = CreditPortfolio.from_loadings(*glasserman_li())
    oracle = qcvar.CVaROracle(book, 1 - 0.0021, estimator="importance", seed=1, reference=False)
    # Their table has two digits, and is itself sampled.
    assert oracle.risk(budget=4000).var.value == pytest.approx(22_000, rel=0.04)


def test_basels_correlation_and_capital():
    book = CreditPortfolio([0.01] * 3, "basel", [100] * 3, lgd=0.45)
    assert book.to_frame()["rho"].iloc[0] == pytest.approx(0.1928, abs=5e-5)
    risk = qcvar.estimate_risk(book, alpha=0.999, estimator="exact")
    # A risk weight of 92.32% at a maturity of 2.5 years, whose adjustment is 1.2598.
    assert risk.loans.basel_var - risk.expected_loss == pytest.approx(
        300 * 0.08 * 0.9232 / 1.2598, 1e-3
    )
    assert qcvar.estimate_risk(BOOKS["loadings"][0], estimator="exact").loans.basel_var is None


def test_values_from_spreads():
    spreads = {"A": 0.01, "B": 0.03}
    book = MigrationPortfolio.from_spreads(
        [*"AB"], [100, 50], 4, spreads, MOVES, [0.3] * 2, lgd=0.6
    )
    expected = [[100, 100 * np.exp(-0.08), 40], [50 * np.exp(0.08), 50, 20]]
    np.testing.assert_allclose(book.to_frame().iloc[:, 1:], expected)


def test_totals_have_intervals_that_hold():
    rng = np.random.default_rng(0)
    pds, sizes, region = rng.uniform(0.005, 0.05, 40), rng.integers(1, 9, 40), [*"NS"] * 20
    book = CreditPortfolio(pds, 0.2, sizes, labels={"region": region})
    risk = qcvar.estimate_risk(book, alpha=0.99, gradient=True, confidence=0.999, seed=1)
    totals, truth = risk.totals("Region"), risk.exact.gradient.groupby(region).sum()
    assert truth.between(totals["low"].sort_index(), totals["high"].sort_index()).all()
    assert totals["capital"].sum() == pytest.approx(risk.capital.value)
    assert (
        totals["exposure"].sum() == sizes.sum() and totals["contribution"].is_monotonic_decreasing
    )
    pd.testing.assert_frame_equal(risk.totals(region), totals.rename_axis(None))
    with pytest.raises(qcvar.InputError, match="Did you mean 'region'"):
        risk.totals("regions")


RANDOM = CreditPortfolio(
    [0.1] * 3, 0.2, [1, 2, 3], lgd=[0.4, 0.5, 0.4], lgd_std=0.2, borrowers=[*"aab"]
)


@pytest.mark.parametrize("book", [*(book for book, *_ in BOOKS.values()), RANDOM])
def test_saving_optimising_and_resources(book, tmp_path):
    book.save(path := tmp_path / "book.json")
    again = qcvar.load_result(path)
    assert again.fingerprint() == book.fingerprint() and again.labels.equals(book.labels)
    limits = qcvar.Constraints(total_weight=1)
    options = {"alpha": 0.9, "seed": 1, "reference": False}
    best = qcvar.minimize_cvar(again, constraints=limits, tolerance=0.1, **options)
    equal = qcvar.estimate_risk(book, book.default_weights / len(book.assets), **options)
    assert best.converged and best.lower_bound <= best.cvar.high <= 1.15 * equal.cvar.high
    risk = qcvar.estimate_risk(again, gradient=True, budget=20_000, **options)
    risk.save(path)
    pd.testing.assert_frame_equal(qcvar.load_result(path).totals(), risk.totals())


def test_the_resources_of_a_migration_book():
    cost = qcvar.estimate_resources(BOOKS["migration"][0], task="risk", epsilon=0.3, seed=1)
    assert cost.total.t_count > cost.step.t_count > 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: CreditPortfolio.from_loadings([0.1], [[0.8, 0.7]], [1]), "variance of 1.13"),
        (lambda: CreditPortfolio.from_loadings([0.1], [[0.01] * 201], [1]), "limit is 200"),
        (lambda: CreditPortfolio([0.1], 0.2, [1], lgd=0.1, lgd_std=0.3), "No beta law"),
        (lambda: CreditPortfolio([0.1, 0.2], 0.2, [1, 1], borrowers=[7, 7]), "7 has the pd 0.1"),
        (lambda: MigrationPortfolio(["A", "AB"], VALUES, MOVES, [0.3] * 2), "unknown rating 'AB'"),
        (lambda: MigrationPortfolio([*"AB"], VALUES, MOVES * 0.999, [0.3] * 2), "sum to 99.90%"),
        (lambda: MigrationPortfolio([*"AB"], VALUES.iloc[:, 1:], MOVES, [0.3] * 2), "state 'A'"),
    ],
)
def test_bad_books(make, words):
    with pytest.raises(qcvar.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "eigenvalue"),
        ([[1, 0.2, 0], [0.3, 1, 0], [0, 0, 1]], "not symmetric"),
        (2 * np.eye(3), "ones on its diagonal"),
        (np.eye(2), "each of the 3 factors"),
    ],
)
def test_what_is_no_correlation_matrix(matrix, words):
    with pytest.raises(qcvar.InputError, match=words):
        CreditPortfolio.from_loadings([0.1], [[0.1] * 3], [1], factor_correlation=matrix)


def test_rows_that_are_off_by_rounding_are_normalised():
    near = MigrationPortfolio([*"AB"], VALUES, 99.99 * MOVES, [0.3] * 2)
    np.testing.assert_allclose(near.mean, [-0.2, -0.35])


def test_a_huge_count_of_scenarios_stays_readable(as_json, tmp_path):
    tape = pd.DataFrame({"exposure": 1, "pd": [0.01] * 1100})
    tape.to_csv(path := tmp_path / "tape.csv", index=False)
    flags = "--model", "credit", "--rho", 0.2, "--estimator", "exact", "--no-gradient"
    found = as_json("risk", path, *flags, "--save", saved := tmp_path / "risk.json")
    assert found["scenarios"] is None and found["scenario_qubits"] > 1100
    assert json.loads(saved.read_text())["scenarios"] == f"2^{found['scenario_qubits']}"
    assert qcvar.load_result(saved).scenarios == 2 ** found["scenario_qubits"]
