"""Brings any layout of a table to one column per asset."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.bounds import split_grid
from qcvar_qiskit.reading.cells import MOST_CELLS, check_size
from qcvar_qiskit.reading.dates import is_date, parse_dates
from qcvar_qiskit.reading.headers import (
    DATES,
    LABELS,
    OTHER_FIELDS,
    PRICES,
    RETURNS,
    TICKERS,
    is_fields,
    key,
)
from qcvar_qiskit.reading.numbers import MISSING, is_number


@dataclass(frozen=True, eq=False)
class Table:
    """Text cells with one column per asset, indexed by words that name each row.

    Attributes:
        dates: Of the rows, if there are any.
        kind: "prices" where the header says so.
        skipped: Title and footer rows.
    """

    cells: pd.DataFrame
    dates: pd.DatetimeIndex | None
    kind: str | None
    skipped: int


def find_table(grid: pd.DataFrame, stem: str, date_order: str | None) -> Table:
    """Return the table in a grid; ``stem`` names the asset of a file that holds just one."""
    header, body = split_grid(grid)
    skipped = len(grid) - len(body) - len(header)
    if len(header) == 1:
        header = _unflattened(header[0])
    blank = pd.RangeIndex(body.index[0], body.index[-1]).difference(grid.index)
    if 0 < 2 * len(blank) < len(body) - 1 and not any(map(is_date, body.iloc[0])):
        # Without dates, nothing says that a blank row is not a day with no prices.
        body = body.reindex(body.index.union(blank), fill_value="")
    body = body.set_axis([f"row {number}" for number in body.index])
    names = header[-1] if header else [f"#{i}" for i in range(body.shape[1])]
    if len(header) > 1:
        names = [
            next((cell for cell in cells if cell), "") for cells in zip(*header[::-1], strict=True)
        ]
    sample = body.iloc[:200]
    columns = list(range(body.shape[1]))
    dated = [i for i in columns if _holds_dates(sample.iloc[:, i], key(names[i]), bool(header))]
    dates = None
    if dated:
        stamps = body.iloc[:, dated[0]]
        for clock in [i for i in columns if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", sample.iat[0, i])][
            :1
        ]:
            stamps, dated = stamps + " " + body.iloc[:, clock], [*dated, clock]
        dates = parse_dates(stamps, date_order)
        body = body.set_axis(body.index + " (" + stamps.to_numpy(dtype=str) + ")")
    columns = [i for i in columns if i not in dated]
    if columns and columns[0] == 0 and header and _is_label(sample.iloc[:, 0], names[0]):
        columns = columns[1:]

    if len(header) > 1:
        fields, tickers = header if is_fields(header[0]) else header[::-1]
        fields, tickers = (
            pd.Series(row).replace("", None).ffill().fillna("") for row in (fields, tickers)
        )
        chosen: dict[str, int] = {}
        for field in PRICES:
            for i in columns:
                if key(fields[i]) == field:
                    chosen.setdefault(tickers[i], i)
        ordered = sorted(chosen, key=list(tickers).index)
        return Table(
            body.iloc[:, [chosen[t] for t in ordered]].set_axis(ordered, axis=1),
            dates,
            "prices",
            skipped,
        )

    keys = {key(names[i]): i for i in reversed(columns)}
    price = next((keys[field] for field in PRICES if field in keys), None)
    words = [i for i in columns if _is_text(sample.iloc[:, i])]
    ticker = next((i for i in columns if key(names[i]) in TICKERS), None)
    if ticker is None and dates is not None and dates.has_duplicates and words:
        ticker = words[0]
    if ticker is not None and dates is not None:
        values = [i for i in columns if i != ticker and i not in words]
        value = price if price is not None else next((keys[f] for f in RETURNS if f in keys), None)
        if value is None and len(values) != 1:
            raise InputError(
                'This long table has no clear price column. Call it "price" or "return".'
            )
        wide, days = _pivot(
            body.iloc[:, ticker], dates, body.iloc[:, values[0] if value is None else value]
        )
        return Table(wide, days, None if price is None else "prices", skipped)
    if price is not None and (
        len(keys.keys() & OTHER_FIELDS) > max(1, len(keys) / 4)
        or keys.keys() <= {*PRICES, *OTHER_FIELDS}
    ):
        return Table(body.iloc[:, [price]].set_axis([stem], axis=1), dates, "prices", skipped)
    notes = [i for i in words if not body.iloc[:, i].str.contains(r"^\W*\d").any()]
    if notes:
        listed = ", ".join(names[i] for i in notes)
        note(f"Left out columns with no numbers: {listed}.")
    columns = [i for i in columns if key(names[i]) != "volume" and i not in notes]
    for i in columns:
        if not names[i]:
            row = (body.iloc[:, i] != "").idxmax()
            raise InputError(
                f"{row} has a value under no name. Check the header and the separators."
            )
    labels = [re.sub(r"^#(?=\d+$)", "", names[i]) for i in columns]
    return Table(body.iloc[:, columns].set_axis(labels, axis=1), dates, None, skipped)


def _unflattened(names: list[str]) -> list[list[str]]:
    """Split names such as "AAPL.Close" or "Close_AAPL" into a row of fields and one of tickers."""
    field = r"(?P<field>adj[ ._]?close|adjusted|close|open|high|low|volume)"
    for pattern in (rf"(?P<ticker>.+?)[ ._]{field}", rf"{field}[ ._](?P<ticker>.+)"):
        found = [re.fullmatch(pattern, name, re.IGNORECASE) for name in names[1:]]
        parts = [match for match in found if match]
        rows = [[names[0], *(match[part] for match in parts)] for part in ("field", "ticker")]
        if len(parts) == len(found) and len(set(rows[0][1:])) > 1 and is_fields(rows[0]):
            return rows
    return [names]


def _is_text(column: pd.Series) -> bool:
    present = [cell for cell in column if cell.lower() not in MISSING]
    return bool(present) and not any(map(is_number, present))


def _holds_dates(column: pd.Series, name: str, has_header: bool) -> bool:
    digits = column.str.fullmatch(r"[\d.]+").all() and not column.str.count(r"\.").max() > 1
    if digits and name in DATES:
        return bool(column.str.fullmatch(r"\d{5}(\.\d+)?|\d{6}|\d{8,13}").all())
    if digits and name not in LABELS and has_header:
        return bool(column.str.len().eq(8).all() and column.map(is_date).all())
    return bool(column.map(is_date).mean() > 0.5)


def _is_label(column: pd.Series, name: str) -> bool:
    """Return whether a first column numbers or names the rows."""
    counts = column.str.fullmatch(r"\d+").all()
    if key(name) in LABELS | DATES and (counts or not name or _is_text(column)):
        return True
    if counts and not name.startswith("#"):
        return (
            column.iloc[0] in ("0", "1")
            and len(column) > 2
            and bool((np.diff(column.astype(float)) == 1).all())
        )
    return _is_text(column) and column.is_unique and key(name) not in TICKERS


def _pivot(
    tickers: pd.Series, dates: pd.DatetimeIndex, values: pd.Series
) -> tuple[pd.DataFrame, pd.DatetimeIndex]:
    long = pd.DataFrame({"date": dates, "ticker": tickers.to_numpy(), "value": values.to_numpy()})
    long = long.drop_duplicates()
    if (repeats := long[long.duplicated(["date", "ticker"])]).size:
        date, ticker, _ = repeats.iloc[0]
        raise InputError(f"{ticker} has two different values on {date_label(date)}. Keep one.")
    check_size("cells", long["date"].nunique() * long["ticker"].nunique(), MOST_CELLS)
    wide = long.pivot(index="date", columns="ticker", values="value")[long["ticker"].unique()]
    days = pd.DatetimeIndex(wide.index)
    return wide.fillna("").set_axis([f"the row of {date_label(day)}" for day in days]), days


def date_label(label: object) -> str:
    """Return a row's label, without a time of midnight."""
    return str(label).removesuffix(" 00:00:00")
