"""What classical samplers draw from: a market's own probabilities, or tilted ones."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.tilting import Chernoff
from qcvar_qiskit.sums import Integers, pick, tilted

#: This share of the common factors' draws is untilted, in case the guess of VaR is poor.
_DEFENSIVE = 0.05


class Draws(NamedTuple):
    """Losses, each one's true over its proposed probability, and the states that they came from."""

    losses: Floats
    ratios: Floats
    states: Integers


class Proposal(ABC):
    """Turns uniform numbers into scenarios.

    Attributes:
        dimensions: The numbers that a scenario takes, the most telling first.
    """

    dimensions: int

    @abstractmethod
    def draw(self, uniforms: Floats) -> Draws:
        """Return a scenario for each column of shape ``(dimensions, draws)``."""

    @abstractmethod
    def returns(self, states: Integers) -> Floats:
        """Return the returns of scenarios, shape ``(draws, assets)``."""


class TableProposal(Proposal):
    """Picks the rows of a table with their probabilities times a tilt."""

    dimensions = 1

    def __init__(
        self, returns: Floats, probabilities: Floats, tilt: Floats, weights: Floats
    ) -> None:
        self.probabilities, self._returns = probabilities * tilt, returns
        self.losses, self.ratios = -returns @ weights, 1 / tilt

    def draw(self, uniforms: Floats) -> Draws:
        rows = pick(
            self.probabilities[None], np.zeros(uniforms.shape[1], dtype=np.int64), uniforms[0]
        )
        return Draws(self.losses[rows], self.ratios[rows], rows[None])

    def returns(self, states: Integers) -> Floats:
        return self._returns[states[0]]


class BookProposal(Proposal):
    """Draws a book's common factors, and then each position.

    Args:
        aim: A guess of VaR and of the mean excess over it. Each state of the factors is then drawn
            by its Chernoff bound, and its positions are tilted until their mean loss is that VaR
            (Glasserman and Li, 2005).
    """

    def __init__(
        self, book: GridBook, weights: Floats, aim: tuple[float, float] | None = None
    ) -> None:
        self._book, self._tables = book, book.loss_tables(weights)
        self._offset, self._rows = -float(weights @ book.intercept), book.row_probabilities
        self._slopes = self._logs = np.zeros(len(self._rows))
        self._probabilities = [
            book.by_row(position, position.probabilities) for position in book.positions
        ]
        self._sectors = {s: book.factors[s][None] for s, _ in book.members if s is not None}
        mixture = book.mixture(weights)
        self._members = [book.members[i] for i in np.argsort(-mixture.sizes)]
        self.dimensions = bool(book.common) + len(self._sectors) + len(book.positions)
        # The states of a large book fill much memory, so they get the narrowest type that fits.
        counts = [len(factor) for factor in book.factors]
        counts += [probabilities.shape[-1] for probabilities in self._probabilities]
        self._state_type = np.min_scalar_type(max(counts) - 1)
        if aim is not None and (spread := book.volatility(weights)):
            bounds, (var, excess) = Chernoff(book, self._tables, spread), aim
            self._tilt(bounds.slopes[bounds.logs(var - self._offset).argmin(axis=1)])
            rows = self._rows * bounds.beyond(var - self._offset)
            rows = rows * np.hypot(1, np.maximum(mixture.means - var, 0) / excess) + 1e-300
            self._rows = (1 - _DEFENSIVE) * rows / rows.sum() + _DEFENSIVE * self._rows

    def _tilt(self, slopes: Floats) -> None:
        book, self._slopes = self._book, slopes
        for sector, numbers in book.members:
            logs: Any = 0.0
            each = slopes if sector is None else slopes.repeat(len(book.factors[sector]))
            for i in numbers:
                table = book.by_row(book.positions[i], self._tables[i])
                self._probabilities[i], part = tilted(self._probabilities[i], each[:, None] * table)
                logs = logs + part
            if sector is not None:
                self._sectors[sector], logs = tilted(
                    self._sectors[sector], logs.reshape(len(slopes), -1)
                )
            self._logs = self._logs + logs

    def draw(self, uniforms: Floats) -> Draws:
        book, numbers, size = self._book, iter(uniforms), uniforms.shape[1]
        states = np.empty((len(book.factors) + len(book.positions), size), dtype=self._state_type)
        rows, total = np.zeros(size, dtype=np.int64), np.zeros(size)
        if book.common:
            rest = rows = pick(self._rows[None], rows, next(numbers))
            for i in range(book.common):
                rest, states[i] = np.divmod(rest, len(book.factors[i]))
        for sector, members in self._members:
            inner = rows
            if sector is not None:
                states[sector] = pick(self._sectors[sector], rows, next(numbers))
                inner = rows * len(book.factors[sector]) + states[sector]
            for i in members:
                position, probabilities, table = (
                    book.positions[i],
                    self._probabilities[i],
                    self._tables[i],
                )
                own = states[len(book.factors) + i] = pick(probabilities, inner, next(numbers))
                total += (
                    table[book.table_rows(position)[inner], own]
                    if len(table) > 1
                    else table[0][own]
                )
        ratios = np.exp(self._logs[rows] - self._slopes[rows] * total)
        ratios *= book.row_probabilities[rows] / self._rows[rows]
        return Draws(total + self._offset, ratios, states)

    def returns(self, states: Integers) -> Floats:
        return self._book.returns_of(states.astype(np.int64))[0]
