"""What every construction of the circuit A offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import Encoding
from qcvar_qiskit.circuits.inputs.base import Inputs, Payload
from qcvar_qiskit.circuits.problem import Block, BlockProblem
from qcvar_qiskit.errors import InputError

#: A multiplexer has an angle per basis state of its controls.
_MOST_MULTIPLEXED_QUBITS = 22


@dataclass(frozen=True)
class Tail:
    """The encoded losses from ``threshold`` up, and a share of those from ``coin_threshold`` up."""

    threshold: int
    coin_threshold: int | None = None
    share: float = 0.0


@dataclass(frozen=True, eq=False)
class Profile:
    """A function of the encoded loss ``x``, from 0 to 1: ``values[x >> dropped]``."""

    values: Floats
    dropped: int = 0


#: What a circuit's flag marks: a tail, or each scenario with the probability that a profile gives.
Region = Tail | Profile


@dataclass(frozen=True)
class Focus:
    """What a run can tell its circuits in advance.

    Attributes:
        loss: A guess of the thresholds that it will ask for, toward which loaders may be tilted.
        negligible: A probability that may be left out of a tail.
        angle_error: By how much rounded angles may move the root of a probability.
    """

    loss: float | None = None
    negligible: float = 0.0
    angle_error: float | None = None


@dataclass(frozen=True)
class Scaled:
    """A problem whose objective probability, times ``scale``, is a mean that is wanted.

    Attributes:
        truncation: The most of it that is missed by leaving out low bits or far-off states.
    """

    problem: BlockProblem
    scale: float = 1.0
    truncation: float = 0.0

    def interval(self, low: float, high: float) -> tuple[float, float]:
        """Return the interval of the mean, from that of the objective probability."""
        if error := self.problem.angle_error:
            low, high = max(low**0.5 - error, 0) ** 2, min(high**0.5 + error, 1) ** 2
        return self.scale * low, self.scale * high + self.truncation


class TailCircuits(ABC):
    """Builds the estimation problems about one portfolio's loss.

    Args:
        inputs: The market's loaders and payloads.
        weights: Shape ``(assets,)``.
        resolution: The largest rounding error of a loss.

    Attributes:
        encoding: The fixed-point form of the loss. Thresholds are its integers.
        num_qubits: No problem is wider than this.
    """

    #: The share of epsilon that rounding may take.
    rounding_share: ClassVar[float]

    #: Whether a further bit of the loss is cheap enough to put every scenario in order.
    widens_cheaply: ClassVar[bool] = True

    #: The finest rounding under a budget, which promises no accuracy; relative to the loss's scale.
    budget_resolution: ClassVar[float]

    #: Whether its circuits are narrow enough for ``auto`` to consider a statevector.
    suits_statevectors: ClassVar[bool] = True

    #: Whether it can flag by a :class:`Profile`, which every measure but CVaR needs.
    takes_profiles: ClassVar[bool] = True

    encoding: Encoding
    num_qubits: int

    def __init__(
        self, inputs: Inputs, weights: Floats, resolution: float, focus: Focus | None = None
    ) -> None:
        self.inputs, self.weights, self.focus = inputs, weights, focus or Focus()
        self._lay_out(resolution)

    @abstractmethod
    def _lay_out(self, resolution: float) -> None:
        """Set the encoding and the width."""

    @classmethod
    def orders_scenarios(cls, inputs: Inputs) -> bool:
        """Return whether losses are to be rounded so finely that only true ties remain."""
        return cls.widens_cheaply and inputs.has_heavy_scenarios

    @property
    def payloads(self) -> tuple[Payload, ...]:
        """All payloads of a gradient."""
        return self.inputs.payloads

    def mass(self, region: Region) -> Scaled:
        """Return the cheapest problem for the probability that is flagged."""
        return Scaled(self.probability(region))

    @property
    def has_bands(self) -> bool:
        """Whether a second comparator is cheap, so that it offers :meth:`band`."""
        return False

    def band(self, low: int, high: int) -> Scaled:
        """Return the problem for ``P(low <= loss < high)``."""
        raise NotImplementedError

    def moment(self, region: Region, payload: Payload) -> Scaled:
        """Return the cheapest problem for a payload's part of its variable's flagged sum."""
        return Scaled(self.payload(region, payload), abs(payload.scale))

    def proposed(self, region: Region) -> tuple[Scaled, Floats | None]:
        """Return the problem whose hits are the best draws, and the weight of each table row.

        The flagged probability is the problem's own mean times the hits' mean weight.
        """
        if (proposal := self.inputs.proposal) is None:
            return self.mass(region), None
        return Scaled(self.probability(region, proposal[0])), proposal[1]

    @abstractmethod
    def probability(self, region: Region, loaders: Sequence[Block] | None = None) -> BlockProblem:
        """Return the problem whose objective is the flag; a table may take other loaders."""

    @abstractmethod
    def payload(self, region: Region, payload: Payload) -> BlockProblem:
        """Return the problem for the mean of a payload times the flag."""

    @abstractmethod
    def excess(self, threshold: int, tolerance: float = 0.0) -> Scaled:
        """Return the problem for the mean excess, truncated by at most ``tolerance``."""


def check_multiplexer(qubits: int, construction: str, remedy: str) -> None:
    if qubits > _MOST_MULTIPLEXED_QUBITS:
        raise InputError(
            f"The {construction} circuit would need a rotation for each of 2^{qubits} states; "
            f"the limit is 2^{_MOST_MULTIPLEXED_QUBITS}. {remedy}"
        )
