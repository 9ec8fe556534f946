"""Finds the header and the rows of data among a file's cells."""

import re
from itertools import pairwise, takewhile
from typing import NamedTuple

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
from qcvar_qiskit.reading.numbers import LETTER_CODES, MISSING, is_number


class Parts(NamedTuple):
    """A table's header rows, its rows of data, and all rows above those."""

    header: list[list[str]]
    body: pd.DataFrame
    above: list[list[str]]


def split_tables(grid: pd.DataFrame) -> list[pd.DataFrame]:
    """Return each table of a grid, with the titles and the header above it."""
    rows, numbers = grid.to_numpy(dtype=object), grid.index
    data = [i for i, row in enumerate(rows) if _is_record(row)]
    runs = [data[:1]]
    for before, after in pairwise(data):
        between = [row for row in rows[before + 1 : after] if _is_heading(row)]
        has_blank = numbers[after] - numbers[before] > after - before
        has_header = any(sum(map(bool, row)) > 1 for row in between)
        # A dated table that is printed in pages repeats its header, and nothing else.
        is_page = len(between) == 1 and any(map(is_date, rows[after][:4])) and not has_blank
        if is_page and any((row == between[0]).all() for row in rows[: data[0]]):
            has_header = False
        if has_header or (between and has_blank):
            runs.append([])
        runs[-1].append(after)
    tables = [run for run in runs if len(run) > 1]
    ends = [0, *(run[-1] + 1 for run in tables[:-1]), len(rows)]
    return [grid.iloc[a:b].loc[:, (rows[a:b] != "").any(axis=0)] for a, b in pairwise(ends)]


def choose_table(grid: pd.DataFrame, number: int | None) -> pd.DataFrame:
    """Return the one table of a grid, or the one with a number from 1."""
    tables = split_tables(grid)
    if (number is None and len(tables) > 1) or (number or 1) > len(tables):
        listed = [
            f"{i}: rows {table.index[0]} to {table.index[-1]}, {_caption(table)!r}"
            for i, table in enumerate(tables[:12], 1)
        ]
        raise InputError(
            f"It holds {len(tables)} table(s), which are never joined. Choose one with --table "
            f"({'; '.join(listed)})."
        )
    return tables[(number or 1) - 1]


def _caption(table: pd.DataFrame) -> str:
    above = takewhile(lambda row: not _is_record(row), table.to_numpy(dtype=object))
    return " / ".join([", ".join(filter(None, row))[:40] for row in above][-2:])


def _is_record(row: np.ndarray) -> bool:
    """Return whether a row starts with a number or a date, or has both early on."""
    first = next(filter(None, row), "")
    if is_number(first) or is_date(first):
        return True
    return any(map(is_date, row[:4])) and any(map(is_number, row))


def _is_heading(row: np.ndarray) -> bool:
    """Return whether a row holds words alone, and is no comment, gap or faulty row of data."""
    cells = [cell for cell in row if cell.lower() not in MISSING]
    is_codes = len(set(cells)) == 1 and set(cells) <= LETTER_CODES
    if not cells or is_codes or row[0].startswith("#"):
        return False
    return not any(map(is_number, cells))


def split_grid(grid: pd.DataFrame) -> Parts:
    """Return the parts of one table, leaving out comments and footers."""
    rows = grid.to_numpy(dtype=object)
    widths = (rows != "").sum(axis=1)
    middle = rows[max(len(rows) // 2 - 1, 0) : len(rows) // 2 + 2][::-1]
    dated = [i for i in range(rows.shape[1]) if sum(map(_is_spelt_date, middle[:, i])) > 1]
    usual = int(np.median(widths)) if len(widths) else 0

    def is_data(i: int) -> bool:
        if dated:
            return any(is_date(rows[i, column]) for column in dated)
        numbers = sum(map(is_number, rows[i]))
        if numbers and is_date(rows[i, 0]) and all(map(is_date, middle[:, 0])):
            return True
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
    # Where each security has its own dates, those columns may go without a name.
    if above and usual > 3 and not above[-1][0] and 2 * sum(map(bool, above[-1])) >= usual:
        full = full or above[-1:]
    named = [row for row in full if not all(cell.lower() in MISSING for cell in row)]
    header = [row for row in named if not _is_units(row)][-1:] or full[-1:]
    for i in range(max(len(above) - 3, 0), len(above) - 1):
        pair = above[i : i + 2]
        if is_fields(pair[0]) != is_fields(pair[1]) and all(any(row[1:]) for row in pair):
            fields = pair[0] if is_fields(pair[0]) else pair[1]
            if pair[0] is fields or key(pair[0][0]) in TICKERS | DATES | {"", "index"}:
                header = pair
    body = grid.iloc[first : last + 1]
    if header:
        body = body[(body.to_numpy(dtype=object) != np.array(header[-1], dtype=object)).any(axis=1)]
    cells = body.to_numpy(dtype=object)
    kept = [not row[0].startswith("#") or (row != "").sum() >= usual for row in cells]
    return Parts(header, body[kept], above)


def _is_spelt_date(cell: str) -> bool:
    return not is_number(cell) and is_date(cell)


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
