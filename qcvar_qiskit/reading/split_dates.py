"""Dates whose year, month, day and time of day each have a column."""

from collections.abc import Mapping, Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from qcvar_qiskit.reading.columns import Column
from qcvar_qiskit.reading.headers import TICKERS
from qcvar_qiskit.reading.spellings import month_number

_DATE, _CLOCK = ("year", "month", "day"), ("hour", "minute", "second")


def split_date(columns: Sequence[Column]) -> Column | None:
    """Return the dates of the columns that together give each row one, if there are such."""
    fields = _fields(columns, _DATE)
    if [*fields] == ["year"]:
        fields |= _fields(columns, ["quarter"])
    if not fields:
        return None
    date = _joined(fields, "Date")
    may_repeat = "day" in fields or any(column.key in TICKERS for column in columns)
    return date if may_repeat or len(set(date.cells)) == len(date.cells) else None


def split_clock(columns: Sequence[Column]) -> Column | None:
    """Return the times of day of a column of hours, with any minutes and seconds."""
    fields = _fields(columns, _CLOCK)
    return _joined(fields, "Time") if fields else None


def cells_of(column: Column, body: pd.DataFrame) -> pd.Series:
    """Return a column's cells in all rows, joined if it was made of several."""
    if not column.fields:
        return body[column.place]
    cells = {name: body[field.place] for name, field in column.fields.items()}
    return pd.Series(_join(cells), body.index, dtype=object)


def _fields(columns: Sequence[Column], names: Sequence[str]) -> dict[str, Column]:
    found = {column.calendar_field: column for column in reversed(columns)}
    return {name: found[name] for name in takewhile(found.__contains__, names)}


def _joined(fields: dict[str, Column], name: str) -> Column:
    cells = _join({name: column.cells for name, column in fields.items()})
    column = Column(next(iter(fields.values())).place, name, cells.tolist(), None)
    column.fields = fields
    return column


def _join(fields: Mapping[str, Sequence[str]]) -> np.ndarray:
    """Return each row's date or time as text. A faulty cell stays in it, to be named later."""

    def digits(name: str, default: str = "") -> np.ndarray | str:
        if name not in fields:
            return default
        codes, cells = pd.factorize(np.asarray(fields[name], dtype=object))
        return np.array([_digits(name, cell) for cell in cells], dtype=object)[codes]

    if "hour" in fields:
        return np.asarray(
            digits("hour") + ":" + digits("minute", "00") + ":" + digits("second", "00")
        )
    month = digits("quarter" if "quarter" in fields else "month", "01")
    return np.asarray(digits("year") + "-" + month + "-" + digits("day", "01"))


def _digits(field: str, cell: str) -> str:
    cell = cell.strip().removesuffix(".0")
    if field == "quarter" and (quarter := cell.upper().removeprefix("Q")).isdecimal():
        cell = str(3 * int(quarter) - 2)
    elif field == "month":
        cell = str(month_number(cell) or cell)
    return cell.zfill(2) if cell else "?"
