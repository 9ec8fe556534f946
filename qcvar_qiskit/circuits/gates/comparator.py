"""Comparators. Each subtracts a threshold from the loss, so that its top bit flags the tail."""

from collections.abc import Iterator, Mapping

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.gates.fourier_adder import add_phase
from qcvar_qiskit.circuits.gates.ripple_adder import add_constant


class _ComparatorGate(RegisterGate):
    def __init__(
        self, loss_bits: int, threshold: int, coin_threshold: int | None, work_bits: int
    ) -> None:
        thresholds = (threshold, threshold if coin_threshold is None else coin_threshold)
        self.offsets = [(2 ** (loss_bits - 1) - int(z)) % 2**loss_bits for z in thresholds]
        coin = int(coin_threshold is not None)
        super().__init__("comparator", {"coin": coin, "loss": loss_bits, "work": work_bits})


class RippleComparatorGate(_ComparatorGate):
    """Sets the top bit of ``loss`` where it held ``L >= threshold``, by ripple carry.

    The lower bits then hold ``L - threshold``. That difference must fit ``loss_bits`` as a signed
    number. ``work`` starts and ends at zero.

    Args:
        loss_bits: Qubits of ``loss``.
        threshold: An integer of either sign.
        coin_threshold: Takes the threshold's place where ``coin`` is 1. Without it there is no
            ``coin`` register.
    """

    def __init__(self, loss_bits: int, threshold: int, coin_threshold: int | None = None) -> None:
        super().__init__(loss_bits, threshold, coin_threshold, loss_bits + 1)

    def listed_parts(self) -> Iterator[Placed]:
        qubits, (offset, coin_offset) = self.positions(), self.offsets
        coin = qubits["coin"][0] if "coin" in qubits else None
        return iter(add_constant(qubits["loss"], qubits["work"], offset, coin_offset, coin))


class FourierComparatorGate(_ComparatorGate):
    """Reads out the sum of a ``FourierAdderGate`` as ``RippleComparatorGate`` would leave it.

    It needs no work qubits, and is exact up to a phase that depends on ``coin`` alone.

    Args:
        loss_bits: Qubits of ``loss``.
        threshold: An integer of either sign.
        coin_threshold: Takes the threshold's place where ``coin`` is 1.
    """

    def __init__(self, loss_bits: int, threshold: int, coin_threshold: int | None = None) -> None:
        super().__init__(loss_bits, threshold, coin_threshold, 0)

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        loss = qubits["loss"]
        offset, coin_offset = self.offsets
        for k, target in enumerate(loss):
            circuit.p(np.pi * (offset % 2 ** (k + 1)) / 2**k, target)
            if "coin" in qubits:
                add_phase(circuit, qubits["coin"], target, np.array([0, coin_offset - offset]), k)
            for lower in range(k):
                circuit.cp(-np.pi / 2 ** (k - lower), loss[lower], target)
            circuit.h(target)
