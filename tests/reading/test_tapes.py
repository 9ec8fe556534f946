"""Loan tapes as banks export them."""

import json

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit import CreditPortfolio, MigrationPortfolio

pytestmark = pytest.mark.filterwarnings("ignore:These columns of the tape")

MOVES = "from;A;B;D\nA;90;8;2\nB;10;74,99;15\n"
TRANSITIONS = pd.DataFrame([[90, 8, 2], [10, 74.99, 15]], [*"AB"], [*"ABD"])
SECTORS = pd.DataFrame([[1, 0.3], [0.3, 1]], ["oil", "tech"], ["oil", "tech"])
SIDE_FILES = {
    "ratings.csv": "Scale of 2024\nGrade,PD (%)\nA,1\nB,2\n",
    "spreads.csv": "rating,Spread (bp)\nA,100\nB,300\n",
    "moves.csv": MOVES,
    "sectors.csv": "tech,oil\ntech,1,0.3\noil,0.3,1\n",
}
PLAIN = [0.01, 0.02], 0.2, [5, 7]

CASES = {
    "no names": ("ead,pd\n5,0.01\n7,0.02", {"rho": 0.2}, CreditPortfolio(*PLAIN, names=[*"12"])),
    "ratings": (
        "Firm,Rating,Balance\nx,A,5\ny,B,7\nSource: the ledger",
        {"rho": "basel", "ratings": "ratings.csv"},
        CreditPortfolio([0.01, 0.02], "basel", [5, 7], names=[*"xy"]),
    ),
    "pds from transitions": (
        "name,rating,exposure,rho\nx,A,5,0.2",
        {"ratings": "moves.csv"},
        CreditPortfolio([0.02], 0.2, [5], names=["x"]),
    ),
    "one borrower": (
        "Counterparty,EAD,PD,rho\nx,5,0.01,0.2\nx,7,0.01,0.2",
        {},
        CreditPortfolio([0.01] * 2, 0.2, [5, 7], borrowers=[*"xx"], names=["x/1", "x/2"]),
    ),
    "a parent": (
        "Obligor,Parent,EAD,PD,rho\nx,p,5,0.01,0.2\ny,p,7,0.01,0.2",
        {"columns": {"borrower": "Parent", "name": "Obligor"}},
        CreditPortfolio([0.01] * 2, 0.2, [5, 7], borrowers=[*"pp"], names=[*"xy"]),
    ),
    "random lgd": (
        "id,ead,pd,rho,Mean Recovery (%),LGD stdev\nx,5,0.01,0.2,50,0.25\ny,7,0.02,0.2,75,0",
        {},
        CreditPortfolio(*PLAIN, lgd=[0.5, 0.25], lgd_std=[0.25, 0], names=[*"xy"]),
    ),
    "loadings": (
        "name,exposure,pd,loading_oil,loading_tech\nx,5,0.01,0.4,\ny,7,0.02,0.1,0.5",
        {"factor_correlation": "sectors.csv"},
        CreditPortfolio.from_loadings(
            PLAIN[0], [[0.4, 0], [0.1, 0.5]], [5, 7], None, None, SECTORS, names=[*"xy"]
        ),
    ),
    "sectors": (
        "name,exposure,pd,rho,Industry\nx,5,0.01,0.2,oil\ny,7,0.02,0.2,tech",
        {"factor_correlation": "sectors.csv"},
        CreditPortfolio(*PLAIN, sectors=["oil", "tech"], sector_correlation=SECTORS, names=[*"xy"]),
    ),
    "JSON": (
        json.dumps({"loans": [{"id": 1, "ead": 5, "pd": 0.01}, {"id": 2, "ead": 7, "pd": 0.02}]}),
        {"rho": 0.2},
        CreditPortfolio(*PLAIN, names=[*"12"]),
    ),
    "values": (
        "bond,rating,value_D,value_B,value_A\nx,B,2,5,6",
        {"rho": 0.25, "transitions": "moves.csv"},
        MigrationPortfolio(["B"], [[6, 5, 2]], TRANSITIONS, [0.5], names=["x"]),
    ),
    "spreads": (
        "isin,rating,market value,duration,recovery,rho\nx,A,100,4,0.5,0.25",
        {"ratings": "spreads.csv", "transitions": "moves.csv"},
        MigrationPortfolio.from_spreads(
            ["A"], 100, 4, {"A": 0.01, "B": 0.03}, TRANSITIONS, [0.5], lgd=0.5, names=["x"]
        ),
    ),
}


