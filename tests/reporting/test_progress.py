import io
import sys
from types import SimpleNamespace

import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.reporting import progress


@pytest.fixture
def descend(table, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0)
    return lambda: qcvar.efficient_frontier(table(30), 3, iterations=2, alpha=0.8, seed=1)


def test_a_notebook_gets_a_bar_that_is_cleared(descend, monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/html"]))
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=True))
    monkeypatch.setattr("IPython.display.display", lambda *_, **__: handle)
    descend()
    assert any(bar.startswith('Frontier <progress value="1" max="3">') for bar in shown)
    assert shown[-1] == "" and not any("Descending" in bar for bar in shown)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_gets_one_on_standard_error(is_terminal, descend, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: is_terminal
    descend()
    assert ("queries" in stream.getvalue()) == is_terminal
