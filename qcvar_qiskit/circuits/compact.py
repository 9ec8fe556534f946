"""The ``compact`` construction."""

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import (
    ArithmeticCircuits,
    Flagged,
    Scaled,
    Tail,
    check_multiplexer,
)
from qcvar_qiskit.circuits.encoding import encode_terms
from qcvar_qiskit.circuits.gates.comparator import FourierComparatorGate
from qcvar_qiskit.circuits.gates.fourier_adder import FourierAdderGate
from qcvar_qiskit.circuits.gates.payload import PayloadGate
from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.circuits.problem import Block


class CompactCircuits(ArithmeticCircuits):
    """A Fourier-basis adder with no work qubits, for statevector simulators and devices."""

    name = "compact"
    # Each further bit doubles a statevector, so rounding gets more than elsewhere.
    rounding_share = 0.4
    widens_cheaply = False
    budget_resolution = 4e-3

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        super().__init__(inputs, weights, resolution)
        self.encoding, self._terms = encode_terms(*inputs.loss_terms(weights), resolution)
        self.num_qubits = inputs.num_qubits + self.encoding.top.bit_length() + 3
        self._adders: dict[int, Block] = {}

    def _build_flag(self, tail: Tail) -> Flagged:
        # The register need only hold the loss less the threshold, as a signed number.
        lowest = tail.threshold if tail.coin_threshold is None else tail.coin_threshold
        bits = max(self.encoding.top - lowest, tail.threshold - 1, 0).bit_length() + 1
        start = self.inputs.num_qubits
        loss = tuple(range(start, start + bits))
        if bits not in self._adders:
            adder = FourierAdderGate(self._terms, start, bits)
            self._adders[bits] = Block(adder, tuple(range(start + bits)))
        toss, coin = self._coin(tail, start + bits)
        comparator = Block(FourierComparatorGate(bits, *self._thresholds(tail)), (*coin, *loss))
        registers = self.inputs.registers | {"loss": bits, "coin": len(coin)}
        return Flagged((*toss, self._adders[bits], comparator), registers, loss, coin)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Scaled:
        flagged = self._flag(Tail(threshold))
        largest = max(self.encoding.top - threshold, 0)
        bits = largest.bit_length()
        check_multiplexer(bits, "compact", "Use a larger epsilon, or the ripple construction.")
        gate = PayloadGate(np.minimum(np.arange(2**bits) / max(largest, 1), 1))
        rotation = Block(gate, (*flagged.loss[:bits], flagged.loss[-1], flagged.num_qubits))
        problem = self._problem(None, flagged, [rotation], objective=1)
        return Scaled(problem, largest * self.encoding.unit)
