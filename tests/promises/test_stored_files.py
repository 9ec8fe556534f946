"""What users stored with a release opens, whole, in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.cli import main
from qcvar_qiskit.storage import _BY_KIND

#: Files as each format version, and each release since, wrote them. They are never written again.
STORED = Path(__file__).parent / "stored"


def holds(now, then):
    """Says whether everything in ``then`` is in ``now``, which may have more keys."""
    if isinstance(then, dict):
        return all(holds(now[key], then[key]) for key in then.keys() - {"version"})
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Stands in a copy of one folder of samples."""

    def enter(name):
        shutil.copytree(STORED / name, tmp_path / "samples")
        monkeypatch.chdir(tmp_path / "samples")

    return enter


@pytest.fixture
def version_1(stand_in):
    stand_in("v1")


@pytest.fixture
def second_release(stand_in):
    stand_in("099798d")


def test_every_saved_file_opens_whole(tmp_path):
    kinds = set()
    for path in STORED.glob("*/*.json"):
        loaded = qcvar.load_result(path)
        loaded.save(tmp_path / "again.json")
        assert holds(*(json.loads(p.read_text()) for p in (tmp_path / "again.json", path)))
        assert "<table>" in loaded._repr_html_()
        kinds.add(loaded.kind)
    assert kinds == _BY_KIND.keys()


def test_a_finished_run_of_version_1_opens(version_1, as_json):
    entries = map(json.loads, Path("run/journal.jsonl").read_text().splitlines()[1:])
    counts = np.vstack([entry["value"]["rounds"] for entry in entries])
    assert as_json("resume", "run")["queries"] == counts[:, 1] @ (2 * counts[:, 0] + 1)


@pytest.mark.parametrize("name", sorted(p.name for p in (STORED / "v1/unfinished").iterdir()))
def test_an_unfinished_run_of_version_1_finishes(name, version_1, as_json, store):
    folder = Path("unfinished", name)
    before = {path: path.read_text() for path in folder.rglob("journal.jsonl")}
    found = as_json("resume", folder, *["--yes"] * (name == "device"))
    for result in found.get("points", [found]):
        cvar = result["cvar"]
        assert cvar["low"] - 1e-12 <= result["exact"]["cvar"] <= cvar["high"] + 1e-12
    assert found.get("points", [found])[0].get("method", "sgd") == "sgd"
    assert all(path.read_text().startswith(text) for path, text in before.items())
    assert as_json("resume", folder) == found


def test_the_user_is_told_before_old_counts_are_paid_for_again(version_1, store, capsys):
    assert main(["resume", "unfinished/device"]) == 2
    assert "paid for again" in capsys.readouterr().err.partition("--yes")[0]
    assert not store.records
    assert main(["resume", "unfinished/device", "--yes", "--max-device-seconds", "7"]) != 0
    assert not store.records


def test_a_stored_credit_model_is_the_model_that_it_was():
    with pytest.warns(qcvar.QcvarWarning, match="linear approximation"):
        risk = qcvar.estimate_risk(qcvar.load_result(STORED / "v1/credit_portfolio.json"), seed=1)
    assert risk.cvar.low <= 2.8182 <= risk.cvar.high and risk.exact.cvar == pytest.approx(
        2.8182, abs=1e-4
    )


@pytest.mark.parametrize("name", sorted(p.name for p in (STORED / "099798d/unfinished").iterdir()))
def test_an_unfinished_run_of_the_second_release_finishes(name, second_release, as_json):
    journal = Path("unfinished", name, "journal.jsonl")
    before = journal.read_text()
    found = as_json("resume", journal.parent)
    assert found["cvar"]["low"] <= found["exact"]["cvar"] <= found["cvar"]["high"]
    assert journal.read_text().startswith(before)


@pytest.mark.parametrize("name", ["options", "shares"])
def test_a_finished_run_of_the_second_release_opens(name, second_release, as_json):
    stored = json.loads(Path("finished", name, "result.json").read_text())
    assert as_json("resume", Path("finished", name))["cvar"] == stored["cvar"]


@pytest.mark.parametrize("name", sorted(p.name for p in (STORED / "31cb3ed/unfinished").iterdir()))
def test_an_unfinished_run_of_the_third_release_finishes(name, stand_in, as_json):
    stand_in("31cb3ed")
    folder = Path("unfinished", name)
    before = {path: path.read_text() for path in folder.rglob("journal.jsonl")}
    found = as_json("resume", folder)
    assert all(path.read_text().startswith(text) for path, text in before.items())
    if name == "backtest":
        assert len(found["dates"]) == 8 and found["unit"] == "money"
        return
    for result in found.get("points", found.get("risks", {"": found}).values()):
        cvar = result["cvar"]
        assert cvar["low"] - 1e-9 <= result["exact"]["cvar"] <= cvar["high"] + 1e-9


@pytest.mark.parametrize("name", ["credit", "compare"])
def test_a_finished_run_of_the_third_release_opens(name, stand_in, as_json):
    stand_in("31cb3ed")
    stored = json.loads(Path("finished", name, "result.json").read_text())
    assert as_json("resume", Path("finished", name))["queries"] == stored["queries"]


@pytest.mark.parametrize("release", ["099798d", "31cb3ed"])
def test_a_finished_run_on_a_users_book_opens_for_that_book_alone(release, stand_in):
    stand_in(release)

    def run(size):
        claim = qcvar.Position("claim", lambda z, own: z + size * own**2, own="normal")
        book = qcvar.Book({"z": "normal"}, [claim])
        options = {"budget": 2000, "seed": 1, "reference": release == "099798d"}
        return qcvar.estimate_risk(book, run_dir="book_run", **options)

    assert run(0.5).cvar == qcvar.load_result("book_run/result.json").cvar
    with pytest.raises(qcvar.InputError, match="market has changed"):
        run(0.6)


def test_a_run_of_version_3_with_clocks_opens_and_can_be_finished_again(stand_in, as_json):
    stand_in("v3")
    assert as_json("resume", "run")["cvar"] == vars(qcvar.load_result("run/result.json").cvar)
    Path("run/result.json").unlink()
    found = as_json("resume", "run")
    assert found["cvar"]["low"] <= found["exact"]["cvar"] <= found["cvar"]["high"]


def test_a_run_of_version_4_opens_and_can_be_finished_again(stand_in, as_json):
    stand_in("v4")
    stored = qcvar.load_result("run/result.json").risks["less"].cvar
    assert as_json("resume", "run")["risks"]["less"]["cvar"] == vars(stored)
    Path("run/result.json").unlink()
    found = as_json("resume", "run")["risks"]["less"]
    assert found["cvar"]["low"] - 1e-9 <= found["exact"]["cvar"] <= found["cvar"]["high"] + 1e-9
