"""What every construction of the circuit A offers, and what the arithmetic ones share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from qiskit.circuit.library import RYGate

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import Encoding
from qcvar_qiskit.circuits.inputs.base import Inputs, Payload
from qcvar_qiskit.circuits.problem import Block, BlockProblem, ReloadedProblem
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
class Scaled:
    """A problem whose objective probability, times ``scale``, is a mean that is wanted.

    Attributes:
        truncation: The most of it that is missed by leaving out low bits or far-off states.
        blur: The most by which rounded angles move the root of the objective probability.
    """

    problem: BlockProblem
    scale: float = 1.0
    truncation: float = 0.0
    blur: float = 0.0

    def interval(self, low: float, high: float) -> tuple[float, float]:
        """Return the interval of the mean, from that of the objective probability."""
        if self.blur:
            low, high = max(low**0.5 - self.blur, 0) ** 2, min(high**0.5 + self.blur, 1) ** 2
        return self.scale * low, self.scale * high + self.truncation


class TailCircuits(ABC):
    """Builds the estimation problems about one portfolio's tail.

    Args:
        inputs: The market's loaders and payloads.
        weights: Shape ``(assets,)``.
        resolution: The largest rounding error of a loss.

    Attributes:
        encoding: The fixed-point form of the loss. Thresholds are its integers.
        num_qubits: No problem is wider than this.
    """

    name: ClassVar[str]

    #: The share of epsilon that rounding may take.
    rounding_share: ClassVar[float] = 0.2

    #: Whether a further bit of the loss is cheap enough to put every scenario in order.
    widens_cheaply: ClassVar[bool] = True

    #: The finest rounding under a budget, which promises no accuracy; relative to the loss's scale.
    budget_resolution: ClassVar[float]

    #: Whether its circuits are narrow enough for ``auto`` to consider a statevector.
    suits_statevectors: ClassVar[bool] = True

    encoding: Encoding
    num_qubits: int

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        self.inputs = inputs

    @classmethod
    def orders_scenarios(cls, inputs: Inputs) -> bool:
        """Return whether losses are to be rounded so finely that only true ties remain."""
        return cls.widens_cheaply and inputs.has_heavy_scenarios

    def focus(self, loss: float | None, negligible: float, blur: float) -> None:  # noqa: B027
        """Prepare for tails from about a loss, if known, with so much mass left out and blur."""

    def finished(self, mean: Scaled) -> Scaled:
        """Return a problem from any other method in the gates that are to be run."""
        return mean

    @property
    def payloads(self) -> tuple[Payload, ...]:
        """All payloads of a gradient."""
        return self.inputs.payloads

    def mass(self, tail: Tail) -> Scaled:
        """Return the cheapest problem for the tail's mass."""
        return Scaled(self.probability(tail))

    def moment(self, tail: Tail, payload: Payload) -> Scaled:
        """Return the cheapest problem for a payload's part of its variable's sum over the tail."""
        return Scaled(self.payload(tail, payload), abs(payload.scale))

    @abstractmethod
    def probability(self, tail: Tail) -> BlockProblem:
        """Return the problem whose objective probability is the tail's mass."""

    @abstractmethod
    def payload(self, tail: Tail, payload: Payload) -> BlockProblem:
        """Return the problem for the mean of a payload times the tail's indicator."""

    @abstractmethod
    def excess(self, threshold: int, tolerance: float = 0.0) -> Scaled:
        """Return the problem for the mean excess, truncated by at most ``tolerance``."""


@dataclass(frozen=True)
class Flagged:
    """The blocks that follow the loaders up to the flag, which is the last qubit of ``loss``."""

    blocks: tuple[Block, ...]
    registers: dict[str, int]
    loss: tuple[int, ...]
    coin: tuple[int, ...]

    @property
    def num_qubits(self) -> int:
        return sum(self.registers.values())


class ArithmeticCircuits(TailCircuits):
    """Loader, weighted adder, comparator and payload."""

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        super().__init__(inputs, weights, resolution)
        self._flagged: dict[Tail, Flagged] = {}
        self._reflected: dict[tuple[int, ...], tuple[int, ...]] = {}

    @abstractmethod
    def _build_flag(self, tail: Tail) -> Flagged:
        """Build the adder and comparator."""

    def _flag(self, tail: Tail) -> Flagged:
        if tail not in self._flagged:
            self._flagged[tail] = self._build_flag(tail)
        return self._flagged[tail]

    @staticmethod
    def _coin(tail: Tail, position: int) -> tuple[tuple[Block, ...], tuple[int, ...]]:
        if tail.coin_threshold is None:
            return (), ()
        gate = RYGate(2 * np.arcsin(np.sqrt(tail.share)), label="coin")
        return (Block(gate, (position,)),), (position,)

    def _thresholds(self, tail: Tail) -> tuple[int, int | None]:
        shift, coin = self.encoding.shift, tail.coin_threshold
        return tail.threshold + shift, None if coin is None else coin + shift

    def _layout(
        self, flagged: Flagged, **added: int
    ) -> tuple[dict[str, int], int, tuple[int, ...]]:
        """Return a problem's registers, its objective, and the qubits that Q reflects."""
        extra = range(flagged.num_qubits, flagged.num_qubits + sum(added.values()))
        if (others := (*flagged.coin, *extra)) not in self._reflected:
            self._reflected[others] = (*range(self.inputs.num_qubits), *others)
        objective = extra[-1] if added else flagged.loss[-1]
        return flagged.registers | added, objective, self._reflected[others]

    def _problem(
        self, payload: Payload | None, flagged: Flagged, rest: Sequence[Block], **added: int
    ) -> BlockProblem:
        loaders = self.inputs.loaders if payload is None else payload.loaders
        return BlockProblem((*loaders, *flagged.blocks, *rest), *self._layout(flagged, **added))

    def probability(self, tail: Tail) -> BlockProblem:
        return self._problem(None, self._flag(tail), ())

    def payload(self, tail: Tail, payload: Payload) -> BlockProblem:
        flagged = self._flag(tail)
        if payload.gate is None:
            blocks = (*payload.loaders, *flagged.blocks)
            return ReloadedProblem(blocks, *self._layout(flagged), *self.inputs.loaders)
        rotation = Block(payload.gate, (*payload.qubits, flagged.loss[-1], flagged.num_qubits))
        return self._problem(payload, flagged, [rotation], objective=1)


def check_multiplexer(qubits: int, construction: str, remedy: str) -> None:
    if qubits > _MOST_MULTIPLEXED_QUBITS:
        raise InputError(
            f"The {construction} circuit would need a rotation for each of 2^{qubits} states; "
            f"the limit is 2^{_MOST_MULTIPLEXED_QUBITS}. {remedy}"
        )
