"""The terms of a sum, and its moment generating function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats

Integers = NDArray[np.int64]

#: Small terms are merged up to so many joint outcomes, since a matrix product is then the cheapest.
_MERGED_OUTCOMES = 16

#: The logarithm of a probability that is negligible.
NEGLIGIBLE = -36.0


@dataclass(frozen=True, eq=False)
class Term:
    """Adds ``shifts[e]`` for a random outcome ``e``; or picks an ``e`` for some inner terms.

    Attributes:
        probabilities: Shape ``(table rows, outcomes)``, or one row for all.
        shifts: Likewise. Unused if there are inner terms.
        rows: The table row for each row. Those of inner terms run over ``row * outcomes + e``.
    """

    probabilities: Floats
    shifts: Integers
    rows: Integers
    inner: tuple["Term", ...] = ()

    def at(self, table: NDArray, rows: Integers) -> NDArray:
        """Return one of the term's tables for some rows."""
        return table if len(table) == 1 else table[self.rows[rows]]

    def in_rows(self, table: NDArray, rows: Integers) -> NDArray:
        """Return the same with one row for each."""
        return np.broadcast_to(self.at(table, rows), (len(rows), table.shape[1]))

    def inner_rows(self, rows: Integers) -> Integers:
        """Return the inner terms' rows for some of its own."""
        outcomes = self.probabilities.shape[1]
        return (rows[:, None] * outcomes + np.arange(outcomes)).ravel()

    @property
    def ends(self) -> Integers:
        """Its least value and its greatest."""
        if self.inner:
            return np.sum([term.ends for term in self.inner], axis=0)
        return np.array([self.shifts.min(), self.shifts.max()])


class Stack:
    """Terms of one size whose shifts are the same in every row, merged a few at a time.

    Attributes:
        shifts: Of each merged term's joint outcomes, shape ``(merged terms, joint outcomes)``.
    """

    def __init__(self, terms: list[Term]) -> None:
        self.terms, self.outcomes = terms, terms[0].probabilities.shape[1]
        self.group = max(int(math.log(_MERGED_OUTCOMES + 0.5, max(self.outcomes, 2))), 1)
        self._spare = -len(terms) % self.group
        self.single_shifts = np.array([term.shifts[0] for term in terms])
        shifts = np.pad(self.single_shifts, [(0, self._spare), (0, 0)])
        self.shifts = self._joined(np.add, shifts[..., None])[..., 0]

    def _joined(self, join: np.ufunc, tables: NDArray) -> NDArray:
        """Return the joint outcomes' table, from one of shape ``(terms, outcomes, rows)``."""
        found = tables[:: self.group]
        for i in range(1, self.group):
            found = join(found[:, :, None], tables[i :: self.group, None])
            found = found.reshape(len(found), -1, tables.shape[2])
        return found

    def single_probabilities(self, rows: Integers) -> Floats:
        """Return each term's probabilities, shape ``(terms, outcomes, rows)``."""
        table = np.zeros((len(self.terms) + self._spare, self.outcomes, len(rows)))
        table[len(self.terms) :, 0] = 1
        for i, term in enumerate(self.terms):
            table[i] = term.at(term.probabilities, rows).T
        return table

    def probabilities(self, singles: Floats) -> Floats:
        """Return the merged terms' laws, shape ``(merged terms, rows, joint outcomes)``."""
        return np.ascontiguousarray(self._joined(np.multiply, singles).transpose(0, 2, 1))

    def split(self, singles: Floats, responses: Floats) -> Floats:
        """Return each term's responses, shape ``(terms, rows, outcomes)``, from the merged ones."""
        found = np.empty((len(singles), responses.shape[1], self.outcomes))
        for i in range(self.group):
            others = singles.copy()
            others[i :: self.group] = 1
            joint = self.probabilities(others) * responses
            shape = (*joint.shape[:2], self.outcomes**i, self.outcomes, -1)
            found[i :: self.group] = joint.reshape(shape).sum(axis=(2, 4))
        return found[: len(self.terms)]


