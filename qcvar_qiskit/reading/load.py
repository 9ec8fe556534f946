"""From tables of prices or returns to scenarios, saying what was read and what was dropped."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import PathLike, TableLike, WeightsLike
from qcvar_qiskit.checks import check_choice, check_count
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MONEY, Reading, Scenarios
from qcvar_qiskit.markets.weights import asset_position, by_asset, priced
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.reading.blocks import Choices
from qcvar_qiskit.reading.cells import Grid, read_grid
from qcvar_qiskit.reading.history import Span, changes, complete_rows, over_horizon
from qcvar_qiskit.reading.order import ROW_ORDERS
from qcvar_qiskit.reading.period_losses import read_period_losses
from qcvar_qiskit.reading.sources import MOST_ASSETS, check_size, naming
from qcvar_qiskit.reading.splits import warn_of_filled_prices, warn_of_splits
from qcvar_qiskit.reading.tables import Table, read_tables
from qcvar_qiskit.reading.values import (
    KINDS,
    PROBABILITY,
    AssetColumns,
    find_probabilities,
    read_part,
)


def load_scenarios(
    source: PathLike | Sequence[PathLike] | IO[Any] | TableLike,
    *,
    assets: Sequence[str] | str | None = None,
    held: WeightsLike | Sequence[str] | None = None,
    shares: WeightsLike | None = None,
    last: int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    horizon: int = 1,
    overlap: bool = True,
    input: str | None = None,
    date_order: str | None = None,
    row_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    member: str | None = None,
    table: int | None = None,
    column: str | int | None = None,
    date_column: str | int | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    abs_prices: bool = False,
    periods: int | None = None,
) -> Scenarios:
    """Read prices, returns or profits as scenarios.

    Args:
        source: A path, "-" for standard input, an open file, a DataFrame or an array; or a list
            of paths, which are joined by date.
        assets: The assets to keep, in this order. They are chosen before gaps are dropped.
        held: A portfolio's weights, or the names of its assets. Only their gaps then cost rows;
            other assets are kept if they have a number in all rows that are left.
        shares: The number held of each asset. The scenarios are then each position's profit in
            money, at its last price.
        last: Keep the newest so many scenarios.
        start: The first date of a return to keep.
        end: The last.
        horizon: So many rows make a scenario. Returns are compounded, and profits summed.
        overlap: Whether a window of that length ends at every row, or they lie end to end.
        input: "prices", "returns" or "percent", where the numbers do not make it clear; "log" for
            log returns; "pnl" for profit and loss in money, and "losses" for positive losses.
        date_order: "dmy", "mdy" or "ymd", where the dates do not.
        row_order: "oldest-first" or "newest-first", for rows that have no dates.
        decimal: "." or ",", where the numbers do not.
        encoding: Of a text file, if it is detected wrongly.
        sheet: Of a workbook with several.
        member: Of a zip file with several.
        table: Of a file with several, from 1.
        column: The one to use, of one asset's quotes or of a long table. Without a header, columns
            are numbered from 0.
        date_column: The one with the dates, where there are several.
        missing: What marks a gap, in place of -99.99, -999 and the like; "none" for no number.
        abs_prices: Whether a negative price is CRSP's mean of bid and ask.
        periods: Of a period loss table without weights: how many there are, with or without a row.

    Example:
        >>> prices = pd.DataFrame({"A": [100, 110, 99], "B": [50, 50, 51]})
        >>> load_scenarios(prices, input="prices").returns.round(2).tolist()
        [[0.1, 0.0], [-0.1, 0.02]]
    """
    for name, value, allowed in (
        ("input", input, KINDS),
        ("date order", date_order, ["dmy", "mdy", "ymd"]),
        ("row order", row_order, ROW_ORDERS),
        ("decimal mark", decimal, [".", ","]),
    ):
        if value is not None:
            check_choice(name, value, allowed)
    span = Span(start, end, last, check_count("horizon", horizon), overlap)
    is_by_name = isinstance(shares, Mapping | pd.Series) and assets is None
    named = _listed([*pd.Series(shares).index] if is_by_name else assets)
    columns = (None if given is None else str(given) for given in (column, date_column))
    choices = Choices(
        set(named or ()), next(columns), next(columns), date_order, decimal, input, row_order
    )
    with collected_notes() as notes:
        tables: list[tuple[str, Table, pd.Series | None]] = []
        parts, available = list[AssetColumns](), list[str]()
        for name, item in _sources(source):
            with naming(name), ExitStack() as stack:
                stem = Path(name).name.removesuffix(".gz").removesuffix(".zip").rsplit(".", 1)[0]
                grid = read_grid(item, encoding, sheet, member, stack, decimal)
                if (events := _period_losses(grid, choices, periods, span)) is not None:
                    parts.append(events)
                    available += [asset for asset in events.values if asset != PROBABILITY]
                    continue
                number = None if table is None else check_count("table", table)
                for each in read_tables(grid, stem or "asset", choices, number):
                    tables.append((name, each, masses := find_probabilities(each, choices)))
                    available += [n for n in each.names if masses is None or n != masses.name]
        if shares is not None:
            shares = priced(available if assets is None else named or (), shares, is_worth=False)
        if is_by_name:
            named = _listed([*pd.Series(shares).index])
        chosen = set(wanted := _wanted(available, named))
        for name, each, masses in tables:
            with naming(name):
                if chosen.intersection(each.names):
                    parts.append(
                        read_part(each, chosen, choices, _listed(missing), abs_prices, masses)
                    )
        if len(parts) > 1 and not all(isinstance(p.values.index, pd.DatetimeIndex) for p in parts):
            raise InputError("Several files are joined by date, so each needs a date column.")
        if len({part.kind == "prices" for part in parts}) > 1:
            raise InputError("Some files hold prices and others returns. Give one kind.")
        limiting = _held(wanted, shares if held is None else held)
        market = _scenarios(parts, wanted, limiting, span, shares)
    if limiting != wanted:
        market._as_first_released = partial(_all_limiting, parts, wanted, span)
    return market.noting(notes)


def _period_losses(
    grid: Grid, choices: Choices, periods: int | None, span: Span
) -> AssetColumns | None:
    periods = None if periods is None else check_count("periods", periods)
    totals = read_period_losses(grid, choices, periods) if choices.kind == "losses" else None
    if totals is None:
        if periods is not None:
            raise InputError("--periods is for --input losses with a column of periods. Drop it.")
        return None
    if span.horizon > 1 or span.last is not None:
        raise InputError("The periods of a loss table are in no order. Drop --last and --horizon.")
    return totals


def _all_limiting(parts: list[AssetColumns], wanted: list[str], span: Span) -> Scenarios:
    """Return the market in which every asset's gaps cost rows."""
    with collected_notes(issue=False):
        return _scenarios(parts, wanted, wanted, span, None)


