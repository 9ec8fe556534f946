"""Finds the assets among columns that share their dates."""

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.bars import close_of_bars
from qcvar_qiskit.reading.blocks import Block, Choices, column_named
from qcvar_qiskit.reading.columns import Column
from qcvar_qiskit.reading.dates import parse_dates
from qcvar_qiskit.reading.headers import (
    OTHER_FIELDS,
    PRICES,
    PROBABILITIES,
    RETURNS,
    TICKERS,
    is_fields,
    key,
)
from qcvar_qiskit.reading.numbers import parse_numbers


def fill_quotes(
    block: Block,
    columns: list[Column],
    header: list[list[str]],
    position: dict[Column, int],
    choices: Choices,
) -> None:
    """Take each ticker's best price, from a header row of fields and one of tickers."""
    rows = header if is_fields(header[0]) else header[::-1]
    fields, tickers = (pd.Series(row).replace("", None).ffill().fillna("").tolist() for row in rows)
    chosen: dict[str, Column] = {}
    keys = [key(name) for name in fields]
    for wanted in PRICES if choices.column is None else [key(choices.column)]:
        for column in columns:
            if keys[position[column]] == wanted:
                chosen.setdefault(tickers[position[column]], column)
    block.assets = [(name, chosen[name]) for name in dict.fromkeys(tickers) if name in chosen]
    block.kind = "prices"


def fill_assets(
    block: Block, columns: list[Column], stem: str, choices: Choices, rows: pd.Index
) -> None:
    """Find the assets of a long table, of one asset's quotes, or of a column for each."""
    keys = {column.key: column for column in reversed(columns)}
    price = next((keys[name] for name in PRICES if name in keys), None)
    change = next((keys[name] for name in RETURNS if name in keys), None)
    value = price
    # CRSP's price is not adjusted for splits and dividends, and its return is.
    wants_change = choices.kind != "prices" and (choices.kind or (price and price.key == "prc"))
    if change and (price is None or wants_change):
        value = change
    if choices.column is not None:
        value = column_named(columns, choices.column, "--column")
    texts = [column for column in columns if column.is_text]
    numeric = [column for column in columns if not column.is_text]
    if block.date and (ticker := _ticker(block, columns, texts)):
        numeric = [c for c in numeric if c is not ticker and not c.is_no_asset]
        if value is None and len(numeric) != 1:
            raise InputError("This long table has no clear price column. Name it with --column.")
        value, block.ticker = value or numeric[0], ticker
    elif any(column.label in choices.assets for column in numeric) and choices.column is None:
        value = None
    elif choices.column is None:
        fields = [c for c in numeric if c.key in OTHER_FIELDS or c.is_no_asset]
        known = [c for c in numeric if c in fields or c.key in PRICES or c.key in RETURNS]
        is_quotes = len(fields) > max(1, len(keys) / 4) or len(known) == len(numeric)
        if price is None or not is_quotes:
            newest_first = _is_newest_first(block.date, rows, choices)
            rest = [column for column in numeric if not column.is_no_asset]
            value = price = close_of_bars(rest, newest_first)
            if value is None and (keys.keys() >= {"high", "low"} or keys.keys() >= {"bid", "ask"}):
                raise InputError(
                    "These are one asset's quotes, with no closing price. Name the price to use "
                    "with --column, or name assets with --assets."
                )
    if value is not None:
        block.assets, block.kind = [(stem, value)], "prices" if value is price else None
        return
    total = None
    if choices.kind == "pnl":
        total = _total(
            [c for c in numeric if c.may_be_asset and c.key not in PROBABILITIES], choices.decimal
        )
    for column in numeric:
        if column.label not in choices.assets and (column.is_no_asset or column is total):
            block.left_out += [column] * (column.key != "volume" and not column.counts_rows)
        elif column.name:
            block.assets.append((column.label, column))
        else:
            row = rows[next(i for i, cell in enumerate(column.cells) if cell)]
            raise InputError(
                f"row {row} has a value under no name. Check the header and the separators."
            )
    block.left_out += texts


def _ticker(block: Block, columns: list[Column], texts: list[Column]) -> Column | None:
    assert block.date
    stamps = [*zip(block.date.cells, (block.clock or block.date).cells, strict=True)]
    # A column of prices may be called Stock, and no date then comes twice.
    named = [c for c in columns if c.key in TICKERS and c.may_be_ticker]
    if len(set(stamps)) == len(stamps):
        named = [c for c in named if c.is_text or len(set(c.present)) <= max(len(stamps) / 4, 1)]
    # A ticker may change, and CRSP's number does not.
    if named:
        return min(named, key=lambda column: column.key != "permno")
    if len(set(stamps)) == len(stamps):
        has_runs = bool(texts) and 1 < len(set(texts[0].cells)) < len(stamps) / 2
        return texts[0] if has_runs and texts[0].place < 2 and len(columns) == 2 else None
    # Of a currency, a sector and a code, the one that tells a date's rows apart names the asset.
    codes = [c for c in columns if c.may_be_ticker and len(set(c.cells)) <= len(stamps) / 3]
    for column in texts + codes * (len(set(stamps)) < 0.75 * len(stamps)):
        if len(set(zip(stamps, column.cells, strict=True))) == len(stamps):
            return column
    return texts[0] if texts else None


def _total(columns: list[Column], decimal: str | None) -> Column | None:
    """Return the column of profits that is the sum of the others, if there is one."""
    if len(columns) < 3:
        return None
    cells = pd.DataFrame(
        np.array([column.cells[:20] for column in columns], dtype=object).T, dtype=object
    )
    try:
        profits = parse_numbers(cells, decimal)[0].fillna(0).to_numpy()
    except InputError:
        return None  # The fault is named when the whole table is read.
    misses = np.abs(profits.sum(axis=1, keepdims=True) - 2 * profits).max(axis=0)
    best, second = np.argsort(misses)[:2]
    fits = misses[best] < min(0.01 * np.abs(profits[:, best]).mean(), 0.2 * misses[second])
    return columns[best] if fits and len(profits) > 3 else None


def _is_newest_first(date: Column | None, rows: pd.Index, choices: Choices) -> bool:
    if date is None:
        return choices.row_order == "newest-first"
    cells = pd.Series(date.cells, rows, dtype=object)
    try:
        dates = parse_dates(cells[cells != ""].head(300), choices.date_order)
    except InputError:
        return False  # The whole column is read later, and may settle it.
    return bool(dates[-1] < dates[0])
