"""The parts of a market's circuits that do not depend on the weights."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import QuantisedTable, quantise
from qcvar_qiskit.circuits.gate import RegisterGate, index_qubits
from qcvar_qiskit.circuits.loader import LoaderGate
from qcvar_qiskit.circuits.lookup import LookupGate
from qcvar_qiskit.circuits.lowering import lower
from qcvar_qiskit.circuits.payload import PayloadGate
from qcvar_qiskit.circuits.problem import Block, safe_preparation
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.registers import RegisterModel, Source
from qcvar_qiskit.markets.scenarios import Scenarios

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


def _source_loader(source: Source) -> RegisterGate:
    """Return a source's own circuit, safe to invert, unless our tree loads it with fewer CX."""
    tree = LoaderGate(source.probabilities)
    if source.circuit is None:
        return tree
    own = RegisterGate("loader", tree.registers)
    own.definition = safe_preparation(source.circuit)

    def cx_count(gate: RegisterGate) -> int:
        return lower(gate.definition).count_ops().get("cx", 0)

    # A circuit that exploits some structure is far below the tree's cost of 2^n.
    is_generic = (own_count := cx_count(own)) > 2 ** (source.num_qubits - 1)
    return tree if is_generic and cx_count(tree) < own_count else own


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


class TableInputs(Inputs):
    """One index register. The variables are the assets' losses, ``-r``."""

    market: Scenarios

    def __init__(self, market: Scenarios) -> None:
        super().__init__(market, {"index": index_qubits(market.scenario_count)})
        self.names = market.assets
        self.centre = -market.mean
        self.spans = np.ptp(market.returns, axis=0)
        self._lookups: dict[int, tuple[QuantisedTable, Block]] = {}

    @cached_property
    def loaders(self) -> tuple[Block, ...]:
        return (Block(LoaderGate(self.market.probabilities), self.sources[0]),)

    @cached_property
    def payloads(self) -> tuple[Payload, ...]:
        """Payloads over a loader that favours rows with large moves, whatever the weights.

        Dividing the payload by the same tilt leaves the mean exact. It cuts the payload's range,
        which sets the cost, from the worst day on record to a few standard deviations.
        """
        market = self.market
        deviations = self._deviations()
        scores = np.abs(deviations) / np.where(market.std > 0, market.std, np.inf)
        tilt = np.maximum(scores.max(axis=1), 0.5)
        tilt /= market.probabilities @ tilt
        loaders = (Block(LoaderGate(market.probabilities * tilt), self.sources[0]),)
        return tuple(
            payload
            for j in range(len(self.names))
            for payload in self._sides(j, deviations[:, j] / tilt, loaders)
        )

    @cached_property
    def reach(self) -> Floats:
        return np.abs(self._deviations()).max(axis=0)

    @cached_property
    def radius(self) -> float:
        return float(np.linalg.norm(self._deviations(), axis=1).max())

    def _deviations(self) -> Floats:
        market = self.market
        varies = np.outer(market.probabilities > 0, self.spans > 0)
        return np.where(varies, market.mean - market.returns, 0.0)

    def loss_terms(self, weights: Floats) -> tuple[LossTerms, float]:
        columns = zip(weights, self.market.returns.T, strict=True)
        return [(self.sources[0], -weight * column) for weight, column in columns], 0.0

    def variable(self, number: int) -> tuple[int, tuple[int, ...], Floats]:
        return 0, self.sources[0], -self.market.returns[:, number]

    def to_gradient(self, deviations: Floats, absolute: bool = False) -> Floats:
        return deviations

    def exposures(self, weights: Floats) -> Floats:
        return weights

    @property
    def leverage(self) -> Floats:
        return np.ones(len(self.names))

    def lookup(self, bits: int) -> tuple[QuantisedTable, Block]:
        """Return the table of ``-r`` at this many bits, and the block that looks it up."""
        if bits not in self._lookups:
            table = quantise(-self.market.returns, bits)
            gate = LookupGate(table.integers, bits)
            self._lookups[bits] = table, Block(gate, tuple(range(gate.num_qubits)))
        return self._lookups[bits]


class ModelInputs(Inputs):
    """One register per independent source. The variables are the model's factors."""

    market: RegisterModel

    def __init__(self, market: RegisterModel) -> None:
        sizes = {f"factor{i}": source.num_qubits for i, source in enumerate(market.sources)}
        super().__init__(market, sizes)
        self._variables = [
            (i, tuple(self.sources[i][q] for q in variable.qubits), variable)
            for i, source in enumerate(market.sources)
            for variable in source.variables
        ]
        self.names = tuple(variable.name for _, _, variable in self._variables)
        self.centre = market.variable_means

    @cached_property
    def loaders(self) -> tuple[Block, ...]:
        return tuple(map(Block, map(_source_loader, self.market.sources), self.sources))

    @cached_property
    def payloads(self) -> tuple[Payload, ...]:
        return tuple(
            payload
            for k in np.flatnonzero(self.leverage).tolist()
            for payload in self._sides(k, self.variable(k)[2] - self.centre[k], self.loaders)
        )

    @cached_property
    def _variable_reach(self) -> Floats:
        grids = [variable.grid for _, _, variable in self._variables]
        return np.array([np.abs(g - c).max() for g, c in zip(grids, self.centre, strict=True)])

    @cached_property
    def reach(self) -> Floats:
        return self.to_gradient(self._variable_reach, absolute=True)

    @cached_property
    def radius(self) -> float:
        spectral = np.linalg.norm(self.market.loadings * self._variable_reach, 2)
        return float(min(np.linalg.norm(self.reach), spectral * np.sqrt(len(self.names))))

    def loss_terms(self, weights: Floats) -> tuple[LossTerms, float]:
        terms: LossTerms = []
        constant = -float(weights @ self.market.intercept)
        for slope, (_, qubits, variable) in zip(
            self.exposures(weights), self._variables, strict=True
        ):
            constant += slope * variable.low
            terms += [
                ((q,), np.array([0, slope * variable.step * 2**i])) for i, q in enumerate(qubits)
            ]
        return terms, constant

    def variable(self, number: int) -> tuple[int, tuple[int, ...], Floats]:
        source, qubits, variable = self._variables[number]
        return source, qubits, variable.grid

    def to_gradient(self, deviations: Floats, absolute: bool = False) -> Floats:
        loadings = self.market.loadings
        return (np.abs(loadings) if absolute else -loadings) @ deviations

    def exposures(self, weights: Floats) -> Floats:
        return -weights @ self.market.loadings

    @cached_property
    def leverage(self) -> Floats:
        return np.linalg.norm(self.market.loadings, axis=0)


def inputs_of(market: Market) -> Inputs:
    """Return the circuit inputs of a market."""
    if isinstance(market, Scenarios):
        return TableInputs(market)
    if isinstance(market, RegisterModel):
        return ModelInputs(market)
    raise InputError(
        f"The market must be Scenarios or a market model, not {type(market).__name__}. "
        "Wrap returns in Scenarios(...), or read prices with load_scenarios(...)."
    )
