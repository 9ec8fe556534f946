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


def test_weights_are_matched_by_name(file, as_json):
    a, b = f"{NAMES[0]}=0.1", f"{NAMES[1]}=0.9"
    first = as_json("risk", file, f"--weights={a},{b}", "--seed", 1)
    assert first == as_json("risk", file, f"--weights={b},{a}", "--seed", 1)
    assert first.keys() >= SHARED_KEYS | {"var", "gradient"}
    assert first["cvar"]["low"] <= first["exact"]["cvar"] <= first["cvar"]["high"]


@pytest.mark.parametrize("name", ["w.csv", "w.json"])
def test_written_weights_are_read_back(file, name, tmp_path, as_json):
    path = tmp_path / name
    best = as_json("optimize", file, "--iterations", "4", "--output", path, "--seed", 1)
    assert best.keys() >= SHARED_KEYS and len(best["history"]) == 4
    assert "\n=" not in path.read_text()
    assert as_json("risk", file, "--weights", path, "--seed", 1)["weights"] == best["weights"]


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
def test_bad_input_exits_2_with_one_message(file, flags, refusal):
    assert refusal("optimize", file, *flags.split()).strip()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qcvar_qiskit", "risk", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--epsilon" in done.stdout and "numpy" not in done.stderr
