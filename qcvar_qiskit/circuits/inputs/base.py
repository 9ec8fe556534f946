"""What the circuits need to know of any market."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from qiskit import QuantumCircuit
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import (
    Encoding,
)
from qcvar_qiskit.circuits.gates.base import CircuitGate, RegisterGate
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
        source: Which addend's register it reads.
        qubits: The qubits that it reads.
        loaders: The loaders of its circuit.
    """

    variable: int
    scale: float
    gate: PayloadGate | None
    source: int
    qubits: tuple[int, ...]
    loaders: tuple[Block, ...]


def own_loader(circuit: QuantumCircuit) -> RegisterGate:
    """Return a user's loader circuit as a gate that is safe to invert."""
    return CircuitGate("loader", "index", safe_preparation(circuit))


@dataclass(frozen=True)
class Addend:
    """What one adder adds: the registers on some qubits, each times a whole number.

    Attributes:
        bits: The width of each of those registers.
        lookup: The block that fills them, unless they are loaded.
        dropped: So many low bits of the sum are left out of the loss.
        table: What it adds, by state of the parents and of its own risk, if it is a book's unit.
    """

    qubits: tuple[int, ...]
    multiples: list[int]
    bits: int = 1
    lookup: Block | None = None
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
        sources: The qubits of each.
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

    #: The class of market that a subclass is for.
    serves: ClassVar[type[Market]]

    def __init__(self, market: Market, registers: dict[str, int]) -> None:
        self.market = market
        self.registers = registers
        ends = np.cumsum([0, *registers.values()]).tolist()
        self.sources = [tuple(range(ends[i], ends[i + 1])) for i in range(len(registers))]
        self.num_qubits: int = ends[-1]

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

    def radius_of(self, mass: float) -> float:
        """Return a bound on the l2 distance from the mean of the mean of any set of this mass."""
        spread = self._sub_gaussian_spread * math.sqrt(
            2 * math.log(1 / min(max(mass, 1e-300), 0.3))
        )
        return min(self.radius, spread)

    @cached_property
    def _sub_gaussian_spread(self) -> float:
        """The deviation of a normal law whose tail bounds the returns' in every direction."""
        book = self.book
        is_plain = book and all(not u.parents and u.values.shape[2] == 1 for u in book.units)
        if not (book and is_plain and isinstance(book.loadings, np.ndarray)) or self.offset.any():
            return math.inf
        spreads = []
        for unit, mean in zip(book.units, book.variable_means, strict=True):
            moves, chances = unit.values[0, :, 0] - mean, unit.chances[0]
            slopes = np.outer([1, -1], np.geomspace(0.01, 1e4, 200)).ravel() / (np.ptp(moves) or 1)
            logs = logsumexp(np.outer(slopes, moves), axis=1, b=chances)
            spreads.append(1.01 * math.sqrt(max((2 * logs / slopes**2).max(), 0)))
        return float(np.linalg.norm(book.loadings * spreads, 2))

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
    def book(self) -> GridBook | None:
        """The market with one unit for each addend, unless its loaders must stay as they are."""
        return None

    @property
    def scenario_registers(self) -> Sequence[tuple[int, ...]]:
        """The registers whose states make a scenario."""
        return self.sources

    @abstractmethod
    def priced(self, states: Integers) -> Floats:
        """Return the returns of scenarios, from states of shape ``(registers, scenarios)``."""

    @property
    def favouring(self) -> tuple[tuple[Block, ...], Floats] | None:
        """Loaders that favour wild scenarios, and each state's true over its loaded chance."""
        return None

    @property
    def offset(self) -> Floats:
        """Each asset's loss at the variables' centre, less its mean loss."""
        return np.zeros(len(self.market.assets))

    def finest_resolution(self, weights: Floats) -> float:
        """Return the least rounding of a loss that the simulators can afford."""
        return 0.0

    def chain(self, adders: Sequence[tuple[Block, ...]], loss: tuple[int, ...]) -> Chain | None:
        """Return the stages of a loss with these blocks for each addend, if it has several."""
        return None

    def plain_payload(self, number: int) -> Payload:
        """Return the paper's payload: the variable, rescaled from its range to [0, 1]."""
        source, qubits, values = self.variable(number)
        span = float(np.ptp(values))
        gate = PayloadGate(_at_least_two((values - values.min()) / (span or 1)))
        return Payload(number, span, gate, source, qubits, self.loaders)

    def _sides(
        self, number: int, deviations: Floats, loaders: tuple[Block, ...]
    ) -> Iterator[Payload]:
        source, qubits, _ = self.variable(number)
        for sign in (1, -1):
            part = np.maximum(sign * deviations, 0)
            if (largest := float(part.max())) > 0:
                gate = PayloadGate(_at_least_two(part / largest))
                yield Payload(number, sign * largest, gate, source, qubits, loaders)


def _at_least_two(values: Floats) -> Floats:
    return values if len(values) > 1 else np.append(values, 0.0)
