"""The circuit inputs of a table of scenarios."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import encode_weights, quantise, value_bits
from qcvar_qiskit.circuits.gates.base import index_qubits
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.inputs.base import (
    Addend,
    Inputs,
    Lookup,
    LossTerms,
    Payload,
    RippleSum,
    own_loader,
)
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.markets.tilting import row_tilt
from qcvar_qiskit.sums import Integers


class TableInputs(Inputs):
    """One index register. The variables are the assets' losses, ``-r``."""

    market: Scenarios
    has_heavy_scenarios = True

    def __init__(self, market: Scenarios) -> None:
        super().__init__(market, {"index": index_qubits(market.scenario_count)})
        self.names = market.assets
        self.centre = -market.mean
        self._lookups: dict[int, Lookup] = {}
        self._index = tuple(range(self.num_qubits))

    @cached_property
    def loaders(self) -> tuple[Block, ...]:
        own = self.market.loader
        gate = LoaderGate(self.market.probabilities) if own is None else own_loader(own)
        return (Block(gate, self._index),)

    @cached_property
    def payloads(self) -> tuple[Payload, ...]:
        """Each payload's loader picks a row in proportion to one asset's move, up or down.

        The flag's probability is then the tail's share of those moves. The cost goes by the mean
        move, where a rotation's goes by the worst on record. A user's own loader is left as it is.
        """
        index, found = self._index, list[Payload]()
        for j, column in enumerate(self._deviations().T):
            if self.market.loader is not None:
                found += self._sides(j, column, self.loaders)
                continue
            for sign in (1, -1):
                moves = self.market.probabilities * np.maximum(sign * column, 0)
                if (mean := float(moves.sum())) > 0:
                    loader = Block(LoaderGate(moves / mean), index)
                    found.append(Payload(j, sign * mean, None, 0, index, (loader,)))
        return tuple(found)

    @cached_property
    def proposal(self) -> tuple[tuple[Block, ...], Floats] | None:
        if self.market.loader is not None:
            return None
        tilt = row_tilt(self.market)
        return (Block(LoaderGate(self.market.probabilities * tilt), self._index),), 1 / tilt

    @property
    def scenario_registers(self) -> list[tuple[int, ...]]:
        return [self._index]

    def priced(self, states: Integers) -> Floats:
        return self.market.returns[states[0]]

    @cached_property
    def reach(self) -> Floats:
        return np.abs(self._deviations()).max(axis=0)

    @cached_property
    def radius(self) -> float:
        return float(self._furthest[1][0])

    @cached_property
    def _furthest(self) -> tuple[Floats, Floats]:
        """The mass of the rows furthest from the mean, and their mean distance, row by row."""
        possible = self.market.probabilities > 0
        distances = np.linalg.norm(self._deviations()[possible], axis=1)
        order = np.argsort(-distances)
        masses = self.market.probabilities[possible][order]
        return masses.cumsum(), (masses * distances[order]).cumsum() / masses.cumsum()

    def radius_of(self, mass: float) -> float:
        masses, means = self._furthest
        return float(means[max(int(np.searchsorted(masses, mass)) - 1, 0)])

    def _deviations(self) -> Floats:
        market = self.market
        varies = np.outer(market.probabilities > 0, self.market.spans > 0)
        return np.where(varies, market.mean - market.returns, 0.0)

    def loss_terms(self, weights: Floats) -> tuple[LossTerms, float]:
        columns = zip(weights, self.market.returns.T, strict=True)
        return [(self._index, -weight * column) for weight, column in columns], 0.0

    def variable(self, number: int) -> tuple[int, tuple[int, ...], Floats]:
        return 0, self._index, -self.market.returns[:, number]

    def marginal(self, number: int) -> Floats:
        return self.market.probabilities

    def variables_of(self, states: Integers) -> Floats:
        return -self.priced(states)

    @property
    def loadings(self) -> Any:
        return -sparse.eye_array(len(self.names), format="csr")

    def to_gradient(self, deviations: Floats, absolute: bool = False) -> Floats:
        return deviations

    def importance(self, sizes: Floats) -> Floats:
        return sizes

    def exposures(self, weights: Floats) -> Floats:
        return weights

    @property
    def leverage(self) -> Floats:
        return np.ones(len(self.names))

    def ripple_sum(self, weights: Floats, resolution: float) -> RippleSum:
        bits = value_bits(self.market.spans, weights, resolution)
        if bits not in self._lookups:
            end = self.num_qubits + bits * len(weights)
            values, work = range(self.num_qubits, end), range(end, end + self.num_qubits)
            table = quantise(-self.market.returns, bits)
            self._lookups[bits] = Lookup(table, self._index, tuple(values), tuple(work))
        lookup = self._lookups[bits]
        encoding, integers = encode_weights(lookup.table, weights, resolution)
        registers = {"values": len(lookup.values), "lookup_work": self.num_qubits}
        return RippleSum(encoding, [Addend(lookup.values, integers, bits, lookup)], registers)
