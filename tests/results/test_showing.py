import base64
import io
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import qcvar_qiskit as qcvar
from qcvar_qiskit.reporting.terminal import show
from qcvar_qiskit.reporting.text import duration


def drawn(item, kind=None):
    axes = Figure().subplots()
    assert item.plot(kind, ax=axes) is axes
    return axes


def test_every_plot_draws(samples):
    for item in samples.values():
        for kind in item.plots:
            axes = drawn(item, kind)
            axes.figure.savefig(io.BytesIO(), dpi=20)
            assert axes.has_data() and axes.get_title()


def test_plots_show_the_results_numbers(samples):
    risk, amplitude = samples["risk"], samples["amplitude"]
    assert [line.get_xdata()[0] for line in drawn(risk).lines] == [risk.var.value, risk.cvar.value]
    assert sum(risk.losses.probabilities) == pytest.approx(1)
    bars = [bar.get_height() for bar in drawn(risk, "contributions").patches]
    assert sum(bars) == pytest.approx(risk.exact.cvar, rel=0.03)
    grid, likelihood = drawn(amplitude).lines[-1].get_data()
    assert amplitude.low < grid[np.argmax(likelihood)] < amplitude.high


def test_a_plot_without_data_is_refused(samples):
    with pytest.raises(qcvar.InputError, match="Choose from: weights"):
        samples["bare risk"].plot("distribution")


def test_tables_hold_the_numbers_and_no_markup_of_the_names(samples, capsys):
    for item in samples.values():
        markup = item._repr_html_()
        assert "<table>" in markup and "<script" not in markup and not item.to_frame().empty
        if hasattr(item, "queries"):
            show(item)
            assert f"{item.queries:,} queries" in capsys.readouterr().out
    assert (
        f"{samples['risk'].cvar.high:.{samples['risk'].cvar.decimals}f}"
        in samples["risk"]._repr_html_()
    )


def test_a_long_table_is_cut(table):
    assert table(5, assets=500)._repr_html_().count("<tr>") < 30


def test_the_report_stands_alone(returns_file, tmp_path, as_json):
    page, saved = tmp_path / "r.html", tmp_path / "r.json"
    flags = ["--construction", "shallow", "--backend", "ideal", "--seed", "4711"]
    found = as_json("risk", returns_file(40), *flags, "--report", page, "--save", saved)
    text = page.read_text()
    wanted = [
        "4711",
        str(qcvar.Estimate(**found["cvar"])).split()[0],
        f"{found['queries']:,}",
        "returns.csv",
    ]
    assert all(part in text for part in [*wanted, np.__version__, "classically precomputed"])
    assert found["classically_precomputed"]
    sources = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert len(sources) == 4
    assert all(b"precomputed" in base64.b64decode(s.partition(",")[2]) for s in sources)
    assert as_json("risk", returns_file(40), "--weights", saved)["weights"] == found["weights"]


@pytest.mark.parametrize("flag", ["--report", "--save", "--output"])
def test_a_bad_path_is_reported_before_the_run(flag, returns_file, tmp_path, refusal):
    file = returns_file(40)
    assert "does not exist" in refusal("optimize", "absent.csv", flag, tmp_path / "no" / "x")
    assert "overwrite the input" in refusal("optimize", file, flag, file)


@pytest.mark.parametrize(
    ("seconds", "text"), [(0, "0 us"), (1.07e-3, "1.07 ms"), (90, "1.5 min"), (1e9, "31.7 years")]
)
def test_durations(seconds, text):
    assert duration(seconds) == text
