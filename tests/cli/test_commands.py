import json
import subprocess
import sys

import pytest

from qcvar_qiskit.cli import main

NAMES = ["=1+1", "[red]B\x1b"]
SHARED_KEYS = {
    "assets",
    "scenarios",
    "alpha",
    "weights",
    "cvar",
    "queries",
    "estimator",
    "backend",
    "qubits",
    "seed",
    "exact",
}


@pytest.fixture
def file(tmp_path, table):
    table(60, assets=2).to_frame().set_axis(NAMES, axis=1).to_csv(tmp_path / "r.csv", index=False)
    return str(tmp_path / "r.csv")


def as_json(capsys, *arguments):
    assert main([*arguments, "--json", "--seed", "1"]) == 0
    return json.loads(capsys.readouterr().out)


def test_weights_are_matched_by_name(file, capsys):
    a, b = f"{NAMES[0]}=0.1", f"{NAMES[1]}=0.9"
    first = as_json(capsys, "risk", file, f"--weights={a},{b}")
    assert first == as_json(capsys, "risk", file, f"--weights={b},{a}")
    assert first.keys() >= SHARED_KEYS | {"var", "gradient"}
    assert first["cvar"]["low"] <= first["exact"]["cvar"] <= first["cvar"]["high"]


@pytest.mark.parametrize("name", ["w.csv", "w.json"])
def test_written_weights_are_read_back(file, name, tmp_path, capsys):
    path = tmp_path / name
    best = as_json(capsys, "optimize", file, "--iterations", "4", "--output", str(path))
    assert best.keys() >= SHARED_KEYS and len(best["history"]) == 4
    assert "\n=" not in path.read_text()
    assert as_json(capsys, "risk", file, "--weights", str(path))["weights"] == best["weights"]


@pytest.mark.parametrize("command", ["risk", "optimize"])
def test_names_stay_text_in_tables(file, command, capsys):
    assert main([command, file, "--estimator", "exact"]) == 0
    assert "[red]B\\x1b" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [
        "--alpha 2",
        "--assets Z",
        "--last 0",
        "--budget 3",
        "--group A",
        "--output /no/such/w.csv",
        "--max-weight x",
    ],
)
def test_bad_input_exits_2_with_one_message(file, flags, capsys):
    assert main(["optimize", file, *flags.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("qcvar: error:") == 1


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qcvar_qiskit", "risk", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--epsilon" in done.stdout and "numpy" not in done.stderr
