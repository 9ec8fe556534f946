"""Knows the open, high, low and close of one asset by their values."""

from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.columns import Column
from qcvar_qiskit.reading.splits import is_rescaled

#: Wider tables are not searched, nor shorter ones.
_MOST_COLUMNS, _LEAST_ROWS = 30, 5


def close_of_bars(columns: Sequence[Column], is_newest_first: bool) -> Column | None:
    """Return the closing price if some columns are bars; refuse bars that leave it in doubt.

    Bars are two columns that bound some others in every row, no further apart than a few rows'
    moves. Each open lies nearer to the close before it than the other way round.
    """
    if not 3 <= len(columns) <= _MOST_COLUMNS:
        return None
    series = {c: c.numbers[:: -1 if is_newest_first else 1] for c in columns}
    series = {c: np.where(v > 0, v, np.nan) for c, v in series.items() if _typical(np.diff(v))}
    for high, low in permutations(series, 2):
        top, bottom = series[high], series[low]
        rows = ~np.isnan(top + bottom)
        if rows.sum() < _LEAST_ROWS or not 0 < _typical(top - bottom) < 5 * _typical(np.diff(top)):
            continue
        inside = [
            c
            for c, v in series.items()
            if c not in (high, low) and ((bottom <= v) & (v <= top))[rows].mean() > 0.97
        ]
        # Slow assets in a fixed order are bounded too, but only the edges of a bar move with it.
        if inside and _alike(top, bottom) > 0.2 and _fills(series[inside[0]], top, bottom):
            return _close(series, inside, (high, low))
    return None


def _typical(values: Floats) -> float:
    present = np.abs(values[~np.isnan(values)])
    return float(np.sort(present)[len(present) // 2]) if len(present) else 0.0


def _alike(first: Floats, second: Floats) -> float:
    """Return the correlation of two columns' moves."""
    moves = np.nan_to_num(np.diff(np.log([first, second])))
    return float(moves[0] @ moves[1] / (np.linalg.norm(moves, axis=1).prod() or 1))


def _fills(inner: Floats, top: Floats, bottom: Floats) -> bool:
    """Return whether a column's place between two others is new in every row."""
    places = (inner - bottom) / np.where(top > bottom, top - bottom, np.nan)
    return _typical(np.diff(places)) > 0.12


def _close(series: dict[Column, Floats], inside: list[Column], edges: tuple[Column, ...]) -> Column:
    def gap(start: Column, end: Column) -> float:
        return _typical(series[start][1:] - series[end][:-1])

    pairs = [
        p
        for a, b in combinations(inside, 2)
        if _typical(series[a] - series[b])
        for p in ((a, b), (b, a))
    ]
    if pairs:
        start, close = min(pairs, key=lambda pair: gap(*pair))
        prices, move = series[close], _typical(np.diff(np.log(series[close])))

        def is_rival(column: Column) -> bool:
            """Return whether a column may be the adjusted close, or another asset."""
            values = series[column]
            if np.allclose(values, prices, equal_nan=True) or not _typical(
                values[1:] - prices[:-1]
            ):
                return False
            is_calm = 0 < _typical(np.diff(np.log(values))) < 3 * move
            return is_calm and (column not in inside or _alike(values, prices) > 0.98)

        # An adjusted form of a bar's price is no doubt: the closes are compared once all is read.
        bar = (*edges, start, close)
        others = [
            c for c in series if not any(c is b or is_rescaled(series[b], series[c]) for b in bar)
        ]
        if gap(start, close) < 0.7 * gap(close, start) and not any(map(is_rival, others)):
            return close
    names = ", ".join(column.label for column in series if column in (*edges, *inside))
    raise InputError(
        f"The columns {names} look like one asset's high, low and other prices. Name the price to "
        "use with --column, or name assets with --assets."
    )
