"""Results act as numbers, print briefly, and say what their numbers are."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qcvar_qiskit as qcvar
from qcvar_qiskit.cli import main
from qcvar_qiskit.reading.weights import write_weights
from qcvar_qiskit.reporting.terminal import show
from qcvar_qiskit.reporting.text import cell_text

NOISE = re.compile(r"e-1\d|-0\.0+\b(?!\.)|\.\d{12}")


@pytest.fixture(scope="module")
def daily(prices):
    return prices[["AAPL", "JNJ", "XOM"]].tail(251)


def test_an_estimate_acts_as_its_number():
    cvar, var = qcvar.Estimate(0.04, 0.039, 0.041), qcvar.Estimate(0.025, 0.02, 0.03)
    assert (float(cvar), f"{cvar:.2%}", round(cvar, 1), -cvar, abs(cvar)) == (
        0.04,
        "4.00%",
        0,
        -0.04,
        0.04,
    )
    found = [100 * cvar, cvar * 100, cvar - var, 1 - cvar, cvar / var, cvar**2, sum([cvar, var])]
    assert found == pytest.approx([4, 4, 0.015, 0.96, 1.6, 0.0016, 0.065])
    assert var < cvar <= 0.04 == cvar != qcvar.Estimate(0.04, 0, 1) and max(var, cvar) is cvar
    assert (np.ones(2) * cvar).tolist() == (cvar * pd.Series([1, 1])).tolist() == [0.04, 0.04]


def test_digits_follow_the_interval():
    assert str(qcvar.Estimate(0.0369821, 0.03, 0.044)) == "0.0370 [0.0300, 0.0440]"
    assert str(qcvar.Estimate(0.0369821, 0.036981, 0.036983)) == "0.0369821 [0.0369810, 0.0369830]"
    assert str(qcvar.Estimate(29715.187, 29500, 29900)) == "29,715 [29,500, 29,900]"
    assert str(qcvar.Estimate(-1e-17, -1e-17, -1e-17)) == cell_text(-2.22e-17) == "0.000000"


def test_every_result_prints_briefly_and_cleanly(samples, capsys):
    for item in samples.values():
        if hasattr(item, "queries"):
            show(item)
            assert len(str(item)) < 600 and repr(item) == str(item)
            assert not NOISE.search(str(item) + capsys.readouterr().out)


@pytest.mark.parametrize("name", ["w.csv", "w.json"])
def test_a_weights_file_has_no_noise(name, tmp_path):
    write_weights(pd.Series([0.1 + 0.2, -0.0, 2.22e-17, 0.4 - 3e-17], [*"ABCD"]), tmp_path / name)
    assert re.findall(r"-?\d[\d.e-]*", (tmp_path / name).read_text()) == [
        "0.3",
        "0.0",
        "0.0",
        "0.4",
    ]


def test_tables_plots_and_reports_give_unit_sign_and_horizon(daily, tmp_path):
    risk = qcvar.estimate_risk(qcvar.load_scenarios(daily), gradient=True, seed=1)
    risk.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    for text in (str(risk), risk._repr_html_(), page):
        assert re.search(rf"positive.*over one day: [\d.]+ is a loss of {risk.cvar:.2%}", text)
    assert page.index("Over one day, this portfolio loses more than") < page.index("<h2>")
    assert "Value at risk: the loss" in page
    for kind in ("distribution", "contributions", "search"):
        axes = risk.plot(kind, ax=Figure().subplots())
        assert re.search(
            r"loss.* in one day\s\(% of capital", axes.get_xlabel() + axes.get_ylabel()
        )
    held = qcvar.load_scenarios(daily, shares={"AAPL": 100}, horizon=5, overlap=False)
    assert "money, over 5 days" in str(qcvar.estimate_risk(held, estimator="exact"))


@pytest.mark.parametrize("form", [lambda frame: frame, np.asarray])
def test_returns_go_straight_in_and_prices_do_not(form, daily, tmp_path):
    returns = daily.pct_change().dropna()
    expected = qcvar.estimate_risk(qcvar.Scenarios(returns), seed=1).cvar
    assert qcvar.estimate_risk(form(returns), seed=1, run_dir=tmp_path).cvar == expected
    assert qcvar.CVaROracle(form(returns), seed=1).risk().cvar == pytest.approx(
        expected.value, rel=0.01
    )
    assert qcvar.minimize_cvar(form(returns), seed=1).converged
    for call in (
        qcvar.estimate_gradient,
        qcvar.efficient_frontier,
        qcvar.sweep,
        qcvar.backtest,
        qcvar.FactorModel.fit,
    ):
        with pytest.raises(qcvar.InputError, match=r"looks like prices.*load_scenarios"):
            call(form(daily))


def test_a_small_alpha_gets_a_hint(returns_file, as_json):
    assert "give alpha 0.95" in as_json("risk", returns_file(50), "--alpha", 0.05)["notes"][0]


@pytest.mark.parametrize("estimator", ["iqae", "mlae", "amplified", "mc"])
def test_cvar_is_never_below_var(estimator, table):
    for seed in range(8):
        risk = qcvar.estimate_risk(table(200, seed=seed), epsilon=1, estimator=estimator, seed=seed)
        assert risk.var.low <= risk.var <= risk.cvar <= risk.cvar.high


@pytest.mark.parametrize(("name", "start"), [("c.png", b"\x89PNG"), ("c.svg", b"<?xml")])
def test_a_circuit_is_drawn(name, start, returns_file, tmp_path):
    assert (
        main(["circuit", returns_file(4), "--threshold", "0", "--output", str(tmp_path / name)])
        == 0
    )
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("flags", "unused"),
    [
        ("--alpha 95", "pandas scipy qiskit"),
        ("--estimator exact", "qiskit qiskit_aer qiskit_algorithms cvxpy matplotlib"),
        ("--backend ideal", "qiskit_aer cvxpy matplotlib"),
    ],
)
def test_only_what_is_used_is_imported(flags, unused, returns_file):
    arguments = ["risk", returns_file(50), *flags.split()]
    script = f"import sys, qcvar_qiskit.cli as cli; cli.main({arguments}); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert set(unused.split()).isdisjoint(loaded.stdout.split())
