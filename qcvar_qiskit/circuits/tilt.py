"""Tilted loaders for a large book, and the payloads that divide the tilt out again.

With ``x = L - k`` the loss beyond a threshold, every idiosyncratic risk is loaded in proportion to
its probability times ``exp(s * its part of L)``. A ladder of rotations, one for each bit of ``x``,
then keeps a flagged state with the probability ``exp(-s x)``. The common factors are loaded to
match, but for states from which Chernoff's bound all but rules the tail out. A rare tail so becomes
a likely outcome, whose probability times a known scale is the mean that is wanted.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.gates.conditional_loader import ConditionalLoaderGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.gates.payload import PayloadGate
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.circuits.summation import Chain
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.tilting import Chernoff
from qcvar_qiskit.sums import Integers, tilted

#: The idiosyncratic risks are tilted only if that makes the tail so many times likelier; it costs a
#: ladder.
_LEAST_GAIN = 1.5


class Rows(NamedTuple):
    """What each state of the common factors counts for, and a bound on what is left out."""

    weights: Floats
    missed: float


class Tilt:
    """The tilt of one portfolio's chain. Losses are the whole numbers that its adders add.

    Args:
        tables: What each position adds.
        guess: Of the thresholds that will be asked for.
        spread: The loss's standard deviation.
        negligible: The mass of the tail that may be left out.
        may_slope: Whether the idiosyncratic risks may be tilted too.

    Attributes:
        slope: ``s``.
    """

    def __init__(
        self,
        book: GridBook,
        chain: Chain,
        tables: Sequence[Integers],
        guess: float,
        spread: float,
        negligible: float,
        may_slope: bool,
    ) -> None:
        self._book, self._plain, self._tables, self._negligible = book, chain, tables, negligible
        self._bounds, self._choice = Chernoff(book, tables, spread), 0
        if may_slope and not any(position.inner for position in chain.groups):
            logs = np.minimum(self._bounds.logs(guess), 700)
            scales = self.rows(guess).weights @ np.exp(logs)
            self._choice = int(scales.argmin()) * (_LEAST_GAIN * scales.min() < scales[0])
        self.slope = float(self._bounds.slopes[self._choice])

    @cached_property
    def _probabilities(self) -> list[Floats]:
        pairs = zip(self._book.positions, self._tables, strict=True)
        return [tilted(position.probabilities, self.slope * table)[0] for position, table in pairs]

    @cached_property
    def chain(self) -> Chain:
        """The chain with tilted loaders."""
        if not self.slope:
            return self._plain
        positions = tuple(
            replace(position, loader=loader_of(probabilities, position.given, position.own))
            for position, probabilities in zip(
                self._plain.positions, self._probabilities, strict=True
            )
        )
        return replace(self._plain, groups=positions, positions=positions)

    def _weights(self, threshold: float) -> Floats:
        logs = self._bounds.logs(threshold)[:, self._choice]
        return self._book.row_probabilities * np.exp(np.clip(logs, -600, 600))

    def rows(self, threshold: float) -> Rows:
        """Return the rows' weights for the tail from a threshold, without those that miss it."""
        bounds = self._book.row_probabilities * self._bounds.beyond(threshold)
        order = np.argsort(bounds)[:-1]
        dropped = order[np.cumsum(bounds[order]) <= self._negligible]
        weights = self._weights(threshold)
        weights[dropped] = 0
        return Rows(weights, float(bounds[dropped].sum()))

    def moved(self, number: int, values: Floats) -> tuple[Floats, Floats]:
        """Return a position's law in proportion to some values too, and their mean by row."""
        probabilities = self._probabilities[number]
        means = (joint := probabilities * values).sum(axis=1, keepdims=True)
        usual = joint.sum(axis=0) / joint.sum() if joint.any() else probabilities[0]
        found = np.where(means > 0, joint / np.where(means > 0, means, 1), usual)
        return found, self._book.by_row(self._book.positions[number], means)[:, 0]

    def bits(self, threshold: int, count: int, tolerance: float) -> Rows:
        """Return the weight of each row and bit of ``x`` in the mean excess.

        A row leaves out the high bits that it all but never reaches.
        """
        sizes, probabilities = 2.0 ** np.arange(count), self._book.row_probabilities
        misses = [self._bounds.excess(threshold, start) for start in (0, *sizes[1:])]
        missed = probabilities[:, None] * np.column_stack([*misses, 0 * probabilities])
        ends = (missed <= tolerance / len(probabilities)).argmax(axis=1)
        ends[probabilities.argmax()] += not ends.any()
        weights = np.outer(self._weights(threshold), sizes * np.exp(-self.slope * sizes))
        kept = np.arange(count) < ends[:, None]
        return Rows(weights * kept, float(missed[np.arange(len(ends)), ends].sum()))

    def rungs(self, count: int, selector_bits: int = 0) -> list[PayloadGate]:
        """Return the ladder's gate for each bit of ``x``. The bit that is selected has to be 1."""
        gates = []
        for bit in range(count):
            values = np.tile([1, np.exp(-self.slope * 2.0**bit)], (1 << selector_bits, 1))
            if selector_bits:
                values[bit] = 0, 1
            gates.append(PayloadGate(values.ravel()))
        return gates


def loader_of(probabilities: Floats, given: tuple[int, ...], own: tuple[int, ...]) -> Block | None:
    """Return the block that loads a law, whose table has a row for each state that is given."""
    if not own:
        return None
    if np.allclose(probabilities, probabilities[0], rtol=1e-13, atol=0):
        return Block(LoaderGate(probabilities[0]), own)
    return Block(ConditionalLoaderGate(probabilities), given + own)
