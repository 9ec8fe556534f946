"""The terms of a book's loss, as its adders and lookups hold them.

A book has many positions, whose rounding errors mostly cancel. So their sum is bounded by
Chernoff's inequality, but for a probability of 1e-8; or by the worst case, where that is no larger.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import (
    Encoding,
    ErrorMoments,
    QuantisedTable,
    Rounding,
    choose_encoding,
)
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.sums import Integers

_RARITY = 1e-8

#: A loss register of so many bits costs little, so losses that fit it exactly are not rounded.
_EXACT_BITS = 13


class BookSum(NamedTuple):
    """The encoding, each position's multiples and their sums, and the bits that a lookup drops."""

    encoding: Encoding
    multiples: list[list[int]]
    tables: list[Integers]
    dropped: int


def bit_values(values: Floats) -> Floats | None:
    """Return what each bit of ``e`` adds, if a table is the same sum of bits in every row."""
    if len(values) > 1:
        return None
    table, count = values[0], values.shape[1].bit_length() - 1
    bits = table[1 << np.arange(count)] - table[0]
    if count > 1:
        error = table[0] + bits_of(count) @ bits - table
        if np.abs(error).max() > 1e-12 * np.abs(table).max():
            return None
    return bits


def bits_of(count: int) -> Integers:
    """Return the bits of every state of so many qubits, shape ``(2**count, count)``."""
    return np.arange(1 << count)[:, None] >> np.arange(count) & 1


def value_bits_for(
    book: GridBook, looked_up: Sequence[int], weights: Floats, resolution: float
) -> int:
    """Return the bits of a looked-up value that use a tenth of ``resolution`` at most."""
    sizes = np.abs(book.exposures(weights))
    span = sum(
        sizes[book.columns[i]] @ np.ptp(book.positions[i].values, axis=(0, 1)) for i in looked_up
    )
    # In steps of four, so that nearby weights share one lookup.
    return min(4 * math.ceil(math.log2(5 * span / resolution + 2) / 4), 28)


def encode_book(
    book: GridBook, weights: Floats, resolution: float, lookups: Mapping[int, QuantisedTable]
) -> BookSum:
    """Return the coarsest form of the loss that is found within ``resolution``."""
    tables, exposures = book.loss_tables(weights), book.exposures(weights)
    constant = -float(weights @ book.intercept)
    rises = [
        exposures[at] * lookups[i].step
        if i in lookups
        else table[0, 1 << np.arange(table.shape[1].bit_length() - 1)] - table[0, 0]
        for i, (table, at) in enumerate(zip(tables, book.columns, strict=True))
    ]
    span = sum(float(np.ptp(table)) for table in tables)
    if not span:
        constant += sum(float(table[0, 0]) for table in tables)
        zeros = [np.zeros(table.shape, dtype=np.int64) for table in tables]
        return BookSum(Encoding(constant, 1.0, 0, 0.0), [[0] * len(r) for r in rises], zeros, 0)
    dropped = max((t.bits + (5 * len(t.step)).bit_length() for t in lookups.values()), default=0)

    @cache
    def rounded(unit: float) -> tuple[list[list[int]], list[Integers]]:
        multiples, integers = [], []
        for i, (rise, table) in enumerate(zip(rises, tables, strict=True)):
            whole = np.rint(rise / unit * 2 ** (dropped * (i in lookups))).astype(np.int64)
            found = (
                lookups[i].integers @ whole >> dropped
                if i in lookups
                else bits_of(len(whole)) @ whole
            )
            multiples.append(whole.tolist())
            integers.append(found.reshape(table.shape))
        return multiples, integers

    def rounding(unit: float) -> Rounding:
        integers = rounded(unit)[1]
        worst = Rounding.of(tables, integers, unit)
        if worst.high - worst.low < 6 * unit:  # Too few terms to cancel.
            return worst
        errors = [t - unit * n for t, n in zip(tables, integers, strict=True)]
        low, high = (moments := _moments(book, errors, unit)).bounds(_RARITY)
        return worst._replace(low=max(low, worst.low), high=min(high, worst.high), moments=moments)

    count = sum(1 if i in lookups else int(np.count_nonzero(rise)) for i, rise in enumerate(rises))
    exact = () if lookups else rises
    encoding = choose_encoding(rounding, constant, resolution, count, span, exact, _EXACT_BITS)
    return BookSum(encoding, *rounded(encoding.unit), dropped)


def _moments(book: GridBook, errors: Sequence[Floats], unit: float) -> ErrorMoments:
    """Return those of the sum of the positions' rounding errors."""
    slopes = np.geomspace(0.1, 8, 7) / unit
    by_row = book.log_mgf(errors, np.append(slopes, -slopes))
    return ErrorMoments(
        slopes, logsumexp(by_row, 0, book.row_probabilities[:, None]).reshape(2, -1)
    )
