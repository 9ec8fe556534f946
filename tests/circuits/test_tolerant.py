"""The fault-tolerant gates, with their phases after every outcome of their measurements."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import Statevector

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.protocol import Experiment, Job
from qcvar_qiskit.circuits.export import amplified, to_qasm
from qcvar_qiskit.circuits.lowering import expand, is_standard
from qcvar_qiskit.circuits.tolerant.adders import (
    AndAdderGate,
    AndComparatorGate,
    WeightedAndAdderGate,
)
from qcvar_qiskit.circuits.tolerant.ands import (
    AND,
    UNAND,
    AndGate,
    AndReflectionGate,
    AndSelectorGate,
    with_measurements,
)
from qcvar_qiskit.circuits.tolerant.lookups import CopyLookupGate, UnaryLookupGate
from qcvar_qiskit.circuits.tolerant.rotations import GradientGate, GradientRotationGate
from qcvar_qiskit.resources.counting import GateCounter

RNG = np.random.default_rng(0)
MARKETS = {
    "table": lambda table: table(70),
    "factors": lambda table: qcvar.gaussian_model(5, qubits=4),
    "chosen grid": lambda table: qcvar.gaussian_model(3),
    "loans": lambda table: qcvar.CreditPortfolio([0.02] * 20, [0.2] * 20, np.arange(1, 21) / 500),
    "sectors": lambda table: qcvar.CreditPortfolio(
        [0.1] * 3, [0.3] * 3, [0.01, 0.02, 0.04], sectors=[*"aab"]
    ),
    "options": lambda table: qcvar.with_options(
        qcvar.gaussian_model(2), [qcvar.Option("A1", "put")]
    ),
}


def flat(gate):
    return expand(
        [(gate, tuple(range(gate.num_qubits)))], lambda g: is_standard(g) or isinstance(g, AndGate)
    )


def image(gate, **given):
    """Returns each register's value and the sign, having checked what every AND relies on.

    Where those conditions hold, each outcome of each measurement leaves this very state.
    """
    places, bits, sign = gate.positions(), [0] * gate.num_qubits, 1
    for name, value in given.items():
        for i, qubit in enumerate(places.get(name, [])):
            bits[qubit] = value >> i & 1
    for part, (*controls, target) in flat(gate):
        is_on = all(bits[qubit] for qubit in controls)
        if isinstance(part, AndGate):
            assert bits[target] == (is_on and part.undoes)
        if part.name in ("z", "cz"):
            sign *= 1 - 2 * (is_on and bits[target])
        else:
            assert part.name in ("x", "cx", "ccx", "and_gate", "and_dg")
            bits[target] ^= is_on
    found = {name: sum(bits[q] << i for i, q in enumerate(on)) for name, on in places.items()}
    assert not found.pop("scratch", 0) and not found.pop("work", 0)
    return found, sign


@pytest.mark.parametrize("outcome", [0, 1])
def test_a_measurement_undoes_an_and_whatever_it_shows(outcome):
    start = Statevector(np.append(RNG.normal(size=4) + 1j * RNG.normal(size=4), [0] * 4))
    circuit = QuantumCircuit(3)
    circuit.append(UNAND, range(3))
    turn, measure, branch = with_measurements(circuit).data
    state = start.evolve(AND).evolve(turn.operation, [2])
    state = Statevector(2**0.5 * state.data * (np.arange(8) >> 2 == outcome))
    assert measure.name == "measure" and branch.operation.condition[1] == 1
    if outcome:
        state = state.evolve(
            branch.operation.blocks[0], [circuit.find_bit(q).index for q in branch.qubits]
        )
    np.testing.assert_allclose(state.data, start.data, atol=1e-12)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_the_adder_and_the_comparator(bits):
    for a, b, carry in np.ndindex(2**bits, 2**bits, 2):
        found = image(AndAdderGate(bits, True), addend=a, total=b, carry=carry)
        assert found == ({"addend": a, "total": (a + b + carry) % 2**bits, "carry": carry}, 1)
        found = image(AndComparatorGate(bits, [a, 3]), loss=b, coin=carry)
        assert found == ({"coin": carry, "loss": (b + (3 if carry else a)) % 2**bits}, 1)
    assert GateCounter().gate(AndAdderGate(bits)).toffolis == bits - 1


@pytest.mark.parametrize(
    ("weights", "bits"), [([3, 6, 12, 25], 1), ([5, -9, 0, 18, 2, 7, 1], 1), ([8], 1), ([7, -3], 3)]
)
def test_the_weighted_adder(weights, bits):
    gate = WeightedAndAdderGate(weights, bits, 7)
    for values in range(2 ** (len(weights) * bits)):
        total = sum(w * (values >> bits * j & 2**bits - 1) for j, w in enumerate(weights))
        expected = {"values": values, "loss": (77 + total - gate.offset) % 128}
        assert image(gate, values=values, loss=77) == (expected, 1)
        assert image(gate.inverse(), **expected)[0]["loss"] == 77


@pytest.mark.parametrize(("rows", "copies"), [(16, 1), (11, 1), (32, 4), (17, 4), (21, 2)])
def test_lookups(rows, copies):
    table = RNG.integers(0, 8, (rows, 2))
    gate = CopyLookupGate(table, 3, copies) if copies > 1 else UnaryLookupGate(table, 3)
    for index, (low, high) in enumerate(table):
        found, sign = image(gate, index=index)
        assert (found["values"], sign) == (low + 8 * high, 1)
        assert image(gate.inverse(), **found)[0] == dict.fromkeys(found, 0) | {"index": index}
    assert GateCounter().gate(gate).toffolis <= rows / copies + (copies - 1) * 6 + 1


@pytest.mark.parametrize("size", [1, 2, 3, 9, 40, 1100])
def test_the_reflection(size):
    for scratch in (max(size - 2, 0), AndReflectionGate.least_scratch(size)):
        gate = AndReflectionGate(size, scratch)
        for state in [0, 2**size - 1, *(1 << i for i in range(0, size, size // 40 + 1))]:
            assert image(gate, state=state) == ({"state": state}, 1 if state else -1)


def test_the_selector():
    for selector, inputs, flag in np.ndindex(4, 8, 2):
        found = image(AndSelectorGate(2, 3), selector=selector, inputs=inputs, flag=flag)[0]
        assert found["objective"] == flag & inputs >> selector


@pytest.mark.parametrize("bits", [1, 3])
def test_a_turn_is_a_rotation_and_leaves_the_gradient_as_it_was(bits):
    gate = GradientRotationGate(bits)
    places = gate.positions()
    for steps in range(2 ** (bits + 2)):
        state = Statevector.from_int(steps, 2**gate.num_qubits).evolve(
            RYGate(0.7), places["target"]
        )
        state = state.evolve(GradientGate(bits), places["gradient"])
        expected = state.evolve(RYGate(steps * gate.step), places["target"])
        for part, qubits in flat(gate):
            if isinstance(part, AndGate):
                probabilities = state.probabilities(qubits)
                assert probabilities[[0, 1, 2, 7 if part.undoes else 3]].sum() == pytest.approx(1)
            state = state.evolve(part, list(qubits))
        np.testing.assert_allclose(state.data, expected.data, atol=1e-12)


@pytest.mark.parametrize("name", MARKETS)
def test_estimates_hold_on_ideal(name, table):
    market = MARKETS[name](table)
    options = {"construction": "fault-tolerant", "estimator": "iqae", "confidence": 0.999}
    risk = qcvar.estimate_risk(market, epsilon=2e-3, gradient=True, seed=1, **options)
    assert risk.cvar.low <= risk.exact.cvar <= risk.cvar.high <= risk.cvar.low + 4.01e-3
    assert (
        np.linalg.norm(risk.gradient.value - risk.exact.gradient) < risk.gradient.error <= 2.01e-3
    )


@pytest.mark.parametrize("payload", ["probability", "excess"])
@pytest.mark.parametrize("name", ["table", "factors", "sectors", "options"])
def test_counted_gates_equal_exported_ones(name, payload, table):
    options = {"threshold": 0.01, "payload": payload, "share": 0.3, "resolution": 2e-3}
    market = MARKETS[name](table)
    problem, plain = (
        qcvar.tail_problem(market, construction=c, **options) for c in ("fault-tolerant", "ripple")
    )
    roots = [qcvar.IdealBackend().probability(p) ** 0.5 for p in (problem, plain)]
    assert (
        abs(roots[0] - roots[1])
        <= sum(getattr(b.gate, "error", 0) for b in problem.blocks) ** 0.5 + 1e-9
    )
    counted = GateCounter().blocks([*problem.setup, *problem.blocks, *problem.grover_blocks])
    built = amplified(problem, 1)
    names = built.count_ops()
    eighths = [
        4 * item.params[0] / math.pi for item in built.data if item.name in ("p", "ry", "rz")
    ]
    whole = [round(x) for x in eighths if abs(x - round(x)) < 1e-11]
    assert (counted.toffolis, counted.measurements) == (names["ccx"], names["measure"])
    assert counted.t_gates == names.get("t", 0) + names.get("tdg", 0) + sum(x % 2 for x in whole)
    assert counted.rotations == len(eighths) - len(whole)


def test_aer_runs_the_measurements_and_agrees_with_ideal():
    book = qcvar.CreditPortfolio([0.15, 0.25], [0.3, 0.3], [1, 1], n_z=1)
    problem = qcvar.tail_problem(book, threshold=2, construction="fault-tolerant", resolution=0.6)
    assert b"measure" in to_qasm(circuit := amplified(problem, 1))
    assert qasm3.loads(to_qasm(circuit).decode()).count_ops() == circuit.count_ops()
    angle, shots = qcvar.IdealBackend().angle(problem), 10**12
    for found in qcvar.AerBackend().run(
        Job([Experiment(problem, k, shots) for k in range(3)], 0, 1)
    ):
        assert found.hits / shots == pytest.approx(
            np.sin((2 * found.power + 1) * angle) ** 2, abs=1e-5
        )
    assert 0.05 < angle < 0.5
