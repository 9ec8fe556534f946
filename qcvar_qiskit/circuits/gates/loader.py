"""The distribution loader."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit.library import CXGate, HGate

from qcvar_qiskit.checks import Floats, check_probabilities
from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate, index_qubits
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate, padded, relevant_controls


class LoaderGate(RegisterGate):
    r"""Takes :math:`|0\rangle` on ``index`` to :math:`\sum_s \sqrt{p_s} |s\rangle`.

    It is a tree of multiplexed RY gates, which inverts safely on every simulator. Independent
    qubits cost no CX, and a mirror-symmetric distribution about half as many as another.

    Args:
        probabilities: Any number of them.
    """

    def __init__(self, probabilities: ArrayLike) -> None:
        checked = check_probabilities(probabilities)
        width = index_qubits(len(checked))
        self.probabilities = padded(checked, width)
        super().__init__("loader", {"index": width})

    def rotation_table(self) -> Floats:
        return self.probabilities

    def listed_parts(self) -> Iterator[Placed]:
        index, weights = self.positions()["index"], self.probabilities
        amplitudes = np.sqrt(weights)
        mirrored = np.abs(amplitudes - amplitudes[::-1]).max() < 1e-12 < np.ptp(amplitudes)
        if mirrored:
            *index, mirror = index
            weights = weights[: len(weights) // 2]
        for bit in reversed(range(len(index))):
            split = np.sqrt(weights.reshape(-1, 2, 2**bit).sum(axis=2))
            angles = 2 * np.arctan2(split[:, 1], split[:, 0])
            yield from fresh_rotation(angles, index[bit + 1 :], index[bit])
        if mirrored:
            yield HGate(), (mirror,)
            yield from ((CXGate(), (mirror, qubit)) for qubit in index)


def fresh_rotation(angles: Floats, controls: Sequence[Any], target: Any) -> Iterator[Placed]:
    """Yield a multiplexed RY of a qubit that is still zero, which takes one CX fewer."""
    kept, angles = relevant_controls(angles)
    controls = [controls[i] for i in kept]
    if controls:
        # On a fresh target, RY(pi - angle) then X equals RY(angle). The CX that supplies the X
        # cancels the multiplexer's own last CX.
        angles[len(angles) // 2 :] = np.pi - angles[len(angles) // 2 :]
    yield MultiplexerGate("y", angles), (*controls, target)
    if controls:
        yield CXGate(), (controls[-1], target)
