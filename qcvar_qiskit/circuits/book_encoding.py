"""The fixed-point form of a book's loss.

A book has many parts, whose rounding errors mostly cancel. So the bound on their sum is one that
holds but for a chance of one in a hundred million, by Chernoff's inequality; or always, where that
is no worse.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.encoding import Encoding, QuantisedTable
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.sums import Integers, common_unit

_RARITY = 1e-8


class BookSum(NamedTuple):
    """The encoding, each unit's multiples and what they add, and the bits that a lookup drops."""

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
        sizes[book.columns[i]] @ np.ptp(book.units[i].values, axis=(0, 1)) for i in looked_up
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

    def attempt(unit: float) -> BookSum:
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
        low, high = _bounds(
            book, [t - unit * n for t, n in zip(tables, integers, strict=True)], unit
        )
        shift = sum(int(found.min()) for found in integers)
        top = sum(int(found.max()) for found in integers) - shift
        origin = constant + unit * shift + (low + high) / 2
        return BookSum(
            Encoding(origin, unit, top, (high - low) / 2, shift), multiples, integers, dropped
        )

    count = sum(1 if i in lookups else int(np.count_nonzero(rise)) for i, rise in enumerate(rises))
    safe = max(1.5 * resolution / max(count, 1), span / 2**48)
    if not lookups and (unit := common_unit(rises, min(safe, span / 2**13))):
        return attempt(unit)
    unit = max(resolution / math.sqrt(count), safe)
    for _ in range(6):
        if (found := attempt(unit))[0].rounding <= resolution or unit <= safe:
            break
        unit = max(0.93 * unit * resolution / found[0].rounding, safe)
    return found


def _bounds(book: GridBook, errors: Sequence[Floats], unit: float) -> tuple[float, float]:
    """Return the least and the greatest that the units' rounding errors come to together."""
    middles = [float(error.max() + error.min()) / 2 for error in errors]
    centre, reach = sum(middles), sum(float(np.ptp(error)) for error in errors) / 2
    if reach < 3 * unit:
        return centre - reach, centre + reach
    sizes = np.geomspace(0.1, 8, 7) / unit
    centred = [error - middle for error, middle in zip(errors, middles, strict=True)]
    by_row = book.log_mgf(centred, np.append(sizes, -sizes))
    moments = logsumexp(by_row, 0, book.row_chances[:, None]).reshape(2, -1)
    above, below = np.minimum(((moments - math.log(_RARITY)) / sizes).min(axis=1), reach)
    return centre - float(below), centre + float(above)
