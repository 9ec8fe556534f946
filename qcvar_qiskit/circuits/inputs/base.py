"""What the circuits need to know of any market."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from qiskit import QuantumCircuit

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import (
    Encoding,
)
from qcvar_qiskit.circuits.gates.base import CircuitGate, RegisterGate
from qcvar_qiskit.circuits.gates.payload import PayloadGate
from qcvar_qiskit.circuits.problem import Block, safe_preparation
from qcvar_qiskit.markets.base import Market

LossTerms = list[tuple[tuple[int, ...], Floats]]


@dataclass(frozen=True, eq=False)
class Payload:
    """One circuit's share of a tail mean: ``scale`` times its objective probability.

    Attributes:
        variable: Which of the market's variables it belongs to.
        source: Which register it reads.
        qubits: The qubits that it reads.
        loaders: The loaders of its circuit.
    """

    variable: int
    scale: float
    gate: PayloadGate
    source: int
    qubits: tuple[int, ...]
    loaders: tuple[Block, ...]


def own_loader(circuit: QuantumCircuit) -> RegisterGate:
    """Return a user's loader circuit as a gate that is safe to invert."""
    return CircuitGate("loader", "index", safe_preparation(circuit))


@dataclass(frozen=True)
class RippleSum:
    """A loss as the sum of registers times whole numbers.

    Attributes:
        addends: For each adder, its qubits and the multiple of each register on them.
        value_bits: The width of those registers.
        lookups: The blocks that fill them, unless they are loaded.
        registers: What those blocks add to the loaded registers.
    """

    encoding: Encoding
    addends: list[tuple[tuple[int, ...], list[int]]]
    value_bits: int
    lookups: tuple[Block, ...] = ()
    registers: dict[str, int] = field(default_factory=dict)


class Inputs(ABC):
    """The loaded registers of a market, and the variables ``v`` whose tail means give a gradient.

    Attributes:
        registers: The size of each loaded register. They come first in every circuit.
        sources: The qubits of each.
        names: Of the variables.
        centre: The mean of ``v``. Payloads measure from here, up and down apart, because the
            error of an amplitude estimate shrinks with the amplitude.
    """

    names: tuple[str, ...]
    centre: Floats

    #: Whether single scenarios weigh enough for their order to move the gradient.
    has_heavy_scenarios: bool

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
