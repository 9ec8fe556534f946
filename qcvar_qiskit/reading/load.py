"""From tables of prices or returns to scenarios, saying what was read and what was dropped."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import PathLike, TableLike
from qcvar_qiskit.checks import check_choice, check_count
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Reading, Scenarios
from qcvar_qiskit.markets.weights import asset_position
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.cells import MOST_ASSETS, check_size, naming, read_cells
from qcvar_qiskit.reading.headers import PROBABILITIES, key
from qcvar_qiskit.reading.layout import Table, date_label, find_table
from qcvar_qiskit.reading.numbers import parse_numbers

_ASK = "Say which with --input prices, --input returns or --input percent (input= in Python)."

#: Holds the probabilities among the assets' columns, none of which can have this name.
_PROBABILITY = "probability"


@dataclass(frozen=True, eq=False)
class _Part:
    """One source's numbers, oldest first, and what they are."""

    values: pd.DataFrame
    kind: str
    skipped: int


def load_scenarios(
    source: PathLike | Sequence[PathLike] | IO[Any] | TableLike,
    *,
    assets: Sequence[str] | str | None = None,
    last: int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    input: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Scenarios:
    """Read prices or returns as scenarios of simple returns.

    Args:
        source: A path, "-" for standard input, an open file, a DataFrame or an array; or a list
            of paths, which are joined by date.
        assets: The assets to keep, in this order. They are chosen before gaps are dropped.
        last: Keep the newest so many returns.
        start: The first date of a return to keep.
        end: The last.
        input: "prices", "returns" or "percent", where the numbers do not make it clear.
        date_order: "dmy", "mdy" or "ymd", where the dates do not.
        decimal: "." or ",", where the numbers do not.
        encoding: Of a text file, if it is detected wrongly.
        sheet: Of a workbook with several.
    """
    for name, value, choices in (
        ("input", input, ["prices", "returns", "percent"]),
        ("date order", date_order, ["dmy", "mdy", "ymd"]),
        ("decimal mark", decimal, [".", ","]),
    ):
        if value is not None:
            check_choice(name, value, choices)
    tables = []
    for name, item in _sources(source):
        with naming(name):
            stem = Path(name).name.removesuffix(".gz").rsplit(".", 1)[0] if name else "asset"
            tables.append((name, find_table(read_cells(item, encoding, sheet), stem, date_order)))
    wanted = _wanted([table for _, table in tables], assets)
    parts = []
    for name, table in tables:
        with naming(name):
            if any(column in wanted for column in table.cells):
                parts.append(_numbers(table, wanted, input, decimal))
    if len(parts) > 1 and not all(isinstance(p.values.index, pd.DatetimeIndex) for p in parts):
        raise InputError("Several files are joined by date, so each needs a date column.")
    if len({part.kind == "prices" for part in parts}) > 1:
        raise InputError("Some files hold prices and others returns. Give one kind.")
    values = pd.concat([part.values for part in parts], axis=1, sort=len(parts) > 1)
    return _scenarios(values, wanted, parts, last, start, end)


def _sources(source: Any) -> list[tuple[str, Any]]:
    def is_path(item: Any) -> bool:
        return isinstance(item, str | os.PathLike)

    if is_path(source):
        source = [source]
    if isinstance(source, list | tuple) and source and all(map(is_path, source)):
        return [("" if item == "-" else str(item), item) for item in source]
    if isinstance(source, pd.DataFrame | pd.Series) or hasattr(source, "read"):
        return [("", source)]
    try:
        return [("", pd.DataFrame(source))]
    except (TypeError, ValueError):
        raise InputError("Give a path, an open file, a DataFrame or a 2-D array.") from None


def _wanted(tables: list[Table], assets: Sequence[str] | str | None) -> list[str]:
    names = [name for table in tables for name in table.cells if key(name) not in PROBABILITIES]
    if isinstance(assets, str):
        assets = [name.strip() for name in assets.split(",")]
    wanted = names if assets is None else [names[asset_position(names, name)] for name in assets]
    check_size("assets", len(wanted), MOST_ASSETS)
    for listed in (pd.Index(wanted), pd.Index(names)[pd.Index(names).isin(wanted)]):
        if listed.has_duplicates:
            raise InputError(
                f"The asset {listed[listed.duplicated()][0]!r} appears twice. Rename or drop one."
            )
    if not wanted:
        raise InputError(
            "There is no column of prices or returns. Check the separators and --assets."
        )
    return wanted


def _numbers(table: Table, wanted: list[str], kind: str | None, decimal: str | None) -> _Part:
    cells = table.cells
    values, percent = parse_numbers(cells.loc[:, cells.columns.isin(wanted)], decimal)
    if (empty := values.columns[values.isna().all()]).size:
        raise InputError(f"{empty[0]} has no values. Leave it out with --assets.")
    if percent and kind == "prices":
        raise InputError("The cells have percent signs, so they are not prices. Drop --input.")
    kind = "returns" if percent else kind or table.kind or _kind(values)
    bad = values <= 0 if kind == "prices" else values < (-100 if kind == "percent" else -1)
    if bad.any(axis=None):
        row, column = np.argwhere(bad.to_numpy())[0]
        where = f"{values.columns[column]}, {values.index[row]}: {values.iat[row, column]:g}"
        if kind == "prices":
            raise InputError(f"{where} is not a price above zero. Correct or empty the cell.")
        note(f"{where} is a loss of more than 100%. Check the unit.")
    if kind == "percent":
        values = values / 100
    for name in [name for name in cells if key(name) in PROBABILITIES][:1]:
        if kind == "prices":
            raise InputError(f"The column {name!r} fits returns, not prices. {_ASK}")
        values[_PROBABILITY] = parse_numbers(cells[[name]], decimal)[0][name]
    if table.dates is None:
        return _Part(values.reset_index(drop=True), kind, table.skipped)
    values = values.set_axis(table.dates)
    values = values[~values.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    if values.index.has_duplicates:
        day = date_label(values.index[values.index.duplicated()][0])
        raise InputError(f"The date {day} appears twice with different values. Keep one row.")
    return _Part(values.sort_index(), kind, table.skipped + len(cells) - len(values))


def _kind(values: pd.DataFrame) -> str:
    """Tell prices from returns where that is clear."""
    negative = (values < 0).sum() / values.count()
    moves = np.log(values.where(values > 0)).diff().abs().median()
    like_prices = (negative < 0.05) & (moves < 0.25)
    moving = values.max() > values.min()
    if like_prices.all():
        # Prices remember their level; gross returns around 1 do not.
        forgetful = len(values) > 20 and (values.diff().std() / values.std())[moving].min() > 1.1
        if forgetful and ((values - 1).abs().max() < 0.5).all():
            raise InputError(f"These may be gross returns (1 + r); if so, subtract 1. {_ASK}")
        return "prices"
    if (like_prices & moving & (values.median() > 1)).any():
        name = like_prices.idxmax()
        raise InputError(
            f"{name} looks like prices, and {like_prices.idxmin()} does not. Choose --assets. "
            f"{_ASK}"
        )
    typical = values.abs().where(values != 0).median().max()
    if (negative >= 0.05).any() and typical < 0.1 and values.min(axis=None) >= -1:
        return "returns"
    raise InputError(f"It is not clear whether the numbers are prices, returns or percent. {_ASK}")


def _scenarios(
    values: pd.DataFrame, wanted: list[str], parts: list[_Part], last: Any, start: Any, end: Any
) -> Scenarios:
    kind = parts[0].kind
    returns = (values / values.shift() - 1).iloc[1:] if kind == "prices" else values
    if kind == "prices" and isinstance(values.index, pd.DatetimeIndex) and len(values) > 2:
        _warn_of_missing_dates(values.index)
    if start is not None or end is not None:
        if not isinstance(returns.index, pd.DatetimeIndex):
            raise InputError("--start and --end need a date column. Use --last instead.")
        try:
            if not all(str(day)[:4].isdigit() for day in (start, end) if day is not None):
                raise ValueError
            returns = returns.loc[start and str(start) : end and str(end)]
        except (TypeError, ValueError, KeyError):
            raise InputError("Write --start and --end as dates such as 2020-01-31.") from None
    complete = returns.notna().all(axis=1).to_numpy()
    if last is not None and complete.any():
        if check_count("last", last) > complete.sum():
            note(f"Only {complete.sum()} returns are there, fewer than the last {last} asked for.")
        first = np.flatnonzero(complete)[-int(last) :][0] if last < complete.sum() else 0
        returns, complete = returns.iloc[first:], complete[first:]
    gaps = {str(name): int(count) for name, count in returns.isna().sum().items() if count}
    named = ", ".join(
        f"{name} ({count})" for name, count in sorted(gaps.items(), key=lambda g: -g[1])[:20]
    )
    if not complete.any():
        cause = f"every row has a gap, in {named}" if gaps else "a return takes two prices in range"
        raise InputError(f"No scenario is left: {cause}. Check --assets, --start and --end.")
    if gaps:
        if _PROBABILITY in returns:
            raise InputError(
                f"Rows with probabilities cannot be dropped, but {named} has gaps. Fill them."
            )
        note(
            f"Dropped {(~complete).sum()} of {len(returns)} rows that touch a gap in {named}. "
            "Gaps are never filled or bridged."
        )
    returns = returns[complete]
    _warn_of_jumps(returns[wanted])
    market = Scenarios.of_returns(returns[wanted], returns.get(_PROBABILITY))
    market.reading = Reading(
        kind, int((~complete).sum()), gaps, sum(part.skipped for part in parts)
    )
    return market


def _warn_of_missing_dates(dates: pd.DatetimeIndex) -> None:
    steps = dates[1:] - dates[:-1]
    if (longest := steps.max()) > max(4 * steps.median(), pd.Timedelta(days=8)):
        note(
            f"One return spans {longest.days} days, up to "
            f"{date_label(dates[steps.argmax() + 1])}. Rows may be missing."
        )


def _warn_of_jumps(returns: pd.DataFrame) -> None:
    ratios = np.log(np.maximum(1 + returns.to_numpy(), 1e-9))
    rows, columns = np.nonzero(
        np.abs(ratios) > np.maximum(0.58, 8 * np.median(np.abs(ratios), axis=0))
    )
    if len(rows):
        moves = [
            f"{returns.columns[j]} {returns.iat[i, j]:+.0%} at {date_label(returns.index[i])}"
            for i, j in zip(rows[:3], columns[:3], strict=True)
        ]
        note(
            f"{len(rows)} move(s) may be a split or a unit error: {'; '.join(moves)}. Check that "
            "prices are adjusted."
        )
