"""A run's folder and an earlier result's cuts serve only the inputs that they were made for."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.cli import main
from qcvar_qiskit.identity import digest, rounded
from qcvar_qiskit.optimize import certificate

QUICK = {"estimator": "mc", "budget": 500, "seed": 1, "reference": False}
STORED = Path(__file__).parents[1] / "promises/stored/31cb3ed"


def far_strike(size, strike=3.2):
    def loss(a, b):
        return a + size * np.maximum(b - strike, 0)

    positions = [qcvar.Position("x", loss), qcvar.Position("y", lambda a, b: 1.5 * a + b)]
    return qcvar.Book({"a": "normal", "b": "normal"}, positions)


def loans(desks):
    return qcvar.CreditPortfolio([0.1, 0.2], [0.1, 0.2], [1, 2], labels={"desk": desks})


def option_book(strike):
    return qcvar.with_options(
        qcvar.gaussian_model(1), [qcvar.Option("A1", "put", strike, 1e-4, "p")]
    )


def in_shares(last_price):
    prices = pd.DataFrame({"A": last_price * np.array([1.0, 2.0, 0.5, 1.0])})
    return qcvar.load_scenarios(prices, input="prices")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (far_strike, 0, 100),
        (lambda strike: far_strike(100, strike), 20, 30),
        (loans, ["north", "south"], ["north", "north"]),
        (option_book, 0.5, 0.6),
        (in_shares, 8, 16),
    ],
)
def test_a_folder_answers_for_its_own_market_alone(make, first, second, tmp_path):
    found = qcvar.estimate_risk(make(first), run_dir=tmp_path, **QUICK)
    assert qcvar.estimate_risk(make(first), run_dir=tmp_path, **QUICK).cvar == found.cvar
    with pytest.raises(qcvar.InputError, match="market has changed"):
        qcvar.estimate_risk(make(second), run_dir=tmp_path, **QUICK)


def test_a_comparison_keeps_its_first_portfolio(table, tmp_path):
    both = {"now": [1, 0], "after": [0, 1]}
    qcvar.compare_risk(table(64, 2), both, run_dir=tmp_path, **QUICK)
    with pytest.raises(qcvar.InputError, match="order now, after"):
        qcvar.compare_risk(table(64, 2), dict(reversed(both.items())), run_dir=tmp_path, **QUICK)


@pytest.mark.filterwarnings("ignore")
def test_cuts_do_not_pass_from_one_book_to_another():
    options = {"alpha": 0.99, "tolerance": 0.05, "seed": 1, "reference": False}
    risky = qcvar.minimize_cvar(far_strike(100), **options)
    found = qcvar.minimize_cvar(far_strike(0), initial=risky, **options)
    # All in x, whose loss is one standard normal.
    assert found.lower_bound <= 2.6652 <= found.cvar.high
    assert found.converged


def test_cuts_that_an_estimate_contradicts_certify_nothing(table):
    market = table(128)
    honest = qcvar.minimize_cvar(market, seed=1)
    cuts = [replace(cut, gradient=tuple(2 * np.array(cut.gradient))) for cut in honest.cuts]
    with pytest.warns(qcvar.QcvarWarning, match="Nothing is certified"):
        found = qcvar.minimize_cvar(market, initial=replace(honest, cuts=tuple(cuts)), seed=2)
    assert not found.converged
    assert found.lower_bound == -np.inf


def test_one_unlucky_final_estimate_is_taken_again(table, monkeypatch):
    honest, factors = certificate.estimate_point, iter([0.9])

    def unlucky_at_first(*arguments):
        cvar, var = honest(*arguments)
        return cvar.times(next(factors, 1.0)), var

    monkeypatch.setattr(certificate, "estimate_point", unlucky_at_first)
    found = qcvar.minimize_cvar(table(128), seed=1)
    assert found.converged
    assert found.cvar.value == pytest.approx(found.exact.cvar, rel=0.01)


def test_a_function_is_told_by_its_code_and_by_what_it_reads():
    def scaled(factor):
        return lambda x: factor * x

    assert digest(scaled(2)) == digest(scaled(2))
    assert len({digest(f) for f in (scaled(2), scaled(3), lambda x: x, lambda x: -x)}) == 4


def test_the_last_digits_of_computed_numbers_are_no_part_of_an_identity():
    values = np.random.default_rng(0).normal(size=1000)
    one, other = np.append(values, 1e-17), np.append(np.nextafter(values, 9), -3e-18)
    assert digest(rounded(one)) == digest(rounded(other))
    assert digest(rounded(one)) != digest(rounded(one * (1 + 1e-6)))


@pytest.fixture
def from_another_processor(tmp_path, monkeypatch):
    """Copies a stored run, with a hash of the market that no calculation here gives."""
    shutil.copytree(STORED, tmp_path / "samples")
    monkeypatch.chdir(tmp_path / "samples")

    def change(folder):
        journal = Path(folder, "journal.jsonl")
        header, *lines = journal.read_text().splitlines(keepends=True)
        content = json.loads(header)
        content["settings"]["market"] = "sha256:0"
        journal.write_text("".join([json.dumps(content), "\n", *lines]))
        return folder

    return change


@pytest.mark.parametrize("folder", ["finished/credit", "unfinished/credit"])
def test_an_earlier_run_on_a_model_opens_on_another_processor_and_for_no_other_model(
    folder, from_another_processor, capsys, refusal
):
    assert main(["resume", from_another_processor(folder)]) == 0
    assert "another kind of processor" in capsys.readouterr().err
    tape = pd.read_csv("tape.csv")
    tape.assign(pd=tape["pd"] * 1.01).to_csv("tape.csv", index=False)
    assert "market has changed" in refusal("resume", folder)


def test_an_earlier_run_on_a_table_needs_its_very_hash(from_another_processor, refusal):
    assert "market has changed" in refusal("resume", from_another_processor("unfinished/risk"))
