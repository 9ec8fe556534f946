"""The circuits A of one portfolio, in each construction, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit.library import RYGate

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.comparator import FourierComparatorGate, RippleComparatorGate
from qcvar_qiskit.circuits.encoding import Encoding, encode_terms, encode_weights, value_bits
from qcvar_qiskit.circuits.fourier_adder import FourierAdderGate
from qcvar_qiskit.circuits.inputs import Inputs, Payload, TableInputs
from qcvar_qiskit.circuits.multiplexer import MultiplexerGate, padded
from qcvar_qiskit.circuits.payload import PayloadGate, SelectorPayloadGate, rotation_angles
from qcvar_qiskit.circuits.problem import Block, BlockProblem
from qcvar_qiskit.circuits.ripple_adder import RippleAdderGate
from qcvar_qiskit.errors import InputError

#: A multiplexer has an angle per basis state of its controls.
_MOST_MULTIPLEXED_QUBITS = 22


@dataclass(frozen=True)
class Tail:
    """The encoded losses from ``threshold`` up, and a share of those from ``coin_threshold`` up."""

    threshold: int
    coin_threshold: int | None = None
    share: float = 0.0


@dataclass(frozen=True)
class Excess:
    """A problem for the mean excess of the loss over a threshold, in return units.

    Attributes:
        scale: The excess per unit of objective probability.
        truncation: The most that is missed by leaving out low bits.
    """

    problem: BlockProblem
    scale: float
    truncation: float = 0.0


class TailCircuits(ABC):
    """Builds the estimation problems about one portfolio's tail.

    Attributes:
        encoding: The fixed-point form of the loss. Thresholds are its integers.
        num_qubits: No problem is wider than this.
    """

    encoding: Encoding
    num_qubits: int

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs

    @abstractmethod
    def probability(self, tail: Tail) -> BlockProblem:
        """Return the problem whose objective probability is the tail's mass."""

    @abstractmethod
    def payload(self, tail: Tail, payload: Payload) -> BlockProblem:
        """Return the problem for the mean of a payload times the tail's indicator."""

    @abstractmethod
    def excess(self, threshold: int, tolerance: float = 0.0) -> Excess:
        """Return the problem for the mean excess, truncated by at most ``tolerance``."""


@dataclass(frozen=True)
class _Flagged:
    """The blocks that follow the loaders up to the flag, which is the last qubit of ``loss``."""

    blocks: tuple[Block, ...]
    registers: dict[str, int]
    loss: tuple[int, ...]
    coin: tuple[int, ...]

    @property
    def num_qubits(self) -> int:
        return sum(self.registers.values())


