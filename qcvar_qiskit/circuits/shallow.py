"""The ``shallow`` construction."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import (
    Profile,
    Region,
    Scaled,
    TailCircuits,
    check_multiplexer,
)
from qcvar_qiskit.circuits.encoding import encode_terms
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate, padded
from qcvar_qiskit.circuits.gates.payload import rotation_angles
from qcvar_qiskit.circuits.inputs.base import Inputs, Payload
from qcvar_qiskit.circuits.problem import Block, BlockProblem, number_on


class ShallowCircuits(TailCircuits):
    """Loss, comparison and payload folded into one multiplexed rotation.

    Every scenario's loss is computed classically, so this skips the arithmetic of the algorithm.
    It exists because today's devices can run nothing deeper.
    """

    rounding_share = budget_resolution = 0.0

    @classmethod
    def orders_scenarios(cls, inputs: Inputs) -> bool:
        return True  # The loss has no register, so its bits are free.

    def _lay_out(self, resolution: float) -> None:
        check_multiplexer(self.inputs.num_qubits, "shallow", "Use fewer scenarios.")
        self.encoding, self._terms = encode_terms(*self.inputs.loss_terms(self.weights), resolution)
        self.num_qubits = self.inputs.num_qubits + 1

    def _by_state(self, qubits: Sequence[int], table: Floats | NDArray[np.int64]) -> Floats:
        states = np.arange(2**self.inputs.num_qubits)
        return padded(table, len(qubits))[number_on(states, qubits)]

    @cached_property
    def _losses(self) -> Floats:
        start = np.full(2**self.inputs.num_qubits, -float(self.encoding.shift))
        return sum((self._by_state(*term) for term in self._terms), start)

    def _flag(self, region: Region) -> Floats:
        if isinstance(region, Profile):
            return region.values.take(self._losses.astype(np.int64) >> region.dropped, mode="clip")
        inside = (self._losses >= region.threshold).astype(float)
        if region.coin_threshold is None:
            return inside
        return np.maximum(inside, region.share * (self._losses >= region.coin_threshold))

    def _problem(self, loaders: Sequence[Block], values: Floats) -> BlockProblem:
        qubits = tuple(range(self.num_qubits))
        rotation = Block(MultiplexerGate("y", rotation_angles(values)), qubits)
        registers = self.inputs.registers | {"objective": 1}
        return BlockProblem((*loaders, rotation), registers, qubits[-1], qubits)

    def probability(self, region: Region, loaders: Sequence[Block] | None = None) -> BlockProblem:
        return self._problem(loaders or self.inputs.loaders, self._flag(region))

    def payload(self, region: Region, payload: Payload) -> BlockProblem:
        values = self._by_state(payload.qubits, payload.gate.values) if payload.gate else 1.0
        return self._problem(payload.loaders, self._flag(region) * values)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Scaled:
        largest = max(self.encoding.top - threshold, 0)
        values = np.clip((self._losses - threshold) / max(largest, 1), 0, 1)
        return Scaled(self._problem(self.inputs.loaders, values), largest * self.encoding.unit)
