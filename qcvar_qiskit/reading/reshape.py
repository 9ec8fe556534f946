"""Tables whose time runs across the page, and long ones in sections, put in the usual shape."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.reading.dates import is_date
from qcvar_qiskit.reading.headers import PRICES, RETURNS, TICKERS, key
from qcvar_qiskit.reading.numbers import MISSING, is_number
from qcvar_qiskit.reading.spellings import month_number


def upright(cells: pd.DataFrame, assets: Collection[str], stem: str) -> pd.DataFrame | None:
    """Return the grid with a row for each date, if it has a column for each date or month."""
    rows = cells.to_numpy(dtype=object)
    for number, header in enumerate(rows[:12]):
        if (header != "").sum() > max(len(header) // 2, 2):
            if set(assets).intersection(header):
                return None
            turned = _transposed(header, rows[number + 1 :])
            turned = turned or _stacked(header, rows[number + 1 :], stem)
            return pd.DataFrame(turned, range(1, len(turned) + 1), dtype=object) if turned else None
    return None


def without_banners(cells: pd.DataFrame) -> pd.DataFrame:
    """Return a dated table without the lines of one cell that part its rows into sections.

    Where those alone say whose rows follow, they become a column of tickers.
    """
    rows = cells.to_numpy(dtype=object)
    single: Any = np.flatnonzero((rows != "").sum(axis=1) == 1) if rows.shape[1] > 1 else []
    texts = {i: "".join(rows[i]) for i in single}
    texts = {
        i: t for i, t in texts.items() if not (is_number(t) or is_date(t) or t.lower() in MISSING)
    }
    if not texts or max(texts) < 2:
        return cells
    is_dated = np.array(
        [i not in texts and any(map(is_date, row[:4])) for i, row in enumerate(rows)]
    )
    data = np.flatnonzero(is_dated)
    inner = [i for i in texts if data.size and data[0] < i < data[-1]]
    others = [i for i in range(data[-1] if inner else 0) if not is_dated[i] and i not in texts]
    top = max((i for i in others if i < data[0]), default=None)
    if top is None or any((rows[i] != rows[top]).any() for i in others if i > top):
        return cells
    header, kept = [*map(key, rows[top])], [top, *data]
    days = [next(filter(is_date, row[:4])) for row in rows[data]]
    is_named = bool(TICKERS.intersection(header)) or not all(
        is_number(cell) or is_date(cell) or cell.lower() in MISSING for cell in rows[data[0]]
    )
    if is_named or (len(set(days)) == len(days) and len(others) == 1):
        return cells.iloc[kept]
    banners = sorted(i for i in texts if i < data[-1])
    names = [
        re.sub(r"(?i)^(ticker|symbol|asset)\W+", "", texts[i]).strip("#-=*[]: ") for i in banners
    ]
    owners = np.searchsorted(banners, data) - 1
    if owners[0] < 0 or not {*PRICES, *RETURNS}.intersection(header):
        return cells
    tickers = ["Ticker", *(names[i] for i in owners)]
    return (
        cells.iloc[kept]
        .assign(ticker=tickers)
        .rename(columns={"ticker": cells.columns.max() + 1})
        .astype(object)
    )


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and 1700 <= int(cell) <= 2200


def _transposed(header: np.ndarray, body: np.ndarray) -> list[list[str]]:
    """Turn a row for each asset, with dates in the header."""
    years = [int(cell) for cell in header if _is_year(cell)]
    if years and {*np.diff(years)} in ({1}, {-1}):
        header = np.array(
            [f"{cell}-01-01" if _is_year(cell) else cell for cell in header], dtype=object
        )
    if not is_date(header[len(header) // 2]) or is_date(header[0]):
        return []
    dated = [i for i, cell in enumerate(header) if is_date(cell)]
    if len(dated) < max(3, len(header) / 2):
        return []
    labels = next((i for i in range(dated[0]) if key(header[i]) in TICKERS), 0)
    body = body[[any(map(is_number, row[dated])) for row in body]]
    names = body[:, labels]
    if not len(body) or any(is_number(name) or is_date(name) or not name for name in names):
        return []
    return [["Date", *names], *([header[i], *body[:, i]] for i in dated)]


def _stacked(header: np.ndarray, body: np.ndarray, stem: str) -> list[list[str]]:
    """Turn a row for each year, with the twelve months in the header, into one series."""
    months = [(month_number(cell), i) for i, cell in enumerate(header[:30]) if month_number(cell)]
    years = [row for row in body if _is_year(row[0])]
    if [month for month, _ in months] != [*range(1, 13)] or 2 * len(years) <= len(body):
        return []
    series = sorted([f"{row[0]}-{month:02}-01", row[i]] for row in years for month, i in months)
    # The first year may start late and the last end early, and neither is a gap.
    given = [i for i, (_, cell) in enumerate(series) if cell.lower() not in MISSING]
    return [["Date", stem], *series[given[0] : given[-1] + 1]] if given else []