@pytest.fixture(autouse=True)
def side_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in SIDE_FILES.items():
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize("case", CASES)
def test_a_tape_gives_the_book(case, tmp_path):
    text, options, expected = CASES[case]
    (tmp_path / "tape.csv").write_text(text)
    found = qcvar.load_credit("tape.csv", **options)
    assert found.assets == expected.assets and found.describe() == expected.describe()
    for ours, theirs in zip(found._arrays(), expected._arrays(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("ead,pd\n5,0.01", "", "--rho basel"),
        ("ead,pd,rho\n5,0.01,0.2", "--rho 0.3", "has a column for rho"),
        ("ead,pd,lgd\n5,0.01,0.2", "--rho 0.3 --lgd 0.4", "has a column for lgd"),
        ("ead,rating\n5,A", "--rho 0.2", "--ratings FILE"),
        ("ead,rating\n5,AA", "--rho 0.2 --ratings ratings.csv", "unknown rating 'AA'"),
        ("ead,pd,Collateral value\n5,0.01,3", "--rho 0.2", "may hold a loss on default"),
        ("ead,pd,Ultimate Parent\n5,0.01,p", "--rho 0.2", "may hold a borrower"),
        ("ead,pd,ccy\n5,0.01,EUR\n5,0.01,JPY", "--rho 0.2", "several currencies"),
        ("client,ead,pd\nx,5,0.01\nx,5,0.02", "--rho 0.2", "x has the pd 0.01"),
        ("ead,pd\n5,0.01", "--rho 0.2 --factor-correlation sectors.csv", "column of sectors"),
        ("ead,pd,sector\n5,0.01,gas", "--rho 0.2 --factor-correlation sectors.csv", "for 'gas'"),
        ("ead,pd\n5,0.01", "--rho 0.2 --by region", "no column 'region'"),
        ("ead,pd\n5,0.01", "--rho high", "--rho 0.2 or --rho basel"),
        ("ead,rating\n5,A", "--rho 0.2 --transitions moves.csv", "value_AAA"),
    ],
)
def test_a_bad_tape_stops_the_run(text, flags, words, tmp_path, refusal):
    (tmp_path / "tape.csv").write_text(text)
    assert words in refusal("risk", "tape.csv", "--model", "credit", *flags.split())


def test_a_tape_without_its_model_gets_the_hint(tmp_path, refusal):
    (tmp_path / "tape.csv").write_text("name,exposure,pd,rho\nx,5000,0.01,0.2\ny,700,0.02,0.2\n")
    assert "--model credit" in refusal("risk", "tape.csv")


def test_what_a_credit_officer_sees(tmp_path, capsys, as_json):
    rows = [f"L{i},B{i // 2},{1 + i},{'AB'[i // 2 % 2]},{'NS'[i % 2]},9" for i in range(30)]
    (tmp_path / "tape.csv").write_text(
        "\n".join(["loan,borrower,ead,rating,Region,collateral", *rows])
    )
    flags = "risk tape.csv --model credit --rho basel --ratings ratings.csv --ignore collateral"
    flags = [*flags.split(), "--alpha", "0.99", "--seed", "1"]
    assert qcvar.cli.main([*flags, "--output", "all.csv", "--report", "report.html"]) == 0
    shown, table = capsys.readouterr().out, pd.read_csv("all.csv", index_col=0)
    order = [
        shown.index(word) for word in ("exposure", "expected loss", "VaR", "capital", "borrower")
    ]
    assert order == sorted(order) and "Basel" in shown and "10 more" in shown
    assert len(table) == 30 and table["contribution"].is_monotonic_decreasing
    found = as_json(*flags, "--by", "region")
    assert found["exposure"] == 465 and found["totals"]["region"]["N"]["exposure"] == 225
    by_region = table.groupby("Region")["contribution"].sum()
    assert found["totals"]["region"]["S"]["contribution"] == pytest.approx(by_region["S"])
    assert found["capital"]["value"] == found["var"]["value"] - found["expected_loss"]
