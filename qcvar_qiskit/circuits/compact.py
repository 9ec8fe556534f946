"""The ``compact`` construction."""

import numpy as np

from qcvar_qiskit.circuits.arithmetic import ArithmeticCircuits, Flagged
from qcvar_qiskit.circuits.book_encoding import bits_of
from qcvar_qiskit.circuits.construction import Scaled, Tail, check_multiplexer
from qcvar_qiskit.circuits.encoding import encode_terms
from qcvar_qiskit.circuits.gates.bit_adder import BitAdderGate, BitComparatorGate
from qcvar_qiskit.circuits.gates.comparator import FourierComparatorGate
from qcvar_qiskit.circuits.gates.fourier_adder import FourierAdderGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate
from qcvar_qiskit.circuits.gates.payload import PayloadGate, rotation_angles
from qcvar_qiskit.circuits.problem import Block

#: A sum by columns is tried for losses of up to so many bits.
_MOST_COLUMNS = 5


class CompactCircuits(ArithmeticCircuits):
    """The narrowest arithmetic, for statevector simulators and devices.

    That is a Fourier-basis adder with no work qubits; or, for a few bits with small whole weights,
    a sum by columns.
    """

    # Each further bit doubles a statevector, so rounding gets more than elsewhere.
    rounding_share = 0.4
    widens_cheaply = False
    budget_resolution = 4e-3

    def _lay_out(self, resolution: float) -> None:
        self.encoding, self._terms = encode_terms(*self.inputs.loss_terms(self.weights), resolution)
        self.num_qubits = self.inputs.num_qubits + self.encoding.top.bit_length() + 3
        self._adders: dict[int, Block] = {}
        self._columns = self._column_adder()

    def _column_adder(self) -> BitAdderGate | None:
        """Return the sum by columns, if it and its comparator are no wider than the Fourier one."""
        width, weights = self.encoding.top.bit_length(), [0] * self.inputs.num_qubits
        read = [qubit for term in self._terms for qubit in term.qubits]
        # Each term needs one bit of its own: opposite terms on one bit would shift the sum's zero.
        if not 0 < width <= _MOST_COLUMNS or not len(read) == len(set(read)) == len(self._terms):
            return None
        for (qubit,), table in self._terms:
            weights[qubit] = int(table[-1])
        adder = BitAdderGate(weights)
        return adder if adder.registers.get("sum", 0) + max(width - 1, 1) <= width + 2 else None

    def _column_sum(self) -> tuple[Block, dict[int, int], dict[str, int]]:
        """Return its block, the qubit at each place of the sum, and the registers so far."""
        assert self._columns
        gate = self._columns
        bits = {place: qubit for place, qubit in enumerate(gate.sum_bits) if qubit is not None}
        registers = self.inputs.registers | {"loss": gate.registers.get("sum", 0)}
        return Block(gate, tuple(range(gate.num_qubits))), bits, registers

    def _flag_tail(self, tail: Tail) -> Flagged:
        if self._columns and tail.coin_threshold is None:
            adder_block, places, registers = self._column_sum()
            gate, start = BitComparatorGate([*places], tail.threshold), len(adder_block.qubits)
            flags = tuple(range(start, start + gate.registers["flags"]))
            blocks = adder_block, Block(gate, (*places.values(), *flags))
            return Flagged(blocks, registers | {"flags": len(flags)}, flags)
        return self._compare(tail)

    def _compare(self, tail: Tail) -> Flagged:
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
        largest = max(self.encoding.top - threshold, 0)
        if self._columns:
            # The sum is still there to be read, so one rotation on its bits compares it too.
            adder, places, registers = self._column_sum()
            sums = bits_of(len(places)) @ (1 << np.array([*places]))
            angles = rotation_angles(np.clip((sums - threshold) / max(largest, 1), 0, 1))
            payload = MultiplexerGate("y", angles)
            payload.label = "payload"
            rotation = Block(payload, (*places.values(), len(adder.qubits)))
            problem = self._problem(
                self.inputs.loaders, Flagged((adder,), registers, ()), [rotation], objective=1
            )
            return Scaled(problem, largest * self.encoding.unit)
        flagged = self.flagged(Tail(threshold))
        bits = largest.bit_length()
        check_multiplexer(bits, "compact", "Use a larger epsilon, or the ripple construction.")
        gate = PayloadGate(np.minimum(np.arange(2**bits) / max(largest, 1), 1))
        rotation = Block(gate, (*flagged.loss[:bits], flagged.loss[-1], flagged.num_qubits))
        problem = self._problem(self.inputs.loaders, flagged, [rotation], objective=1)
        return Scaled(problem, largest * self.encoding.unit)
