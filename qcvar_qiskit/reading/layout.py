"""Finds, in any layout of a table, which columns hold the assets and which their dates."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.bars import close_of_bars
from qcvar_qiskit.reading.bounds import Parts
from qcvar_qiskit.reading.columns import Column
from qcvar_qiskit.reading.dates import parse_dates
from qcvar_qiskit.reading.headers import (
    OTHER_FIELDS,
    PRICES,
    RETURNS,
    TICKERS,
    is_fields,
    key,
    words,
)
from qcvar_qiskit.reading.split_dates import split_clock, split_date


@dataclass(frozen=True)
class Choices:
    """What the user has settled about a table."""

    assets: Collection[str] = ()
    column: str | None = None
    date_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    kind: str | None = None
    row_order: str | None = None


@dataclass(eq=False)
class Block:
    """Columns that share their dates.

    Attributes:
        label: What names or numbers the rows, where they have no dates.
        assets: The name and the column of each; in a long table, of the one column of values.
        ticker: The column that names each row's asset, in a long table.
        kind: "prices" where the header or the layout says so.
        left_out: Columns that are no assets, and that the user should hear of.
    """

    date: Column | None = None
    clock: Column | None = None
    label: Column | None = None
    assets: list[tuple[str, Column]] = field(default_factory=list)
    ticker: Column | None = None
    kind: str | None = None
    left_out: list[Column] = field(default_factory=list)


def find_blocks(parts: Parts, stem: str, choices: Choices) -> list[Block]:
    """Return a table's blocks; ``stem`` names the asset of a file that holds just one."""
    header, body, above = parts
    if len(header) == 1:
        header = _unflattened(header[0])
    names = [next(filter(None, cells), "") for cells in zip(*header[::-1], strict=True)]
    names = names or [f"#{i}" for i in range(body.shape[1])]
    cells = body.to_numpy(dtype=object).T
    columns = [Column(*column, choices.decimal) for column in zip(body, names, cells, strict=True)]
    position, groups = {column: i for i, column in enumerate(columns)}, _groups(columns, choices)
    blocks = []
    for number, (block, members) in enumerate(groups, 1):
        if members and members[0] is columns[0] and header and members[0].is_label:
            block.label, members = members[0], members[1:]
        if block.date is None:
            block.label = next((c for c in columns if c.tells_time), block.label)
        if len(groups) > 1:
            places = [position[column] for column in (block.date, *members) if column]
            own = [[row[i] for i in places] for row in above]
            titles = [cell for row in own for cell in row if cell and not _is_field(cell)]
            name = titles[0] if titles else f"{stem}_{number}"
            _fill(block, members, name, choices, body.index)
        elif len(header) > 1:
            _fill_quotes(block, members, header, position, choices)
        else:
            _fill(block, members, stem, choices, body.index)
        blocks.append(block)
    # A later date that no asset of its own follows, such as a bar's end, is just another field.
    if blocks[0].kind and all(block.kind is None and not header for block in blocks[1:]):
        return blocks[:1]
    return [block for block in blocks if block.assets] or blocks[:1]


def _is_field(name: str) -> bool:
    return key(name) in {*PRICES, *RETURNS, *OTHER_FIELDS, "date", "dates", "value"}


def _named(columns: Sequence[Column], name: str, flag: str) -> Column:
    found = [c for c in columns if c.label == name] or [c for c in columns if c.key == key(name)]
    if not found:
        listed = ", ".join(column.label for column in columns[:30])
        raise InputError(f"There is no column {name!r} for {flag}. The columns are: {listed}.")
    return found[0]


def _groups(columns: list[Column], choices: Choices) -> list[tuple[Block, list[Column]]]:
    """Return each date column with the columns that go by it."""
    chosen = {choices.column, *choices.assets}
    free = [c for c in columns if c.label not in chosen]
    dates = [c for c in free if c.holds_dates]
    if not dates and (date := split_date(free)):
        dates = [date]
    clocks = [c for c in free if c.holds_clocks and dates]
    if dates and not clocks and (hours := split_clock(free)):
        clocks = [hours]
    dates = [c for c in dates if c not in clocks or c is dates[0]]
    used = {*dates, *clocks, *(field for c in dates + clocks for field in c.fields.values())}
    others = [c for c in columns if c not in used]
    if choices.date_column is not None:
        dates = [_named(columns, choices.date_column, "--date-column")]
        others = [column for column in others if column is not dates[0]]
    if not dates:
        return [(Block(), others)]
    clock = next((column for column in clocks if column is not dates[0]), None)
    if len(dates) > 1 and others:
        is_trailing = others[0].place < dates[0].place and others[-1].place < dates[-1].place
        owners: dict[Column, list[Column]] = {}
        for column in others:
            before = [date for date in dates if date.place < column.place]
            owner = dates[len(before)] if is_trailing else before[-1] if before else dates[0]
            owners.setdefault(owner, []).append(column)
        held = {d: own for d, own in owners.items() if any(map(_may_be_asset, own))}
        has_tickers = any(c.key in TICKERS for c in others) and len({d.key for d in held}) > 1
        if len(held) > 1 and not has_tickers:
            _check_own_dates(held)
            return [
                (Block(date, next((c for c in clocks if c.place == date.place + 1), None)), own)
                for date, own in held.items()
            ]
    # A month or a quarter may stand before the day.
    is_long = any(column.is_text or column.key in TICKERS for column in others)
    is_own = (date for date in dates if len(set(date.present)) == len(date.present))
    return [(Block(dates[0] if is_long or clock else next(is_own, dates[0]), clock), others)]


def _may_be_asset(column: Column) -> bool:
    return not (column.is_text or column.is_no_asset)


def _check_own_dates(groups: dict[Column, list[Column]]) -> None:
    """Refuse date columns whose names say that they are dates of different kinds."""
    kinds = {
        frozenset(words(date.name).difference(*(words(column.name) for column in own)))
        for date, own in groups.items()
    }
    if len(kinds - {frozenset()}) > 1 and len({tuple(date.present) for date in groups}) > 1:
        raise InputError(
            f"The columns {', '.join(date.label for date in groups)} all hold dates. If each "
            "belongs to the prices beside it, give them one name; or choose one with --date-column."
        )


def _fill_quotes(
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


def _fill(block: Block, columns: list[Column], stem: str, choices: Choices, rows: pd.Index) -> None:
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
        value = _named(columns, choices.column, "--column")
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
    for column in numeric:
        if column.label not in choices.assets and column.is_no_asset:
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
    has_runs = bool(texts) and 1 < len(set(texts[0].cells)) < len(stamps) / 2
    is_long = len(set(stamps)) < len(stamps) or (
        has_runs and texts[0].place < 2 and len(columns) == 2
    )
    return texts[0] if texts and is_long else None


def _is_newest_first(date: Column | None, rows: pd.Index, choices: Choices) -> bool:
    if date is None:
        return choices.row_order == "newest-first"
    cells = pd.Series(date.cells, rows, dtype=object)
    try:
        dates = parse_dates(cells[cells != ""].head(300), choices.date_order)
    except InputError:
        return False  # The whole column is read later, and may settle it.
    return bool(dates[-1] < dates[0])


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
