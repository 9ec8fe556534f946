import math
import os
import sys

import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.circuits.export import amplified
from qcvar_qiskit.circuits.lowering import lower
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.resources.physical import machines, paper_qubits
from qcvar_qiskit.results.costs import GateCounts

SMALL = {"alpha": 0.8, "budget": 3000, "seed": 1}


def built_counts(circuit):
    """Counts the exported gates one by one, and their depth."""
    flat = lower(circuit)
    while wide := {i.name for i in flat.data if len(i.qubits) > 1} - {"cx", "cz", "ccx", "rccx"}:
        flat = flat.decompose(list(wide))
    names = flat.count_ops()
    eighths = [float(angle) / (math.pi / 4) for item in flat.data for angle in item.params]
    whole = [round(x) for x in eighths if abs(x - round(x)) < 1e-11]
    toffolis = names.get("ccx", 0) + names.get("rccx", 0)
    t_gates = names.get("t", 0) + names.get("tdg", 0) + sum(x % 2 for x in whole)
    return toffolis, t_gates, len(eighths) - len(whole), flat.depth()


@pytest.mark.parametrize("construction", ["ripple", "compact", "shallow"])
@pytest.mark.parametrize("market", ["table", "factor", "credit"])
def test_counted_gates_equal_built_gates(market, construction, table):
    market, variable = {
        "table": lambda: (table(11), "1"),
        "factor": lambda: (qcvar.gaussian_model(2, 2), "factor0"),
        "credit": lambda: (qcvar.CreditPortfolio([0.1, 0.2], [0.1, 0.1], [0.01, 0.02]), "0"),
    }[market]()
    for payload in ("probability", "excess", variable):
        problem = qcvar.tail_problem(
            market, threshold=0.004, payload=payload, share=0.3, construction=construction
        )
        counter = GateCounter()
        counted = counter.blocks(problem.blocks).then(counter.blocks(problem.grover_blocks))
        *gates, depth = built_counts(amplified(problem, 1))
        assert [counted.toffolis, counted.t_gates, counted.rotations] == gates
        assert depth <= counted.depth <= 3 * depth


def test_the_whole_run_is_counted(table):
    counted, counter = [], GateCounter()

    class Counting(qcvar.IdealBackend):
        def run(self, job):
            for problem, power, shots in job.experiments:
                a, q = (
                    counter.blocks(b)
                    for b in (problem.setup + problem.blocks, problem.grover_blocks)
                )
                counted.append((shots, a.toffolis + power * q.toffolis))
            return super().run(job)

    options = SMALL | {"budget": 400, "estimator": "iqae"}
    run = qcvar.estimate_risk(
        table(8, 2), backend=Counting(), construction="fault-tolerant", **options
    )
    found = qcvar.estimate_resources(table(8, 2), task="risk", **options)
    assert (found.queries, found.qubits) == (run.queries, run.qubits)
    assert found.total.toffolis == sum(shots * toffolis for shots, toffolis in counted)
    assert found.deepest.toffolis == max(toffolis for _, toffolis in counted)


def test_run_time_scales_as_qdk_counts_it():
    deepest, half = GateCounts(10**5, 40, 30, 0, 20, 9000), GateCounts(8 * 10**4, 90, 25, 0, 22, 50)
    large, small = (machines(100, c, "qubit_gate_ns_e3", 0.01) for c in (deepest, half))
    large, small = (min(found, key=lambda m: m.size.seconds) for found in (large, small))
    assert large.size.code_distance == small.size.code_distance
    assert large.cost(half, 1).seconds == pytest.approx(small.size.circuit_seconds, rel=1e-3)
    assert os.environ["QDK_PYTHON_TELEMETRY"] == "none"


def test_the_papers_formula_gives_its_claim():
    assert paper_qubits(10, 1e-2) == (21, 21_000)


def test_the_crossover_is_where_the_times_meet():
    model = qcvar.gaussian_model(3, 8)
    slow = qcvar.estimate_resources(model, sample_seconds=1.0, **SMALL).race
    ratio = slow.epsilon / slow.crossover
    assert slow.quantum_seconds * ratio == pytest.approx(slow.classical_seconds * ratio**2)
    assert qcvar.estimate_resources(model, sample_seconds=1e-7, **SMALL).race.crossover is None


def test_the_command(returns_file, as_json, refusal):
    command = ["resources", returns_file(30), "--seed", "1", "--alpha", "0.8"]
    found = as_json(*command, "--task", "optimize", "--iterations", "2", "--budget", "3000")
    assert found["physical"]["qubits"] > found["qubits"] * found["physical"]["code_distance"] ** 2
    assert {"lookup", "weighted_adder", "comparator", "reflection"} <= found["blocks"].keys()
    assert found["race"]["crossover"] is None
    assert "iterations has no use" in refusal(*command, "--iterations", "2")
    assert "no circuit" in refusal(*command, "--estimator", "mc")


def test_without_qdk_the_counts_remain(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "qdk.qre", None)
    with pytest.warns(qcvar.QcvarWarning, match=r'pip install ".\[resources\]"'):
        found = qcvar.estimate_resources(table(8, 2), **SMALL)
    assert found.physical is None and found.total.toffolis > 0


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_case_and_its_frontier(seed):
    model = qcvar.gaussian_model(10, qubits=4)
    found = qcvar.estimate_resources(model, epsilon=1e-2, estimator="iqae", seed=seed)
    assert found.construction == "fault-tolerant" and found.step.t_count < 13_911 / 3
    assert found.physical.qubits == min(cost.qubits for cost in found.frontier) < 150_000
    assert found.fastest.seconds <= 1.001 * min(cost.seconds for cost in found.frontier)
    assert found.race.baseline in ("sobol", "importance") and found.race.clock_rate > 1e7


def test_hardware_that_is_unknown_or_cannot_meet_the_budget(table):
    with pytest.raises(qcvar.InputError, match="qubit_gate_ns_e3"):
        qcvar.estimate_resources(table(8, 2), hardware="abacus", **SMALL)
    with pytest.raises(qcvar.InputError, match=r"No machine.*error budget"):
        qcvar.estimate_resources(table(8, 2), error_budget=1e-40, **SMALL)
