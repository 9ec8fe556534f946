"""The law of a sum, by the discrete Fourier transform, which is the product of its terms'.

Two things keep that cheap, and neither moves a probability by more than 1e-15: the period need only
span the sums that Chernoff's bound leaves possible, and among many terms all but a few frequencies
die out.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.sums.sampler import Sampler
from qcvar_qiskit.sums.series import MOST_ODDS, CoinSeries
from qcvar_qiskit.sums.terms import NEGLIGIBLE, Integers, Stack, Sum, Term

Complexes = NDArray[np.complex128]

#: Rows are taken together up to about so many sums, and terms up to so many frequencies in all.
_CHUNK_SUMS, _CHUNK_FREQUENCIES = 2**19, 2**15

#: A coin's series costs as much as so many frequencies of its transform, and each sum of the period
#: adds the second number.
_SERIES_COST, _FFT_COST = 150, 25

#: A transform's own rounding, relative to the likeliest sum.
FFT_NOISE = 1e-15


@lru_cache(maxsize=4)
def _roots(period: int) -> Complexes:
    return np.exp(-2j * np.pi / period * np.arange(period))


class _Spectra:
    """The transform of a sum in some rows, at the frequencies that matter.

    Attributes:
        low: The least sum of the period.
        kept: The frequencies.
    """

    def __init__(self, whole: Sum, rows: Integers) -> None:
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
        if 2 * totals.min() < -NEGLIGIBLE:
            return np.arange(self.period // 2 + 1)
        waves = fft.rfft(self._scattered(np.concatenate(shifts), np.hstack(weights))).real
        # A response leaves one merged term out, which damps by less than 2.
        return np.flatnonzero((waves - totals[:, None] > NEGLIGIBLE - 2).any(axis=0))

    def _waves(self, shifts: Integers) -> Complexes:
        roots, shifts, count = _roots(self.period), shifts[..., None] % self.period, len(self.kept)
        if count < 1024 or self.kept[-1] >= 4 * count:
            return roots[shifts * self.kept % self.period]
        # A product of two short tables is faster than a long lookup.
        steps = np.arange(0, self.kept[-1] + 1, 128), np.arange(128)
        coarse, fine = (roots[shifts * step % self.period] for step in steps)
        waves = (coarse[..., None] * fine[..., None, :]).reshape(*shifts.shape[:-1], -1)
        return waves[..., :count] if self.kept[-1] < count else waves.take(self.kept, axis=-1)

    def _is_direct(self, stack: Stack) -> bool:
        """Return whether a matrix product is cheaper than an FFT for each row."""
        rows = len(self.rows)
        return stack.shifts.shape[1] * len(self.kept) * (20 + rows) <= 80 * rows * self.period

    def _stacked(self, stack: Stack, probabilities: Floats, at: slice) -> tuple[Complexes, Any]:
        """Return some merged terms' transforms, ``(terms, rows, kept)``, and their outcomes'."""
        if not self._is_direct(stack):
            spread = self._scattered(stack.shifts[at][0], probabilities[at][0])
            return fft.rfft(spread)[None, :, self.kept], None
        waves = self._waves(stack.shifts[at]).view(float)
        return (probabilities[at] @ waves).view(complex), waves

    def _slices(self, stack: Stack) -> Iterator[slice]:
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

    def _singles(self) -> list[Floats]:
        return [stack.single_probabilities(self.rows) for stack in self._whole.stacks]

    def _with_series(
        self, singles: list[Floats]
    ) -> tuple[list[Stack], list[Floats], CoinSeries | None]:
        """Take the rare coins out of the stacks, where their series is the cheaper."""
        stacks = self._whole.stacks
        coins = next((i for i, stack in enumerate(stacks) if stack.outcomes == 2), None)
        if coins is None:
            return stacks, singles, None
        terms, table = stacks[coins].terms, singles[coins][: len(stacks[coins].terms)]
        is_rare: Any = (table[:, 1] < MOST_ODDS * table[:, 0]).all(axis=1)
        if is_rare.sum() * (len(self.kept) - _SERIES_COST) < _FFT_COST * self.period:
            return stacks, singles, None
        series = CoinSeries([*compress(terms, is_rare)], table[is_rare])
        rest = [] if is_rare.all() else [Stack([*compress(terms, ~is_rare)])]
        singles = (
            singles[:coins]
            + [stack.single_probabilities(self.rows) for stack in rest]
            + singles[coins + 1 :]
        )
        return stacks[:coins] + rest + stacks[coins + 1 :], singles, series

    @cached_property
    def values(self) -> Complexes:
        """The transform by row and kept frequency."""
        singles = self._singles()
        self.kept = self._live_frequencies(singles)
        total = np.ones((len(self.rows), len(self.kept)), dtype=complex)
        for term in self._whole.others:
            total *= self._other(term)[0] + 1e-100
        least = np.abs(total) if self._whole.others else 1.0
        stacks, singles, series = self._with_series(singles)
        if series:
            logs = fft.rfft(self._scattered(*series.logarithm()))[:, self.kept]
            total *= np.exp(logs, out=logs) * self._waves(np.array(series.start))
        for stack, single in zip(stacks, singles, strict=True):
            probabilities = stack.probabilities(single)
            # A term with one very likely outcome, such as no default, damps no frequency much.
            damps = stack.outcomes > 4 and np.median(single.max(axis=1)) < 0.5
            for at in self._slices(stack):
                factors = self._stacked(stack, probabilities, at)[0]
                factors += 1e-100  # A response divides by it.
                total *= factors[0] if len(factors) == 1 else factors.prod(axis=0)
                if damps and len(self.kept) * len(self.rows) > 256:
                    # A frequency is dead once it is so without the term that damps it most.
                    least = np.minimum(least, np.abs(factors).min(axis=0))
                    is_live = (np.abs(total) > math.exp(NEGLIGIBLE) * least).any(axis=0)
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
        stacks, tables, series = self._with_series(self._singles())
        if series:
            responses = series.responses(self._by_shift(weights))
            for term, response in zip(series.terms, responses, strict=True):
                found[term][self.rows] = response
        for stack, singles in zip(stacks, tables, strict=True):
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
        self.terms, self.count, whole = terms, count, Sum(terms, count)
        self.whole = whole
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
            total[span] += probabilities * (probabilities > FFT_NOISE * probabilities.max())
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
            self._responses = values, dict(blank(self.terms, self.count)), set()
        _, found, done = self._responses
        for chunk, span in self._needed(weights):
            if chunk not in done:
                chunk.respond(values[span], found)
                done.add(chunk)
        return found

    def sampler(self, values: Floats, weights: Floats) -> Sampler:
        """Return what draws outcomes from their law, weighted by a function of the sum."""
        return Sampler(self.terms, self.whole, self.low, values, weights)
