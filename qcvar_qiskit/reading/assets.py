"""Finds the assets among columns that share their dates."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MONEY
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
    adjusted_field,
    is_fields,
    key,
    names_a_factor,
    names_a_loss,
)
from qcvar_qiskit.reading.numbers import parse_numbers
from qcvar_qiskit.reading.splits import is_rescaled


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
    best = [*(key(name) for name in fields if adjusted_field(name) in PRICES), *PRICES]
    for wanted in dict.fromkeys(best) if choices.column is None else [key(choices.column)]:
        for column in columns:
            if keys[position[column]] == wanted:
                chosen.setdefault(tickers[position[column]], column)
    block.assets = [(name, chosen[name]) for name in dict.fromkeys(tickers) if name in chosen]
    block.kind = "prices"


@dataclass(frozen=True, eq=False)
class _Columns:
    """The columns of a block, sorted by what their headers say, for the rules below."""

    block: Block
    every: list[Column]
    choices: Choices
    rows: pd.Index

    @cached_property
    def numeric(self) -> list[Column]:
        return [column for column in self.every if not column.is_text]

    @cached_property
    def texts(self) -> list[Column]:
        return [column for column in self.every if column.is_text]

    @cached_property
    def keys(self) -> dict[str, Column]:
        return {column.key: column for column in reversed(self.every)}

    @cached_property
    def price(self) -> Column | None:
        """The best price by its header. An adjusted one goes first, in any language."""
        adjusted = {adjusted_field(column.name): column for column in reversed(self.numeric)}
        found = (columns.get(name) for columns in (adjusted, self.keys) for name in PRICES)
        return next(filter(None, found), None)

    @cached_property
    def value(self) -> Column | None:
        """The one column of prices or returns, if the user or a header names one."""
        price, kind = self.price, self.choices.kind
        if self.choices.column is not None:
            return column_named(self.every, self.choices.column, "--column")
        change = next((self.keys[name] for name in RETURNS if name in self.keys), None)
        # CRSP's price is not adjusted for splits and dividends, and its return is.
        wants_change = kind != "prices" and (kind or (price and price.key == "prc"))
        return change if change and (price is None or wants_change) else price

    def one(self, value: Column) -> "_Found":
        """Return a column as the block's one series."""
        return _Found(value, value is self.price)


class _Found(NamedTuple):
    """The one column of values, or ``None`` if each column is an asset."""

    value: Column | None
    is_price: bool = False


def _long_table(found: _Columns) -> _Found | None:
    """A column names each row's asset."""
    block = found.block
    if not (block.date and (ticker := _ticker(block, found.every, found.texts))):
        return None
    numeric = [c for c in found.numeric if c is not ticker and not c.is_no_asset]
    if found.value is None and len(numeric) != 1:
        raise InputError("This long table has no clear price column. Name it with --column.")
    block.ticker = ticker
    return found.one(found.value or numeric[0])


def _named_column(found: _Columns) -> _Found | None:
    """The user has named the one column."""
    return found.one(found.value) if found.choices.column is not None and found.value else None


def _named_assets(found: _Columns) -> _Found | None:
    """The user has named some columns as assets."""
    return _Found(None) if any(c.label in found.choices.assets for c in found.numeric) else None


def _quotes_by_header(found: _Columns) -> _Found | None:
    """A header names a price, and the others name the further fields of one asset's quotes."""
    numeric = found.numeric
    fields = [
        c for c in numeric if c.key in OTHER_FIELDS or c.is_no_asset or names_a_factor(c.name)
    ]
    named = [c for c in numeric if c.key in {*PRICES, *RETURNS} or adjusted_field(c.name) in PRICES]
    is_quotes = len(fields) > max(1, len(found.keys) / 4) or len({*fields, *named}) == len(numeric)
    return found.one(found.value) if found.price and found.value and is_quotes else None


def _quotes_by_values(found: _Columns) -> _Found | None:
    """Two columns bound some others in every row, as a high and a low do."""
    rest = [column for column in found.numeric if not column.is_no_asset]
    close = close_of_bars(rest, _is_newest_first(found.block.date, found.rows, found.choices))
    keys = found.keys.keys()
    if close is None and (keys >= {"high", "low"} or keys >= {"bid", "ask"}):
        raise InputError(
            "These are one asset's quotes, with no closing price. Name the price to use with "
            "--column, or name assets with --assets."
        )
    return None if close is None else _Found(close, True)


def _raw_and_adjusted(found: _Columns) -> _Found | None:
    """There are just two prices, which are the same but for splits or dividends."""
    prices = [column for column in found.numeric if not column.is_no_asset]
    if len(prices) != 2 or found.choices.kind not in (None, "prices"):
        return None
    first, second = (column.numbers for column in prices)
    is_same = np.isclose(first, second, 1e-4)
    is_pair = is_same[[0, -1]].any() and not is_same.all() and is_rescaled(first, second)
    return _Found(prices[0], True) if is_pair and np.nanmin([first, second]) > 0 else None


#: The first rule that fits says where the values are. If none does, each column is an asset.
_RULES = (
    _long_table,
    _named_column,
    _named_assets,
    _quotes_by_header,
    _quotes_by_values,
    _raw_and_adjusted,
)


def fill_assets(
    block: Block, columns: list[Column], stem: str, choices: Choices, rows: pd.Index
) -> None:
    """Find the assets of a long table, of one asset's quotes, or of a column for each."""
    found = _Columns(block, columns, choices, rows)
    value, is_price = next(filter(None, (rule(found) for rule in _RULES)), _Found(None))
    if value is None:
        return _fill_each(found)
    block.assets, block.kind = [(stem, value)], "prices" if is_price else None
    if adjusted_field(value.name) is None and value.key not in RETURNS:
        block.factor = next((c for c in found.numeric if names_a_factor(c.name)), None)
        others = [c for c in found.numeric if c not in (value, block.ticker) and not c.is_no_asset]
        if choices.column is None:
            block.rivals = [
                c for c in others if c.key not in OTHER_FIELDS and c is not block.factor
            ]


def _fill_each(found: _Columns) -> None:
    block, choices, total = found.block, found.choices, None
    if choices.kind in MONEY:
        profits = [c for c in found.numeric if c.may_be_asset and c.key not in PROBABILITIES]
        total = _total(profits, choices.decimal)
    for column in found.numeric:
        is_loss = choices.kind == "losses" and names_a_loss(column.name) and not column.counts_rows
        is_other = (column.is_no_asset and not is_loss) or column is total
        if column.label not in choices.assets and is_other:
            block.left_out += [column] * (column.key != "volume" and not column.counts_rows)
        elif (
            column.label not in choices.assets
            and names_a_factor(column.name)
            and len(found.numeric) > 1
        ):
            raise InputError(
                f"{column.name} adjusts a price, and it is not clear which. Name the price with "
                "--column, or name assets with --assets."
            )
        elif column.name:
            block.assets.append((column.label, column))
        elif any(column.cells):
            row = found.rows[next(i for i, cell in enumerate(column.cells) if cell)]
            raise InputError(
                f"row {row} has a value under no name. Check the header and the separators."
            )
    block.left_out += found.texts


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
