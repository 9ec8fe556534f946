"""An argument of a market that has nothing to act on is refused, or warned of."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit import CreditPortfolio, MigrationPortfolio, Option, load_credit, with_options

LOANS = [0.01, 0.02], 0.2, [1, 2]
TAPE = pd.DataFrame({"exposure": [1, 2], "pd": [0.01, 0.02]})
MOVES = pd.DataFrame([[0.9, 0.1]], ["A"], ["A", "D"])
BONDS = pd.DataFrame({"rating": "A", "value_A": [5, 6], "value_D": [2, 3]})
XY, YX = pd.Series([0.3, 0.4], [*"xy"]), pd.Series([0.3, 0.4], [*"yx"])
MODEL = qcvar.gaussian_model(1)


def from_spreads(spreads, **options):
    return MigrationPortfolio.from_spreads([*"AA"], XY, 1, spreads, MOVES, XY, lgd=0.5, **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: CreditPortfolio(*LOANS, sector_correlation=0.5), "without sectors"),
        (lambda: load_credit(TAPE, rho=0.2, sector_correlation=0.5), "no column of sectors"),
        (lambda: load_credit(BONDS, rho=0.2, transitions=MOVES, sector_correlation=0), "no column"),
        (lambda: load_credit(TAPE.assign(loading_a=0.3), sector_correlation=0), "With loadings"),
        (lambda: load_credit(TAPE, rho=0.2, columns={"lgd": "pd", "pd": "pd"}), "cannot be both"),
        (lambda: load_credit(TAPE, rho=0.2, columns={"lgd": "pd"}, ignore="pd"), "cannot be both"),
        (lambda: CreditPortfolio.from_loadings(LOANS[0], XY, [1, 2], lgd=YX), "another order"),
        (lambda: from_spreads({"A": 0.01}, borrowers=YX), "another order"),
    ],
)
def test_what_is_refused(make, words):
    with pytest.raises(qcvar.InputError, match=words):
        make()


def test_the_flag_without_sectors(refusal):
    flags = "risk --model credit --obligor A:0.1:0.2:1 --sector-correlation 0.1"
    assert "without sectors" in refusal(*flags.split())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: CreditPortfolio(*LOANS, sectors=[*"aa"], sector_correlation=0.1), "one sector"),
        (lambda: from_spreads({"A": 0.01, "D": 0.5}), "spread of D is not used"),
        (lambda: load_credit(io.StringIO(TAPE.to_csv()), rho=0.2, sheet="Q1"), "has no sheet"),
        (lambda: load_credit(TAPE, rho=0.2, encoding="cp1251"), "has no encoding"),
        (lambda: with_options(MODEL, [Option("A1", "put")], volatility_shock=0.1), "outlives"),
        (lambda: with_options(MODEL, [], volatility_shock=0.1), "outlives"),
        (lambda: with_options(MODEL, [Option("A1", "put", volatility=0.1)]), "is not used"),
        (lambda: qcvar.FactorModel(XY, np.eye(2), assets=[*"yx"]), "do not reorder"),
    ],
)
def test_what_is_warned_of(make, words):
    with pytest.warns(qcvar.QcvarWarning, match=words):
        make()


@pytest.mark.parametrize("between", [None, 1, pd.DataFrame(np.eye(2), [*"ab"], [*"ab"])])
def test_bonds_take_every_sector_correlation_that_loans_take(between):
    tape = BONDS.assign(sector=[*"ab"])
    book = load_credit(tape, rho=0.2, transitions=MOVES, sector_correlation=between)
    loans = CreditPortfolio([0.1] * 2, 0.2, [3, 3], sectors=[*"ab"], sector_correlation=between)
    np.testing.assert_allclose(book.covariance, loans.covariance, atol=2e-3)


@pytest.mark.parametrize("between", [0.5, 0.1])
def test_a_stored_correlation_without_sectors_loads_with_the_numbers_it_had(between, tmp_path):
    book, path = CreditPortfolio(*LOANS), tmp_path / "book.json"
    book.save(path)
    assert json.loads(path.read_text())["sector_correlation"] == 0.5
    path.write_text(json.dumps(json.loads(path.read_text()) | {"sector_correlation": between}))
    numbers = np.array([0.01, 0.2, 1, 1, 0, 0.02, 0.2, 2, 1, 0, between, 0, 0, 0])
    stored = np.concatenate([array.ravel() for array in qcvar.load_result(path)._arrays()])
    np.testing.assert_array_equal(stored, numbers)
