"""Payloads: exact ways to turn a number in [0, 1] into the objective's probability."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.circuits.gates.base import RegisterGate, index_qubits
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate, padded
from qcvar_qiskit.errors import InputError


class PayloadGate(RegisterGate):
    r"""Where ``flag`` is 1, rotates ``objective`` by :math:`2 \arcsin \sqrt{Y_x}` about y.

    Args:
        values: :math:`Y_x` in [0, 1] for each ``x`` on ``inputs``; zero past the end.
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values = check_array("The payload", values)
        if self.values.ndim != 1 or not 0 <= self.values.min() <= self.values.max() <= 1:
            raise InputError("A payload is a flat list of numbers in [0, 1]. Rescale it first.")
        inputs = (len(self.values) - 1).bit_length()
        super().__init__("payload", {"inputs": inputs, "flag": 1, "objective": 1})

    def rotation_table(self) -> Floats:
        return self.values

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        angles = np.zeros(2 ** (self.num_qubits - 1))
        angles[len(angles) // 2 :] = padded(rotation_angles(self.values), self.num_qubits - 2)
        circuit.append(MultiplexerGate("y", angles), circuit.qubits)


class SelectorPayloadGate(RegisterGate):
    """Where ``flag`` is 1, copies bit ``i`` of ``inputs`` to ``objective``; ``selector`` holds i.

    With ``selector`` prepared by :meth:`selector_loader`, the objective is 1 with probability
    exactly ``x / (2**bits - 1)``, at a cost linear in the width.

    Args:
        bits: Qubits of ``inputs``.
    """

    def __init__(self, bits: int) -> None:
        super().__init__(
            "payload", {"selector": index_qubits(bits), "inputs": bits, "flag": 1, "objective": 1}
        )

    def selector_loader(self) -> LoaderGate:
        """Return the loader that picks bit ``i`` with probability proportional to ``2**i``."""
        weights = 2.0 ** np.arange(self.registers["inputs"])
        return LoaderGate(weights / weights.sum())

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        selector = qubits["selector"]
        for i, bit in enumerate(qubits["inputs"]):
            controls = [bit, *qubits["flag"], *selector]
            circuit.mcx(controls, qubits["objective"][0], ctrl_state=i << 2 | 3)


def rotation_angles(probabilities: Floats) -> Floats:
    """Return the RY angles that take 0 to 1 with these probabilities."""
    return 2 * np.arcsin(np.sqrt(probabilities))
