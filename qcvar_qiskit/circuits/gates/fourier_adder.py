"""The weighted adder of the ``compact`` construction: phases in the Fourier basis."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit

from qcvar_qiskit.circuits.gates.base import RegisterGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate, padded


class Term(NamedTuple):
    """One asset's or factor's part of the loss: ``table[x]``, with ``x`` on ``qubits``."""

    qubits: tuple[int, ...]
    table: NDArray[np.int64]


class FourierAdderGate(RegisterGate):
    r"""Writes the sum :math:`L` of some terms into a zeroed ``loss``, in the Fourier basis.

    Qubit ``k`` of ``loss`` ends as :math:`|0\rangle + e^{2 \pi i L / 2^{k+1}} |1\rangle`, up to a
    phase that depends on ``inputs`` alone. ``FourierComparatorGate`` reads the sum out.

    Args:
        terms: Pairs of positions in ``inputs`` and a table of integers of either sign.
        input_bits: Qubits of ``inputs``.
        loss_bits: Qubits of the sum.
    """

    def __init__(self, terms: Sequence[Term], input_bits: int, loss_bits: int) -> None:
        self.terms = [Term(tuple(qubits), np.asarray(table)) for qubits, table in terms]
        super().__init__("weighted_adder", {"inputs": input_bits, "loss": loss_bits})

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        circuit.h(qubits["loss"])
        for k, target in enumerate(qubits["loss"]):
            for term in self.terms:
                add_phase(
                    circuit, [qubits["inputs"][i] for i in term.qubits], target, term.table, k
                )


def add_phase(
    circuit: QuantumCircuit, controls: list[Qubit], target: Qubit, table: NDArray[np.int64], k: int
) -> None:
    """Add ``table[x]`` to qubit ``k`` of a Fourier register, with ``x`` on the controls."""
    half_turns = table % 2 ** (k + 1) / 2**k
    if len(controls) == 1 and half_turns.tolist() == [0, 1]:
        circuit.cz(controls[0], target)
    elif half_turns.any():
        angles = np.pi * padded(half_turns, len(controls))
        circuit.append(MultiplexerGate("z", angles), [*controls, target])
