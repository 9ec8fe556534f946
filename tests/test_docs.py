import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import qcvar_qiskit as qcvar
from benchmarks import readme
from qcvar_qiskit.cli import main

ROOT = Path(__file__).parent.parent
TEXTS = {page.name: page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
BLOCKS = {name: re.findall(r"```python\n(.*?)```", text, re.S) for name, text in TEXTS.items()}
COMMANDS = {name: re.findall(r"^qcvar (.*)", text, re.M) for name, text in TEXTS.items()}
NOTEBOOKS = sorted(path.name for path in ROOT.glob("notebooks/*.ipynb"))


@pytest.fixture
def reader(prices, tmp_path, monkeypatch):
    """Stands in a folder that has a prices.csv."""
    prices[["AAPL", "JNJ", "MSFT", "XOM"]].tail(501).to_csv(tmp_path / "prices.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def test_the_readmes_code_runs(reader):
    names = {}
    for block in BLOCKS["README.md"]:
        exec(block, names)
    assert names["best"].converged


@pytest.mark.parametrize("page", sorted(filter(COMMANDS.get, COMMANDS)))
def test_the_commands_on_a_page_run(page, reader):
    for command in COMMANDS[page]:
        assert main(shlex.split(command)) == 0, command


def test_the_site_builds_with_its_outputs_and_every_public_name(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path]
    subprocess.run(command, check=True)
    api = "".join(page.read_text() for page in (tmp_path / "api").glob("*.html"))
    assert [name for name in qcvar.__all__ if f'id="qcvar_qiskit.{name}"' not in api] == []
    assert len([*(tmp_path / "_notebooks").glob("*.html")]) == len(NOTEBOOKS)
    for name in TEXTS.keys() - {"README.md"}:
        page = (tmp_path / name).with_suffix(".html").read_text()
        assert ("cell_output" in page) == bool(BLOCKS[name]), name
        assert ("_images" in page) >= any(".plot(" in block for block in BLOCKS[name]), name
        assert "output stderr" not in page and str(ROOT) not in page, name


def test_the_readme_links_to_files_that_exist():
    links = re.findall(r"\]\((?!http)(.*?)\)", TEXTS["README.md"])
    assert links and [link for link in links if not (ROOT / link).exists()] == []


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_as_it_is_stored(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    stored = sum("image/png" in output.get("data", {}) for output in outputs(notebook))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert sum("image/png" in output.get("data", {}) for output in outputs(notebook)) == stored > 0
    assert [o.text for o in outputs(notebook) if o.get("name") == "stderr"] == []


def test_the_papers_table_names_functions_and_tests_that_exist():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", TEXTS["paper.md"])
    assert len(named) > 20
    for file, name in named:
        text = (ROOT / ("tests" if name.startswith("test_") else "qcvar_qiskit") / file).read_text()
        assert re.search(rf"(def|class) {name}\b", text), (file, name)


def test_the_readme_shows_what_its_command_prints(reader, capsys):
    command, shown = re.search(
        r"^qcvar (risk .*?)\n.*?```text\n(.*?)```", TEXTS["README.md"], re.S | re.M
    ).groups()
    main(shlex.split(command))
    printed = capsys.readouterr().out
    assert re.findall("[A-Za-z]+", shown) == re.findall("[A-Za-z]+", printed)
    cvar = [float(re.search(r"CVaR +(\S+)", text)[1]) for text in (shown, printed)]
    assert cvar[0] == pytest.approx(cvar[1], abs=2e-4)


def test_each_headline_names_a_command_and_the_quickest_gives_its_figures(capsys):
    assert readme.headlines().keys() == readme.FIGURES.keys()
    command = next(command for command in readme.FIGURES if command.startswith("qcvar"))
    assert main(shlex.split(command)[1:]) == 0
    assert all(agrees for *_, agrees in readme.compare(command, capsys.readouterr().out))
    assert not any(agrees for *_, agrees in readme.compare(command, "logical qubits  96"))
