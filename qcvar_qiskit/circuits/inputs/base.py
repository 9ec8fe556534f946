"""What the circuits need to know of any market."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import Encoding, QuantisedTable
from qcvar_qiskit.circuits.gates.base import CircuitGate, RegisterGate
from qcvar_qiskit.circuits.gates.lookup import LookupGate
from qcvar_qiskit.circuits.gates.payload import PayloadGate
from qcvar_qiskit.circuits.problem import Block, safe_preparation
from qcvar_qiskit.circuits.summation import Chain
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.sums import Integers

LossTerms = list[tuple[tuple[int, ...], Floats]]


@dataclass(frozen=True, eq=False)
class Payload:
    """One circuit's share of a tail mean: ``scale`` times its objective probability.

    Attributes:
        variable: Which of the market's variables it belongs to.
        gate: Its rotation; none if a loader puts it in the amplitudes, so that the flag will do.
        position: Which addend's register it reads.
        qubits: The qubits that it reads.
        loaders: The loaders of its circuit.
    """

    variable: int
    scale: float
    gate: PayloadGate | None
    position: int
    qubits: tuple[int, ...]
    loaders: tuple[Block, ...]


def own_loader(circuit: QuantumCircuit) -> RegisterGate:
    """Return a user's loader circuit as a gate that is safe to invert."""
    return CircuitGate("loader", "index", safe_preparation(circuit))


@dataclass(frozen=True, eq=False)
class Lookup:
    """A table whose row is picked by the qubits ``index``, and written on the qubits ``values``."""

    table: QuantisedTable
    index: tuple[int, ...]
    values: tuple[int, ...]
    work: tuple[int, ...]

    @cached_property
    def block(self) -> Block:
        """In Toffoli gates. It is the same for all weights, so a simulator runs it once."""
        gate = LookupGate(self.table.integers, self.table.bits)
        return Block(gate, (*self.index, *self.values, *self.work))


@dataclass(frozen=True)
class Addend:
    """What one adder adds: the registers on some qubits, each times a whole number.

    Attributes:
        bits: The width of each of those registers.
        lookup: Fills them, unless they are loaded.
        dropped: So many low bits of the sum are left out of the loss.
        table: For a book's position, what it adds by row and outcome.
    """

    qubits: tuple[int, ...]
    multiples: list[int]
    bits: int = 1
    lookup: Lookup | None = None
    dropped: int = 0
    table: Integers | None = None


@dataclass(frozen=True)
class RippleSum:
    """A loss as a sum of addends, and the registers that their lookups add to the loaded ones."""

    encoding: Encoding
    addends: list[Addend]
    registers: dict[str, int] = field(default_factory=dict)


