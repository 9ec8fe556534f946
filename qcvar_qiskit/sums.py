"""The distribution of a sum of whole numbers that are independent given a row.

A row is one state of the common factors. The ideal backend takes its terms from a circuit's gates,
and the classical reference from a market's numbers; both add them up here.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats

Integers = NDArray[np.int64]

#: Rows are taken together up to about this many entries, which stay in the processor's cache.
_CHUNK_ENTRIES = 2**18

#: A term with more outcomes than this is added by FFT.
_MOST_DIRECT = 24

#: Chances below this are cut off the ends; after an FFT, those below its own rounding.
_NEGLIGIBLE, _FFT_NOISE = 1e-19, 1e-15


@dataclass(frozen=True, eq=False)
class Term:
    """Adds ``shifts[e]`` with the chance ``chances[e]``; or picks an ``e`` for some inner terms.

    Attributes:
        chances: Shape ``(table rows, outcomes)``, or one row for all.
        shifts: Likewise. Unused if there are inner terms.
        rows: The table row for each row. Those of inner terms run over ``row * outcomes + e``.
    """

    chances: Floats
    shifts: Integers
    rows: Integers
    inner: tuple["Term", ...] = ()

    def at(self, table: NDArray, rows: Integers) -> NDArray:
        """Return one of the term's tables for some rows."""
        return table if len(table) == 1 else table[self.rows[rows]]

    @property
    def span(self) -> int:
        """The distance from its least value to its greatest."""
        return sum(term.span for term in self.inner) if self.inner else int(np.ptp(self.shifts))


@dataclass(frozen=True, eq=False)
class _Window:
    """``chances[r, i]`` is the chance of the sum ``origins[r] + i`` in row ``r``."""

    chances: Floats
    origins: Integers

    @property
    def sums(self) -> Integers:
        return self.origins[:, None] + np.arange(self.chances.shape[1])


