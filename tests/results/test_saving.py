import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.journal import Journal
from qcvar_qiskit.storage import _BY_KIND

#: Files as each format version wrote them. They are never written again.
STORED = Path(__file__).parent / "stored"


def test_everything_comes_back_whole(samples, tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    for item in samples.values():
        item.save(first)
        loaded = qcvar.load_result(first)
        assert type(loaded) is type(item) and loaded._repr_html_() == item._repr_html_()
        pd.testing.assert_frame_equal(
            loaded.to_frame(),
            item.to_frame().rename_axis(loaded.to_frame().index.name),
            check_exact=True,
        )
        loaded.save(second)
        assert json.loads(second.read_text()) == json.loads(first.read_text())


@pytest.mark.parametrize("name", ["scenarios", "factor model", "credit portfolio"])
def test_a_loaded_market_gives_the_same_run(name, samples, tmp_path):
    samples[name].save(tmp_path / "m.json")
    markets = samples[name], qcvar.load_result(tmp_path / "m.json")
    one, other = (qcvar.estimate_risk(m, budget=5000, backend="ideal", seed=1) for m in markets)
    assert (one.cvar, one.errors) == (other.cvar, other.errors)
    assert markets[0].fingerprint() == markets[1].fingerprint()


def test_an_open_interval_stays_valid_json(samples, tmp_path):
    replace(samples["amplitude"], high=math.inf).save(tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text())["high"] == "inf"
    assert qcvar.load_result(tmp_path / "r.json").high == math.inf


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:200], "not whole JSON"),
        (lambda text: "[]", "not a qcvar-result file"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (lambda text: text.replace('"cvar"', '"other"'), "damaged"),
        (lambda text: text.replace('"seed": 1', '"seed": "x"'), "damaged"),
    ],
)
def test_a_bad_file_is_named(edit, message, samples, tmp_path):
    samples["risk"].save(path := tmp_path / "r.json")
    path.write_text(edit(path.read_text()))
    with pytest.raises(qcvar.InputError, match=message):
        qcvar.load_result(path)


def holds(now, then):
    """Says whether everything in ``then`` is in ``now``, which may have more keys."""
    if isinstance(then, dict):
        return all(holds(now[key], then[key]) for key in then.keys() - {"version"})
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_files_of_version_1_open_whole(tmp_path):
    kinds = set()
    for path in (STORED / "v1").glob("*.json"):
        loaded = qcvar.load_result(path)
        loaded.save(tmp_path / "again.json")
        assert holds(*(json.loads(p.read_text()) for p in (tmp_path / "again.json", path)))
        kinds.add(loaded.kind)
    assert kinds == _BY_KIND.keys()


def test_a_run_directory_of_version_1_opens(tmp_path, as_json, monkeypatch):
    shutil.copytree(STORED / "v1", tmp_path / "v1")
    monkeypatch.chdir(tmp_path / "v1")
    journal = Journal(Path("run"))
    journal.close()
    counts = np.vstack([entry["rounds"] for entry in journal.entries("counts").values()])
    assert as_json("resume", "run")["queries"] == counts[:, 1] @ (2 * counts[:, 0] + 1)
