"""The order in which a transition matrix lists its states changes nothing."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

import qcvar_qiskit as qcvar
from qcvar_qiskit import MigrationPortfolio

STATES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
#: CreditMetrics (1997), in percent. Neither AAA nor AA defaults within a year.
MOVES = pd.DataFrame(
    [
        [90.81, 8.33, 0.68, 0.06, 0.12, 0, 0, 0],
        [0.70, 90.65, 7.79, 0.64, 0.06, 0.14, 0.02, 0],
        [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06],
        [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18],
        [0.03, 0.14, 0.67, 7.73, 80.53, 8.84, 1.00, 1.06],
        [0, 0.11, 0.24, 0.43, 6.48, 83.46, 4.07, 5.20],
        [0.22, 0, 0.22, 1.30, 2.38, 11.24, 64.86, 19.79],
    ],
    STATES[:-1],
    STATES,
)
PRICES = np.array([109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13])
VALUES = pd.DataFrame(np.outer([1, 2], PRICES), columns=STATES)
SPREADS = dict(zip(STATES, [0.004, 0.005, 0.008, 0.015, 0.03, 0.05, 0.2], strict=False))
RATINGS, LOADINGS = ["BBB", "B"], [0.5, 0.6]

ORDERS = {
    "alphabetical": sorted(STATES),
    "worst first": STATES[::-1],
    "default in the middle": [*STATES[:3], "D", *STATES[3:-1]],
    "the two best swapped": ["AA", "AAA", *STATES[2:]],
    "shuffled": [STATES[i] for i in np.random.default_rng(0).permutation(8)],
}


def states_of(book):
    return [name.removeprefix("value_") for name in book.to_frame().columns[1:]]


def assert_same(book, other):
    for ours, theirs in zip(book._arrays(), other._arrays(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def with_inversion():
    """A matrix in which AA defaults more often than A, as in some that are published."""
    matrix = MOVES.copy()
    matrix.loc["AA", ["AA", "D"]] += [-0.08, 0.08]
    return matrix


MATRICES = {
    "whole": MOVES,
    "with a row for default": pd.concat([MOVES, pd.DataFrame([[0] * 7 + [100]], ["D"], STATES)]),
    "two rows": MOVES.loc[RATINGS],
    "an inversion": with_inversion(),
}


@pytest.mark.parametrize("default", ["D", "lost"])
@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("order", ORDERS)
def test_any_order_gives_the_same_book(order, matrix, default):
    def books(states):
        names = {"D": default}
        moves = MATRICES[matrix][states].sort_index().rename(index=names, columns=names)
        values = VALUES[states].rename(columns=names)
        yield MigrationPortfolio(RATINGS, values.sort_index(axis=1), moves, LOADINGS)
        yield MigrationPortfolio(RATINGS, values.to_numpy() * [[1], [-1]], moves, LOADINGS)
        # At this duration, a bond is worth less in CCC than in default.
        yield MigrationPortfolio.from_spreads(RATINGS, 1, 9, SPREADS, moves, LOADINGS, lgd=0.4)

    for book, ordered in zip(books(ORDERS[order]), books(STATES), strict=True):
        assert states_of(book) == states_of(ordered) == [*STATES[:-1], default]
        assert_same(book, ordered)


def test_an_alphabetical_matrix_against_a_quadrature():
    z, masses = np.polynomial.hermite_e.hermegauss(80)
    laws = []
    for rating, loading in zip(RATINGS, LOADINGS, strict=True):
        row = MOVES.loc[rating].to_numpy()[::-1]
        barriers = ndtri(np.append(0, row.cumsum() / row.sum()).clip(max=1))[:, None]
        laws.append(np.diff(ndtr((barriers - loading * z) / (1 - loading**2) ** 0.5), axis=0)[::-1])
    joint = (laws[0] * masses / masses.sum()) @ laws[1].T
    losses = np.add.outer(PRICES[3] - PRICES, 2 * (PRICES[5] - PRICES))
    truth = min(var + (joint * np.maximum(losses - var, 0)).sum() / 0.01 for var in losses.flat)
    book = MigrationPortfolio(RATINGS, VALUES, MOVES.sort_index(axis=1), LOADINGS)
    found = qcvar.estimate_risk(book, alpha=0.99, estimator="exact", seed=1)
    assert found.cvar.value == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("default", ["D", "lost"])
def test_a_tape_with_a_matrix_in_any_order(default):
    def books(states):
        moves = MOVES[states].rename(columns={"D": default})
        tape = pd.DataFrame({"rating": RATINGS})
        values = VALUES.rename(columns={"D": default}).add_prefix("value_")
        yield qcvar.load_credit(tape.join(values), transitions=moves, rho="basel")
        bonds = tape.assign(exposure=5, duration=4, lgd=0.6)
        yield qcvar.load_credit(bonds, transitions=moves, ratings=SPREADS, rho="basel")
        yield qcvar.load_credit(tape.assign(exposure=5), ratings=MOVES[states], rho=0.2)

    for book, ordered in zip(books(STATES[::-1]), books(STATES), strict=True):
        assert_same(book, ordered)


def test_an_order_that_fits_the_matrix_or_the_values_is_kept():
    inverted = VALUES.rename(columns={"AAA": "AA", "AA": "AAA"})
    assert states_of(MigrationPortfolio(RATINGS, inverted, MOVES, LOADINGS)) == STATES
    partial = with_inversion().iloc[1:]
    assert states_of(MigrationPortfolio(RATINGS, VALUES, partial, LOADINGS)) == STATES


def test_the_matrix_decides_where_the_bonds_disagree():
    values = VALUES.copy()
    values.loc[0, "AAA"] = 100
    book = MigrationPortfolio(RATINGS, values, MOVES.sort_index(axis=1), LOADINGS)
    assert states_of(book) == STATES


@pytest.mark.parametrize(
    ("values", "matrix", "words"),
    [
        (VALUES.rename(columns={"AAA": "AA", "AA": "AAA"}), MOVES[sorted(STATES)], "do not settle"),
        (VALUES.to_numpy(), MOVES[sorted(STATES)], "column named after each state"),
        (VALUES.to_numpy(), MOVES[STATES[::-1]], "column named after each state"),
        (VALUES.to_numpy(), MOVES.rename(columns={"CCC": "Default"}), "Both Default and D"),
    ],
)
def test_an_order_that_cannot_be_told(values, matrix, words):
    with pytest.raises(qcvar.InputError, match=words):
        MigrationPortfolio(RATINGS, values, matrix, LOADINGS)


def test_a_stored_book_that_is_out_of_order_keeps_its_numbers_and_warns(tmp_path):
    book, path = MigrationPortfolio(RATINGS, VALUES, MOVES, LOADINGS), tmp_path / "book.json"
    book.save(path)
    assert not qcvar.load_result(path).cautions(0.99)
    content = json.loads(path.read_text())
    content["transitions"] = (MOVES[sorted(STATES)] / 100).to_dict("split")
    content["values"] = VALUES[sorted(STATES)].to_numpy().tolist()
    path.write_text(json.dumps(content))
    stored = qcvar.load_result(path)
    assert states_of(stored) == sorted(STATES) and "out of order" in stored.cautions(0.99)[0]
