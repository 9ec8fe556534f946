"""A program written against a release keeps working."""

import inspect
import json
import re
from dataclasses import fields, is_dataclass
from functools import reduce
from pathlib import Path

import pytest

import qcvar_qiskit as qcvar
import qcvar_qiskit.circuits
import qcvar_qiskit.skfolio
from qcvar_qiskit.cli import main

HERE = Path(__file__).parent
NAMES = (HERE / "released_names.txt").read_text().splitlines()
KEYS = json.loads((HERE / "released_keys.json").read_text())
FLAGS = [name.split()[1:] for name in NAMES if name.startswith("qcvar ")]

#: The arguments that a release took by position, in order.
POSITIONAL = {
    "CreditPortfolio": "p_zeros rhos losses",
    "DeviceBackend": "device",
    "Estimate": "value low high",
    "FactorModel": "mean loadings",
    "Group": "name assets min_weight max_weight",
    "Option": "asset kind strike premium name",
    "Scenarios": "returns probabilities",
    "efficient_frontier": "market points",
    "estimate_gradient": "market weights",
    "estimate_resources": "market weights",
    "estimate_risk": "market weights",
    "gaussian_model": "assets qubits",
    "sweep": "market weights",
    "tail_problem": "market weights",
    "with_options": "market options",
}


def is_there(name):
    path, argument = re.fullmatch(r"qcvar_qiskit\.([\w.]+)(?:\((\w+)\))?", name).groups()
    *parents, last = path.split(".")
    parent = reduce(getattr, parents, qcvar)
    if argument:
        return argument in inspect.signature(getattr(parent, last)).parameters
    return hasattr(parent, last) or (
        is_dataclass(parent) and last in [field.name for field in fields(parent)]
    )


def test_every_name_and_argument_is_there():
    names = [name for name in NAMES if name.startswith("qcvar_qiskit.")]
    assert len(names) + len(FLAGS) == len(NAMES)
    assert [name for name in names if not is_there(name)] == []
    assert not is_there("qcvar_qiskit.sweep(nothing)") and not is_there("qcvar_qiskit.IQAE.nothing")


def test_no_argument_has_moved_or_become_required():
    for name, words in POSITIONAL.items():
        parameters = list(inspect.signature(getattr(qcvar, name)).parameters.values())
        leading = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert leading[: len(words.split())] == words.split()
    for name in {name.partition("(")[0] for name in NAMES if "(" in name}:
        for p in inspect.signature(reduce(getattr, name.split(".")[1:], qcvar)).parameters.values():
            if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
                assert f"{name}({p.name})" in NAMES


@pytest.mark.parametrize("command", sorted({command for command, _ in FLAGS}))
def test_every_flag_is_there(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    assert {flag for of, flag in FLAGS if of == command} <= offered


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from key_paths(item, f"{prefix}{key}.")
    elif isinstance(value, list) and value:
        yield from key_paths(value[0], prefix)


@pytest.mark.parametrize("command", KEYS)
def test_every_json_key_is_there(command, as_json, monkeypatch):
    monkeypatch.chdir(HERE / "stored" / "v1")
    assert set(KEYS[command]) <= set(key_paths(as_json(*command.split())))
