"""The circuit inputs of a model that is linear in independent registers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.book_encoding import bits_of
from qcvar_qiskit.circuits.encoding import encode_terms
from qcvar_qiskit.circuits.gates.base import RegisterGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.inputs.base import (
    Addend,
    LossTerms,
    RippleSum,
    own_loader,
)
from qcvar_qiskit.circuits.inputs.linear import LinearInputs
from qcvar_qiskit.circuits.lowering import lower
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.circuits.summation import Chain, Stage
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.registers import RegisterModel, Source
from qcvar_qiskit.sums import Integers


class ModelInputs(LinearInputs):
    """One register per independent source. The variables are the model's factors."""

    market: RegisterModel
    serves = RegisterModel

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
    def _variable_reach(self) -> Floats:
        grids = [variable.grid for _, _, variable in self._variables]
        return np.array([np.abs(g - c).max() for g, c in zip(grids, self.centre, strict=True)])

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

    def ripple_sum(self, weights: Floats, resolution: float) -> RippleSum:
        encoding, terms = encode_terms(*self.loss_terms(weights), resolution)
        by_qubit = {term.qubits[0]: int(term.table[1]) for term in terms}
        addends = [Addend(qubits, [by_qubit.get(q, 0) for q in qubits]) for qubits in self.sources]
        tables = [(bits_of(len(a.qubits)) @ a.multiples)[None] for a in addends]
        pairs = zip(addends, tables, strict=True)
        return RippleSum(encoding, [replace(addend, table=table) for addend, table in pairs])

    @property
    def book(self) -> GridBook | None:
        is_plain = all(s.circuit is None and len(s.variables) == 1 for s in self.market.sources)
        return self.market.book if is_plain else None

    def priced(self, states: Integers) -> Floats:
        return self.market.book.returns_of(states)[0]

    def chain(self, adders: Sequence[tuple[Block, ...]], loss: tuple[int, ...]) -> Chain:
        parts = zip(self.sources, self.loaders, adders, strict=True)
        stages = tuple(Stage((), *part) for part in parts)
        return Chain((), stages, loss, stages)

    def variable(self, number: int) -> tuple[int, tuple[int, ...], Floats]:
        source, qubits, variable = self._variables[number]
        return source, qubits, variable.grid

    def exposures(self, weights: Floats) -> Floats:
        return -weights @ self.market.loadings


def _source_loader(source: Source) -> RegisterGate:
    """Return a source's own circuit, unless our tree loads it with fewer CX."""
    tree = LoaderGate(source.probabilities)
    if source.circuit is None:
        return tree
    own = own_loader(source.circuit)

    def cx_count(gate: RegisterGate) -> int:
        return lower(gate.definition).count_ops().get("cx", 0)

    # A circuit that exploits some structure is far below the tree's cost of 2^n.
    is_generic = (own_count := cx_count(own)) > 2 ** (source.num_qubits - 1)
    return tree if is_generic and cx_count(tree) < own_count else own
