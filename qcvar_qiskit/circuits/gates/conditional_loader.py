"""The loader of a distribution that depends on other registers."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.gates.loader import fresh_rotation
from qcvar_qiskit.errors import InputError


class ConditionalLoaderGate(RegisterGate):
    r"""Takes :math:`|z\rangle |0\rangle` to :math:`|z\rangle \sum_e \sqrt{p_{z e}} |e\rangle`.

    ``z`` is on ``given`` and ``e`` on ``index``. For one qubit, such as a default, it is a single
    multiplexed RY by :math:`2 \arcsin \sqrt{p_{z 1}}`.

    Args:
        probabilities: Shape ``(2**m, 2**n)``, with rows that sum to 1.
    """

    def __init__(self, probabilities: ArrayLike) -> None:
        self.probabilities = table = check_array("probabilities", probabilities)
        if (
            table.ndim != 2
            or table.shape[1] < 2
            or any(size & size - 1 for size in table.shape)
            or table.min() < 0
            or np.abs(table.sum(axis=1) - 1).max() > 1e-6
        ):
            raise InputError(
                "A conditional loader needs a table of 2**m rows, each of 2**n probabilities that "
                "sum to 1."
            )
        given, index = (size.bit_length() - 1 for size in table.shape)
        super().__init__("loader", {"given": given, "index": index})

    def rotation_table(self) -> Floats:
        return self.probabilities

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        index, given = qubits["index"], qubits.get("given", [])
        for bit in reversed(range(len(index))):
            split = np.sqrt(self.probabilities.reshape(-1, 2, 2**bit).sum(axis=2))
            angles = 2 * np.arctan2(split[:, 1], split[:, 0])
            yield from fresh_rotation(angles, [*index[bit + 1 :], *given], index[bit])
