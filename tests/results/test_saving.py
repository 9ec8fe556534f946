import json
import math
from dataclasses import replace

import pandas as pd
import pytest

import qcvar_qiskit as qcvar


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


@pytest.mark.parametrize("name", ["scenarios", "factor model", "credit portfolio", "option book"])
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
        (lambda text: text.replace('"version": 4', '"version": 99'), "Upgrade"),
        (lambda text: text.replace('"cvar"', '"other"'), "damaged"),
        (lambda text: text.replace('"seed": 1', '"seed": "x"'), "damaged"),
    ],
)
def test_a_bad_file_is_named(edit, message, samples, tmp_path):
    samples["risk"].save(path := tmp_path / "r.json")
    path.write_text(edit(path.read_text()))
    with pytest.raises(qcvar.InputError, match=message):
        qcvar.load_result(path)
