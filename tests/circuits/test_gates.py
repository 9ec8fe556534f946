from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector

from qcvar_qiskit import circuits as gates


def evolve(gate, **values):
    """Run a gate on a basis state, and return the registers of the one state that comes out."""
    starts = np.cumsum([0, *gate.registers.values()]).tolist()
    places = dict(zip(gate.registers, starts, strict=False))
    number = sum(value << places[name] for name, value in values.items())
    after = Statevector.from_int(number, 2**gate.num_qubits).evolve(gate).probabilities()
    assert after.max() == pytest.approx(1)
    return {
        name: int(after.argmax()) >> places[name] & 2**n - 1 for name, n in gate.registers.items()
    }


@pytest.mark.parametrize(
    "weights",
    [[1], [0, 1], [1] * 8, [1] * 5, [1, 2, 3, 4, 4, 3, 2, 1], [3, 0, 0, 0, 1, 7], range(1, 14)],
)
def test_loader_amplitudes(weights):
    probabilities = np.array(weights) / sum(weights)
    gate = gates.LoaderGate(probabilities)
    state = Statevector(gate)
    expected = np.pad(np.sqrt(probabilities), (0, len(state) - len(probabilities)))
    np.testing.assert_allclose(state.data, expected, atol=1e-12)
    assert state.evolve(gate.inverse()).data[0] == pytest.approx(1)


@pytest.mark.parametrize("rows", [1, 2, 5, 8])
def test_lookup_truth_table(rows):
    table = np.random.default_rng(rows).integers(4, size=(rows, 2))
    gate = gates.LookupGate(table, 2)
    for index in range(2 ** gate.registers["index"]):
        row = table[index, 0] + 4 * table[index, 1] if index < rows else 0
        assert evolve(gate, index=index, values=5) == {"index": index, "values": row ^ 5, "work": 0}


@pytest.mark.parametrize(("weights", "bits"), [([3, -2], 2), ([-5, 0, 7], 1)])
def test_ripple_adder_truth_table(weights, bits):
    gate = gates.RippleAdderGate(weights, bits, 4)
    for x in range(2 ** (bits * len(weights))):
        total = 3 + sum(w * (x >> bits * j & 2**bits - 1) for j, w in enumerate(weights))
        assert evolve(gate, values=x, loss=3) == {"values": x, "loss": total % 16, "work": 0}


def test_ripple_comparator_truth_table():
    gate = gates.RippleComparatorGate(4, 5, 3)
    for coin, loss in product(range(2), range(11)):
        expected = {"coin": coin, "loss": 8 + loss - (3 if coin else 5), "work": 0}
        assert evolve(gate, coin=coin, loss=loss) == expected


def test_fourier_adder_and_comparator_truth_table():
    first, second = [2, -3, 0, 4], [0, -1]
    adder = gates.FourierAdderGate([((0, 1), first), ((2,), second)], 3, 4)
    for x, coin in product(range(8), range(2)):
        circuit = QuantumCircuit(8)
        circuit.append(adder, range(7))
        circuit.append(gates.FourierComparatorGate(4, 1, -2), [7, 3, 4, 5, 6])
        state = Statevector.from_int(x + 128 * coin, 256).evolve(circuit)
        loss = 8 + first[x & 3] + second[x >> 2] - (-2 if coin else 1)
        assert state.probabilities()[x + 8 * loss + 128 * coin] == pytest.approx(1)


def test_payloads_are_exact():
    values = [0.0, 0.123, 1.0]
    selector = gates.SelectorPayloadGate(3)
    circuit = QuantumCircuit(7)
    circuit.append(selector.selector_loader(), [0, 1])
    circuit.append(selector, range(7))
    for flag, x in product(range(2), range(8)):
        state = Statevector.from_int(4 * x + 32 * flag, 128).evolve(circuit)
        assert state.probabilities([6])[1] == pytest.approx(flag * x / 7)
        if x < 3:
            state = Statevector.from_int(x + 4 * flag, 16).evolve(gates.PayloadGate(values))
            assert state.probabilities([3])[1] == pytest.approx(flag * values[x])


@pytest.mark.parametrize(("bits", "work"), [(1, 0), (3, 0), (4, 0), (5, 1), (5, 2)])
def test_reflection(bits, work):
    matrix = Operator(gates.ZeroReflectionGate(bits, work)).data[: 2**bits, : 2**bits]
    np.testing.assert_allclose(matrix, np.diag([-1] + [1] * (2**bits - 1)), atol=1e-12)
