"""The sum by columns and its comparator, on every input."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

from qcvar_qiskit.circuits.gates.bit_adder import BitAdderGate, BitComparatorGate


def image(gate, state):
    (found,) = np.flatnonzero(
        Statevector.from_int(state, 2**gate.num_qubits).evolve(gate).probabilities() > 0.999
    )
    return int(found)


@pytest.mark.parametrize("weights", [[1, 2, 4], [1, 1, 1], [3, -2, 0, 1], [1] * 5, [4, 1], [5, 3]])
def test_the_sum(weights):
    gate = BitAdderGate(weights)
    for state in range(size := 2 ** len(weights)):
        found = image(gate, state)
        total = sum((found >> q & 1) << i for i, q in enumerate(gate.sum_bits) if q is not None)
        assert total == sum(w * (state >> i & 1) - min(w, 0) for i, w in enumerate(weights))
        assert found % size == state


@pytest.mark.parametrize("places", [[0], [0, 1, 2], [0, 2], [1, 3]])
def test_the_comparison(places):
    for threshold in range(2 ** (places[-1] + 1) + 2):
        gate = BitComparatorGate(places, threshold)
        for state in range(2 ** len(places)):
            loss = sum((state >> i & 1) << place for i, place in enumerate(places))
            assert image(gate, state) >> gate.num_qubits - 1 == (loss >= threshold)
