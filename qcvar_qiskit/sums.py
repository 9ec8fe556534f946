"""The distribution of a sum of whole numbers that are independent given a row.

A row is one state of the common factors. The ideal backend takes its terms from a circuit's gates,
and the classical reference from a market's numbers; both add them up here.

The sum's discrete Fourier transform is the product of its terms'. Two things keep that cheap, and
neither moves a probability by more than 1e-15: the period need only span the sums that Chernoff's
bound leaves possible, and among many terms all but a few frequencies die out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qcvar_qiskit.checks import Floats

Integers = NDArray[np.int64]
Complexes = NDArray[np.complex128]

#: Rows are taken together up to about so many sums, and terms up to so many frequencies in all.
_CHUNK_SUMS, _CHUNK_FREQUENCIES = 2**19, 2**15

#: Small terms are merged up to so many joint outcomes, since a matrix product is then the cheapest.
_MERGED_OUTCOMES = 16

#: So many outcomes are drawn at a time.
_MOST_DRAWN = 2**23

#: The logarithm of what is negligible, and a transform's own rounding.
_NEGLIGIBLE, _FFT_NOISE = -36.0, 1e-15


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


class _Stack:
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


class _Sum:
    """Some terms sorted by kind, and the sums that they may reach in each of ``count`` rows.

    Attributes:
        others: The terms whose shifts differ by row, or that have inner ones.
    """

    def __init__(self, terms: Sequence[Term], count: int) -> None:
        by_size: dict[int, list[Term]] = {}
        self.others: dict[Term, _Sum | None] = {}
        for term in terms:
            if term.inner:
                self.others[term] = _Sum(term.inner, count * term.probabilities.shape[1])
            elif len(term.shifts) > 1:
                self.others[term] = None
            else:
                by_size.setdefault(term.probabilities.shape[1], []).append(term)
        self.stacks = [_Stack(by_size[size]) for size in sorted(by_size, reverse=True)]
        least, most = np.sum([term.ends for term in terms], axis=0).tolist()
        # Chernoff: P(S >= x) <= E[exp(s S)] exp(-s x), and likewise below.
        self.span = most - least + 1
        sizes = 2.0 ** np.arange(5, 13) / self.span
        slopes, lows, highs = np.append(-sizes, sizes), [], []
        for rows in np.array_split(np.arange(count), count * len(terms) // 2**16 + 1):
            ends = (self.log_mgf(rows, slopes) - _NEGLIGIBLE) / slopes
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


@lru_cache(maxsize=4)
def _roots(period: int) -> Complexes:
    return np.exp(-2j * np.pi / period * np.arange(period))


class _Spectra:
    """The transform of a sum in some rows, at the frequencies that matter.

    Attributes:
        low: The least sum of the period.
        kept: The frequencies.
    """

    def __init__(self, whole: _Sum, rows: Integers) -> None:
        self._whole, self.rows, self.low = whole, rows, int(whole.lows[rows].min())
        self.size = int(whole.highs[rows].max()) - self.low + 1
        self.period = fft.next_fast_len(self.size, real=True)

    def _scattered(self, shifts: Integers, weights: Floats) -> Floats:
        """Return each row's weights at their shifts within the period."""
        cells = shifts % self.period + self.period * np.arange(len(weights))[:, None]
        found: Any = np.bincount(cells.ravel(), weights.ravel(), len(weights) * self.period)
        return found.reshape(len(weights), -1)

    def _live_frequencies(self, singles: list[Floats]) -> Integers:
        """Use ``log |phi| <= -p_0 sum_e p_e (1 - cos(w (x_e - x_0)))``, for each term."""
        shifts, weights = [], []
        for stack, probabilities in zip(self._whole.stacks, singles, strict=True):
            probabilities = probabilities[: len(stack.terms)]
            shifts.append((stack.single_shifts[:, 1:] - stack.single_shifts[:, :1]).ravel())
            weights.append(
                (probabilities[:, 1:] * probabilities[:, :1]).reshape(-1, len(self.rows)).T
            )
        totals = sum((part.sum(axis=1) for part in weights), np.zeros(len(self.rows)))
        if 2 * totals.min() < -_NEGLIGIBLE:
            return np.arange(self.period // 2 + 1)
        waves = fft.rfft(self._scattered(np.concatenate(shifts), np.hstack(weights))).real
        # A response leaves one merged term out, which damps by less than 2.
        return np.flatnonzero((waves - totals[:, None] > _NEGLIGIBLE - 2).any(axis=0))

    def _waves(self, shifts: Integers) -> Complexes:
        roots, shifts, count = _roots(self.period), shifts[..., None] % self.period, len(self.kept)
        if count < 1024 or self.kept[-1] >= 4 * count:
            return roots[shifts * self.kept % self.period]
        # A product of two short tables is faster than a long lookup.
        steps = np.arange(0, self.kept[-1] + 1, 128), np.arange(128)
        coarse, fine = (roots[shifts * step % self.period] for step in steps)
        waves = (coarse[..., None] * fine[..., None, :]).reshape(*shifts.shape[:-1], -1)
        return waves[..., :count] if self.kept[-1] < count else waves.take(self.kept, axis=-1)

    def _is_direct(self, stack: _Stack) -> bool:
        """Return whether a matrix product is cheaper than an FFT for each row."""
        rows = len(self.rows)
        return stack.shifts.shape[1] * len(self.kept) * (20 + rows) <= 80 * rows * self.period

    def _stacked(self, stack: _Stack, probabilities: Floats, at: slice) -> tuple[Complexes, Any]:
        """Return some merged terms' transforms, ``(terms, rows, kept)``, and their outcomes'."""
        if not self._is_direct(stack):
            spread = self._scattered(stack.shifts[at][0], probabilities[at][0])
            return fft.rfft(spread)[None, :, self.kept], None
        waves = self._waves(stack.shifts[at]).view(float)
        return (probabilities[at] @ waves).view(complex), waves

    def _slices(self, stack: _Stack) -> Iterator[slice]:
        start = 0
        while start < len(stack.shifts):
            size = max(len(self.rows), stack.shifts.shape[1]) * len(self.kept)
            step = max(_CHUNK_FREQUENCIES // size, 1) if self._is_direct(stack) else 1
            yield slice(start, start := start + step)

    def _other(self, term: Term) -> tuple[Complexes, "list[_Spectra]"]:
        """Return the transform of a term that is in no stack, and its inner sums by row."""
        probabilities, inner = term.in_rows(term.probabilities, self.rows), []
        if (whole := self._whole.others[term]) is None:
            spread = self._scattered(term.at(term.shifts, self.rows), probabilities)
        else:
            spread, start = np.zeros((len(self.rows), self.period)), 0
            size = probabilities.shape[1] * int(np.ptp(term.ends) + 1)
            for rows in np.array_split(self.rows, -(-len(self.rows) // (_CHUNK_SUMS // size + 1))):
                inner.append(part := _Spectra(whole, term.inner_rows(rows)))
                at = slice(start, start := start + len(rows))
                values = part.values.view(float).reshape(len(rows), probabilities.shape[1], -1)
                laws = part.inverse((probabilities[at, None] @ values)[:, 0].view(complex))
                spread[at] = self._scattered(part.low + np.arange(part.size), laws)
        return fft.rfft(spread)[:, self.kept], inner

    @cached_property
    def values(self) -> Complexes:
        """The transform by row and kept frequency."""
        stacks = self._whole.stacks
        singles = [stack.single_probabilities(self.rows) for stack in stacks]
        self.kept = self._live_frequencies(singles)
        total = np.ones((len(self.rows), len(self.kept)), dtype=complex)
        for term in self._whole.others:
            total *= self._other(term)[0] + 1e-100
        least = np.abs(total) if self._whole.others else 1.0
        for stack, single in zip(stacks, singles, strict=True):
            probabilities = stack.probabilities(single)
            for at in self._slices(stack):
                factors = self._stacked(stack, probabilities, at)[0]
                factors += 1e-100  # A response divides by it.
                total *= factors[0] if len(factors) == 1 else factors.prod(axis=0)
                if stack.outcomes > 4 and len(self.kept) * len(self.rows) > 256:
                    # A frequency is dead once it is so without the term that damps it most.
                    least = np.minimum(least, np.abs(factors).min(axis=0))
                    is_live = (np.abs(total) > math.exp(_NEGLIGIBLE) * least).any(axis=0)
                    self.kept, total, least = (
                        self.kept[is_live],
                        total[:, is_live],
                        least[:, is_live],
                    )
        return np.ascontiguousarray(total)

    def inverse(self, values: Complexes) -> Floats:
        """Return the probabilities of the sums from ``low`` up, for rows of a transform."""
        whole = np.zeros((len(values), self.period // 2 + 1), dtype=complex)
        whole[:, self.kept] = values * self._waves(np.array(-self.low))
        return fft.irfft(whole, self.period)[:, : self.size]

    def duals(self, functions: Floats) -> Complexes:
        """Return ``d`` with ``E[f] = Re(d @ transform)``, for functions of the sums."""
        both_signs = np.where((self.kept == 0) | (2 * self.kept == self.period), 1, 2)
        found = fft.rfft(functions, self.period)[..., self.kept].conj()
        return found * (self._waves(np.array(-self.low)) * both_signs / self.period)

    def _by_shift(self, weights: Complexes) -> Floats:
        """Return ``Re(weights @ waves)`` for every shift of the period."""
        whole = np.zeros((len(weights), self.period // 2 + 1), dtype=complex)
        both_signs = np.where((self.kept == 0) | (2 * self.kept == self.period), 1, 2)
        whole[:, self.kept] = weights.conj() * (self.period / both_signs)
        return fft.irfft(whole, self.period)

    def respond(self, functions: Floats, found: dict[Term, Floats]) -> None:
        """File each term's response, from the product of all other terms' transforms."""
        weights = self.values * self.duals(functions)
        for stack in self._whole.stacks:
            singles = stack.single_probabilities(self.rows)
            probabilities = stack.probabilities(singles)
            responses = np.empty_like(probabilities)
            for at in self._slices(stack):
                factors, waves = self._stacked(stack, probabilities, at)
                factors += 1e-100
                rest = np.divide(weights, factors, out=factors, order="C")
                if waves is None:
                    responses[at] = self._by_shift(rest[0])[:, stack.shifts[at][0] % self.period]
                else:
                    rest = np.conjugate(rest, out=rest).view(float)
                    responses[at] = rest @ waves.transpose(0, 2, 1)
            for term, response in zip(stack.terms, stack.split(singles, responses), strict=True):
                found[term][self.rows] = response
        for term in self._whole.others:
            factor, inner = self._other(term)
            by_shift, start = self._by_shift(weights / (factor + 1e-100)), 0
            if not inner:
                places = term.at(term.shifts, self.rows) % self.period
                found[term][self.rows] = np.take_along_axis(by_shift, places, axis=1)
            for part in inner:
                at = slice(start, start := start + len(part.rows) // term.probabilities.shape[1])
                places = (part.low + np.arange(part.size)) % self.period
                part.respond(
                    by_shift[at][:, places].repeat(term.probabilities.shape[1], axis=0), found
                )


class SumLaw:
    """The distribution of the sum of some terms in each of ``count`` rows.

    A row is worked out when it is first needed, that is, given a weight other than zero.

    Attributes:
        low: The least sum that may have a probability.
        size: The number of sums from there to the greatest.
    """

    def __init__(self, terms: Sequence[Term], count: int) -> None:
        self._terms, self._count, whole = terms, count, _Sum(terms, count)
        self._whole = whole
        self.low = int(whole.lows.min())
        self.size = int(whole.highs.max()) - self.low + 1
        # Rows with like sums go together, so that they share a short period.
        order, self._chunks = np.argsort(whole.lows + whole.highs, kind="stable"), []
        while len(order):
            lows, highs = whole.lows[order], whole.highs[order]
            periods = (
                np.maximum.accumulate(highs) - np.minimum.accumulate(lows) + 1 + 4 * len(terms)
            )
            size = max(int(np.searchsorted(periods * np.arange(1, len(order) + 1), _CHUNK_SUMS)), 1)
            self._chunks.append(_Spectra(whole, order[:size]))
            order = order[size:]
        self._responses: tuple[Floats | None, dict[Term, Floats], set[_Spectra]] = None, {}, set()

    def _needed(self, weights: Floats) -> Iterator[tuple[_Spectra, slice]]:
        for chunk in self._chunks:
            if weights[chunk.rows].any():
                yield chunk, slice(chunk.low - self.low, chunk.low - self.low + chunk.size)

    def marginal(self, weights: Floats) -> Floats:
        """Return the probability of each sum from ``low`` up, if the rows have these weights."""
        total = np.zeros(self.size)
        for chunk, span in self._needed(weights):
            (probabilities,) = chunk.inverse(
                (weights[chunk.rows] @ chunk.values.view(float))[None].view(complex)
            )
            total[span] += probabilities * (probabilities > _FFT_NOISE * probabilities.max())
        return total

    def responses(self, values: Floats, weights: Floats) -> dict[Term, Floats]:
        """Return for each term a function's mean given its outcome, shape ``(rows, outcomes)``.

        Rows of no weight may be left at zero. The work is kept for the same array of values.
        """

        def blank(terms: Sequence[Term], count: int) -> Iterator[tuple[Term, Floats]]:
            for term in terms:
                outcomes = term.probabilities.shape[1]
                yield from blank(term.inner, count * outcomes)
                yield term, np.zeros((count, outcomes))

        if self._responses[0] is not values:
            self._responses = values, dict(blank(self._terms, self._count)), set()
        _, found, done = self._responses
        for chunk, span in self._needed(weights):
            if chunk not in done:
                chunk.respond(values[span], found)
                done.add(chunk)
        return found

    def sampler(self, values: Floats, weights: Floats) -> "Sampler":
        """Return what draws outcomes from their law, weighted by a function of the sum."""
        return Sampler(self._terms, self._whole, self.low, values, weights)


class Sampler:
    """Draws exactly, by rejection from the exponential tilt of each row that rejects least."""

    def __init__(
        self, terms: Sequence[Term], whole: _Sum, low: int, values: Floats, weights: Floats
    ) -> None:
        self._terms, self._low = terms, low
        slopes = np.append(0, 2.0 ** np.arange(0, 13, 0.5) / whole.span)
        with np.errstate(divide="ignore"):
            self._logs, rows = np.log(values), np.arange(len(weights))
            sums = low + np.arange(len(values))
            ceilings = np.array([(self._logs - slope * sums).max() for slope in slopes])
            parts = np.array_split(rows, len(rows) * len(terms) // 2**16 + 1)
            bounds = np.vstack([whole.log_mgf(part, slopes) for part in parts]) + ceilings
            choices = bounds.argmin(axis=1)
        self._rows = tilted(weights[None], bounds[rows, choices])[0]
        self._slopes, self._ceilings = slopes[choices], ceilings[choices]
        self._probabilities = whole.tilted(slopes, choices)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Integers, dict[Term, Integers]]:
        """Return the row of each of so many draws, and each term's outcome."""
        parts, tried, kept = [], 0, 0
        while kept < count:
            size = int(1.2 * (count - kept) * (tried + 4) / (kept + 1)) + 8
            size = min(size, _MOST_DRAWN // len(self._probabilities) + 8)
            rows = pick(self._rows, np.zeros(size, int), rng.random(size))
            outcomes: dict[Term, Integers] = {}
            sums = sum(self._added(term, rows, outcomes, rng) for term in self._terms)
            logs = self._logs.take(sums - self._low, mode="clip") - self._slopes[rows] * sums
            at = np.flatnonzero(np.log(rng.random(size)) < logs - self._ceilings[rows])
            parts.append((rows[at], {term: found[at] for term, found in outcomes.items()}))
            tried, kept = tried + size, kept + len(at)
        rows = np.concatenate([rows for rows, _ in parts])[:count]
        return rows, {
            t: np.concatenate([o[t] for _, o in parts])[:count] for t in self._probabilities
        }

    def _added(
        self, term: Term, rows: Integers, outcomes: dict[Term, Integers], rng: np.random.Generator
    ) -> Any:
        own = outcomes[term] = pick(self._probabilities[term], rows, rng.random(len(rows)))
        if not term.inner:
            return term.shifts[term.rows[rows] if len(term.shifts) > 1 else 0, own]
        inner = rows * term.probabilities.shape[1] + own
        return sum(self._added(part, inner, outcomes, rng) for part in term.inner)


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
