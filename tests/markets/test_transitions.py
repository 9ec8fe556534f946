"""The order in which a transition matrix lists its states changes nothing."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

import qcvar_qiskit as qcvar
from benchmarks.credit import PRICES, STATES, TRANSITIONS
from qcvar_qiskit import MigrationPortfolio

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
    matrix = TRANSITIONS.copy()
    matrix.loc["AA", ["AA", "D"]] += [-0.08, 0.08]
    return matrix


MATRICES = {
    "whole": TRANSITIONS,
    "with a row for default": pd.concat(
        [TRANSITIONS, pd.DataFrame([[0] * 7 + [100]], ["D"], STATES)]
    ),
    "two rows": TRANSITIONS.loc[RATINGS],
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
        row = TRANSITIONS.loc[rating].to_numpy()[::-1]
        barriers = ndtri(np.append(0, row.cumsum() / row.sum()).clip(max=1))[:, None]
        laws.append(np.diff(ndtr((barriers - loading * z) / (1 - loading**2) ** 0.5), axis=0)[::-1])
    joint = (laws[0] * masses / masses.sum()) @ laws[1].T
    losses = np.add.outer(PRICES[3] - PRICES, 2 * (PRICES[5] - PRICES))
    truth = min(var + (joint * np.maximum(losses - var, 0)).sum() / 0.01 for var in losses.flat)
    book = MigrationPortfolio(RATINGS, VALUES, TRANSITIONS.sort_index(axis=1), LOADINGS)
    found = qcvar.estimate_risk(book, alpha=0.99, estimator="exact", seed=1)
    assert found.cvar.value == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("default", ["D", "lost"])
def test_a_tape_with_a_matrix_in_any_order(default):
    def books(states):
        moves = TRANSITIONS[states].rename(columns={"D": default})
        tape = pd.DataFrame({"rating": RATINGS})
        values = VALUES.rename(columns={"D": default}).add_prefix("value_")
        yield qcvar.load_credit(tape.join(values), transitions=moves, rho="basel")
        bonds = tape.assign(exposure=5, duration=4, lgd=0.6)
        yield qcvar.load_credit(bonds, transitions=moves, ratings=SPREADS, rho="basel")
        yield qcvar.load_credit(tape.assign(exposure=5), ratings=TRANSITIONS[states], rho=0.2)

    for book, ordered in zip(books(STATES[::-1]), books(STATES), strict=True):
        assert_same(book, ordered)


def test_an_order_that_fits_the_matrix_or_the_values_is_kept():
    inverted = VALUES.rename(columns={"AAA": "AA", "AA": "AAA"})
    assert states_of(MigrationPortfolio(RATINGS, inverted, TRANSITIONS, LOADINGS)) == STATES
    partial = with_inversion().iloc[1:]
    assert states_of(MigrationPortfolio(RATINGS, VALUES, partial, LOADINGS)) == STATES


def test_the_matrix_decides_where_the_bonds_disagree():
    values = VALUES.copy()
    values.loc[0, "AAA"] = 100
    book = MigrationPortfolio(RATINGS, values, TRANSITIONS.sort_index(axis=1), LOADINGS)
    assert states_of(book) == STATES


@pytest.mark.parametrize(
    ("values", "matrix", "words"),
    [
        (
            VALUES.rename(columns={"AAA": "AA", "AA": "AAA"}),
            TRANSITIONS[sorted(STATES)],
            "do not settle",
        ),
        (VALUES.to_numpy(), TRANSITIONS[sorted(STATES)], "column named after each state"),
        (VALUES.to_numpy(), TRANSITIONS[STATES[::-1]], "column named after each state"),
        (VALUES.to_numpy(), TRANSITIONS.rename(columns={"CCC": "Default"}), "Both Default and D"),
    ],
)
def test_an_order_that_cannot_be_told(values, matrix, words):
    with pytest.raises(qcvar.InputError, match=words):
        MigrationPortfolio(RATINGS, values, matrix, LOADINGS)


def test_a_stored_book_that_is_out_of_order_keeps_its_numbers_and_warns(tmp_path):
    book, path = MigrationPortfolio(RATINGS, VALUES, TRANSITIONS, LOADINGS), tmp_path / "book.json"
    book.save(path)
    assert not qcvar.load_result(path).cautions(0.99)
    content = json.loads(path.read_text())
    content["transitions"] = (TRANSITIONS[sorted(STATES)] / 100).to_dict("split")
    content["values"] = VALUES[sorted(STATES)].to_numpy().tolist()
    path.write_text(json.dumps(content))
    stored = qcvar.load_result(path)
    assert states_of(stored) == sorted(STATES) and "out of order" in stored.cautions(0.99)[0]
