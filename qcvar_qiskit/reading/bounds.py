"""Finds the header and the rows of data among a file's cells."""

import re

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.dates import is_date
from qcvar_qiskit.reading.headers import (
    DATES,
    TICKERS,
    is_fields,
    key,
)
from qcvar_qiskit.reading.numbers import MISSING, is_number


def split_grid(grid: pd.DataFrame) -> tuple[list[list[str]], pd.DataFrame]:
    """Return the header rows and the rows of data, leaving out titles, comments and footers."""
    rows = grid.to_numpy(dtype=object)
    widths = (rows != "").sum(axis=1)
    middle = rows[max(len(rows) // 2 - 1, 0) : len(rows) // 2 + 2][::-1]
    dated = [i for i in range(rows.shape[1]) if sum(map(is_date, middle[:, i])) > 1]
    usual = int(np.median(widths)) if len(widths) else 0

    def is_data(i: int) -> bool:
        if dated and not any(map(is_number, middle[:, dated[0]])):
            return is_date(rows[i, dated[0]])
        numbers = sum(map(is_number, rows[i]))
        gaps = sum(cell.lower() in MISSING for cell in rows[i] if cell)
        labelled = not is_number(rows[i, 0]) and any(map(is_number, middle[:, 0]))
        return (
            2 * (numbers + gaps) >= usual
            and numbers > 0
            and not (labelled and rows[i, 0].lower() not in MISSING)
        )

    first = next((i for i in range(len(rows)) if is_data(i)), None)
    if first is None:
        raise InputError("The file has no rows of data. It needs a header and rows of numbers.")
    last = next(i for i in reversed(range(len(rows))) if is_data(i))
    # A row of numbers next to the data is data with a fault, to be named and not passed over.
    while (
        last + 1 < len(rows)
        and widths[last + 1] >= usual > 1
        and re.match(r"\d|$", rows[last + 1, 0])
        and is_number(rows[last + 1, -1])
    ):
        last += 1
    if first > 1 and min(widths[first - 2 : first]) >= usual > 1:
        first -= any(map(is_number, rows[first - 1])) and not any(map(is_number, rows[first - 2]))
    first += _is_numeric_header(rows[first : first + 3])
    above = [
        list(rows[i])
        for i in range(first)
        if not (rows[i, 0].startswith("#") and widths[i] < usual)
    ]
    full = [
        row
        for row in above
        if sum(map(bool, row)) >= max(usual - 1, min(usual, 2) - (not row[0]), 1)
    ]
    header = [row for row in full if not _is_units(row)][-1:] or full[-1:]
    for i in range(max(len(above) - 3, 0), len(above) - 1):
        pair = above[i : i + 2]
        if is_fields(pair[0]) != is_fields(pair[1]) and all(any(row[1:]) for row in pair):
            fields = pair[0] if is_fields(pair[0]) else pair[1]
            if pair[0] is fields or key(pair[0][0]) in TICKERS | DATES | {"", "index"}:
                header = pair
    body = grid.iloc[first : last + 1]
    if header:
        body = body[(body.to_numpy(dtype=object) != np.array(header[-1], dtype=object)).any(axis=1)]
    return header, body[~body.iloc[:, 0].str.startswith("#") | ((body != "").sum(axis=1) >= usual)]


def _is_numeric_header(rows: np.ndarray) -> bool:
    """Return whether a first row of whole numbers names the columns of the decimals below it."""
    if len(rows) < 3 or not all(cell.isdecimal() for cell in rows[0]):
        return False
    try:
        names, below = rows[0].astype(float), rows[1:3].astype(float)
    except ValueError:
        return False
    unlike = np.abs(below[0] - names) > 0.4 * names
    return len(set(names)) == len(names) > 1 and bool(unlike.all() and (below % 1).any())


def _is_units(row: list[str]) -> bool:
    """Return whether a row under the header gives units, such as "(USD)", and not names."""
    cells = row[1:]
    same = len(cells) > 1 and len(set(cells)) == 1
    return bool(cells) and (same or all(re.fullmatch(r"\W*|[(\[].*[)\]]", cell) for cell in cells))
