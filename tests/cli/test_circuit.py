import io
import json

import numpy as np
import pytest
from qiskit import qasm3, qpy
from qiskit.quantum_info import Operator, Statevector

import qcvar_qiskit as qcvar
from qcvar_qiskit.circuits.export import amplified, to_qasm, to_qpy
from qcvar_qiskit.cli import main

MODEL = ["--model", "gaussian", "--size", "2", "--qubits", "2"]
CIRCUIT = ["circuit", *MODEL, "--threshold", "0.005", "--resolution", "0.002"]


@pytest.mark.parametrize("name", ["q.qasm", "q.qpy"])
def test_an_export_gives_the_same_probability_at_power_2(name, tmp_path):
    path = tmp_path / name
    assert main([*CIRCUIT, "--power", "2", "--output", str(path)]) == 0
    with path.open("rb") as file:
        loaded = qpy.load(file)[0] if name == "q.qpy" else qasm3.loads(file.read().decode())
    problem = qcvar.tail_problem(qcvar.gaussian_model(2, 2), threshold=0.005, resolution=0.002)
    angle = np.arcsin(np.sqrt(qcvar.IdealBackend().probability(problem)))
    assert 0.1 < angle < 1.4
    probability = Statevector(loaded).probabilities(problem.objective_qubits)[1]
    assert probability == pytest.approx(np.sin(5 * angle) ** 2, abs=1e-7)


@pytest.mark.parametrize("power", ["1", "9"])
def test_blocks_are_shown(power, capsys):
    assert main([*CIRCUIT, "--power", power]) == 0
    shown = capsys.readouterr().out.lower()
    assert all(block in shown for block in ("loader", "weighted_adder", "comparator", "reflection"))


def test_noise_flag(capsys):
    flags = ["risk", *MODEL, "--noise", "0.002", "--construction", "shallow", "--no-gradient"]
    assert main([*flags, "--budget", "5000", "--seed", "1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["backend"], found["estimator"]) == ("aer (noise 0.002)", "mlae")
    assert found["cvar"]["low"] <= found["exact"]["cvar"] <= found["cvar"]["high"]
    assert main([*flags, "--backend", "ideal"]) == 2


@pytest.mark.parametrize("construction", ["compact", "shallow"])
def test_an_exported_step_keeps_its_phase(construction, tmp_path):
    book = qcvar.CreditPortfolio([0.15, 0.25], [0.1, 0.05], [1, 1])
    problem = qcvar.tail_problem(book, threshold=1, construction=construction)
    circuit = amplified(problem, 1)
    for again in (qasm3.loads(to_qasm(circuit).decode()), qpy.load(io.BytesIO(to_qpy(circuit)))[0]):
        (step,) = [item.operation for item in again.data if "grover" in item.name]
        assert Operator(step) == Operator(problem.grover_operator)
        assert Operator(again) == Operator(circuit)
    assert qpy.get_qpy_version(io.BytesIO(to_qpy(circuit))) == 13