class _ArithmeticCircuits(TailCircuits):
    """Loader, weighted adder, comparator and payload."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self._flagged: dict[tuple[Tail, int], _Flagged] = {}

    @abstractmethod
    def _build_flag(self, tail: Tail, last_source: int) -> _Flagged:
        """Build the adder and comparator, adding ``last_source`` last where the order matters."""

    def _flag(self, tail: Tail, last_source: int = 0) -> _Flagged:
        if (key := (tail, last_source)) not in self._flagged:
            self._flagged[key] = self._build_flag(tail, last_source)
        return self._flagged[key]

    @staticmethod
    def _coin(tail: Tail, position: int) -> tuple[tuple[Block, ...], tuple[int, ...]]:
        if tail.coin_threshold is None:
            return (), ()
        gate = RYGate(2 * np.arcsin(np.sqrt(tail.share)), label="coin")
        return (Block(gate, (position,)),), (position,)

    def _thresholds(self, tail: Tail) -> tuple[int, int | None]:
        shift, coin = self.encoding.shift, tail.coin_threshold
        return tail.threshold + shift, None if coin is None else coin + shift

    def _problem(
        self, loaders: Sequence[Block], flagged: _Flagged, rest: Sequence[Block], **added: int
    ) -> BlockProblem:
        extra = range(flagged.num_qubits, flagged.num_qubits + sum(added.values()))
        return BlockProblem(
            (*loaders, *flagged.blocks, *rest),
            flagged.registers | added,
            objective=extra[-1] if added else flagged.loss[-1],
            reflected=(*range(self.inputs.num_qubits), *flagged.coin, *extra),
        )

    def probability(self, tail: Tail) -> BlockProblem:
        return self._problem(self.inputs.loaders, self._flag(tail), ())

    def payload(self, tail: Tail, payload: Payload) -> BlockProblem:
        flagged = self._flag(tail, payload.source)
        rotation = Block(payload.gate, (*payload.qubits, flagged.loss[-1], flagged.num_qubits))
        return self._problem(payload.loaders, flagged, [rotation], objective=1)


class CompactCircuits(_ArithmeticCircuits):
    """A Fourier-basis adder with no work qubits, for statevector simulators and devices."""

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        super().__init__(inputs)
        self.encoding, self._terms = encode_terms(*inputs.loss_terms(weights), resolution)
        self.num_qubits = inputs.num_qubits + self.encoding.top.bit_length() + 3
        self._adders: dict[int, Block] = {}

    def _build_flag(self, tail: Tail, last_source: int) -> _Flagged:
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
        return _Flagged((*toss, self._adders[bits], comparator), registers, loss, coin)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Excess:
        flagged = self._flag(Tail(threshold))
        largest = max(self.encoding.top - threshold, 0)
        bits = largest.bit_length()
        _check_multiplexer(bits, "compact", "Use a larger epsilon, or the ripple construction.")
        gate = PayloadGate(np.minimum(np.arange(2**bits) / max(largest, 1), 1))
        rotation = Block(gate, (*flagged.loss[:bits], flagged.loss[-1], flagged.num_qubits))
        problem = self._problem(self.inputs.loaders, flagged, [rotation], objective=1)
        return Excess(problem, largest * self.encoding.unit)


class RippleCircuits(_ArithmeticCircuits):
    """Lookup and shift-and-add in X, CX and CCX, for real sizes and fault-tolerant counts."""

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        super().__init__(inputs)
        self._registers = dict(inputs.registers)
        self._lookup: tuple[Block, ...] = ()
        addends: list[tuple[tuple[int, ...], list[int]]]
        if isinstance(inputs, TableInputs):
            bits = value_bits(inputs.spans, weights, resolution)
            table, lookup = inputs.lookup(bits)
            self.encoding, integers = encode_weights(table, weights, resolution)
            self._lookup = (lookup,)
            self._registers |= {"values": bits * len(weights), "lookup_work": inputs.num_qubits}
            addends = [(lookup.qubits[inputs.num_qubits : -inputs.num_qubits], integers)]
        else:
            bits = 1
            self.encoding, terms = encode_terms(*inputs.loss_terms(weights), resolution)
            by_qubit = {term.qubits[0]: int(term.table[1]) for term in terms}
            addends = [(qubits, [by_qubit.get(q, 0) for q in qubits]) for qubits in inputs.sources]
        start, width = sum(self._registers.values()), self.encoding.top.bit_length() + 1
        self._loss = tuple(range(start, start + width))
        self._work = tuple(range(start + width, start + 2 * width + 1))
        self._registers |= {"loss": width, "work": width + 1}
        self._adders = [
            Block(RippleAdderGate(integers, bits, width), (*qubits, *self._loss, *self._work))
            for qubits, integers in addends
        ]
        self.num_qubits = self._work[-1] + 2 + max(width.bit_length(), 1)

    def _build_flag(self, tail: Tail, last_source: int) -> _Flagged:
        toss, coin = self._coin(tail, self._work[-1] + 1)
        gate = RippleComparatorGate(len(self._loss), *self._thresholds(tail))
        blocks = (
            *self._lookup,
            *_ending_with(self._adders, last_source),
            *toss,
            Block(gate, (*coin, *self._loss, *self._work)),
        )
        return _Flagged(blocks, self._registers | {"coin": len(coin)}, self._loss, coin)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Excess:
        flagged = self._flag(Tail(threshold))
        unit = self.encoding.unit
        end = max(self.encoding.top - threshold, 1).bit_length()
        start = min(max(int(tolerance / unit).bit_length() - 1, 0), end - 1)
        gate = SelectorPayloadGate(end - start)
        *selector, objective = range(
            flagged.num_qubits, flagged.num_qubits + gate.registers["selector"] + 1
        )
        if len(self._loss) == 1:  # A constant loss has no bits but its flag, and no excess.
            return Excess(self._problem(self.inputs.loaders, flagged, (), objective=1), 0.0)
        blocks = [
            Block(gate.selector_loader(), tuple(selector)),
            Block(gate, (*selector, *self._loss[start:end], self._loss[-1], objective)),
        ]
        problem = self._problem(
            self.inputs.loaders, flagged, blocks, selector=len(selector), objective=1
        )
        return Excess(problem, unit * (2**end - 2**start), unit * (2**start - 1))


def _ending_with(blocks: Sequence[Block], last: int) -> list[Block]:
    """Order commuting blocks to end with one, so that the orders for all endings share prefixes.

    A simulator can then sum out every register but the one that the payload reads, and serve n
    payloads with n log n additions.
    """
    if len(blocks) == 1:
        return list(blocks)
    half = len(blocks) // 2
    if last < half:
        return [*blocks[half:], *_ending_with(blocks[:half], last)]
    return [*blocks[:half], *_ending_with(blocks[half:], last - half)]


class ShallowCircuits(TailCircuits):
    """Loss, comparison and payload folded into one multiplexed rotation.

    Every scenario's loss is computed classically, so this skips the arithmetic of the algorithm.
    It exists because today's devices can run nothing deeper.
    """

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        super().__init__(inputs)
        _check_multiplexer(inputs.num_qubits, "shallow", "Use fewer scenarios.")
        self.encoding, self._terms = encode_terms(*inputs.loss_terms(weights), resolution)
        self.num_qubits = inputs.num_qubits + 1

    def _by_state(self, qubits: Sequence[int], table: Floats | NDArray[np.int64]) -> Floats:
        states = np.arange(2**self.inputs.num_qubits)
        return padded(table, len(qubits))[sum((states >> q & 1) << i for i, q in enumerate(qubits))]

    @cached_property
    def _losses(self) -> Floats:
        start = np.full(2**self.inputs.num_qubits, -float(self.encoding.shift))
        return sum((self._by_state(*term) for term in self._terms), start)

    def _indicator(self, tail: Tail) -> Floats:
        inside = (self._losses >= tail.threshold).astype(float)
        if tail.coin_threshold is None:
            return inside
        return np.maximum(inside, tail.share * (self._losses >= tail.coin_threshold))

    def _problem(self, loaders: Sequence[Block], values: Floats) -> BlockProblem:
        qubits = tuple(range(self.num_qubits))
        rotation = Block(MultiplexerGate("y", rotation_angles(values)), qubits)
        registers = self.inputs.registers | {"objective": 1}
        return BlockProblem((*loaders, rotation), registers, qubits[-1], qubits)

    def probability(self, tail: Tail) -> BlockProblem:
        return self._problem(self.inputs.loaders, self._indicator(tail))

    def payload(self, tail: Tail, payload: Payload) -> BlockProblem:
        values = self._by_state(payload.qubits, payload.gate.values)
        return self._problem(payload.loaders, self._indicator(tail) * values)

    def excess(self, threshold: int, tolerance: float = 0.0) -> Excess:
        largest = max(self.encoding.top - threshold, 0)
        values = np.clip((self._losses - threshold) / max(largest, 1), 0, 1)
        return Excess(self._problem(self.inputs.loaders, values), largest * self.encoding.unit)


def _check_multiplexer(qubits: int, construction: str, remedy: str) -> None:
    if qubits > _MOST_MULTIPLEXED_QUBITS:
        raise InputError(
            f"The {construction} circuit would need a rotation for each of 2^{qubits} states; "
            f"the limit is 2^{_MOST_MULTIPLEXED_QUBITS}. {remedy}"
        )


CONSTRUCTIONS: dict[str, type[CompactCircuits | RippleCircuits | ShallowCircuits]] = {
    "compact": CompactCircuits,
    "ripple": RippleCircuits,
    "shallow": ShallowCircuits,
}