class Inputs(ABC):
    """The loaded registers of a market, and the variables ``v`` whose tail means give a gradient.

    Attributes:
        registers: The size of each loaded register. They come first in every circuit.
        names: Of the variables.
        centre: Mostly the mean of ``v``. Payloads measure from here, up and down apart,
            because the error of an amplitude estimate shrinks with the amplitude.
    """

    names: tuple[str, ...]
    centre: Floats

    #: Whether single scenarios weigh enough for their order to move the gradient.
    has_heavy_scenarios: bool

    #: The share of epsilon that rounding should get at least.
    rounding_share: float = 0.0

    #: So many of the loaders are of registers that are common to all addends.
    common_loaders: int = 0

    def __init__(self, market: Market, registers: dict[str, int]) -> None:
        self.market = market
        self.registers = registers
        self.num_qubits = sum(registers.values())

    @property
    @abstractmethod
    def loaders(self) -> tuple[Block, ...]:
        """One block per register."""

    @property
    @abstractmethod
    def payloads(self) -> tuple[Payload, ...]:
        """All payloads of a gradient."""

    @property
    @abstractmethod
    def reach(self) -> Floats:
        """How far each asset's return can lie from its mean."""

    @property
    @abstractmethod
    def radius(self) -> float:
        """A bound on the l2 distance of any scenario from the mean."""

    @abstractmethod
    def radius_of(self, mass: float) -> float:
        """Return a bound on the l2 distance of ``E[r | set]`` from the mean, for sets of a mass."""

    @abstractmethod
    def loss_terms(self, weights: Floats) -> tuple[LossTerms, float]:
        """Return the loss as terms, each a function of a few qubits, and a constant."""

    @abstractmethod
    def ripple_sum(self, weights: Floats, resolution: float) -> RippleSum:
        """Return the loss as whole multiples of registers, within ``resolution``."""

    @abstractmethod
    def variable(self, number: int) -> tuple[int, tuple[int, ...], Floats]:
        """Return a variable's register, its qubits, and its value in each of their states."""

    @abstractmethod
    def marginal(self, number: int) -> Floats:
        """Return the probability of each of :meth:`variable`'s values."""

    @abstractmethod
    def variables_of(self, states: Integers) -> Floats:
        """Return ``v`` in some scenarios, shape ``(scenarios, variables)``."""

    @property
    @abstractmethod
    def loadings(self) -> Any:
        """The matrix that takes changes of ``v`` to changes of ``r``, dense or sparse."""

    @abstractmethod
    def to_gradient(self, deviations: Floats, absolute: bool = False) -> Floats:
        """Map changes of ``v`` to changes of ``-r``; with ``absolute``, bounds to bounds."""

    @abstractmethod
    def exposures(self, weights: Floats) -> Floats:
        """Return the derivative of the loss in each variable."""

    @property
    @abstractmethod
    def leverage(self) -> Floats:
        """The l2 change in the gradient per unit of each variable."""

    @abstractmethod
    def importance(self, sizes: Floats) -> Floats:
        """Return the most that a unit of each variable moves ``gradient @ w``, if |w| <= sizes."""

    @property
    def tiltable(self) -> GridBook | None:
        """The market, if it is a book whose loaders may be replaced."""
        return None

    @property
    @abstractmethod
    def scenario_registers(self) -> Sequence[tuple[int, ...]]:
        """The registers whose states make a scenario."""

    @abstractmethod
    def priced(self, states: Integers) -> Floats:
        """Return the returns of scenarios, from states of shape ``(registers, scenarios)``."""

    @property
    def proposal(self) -> tuple[tuple[Block, ...], Floats] | None:
        """Loaders of an importance proposal ``q``, with each state's weight ``p / q``."""
        return None

    @property
    def offset(self) -> Floats:
        """Each asset's loss at the variables' centre, less its mean loss."""
        return np.zeros(len(self.market.assets))

    def finest_resolution(self, weights: Floats) -> float:
        """Return the least rounding of a loss that the simulators can afford."""
        return 0.0

    def chain(
        self,
        adders: Sequence[tuple[Block, ...]],
        loss: tuple[int, ...],
        in_gates: Callable[[Block], Block],
    ) -> Chain | None:
        """Return a book's blocks position by position, from each addend's adders."""
        return None

    def plain_payload(self, number: int) -> Payload:
        """Return the paper's payload: the variable, rescaled from its range to [0, 1]."""
        position, qubits, values = self.variable(number)
        span = float(np.ptp(values))
        gate = PayloadGate(_at_least_two((values - values.min()) / (span or 1)))
        return Payload(number, span, gate, position, qubits, self.loaders)

    def _sides(
        self, number: int, deviations: Floats, loaders: tuple[Block, ...]
    ) -> Iterator[Payload]:
        position, qubits, _ = self.variable(number)
        for sign in (1, -1):
            part = np.maximum(sign * deviations, 0)
            if (largest := float(part.max())) > 0:
                gate = PayloadGate(_at_least_two(part / largest))
                yield Payload(number, sign * largest, gate, position, qubits, loaders)


def _at_least_two(values: Floats) -> Floats:
    return values if len(values) > 1 else np.append(values, 0.0)