class Sum:
    """Some terms sorted by kind, and the sums that they may reach in each of ``count`` rows.

    Attributes:
        others: The terms whose shifts differ by row, or that have inner ones.
    """

    def __init__(self, terms: Sequence[Term], count: int) -> None:
        by_size: dict[int, list[Term]] = {}
        self.others: dict[Term, Sum | None] = {}
        for term in terms:
            if term.inner:
                self.others[term] = Sum(term.inner, count * term.probabilities.shape[1])
            elif len(term.shifts) > 1:
                self.others[term] = None
            else:
                by_size.setdefault(term.probabilities.shape[1], []).append(term)
        self.stacks = [Stack(by_size[size]) for size in sorted(by_size, reverse=True)]
        least, most = np.sum([term.ends for term in terms], axis=0).tolist()
        # Chernoff: P(S >= x) <= E[exp(s S)] exp(-s x), and likewise below.
        self.span = most - least + 1
        sizes = 2.0 ** np.arange(5, 13) / self.span
        slopes, lows, highs = np.append(-sizes, sizes), [], []
        for rows in np.array_split(np.arange(count), count * len(terms) // 2**16 + 1):
            ends = (self.log_mgf(rows, slopes) - NEGLIGIBLE) / slopes
            lows.append(ends[:, : len(sizes)].max(axis=1))
            highs.append(ends[:, len(sizes) :].min(axis=1))
        self.lows = np.clip(np.floor(np.concatenate(lows)), least, most).astype(np.int64)
        self.highs = np.clip(np.ceil(np.concatenate(highs)), least, most).astype(np.int64)

    def log_mgf(self, rows: Integers, slopes: Floats) -> Floats:
        """Return ``log E[exp(slope * sum)]`` by row and slope."""
        total = np.zeros((len(rows), len(slopes)))
        for stack in self.stacks:
            powers = stack.shifts[..., None] * slopes
            top = powers.max(axis=1, keepdims=True)
            means = stack.probabilities(stack.single_probabilities(rows)) @ np.exp(powers - top)
            total += np.log(means + 1e-300).sum(axis=0) + top.sum(axis=0)
        for term, inner in self.others.items():
            if inner is None:
                powers = term.at(term.shifts, rows)[..., None] * slopes
            else:
                powers = inner.log_mgf(term.inner_rows(rows), slopes)
                powers = powers.reshape(len(rows), -1, len(slopes))
            top = powers.max(axis=1, keepdims=True)
            means = term.at(term.probabilities, rows)[:, None] @ np.exp(powers - top)
            total += (np.log(means + 1e-300) + top)[:, 0]
        return total

    def tilted(self, slopes: Floats, choices: Integers) -> dict[Term, Floats]:
        """Return each term's law by row, under the tilt ``exp(slopes[choices[row]] * sum)``."""
        rows, found = np.arange(len(choices)), dict[Term, Floats]()
        for term in (*self.others, *(term for stack in self.stacks for term in stack.terms)):
            if (inner := self.others.get(term)) is None:
                powers = slopes[choices, None] * term.at(term.shifts, rows)
            else:
                each = choices.repeat(term.probabilities.shape[1])
                logs = inner.log_mgf(term.inner_rows(rows), slopes)
                powers = logs[np.arange(len(each)), each].reshape(len(rows), -1)
                found |= inner.tilted(slopes, each)
            found[term] = tilted(term.at(term.probabilities, rows), powers)[0]
        return found


def tilted(probabilities: Floats, exponents: Any) -> tuple[Floats, Floats]:
    """Return rows in proportion to ``probabilities * exp(exponents)``, and each log sum."""
    with np.errstate(divide="ignore"):
        logs = np.log(probabilities) + exponents
    top = logs.max(axis=1, keepdims=True)
    found = np.exp(logs - top)
    sums = found.sum(axis=1, keepdims=True)
    return found / sums, (np.log(sums) + top)[:, 0]


def pick(probabilities: Floats, rows: Integers, uniforms: Floats) -> Integers:
    """Return the outcome that each uniform number stands for, in its row of a table."""
    count, outcomes = probabilities.shape
    if outcomes == 2:
        return (
            uniforms >= (probabilities[:, 0][rows] if count > 1 else probabilities[0, 0])
        ).astype(np.int64)
    ends = probabilities.cumsum(axis=1)
    ends = ends / ends[:, -1:] + np.arange(count)[:, None]
    rows = rows % count
    found = np.searchsorted(ends.ravel(), np.minimum(uniforms, 1 - 1e-9) + rows, "right")
    return found - rows * outcomes


def common_unit(rises: Sequence[Floats], finest: float) -> float | None:
    """Return a unit of which all values are whole multiples, if there is one above ``finest``."""
    values = np.abs(np.concatenate(rises))
    noise = 1e-11 * values.max()
    unit = float(values.max())
    while unit >= max(finest, 1e4 * noise):
        remainders = np.abs(values - unit * np.rint(values / unit))
        if remainders.max() <= noise:
            return unit
        # Euclid's step: a remainder is a multiple of the common unit, and at most half this one.
        unit = float(remainders[remainders > noise].min())
    return None