def _listed(given: Any) -> list[str] | None:
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    return (
        None if given is None else [str(item) for item in np.ravel(np.array(given, dtype=object))]
    )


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


def _wanted(names: list[str], assets: list[str] | None) -> list[str]:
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


def _held(wanted: list[str], held: Any) -> list[str]:
    """Return the assets whose gaps cost rows."""
    if held is None:
        return wanted
    if isinstance(held, str) or (
        isinstance(held, list | tuple) and held and isinstance(held[0], str)
    ):
        held = dict.fromkeys(_listed(held) or (), 1)
    with collected_notes(issue=False):  # What is left out is said where the weights are used.
        sizes = by_asset(wanted, priced(wanted, held), "weights", 0.0)
    return [name for name, size in zip(wanted, sizes, strict=True) if size] or wanted


def _joined(parts: list[AssetColumns], held: list[str]) -> pd.DataFrame:
    """Return all parts on the dates of those that are held."""
    if len(parts) == 1:
        return parts[0].values
    own = [part.values.index for part in parts if part.values.columns.isin(held).any()]
    dates = own[0].append(own[1:]).unique().sort_values()
    return pd.concat([part.values.reindex(dates) for part in parts], axis=1)


def _scenarios(
    parts: list[AssetColumns], wanted: list[str], held: list[str], span: Span, shares: Any
) -> Scenarios:
    kind, values = parts[0].kind, _joined(parts, held)
    for name in values.columns[values.isna().all()].intersection(held)[:1]:
        raise InputError(f"{name} has no values. Leave it out with --assets.")
    single = changes(values, kind, span)
    rows = over_horizon(single, kind, span)
    complete, dropped, gaps = complete_rows(
        rows[held + [PROBABILITY] * (PROBABILITY in rows)], span.last
    )
    returns, left_out = complete[held], []
    if held != wanted:
        returns = rows.loc[complete.index, wanted]
        left_out = returns.columns[returns.isna().any()].tolist()
        returns = returns.drop(columns=left_out)
        if left_out:
            note(f"Left out assets that are not held and have gaps: {', '.join(left_out[:20])}.")
    if kind not in MONEY:
        warn_of_splits(daily := returns if span.horizon == 1 else single[returns.columns])
        if kind == "prices" or isinstance(daily.index, pd.DatetimeIndex):
            warn_of_filled_prices(daily if held == wanted else daily[held])
    reading = Reading(kind, dropped, gaps, sum(part.skipped for part in parts), span.horizon)
    overlaps = span.overlap and span.horizon > 1
    reading = replace(reading, overlap=overlaps, is_ordered=parts[0].is_ordered)
    if left_out:
        reading = replace(reading, columns=tuple(wanted))
    prices, plain = None, None
    if kind == "prices":
        prices = _last_prices(span.within(values, from_start=False), returns.columns, shares)
    if shares is not None:
        if prices is None:
            raise InputError("Shares are valued at the last price, so they need a file of prices.")
        counts = pd.Series(by_asset(wanted, shares, "shares", 0.0), wanted)[returns.columns]
        plain, worth = returns.to_numpy(), counts * prices
        returns, reading = returns * worth, replace(reading, positions=worth.to_dict())
    market = Scenarios.of_returns(returns, complete.get(PROBABILITY)).read_as(reading)
    market.plain_returns = plain
    if prices is not None:
        market.context = replace(market.context, prices=prices.to_dict())
    return market


def _last_prices(prices: pd.DataFrame, assets: pd.Index, shares: Any) -> pd.Series:
    last = prices.iloc[-1][assets].copy()
    if stale := assets[last.isna()].tolist():
        last[stale] = prices[stale].ffill().iloc[-1]
    if stale and shares is not None:
        note(f"The last row has no price for {', '.join(stale[:20])}, so an earlier one is used.")
    return last
