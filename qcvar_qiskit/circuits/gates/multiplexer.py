"""A rotation whose angle depends on a register."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.circuit.library import UCRYGate, UCRZGate

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.gates.base import RegisterGate


class MultiplexerGate(RegisterGate):
    """Rotates ``target`` about an axis by ``angles[x]``, where ``x`` is on ``control``.

    Unlike Qiskit's ``UCRYGate`` it keeps its angles as an array, so a large one is free to make.

    Args:
        axis: "y" or "z".
        angles: A power of two of them.
    """

    def __init__(self, axis: str, angles: ArrayLike) -> None:
        self.axis = axis
        self.angles = np.asarray(angles, dtype=float)
        controls = len(self.angles).bit_length() - 1
        super().__init__(f"multiplexed_r{axis}", {"control": controls, "target": 1})

    def blueprint(self) -> Floats:
        return self.angles

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        kept, angles = relevant_controls(self.angles)
        gate = (UCRYGate if self.axis == "y" else UCRZGate)(angles.tolist())
        wires = qubits["target"] + [qubits["control"][i] for i in kept]
        circuit.compose(gate.definition, wires, inplace=True)


def relevant_controls(angles: Floats) -> tuple[list[int], Floats]:
    """Return the control bits on which the angles depend, and the angles over those alone."""
    kept = []
    for bit in reversed(range(len(angles).bit_length() - 1)):
        halves = angles.reshape(-1, 2, 2**bit)
        is_possible = abs(angles[0] - angles[2**bit]) < 1e-13
        if is_possible and np.abs(halves[:, 0] - halves[:, 1]).max() < 1e-13:
            angles = halves[:, 0].ravel()
        else:
            kept.append(bit)
    return kept[::-1], angles


def padded(values: ArrayLike, qubits: int) -> Floats:
    """Return one value per basis state of a register, with zeros for the unused states."""
    values = np.asarray(values, dtype=float)
    return np.concatenate([values, np.zeros(2**qubits - len(values))])
