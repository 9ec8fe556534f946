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


def test_the_threshold_is_found(capsys, refusal):
    assert main(["circuit", *MODEL, "--alpha", "0.9", "--seed", "1"]) == 0
    found = float(capsys.readouterr().err.split("Threshold: ")[1].split(",")[0])
    exact = qcvar.estimate_risk(qcvar.gaussian_model(2, 2), alpha=0.9, estimator="exact")
    assert found == pytest.approx(exact.var.value, abs=2e-4)
    assert "--alpha has no use" in refusal(*CIRCUIT, "--alpha", 0.9)
    assert "--power has no use" in refusal(*CIRCUIT, "--estimator", "phase", "--power", 1)


@pytest.mark.parametrize("name", ["q.qasm", "q.qpy", "q.svg"])
def test_a_circuit_with_a_clock_is_written(name, tmp_path):
    path = tmp_path / name
    assert main([*CIRCUIT, "--estimator", "phase", "--seed", "1", "--output", str(path)]) == 0
    if name == "q.svg":
        assert "<svg" in path.read_text()
        return
    with path.open("rb") as file:
        loaded = qpy.load(file)[0] if name == "q.qpy" else qasm3.loads(file.read().decode())
    problem = qcvar.tail_problem(qcvar.gaussian_model(2, 2), threshold=0.005, resolution=0.002)
    ran = qcvar.estimate_amplitude(problem, estimator="phase", epsilon=0.3, seed=1).executed[-1]
    pair = loaded, ran.circuit()
    states = [Statevector(circuit.remove_final_measurements(inplace=False)) for circuit in pair]
    assert states[0].equiv(states[1])


def test_the_joint_circuit_is_shown_and_written(capsys, tmp_path):
    flags = ["circuit", *MODEL[:3], "1", "--qubits", "3", "--alpha", "0.7", "--seed", "1"]
    flags += ["--estimator", "joint", "--construction", "ripple", "--epsilon", "8e-3"]
    assert main(flags) == 0
    shown = capsys.readouterr().out
    assert all(block in shown for block in ("product", "arctan_phase", "inverse_qft"))
    path = tmp_path / "joint.qpy"
    assert main([*flags, "--output", str(path)]) == 0
    with path.open("rb") as file:
        assert f"of {qpy.load(file)[0].num_qubits} qubits" in shown