class SumLaw:
    """The distribution of the sum of some terms in each of ``count`` rows.

    Attributes:
        low: The least sum that has a chance.
        size: The number of sums from there to the greatest.
    """

    def __init__(self, terms: Sequence[Term], count: int) -> None:
        self._terms, self._count = terms, count
        step = max(_CHUNK_ENTRIES // (sum(term.span for term in terms) + 1), 1)
        self._chunks = [np.arange(i, min(i + step, count)) for i in range(0, count, step)]
        self._windows = [_total(terms, rows) for rows in self._chunks]
        self.low = min(int(w.origins.min()) for w in self._windows)
        self.size = max(int(w.origins.max()) + w.chances.shape[1] for w in self._windows) - self.low

    def _by_row(self) -> Iterator[tuple[slice, Floats]]:
        for window in self._windows:
            for start, chances in zip(window.origins - self.low, window.chances, strict=True):
                yield slice(start, start + len(chances)), chances

    def marginal(self, weights: Floats) -> Floats:
        """Return the chance of each sum from ``low`` up, if the rows have these chances."""
        total = np.zeros(self.size)
        for weight, (span, chances) in zip(weights, self._by_row(), strict=True):
            total[span] += weight * chances
        return total

    def means(self, values: Floats) -> Floats:
        """Return each row's mean of a function, given as ``(..., size)``; shape ``(rows, ...)``."""
        return np.array([values[..., span] @ chances for span, chances in self._by_row()])

    def responses(self, values: Floats) -> dict[Term, Floats]:
        """Return for each term the function's mean given its outcome, shape ``(rows, outcomes)``.

        One pass forward and one back serve all terms.
        """
        found: dict[Term, list[Floats]] = {}

        def at_end(window: _Window) -> Floats:
            return values.take(window.sums - self.low, mode="clip")

        for rows in self._chunks:
            _respond(self._terms, rows, at_end, found)
        return {term: np.concatenate(parts) for term, parts in found.items()}


def pick(chances: Floats, rows: Integers, uniforms: Floats) -> Integers:
    """Return the outcome that each uniform number stands for, in its row of a table of chances."""
    count, outcomes = chances.shape
    if outcomes == 2:
        return (uniforms >= (chances[:, 0][rows] if count > 1 else chances[0, 0])).astype(np.int64)
    ends = chances.cumsum(axis=1)
    ends = ends / ends[:, -1:] + np.arange(count)[:, None]
    rows = rows % count
    found = np.searchsorted(ends.ravel(), np.minimum(uniforms, 1 - 1e-9) + rows, "right")
    return found - rows * outcomes


def _start(rows: Integers) -> _Window:
    return _Window(np.ones((len(rows), 1)), np.zeros(len(rows), dtype=np.int64))


def _total(terms: Sequence[Term], rows: Integers) -> _Window:
    window = _start(rows)
    for i, term in enumerate(terms):
        window = _Addition(window, term, rows).result(i)[0]
    return window


def _inner_rows(term: Term, rows: Integers) -> Integers:
    outcomes = term.chances.shape[1]
    return (rows[:, None] * outcomes + np.arange(outcomes)).ravel()


def _convolve(first: Floats, second: Floats, mode: str) -> Floats:
    from scipy.signal import fftconvolve

    if mode == "full" and 1 in (first.shape[1], second.shape[1]):
        return first * second
    return fftconvolve(first, second, mode, axes=1)


class _Addition:
    """One term added to a window: outcome by outcome where they are few, and else by FFT."""

    def __init__(self, before: _Window, term: Term, rows: Integers) -> None:
        self.before, self.term, self.rows = before, term, rows
        self.chances = term.at(term.chances, rows)
        self.kernel: Floats | None = None
        if term.inner:
            inner = _total(term.inner, _inner_rows(term, rows))
            shape = (len(rows), -1)
            masses = np.broadcast_to(self.chances, (len(rows), self.chances.shape[1])).reshape(
                -1, 1
            )
            self._spread(inner.sums.reshape(shape), (masses * inner.chances).reshape(shape))
            return
        shifts = term.at(term.shifts, rows)
        if len(shifts) == 1 and shifts.shape[1] <= _MOST_DIRECT:
            offsets = shifts[0].tolist()
            self.least: int | Integers = min(offsets)
            self.offsets = [offset - min(offsets) for offset in offsets]
        else:
            self._spread(*np.broadcast_arrays(shifts, self.chances, np.empty((len(rows), 1)))[:2])

    def _spread(self, shifts: Integers, chances: Floats) -> None:
        self.least = least = shifts.min(axis=1)
        self.places = shifts - least[:, None]
        width = int(self.places.max()) + 1
        cells = self.places + width * np.arange(len(shifts))[:, None]
        kernel: Any = np.bincount(cells.ravel(), chances.ravel(), width * len(shifts))
        self.kernel = kernel.reshape(-1, width)

    def result(self, number: int) -> tuple[_Window, slice, int]:
        """Return the window after it, the part of the whole that it keeps, and that width."""
        old, floor = self.before.chances, _NEGLIGIBLE
        width = old.shape[1]
        if self.kernel is None:
            new = np.zeros((len(old), width + max(self.offsets)))
            for e, offset in enumerate(self.offsets):
                if e:
                    new[:, offset : offset + width] += old * self.chances[:, e, None]
                else:
                    np.multiply(old, self.chances[:, :1], out=new[:, offset : offset + width])
        else:
            new = _convolve(old, self.kernel, "full")
            new[new < (floor := _FFT_NOISE * float(new.max()))] = 0
        kept = slice(0, new.shape[1])
        if self.chances.shape[1] > 2 or number % 8 == 7:
            columns = np.flatnonzero((new > floor).any(axis=0))
            kept = slice(int(columns[0]), int(columns[-1]) + 1)
        return (
            _Window(new[:, kept], self.before.origins + self.least + kept.start),
            kept,
            new.shape[1],
        )

    def back(self, after: Floats, found: dict[Term, list[Floats]]) -> Floats:
        """File the term's response to a function of the new sum; return it as one of the old."""
        old = self.before.chances
        if self.kernel is None:
            views = [after[:, offset : offset + old.shape[1]] for offset in self.offsets]
            response = np.column_stack([np.einsum("rx,rx->r", old, view) for view in views])
            found.setdefault(self.term, []).append(response)
            total = views[0] * self.chances[:, :1]
            for e, view in enumerate(views[1:], 1):
                total += view * self.chances[:, e, None]
            return total
        by_shift = _convolve(after, old[:, ::-1], "valid")
        if self.term.inner:

            def at_end(window: _Window) -> Floats:
                places = window.sums.reshape(len(old), -1) - np.reshape(self.least, (-1, 1))
                return np.take_along_axis(by_shift, places, axis=1).reshape(window.chances.shape)

            _respond(self.term.inner, _inner_rows(self.term, self.rows), at_end, found)
        else:
            found.setdefault(self.term, []).append(
                np.take_along_axis(by_shift, self.places, axis=1)
            )
        return _convolve(after, self.kernel[:, ::-1], "valid")


def _respond(
    terms: Sequence[Term],
    rows: Integers,
    at_end: Callable[[_Window], Floats],
    found: dict[Term, list[Floats]],
) -> None:
    # Only every so many windows are kept on the way forward; the others are made again.
    stride = len(terms) if len(terms) <= 16 else math.isqrt(len(terms))
    starts, saved = range(0, len(terms), stride or 1), [window := _start(rows)]
    for i, term in enumerate(terms[: starts[-1] if starts else 0]):
        window = _Addition(window, term, rows).result(i)[0]
        if (i + 1) % stride == 0:
            saved.append(window)
    values = None
    for first, window in reversed(list(zip(starts, saved, strict=False))):
        steps = []
        for i, term in enumerate(terms[first : first + stride], first):
            window, kept, width = (addition := _Addition(window, term, rows)).result(i)
            steps.append((addition, kept, width))
        values = at_end(window) if values is None else values
        for addition, kept, width in reversed(steps):
            if values.shape[1] < width:
                values = np.pad(values, [(0, 0), (kept.start, width - kept.stop)], mode="edge")
            values = addition.back(values, found)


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
