"""Finds, in any layout of a table, which columns hold the assets and which their dates."""

import re

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.assets import fill_assets, fill_quotes
from qcvar_qiskit.reading.blocks import Block, Choices, column_named
from qcvar_qiskit.reading.bounds import Parts
from qcvar_qiskit.reading.columns import Column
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
from qcvar_qiskit.reading.tape_columns import field_of

#: In a wider table, tickers such as PD and EAD may well come together.
_MOST_TAPE_COLUMNS = 40


def find_blocks(parts: Parts, stem: str, choices: Choices) -> list[Block]:
    """Return a table's blocks; ``stem`` names the asset of a file that holds just one."""
    header, body, above = parts
    if len(header) == 1:
        header = _unflattened(header[0])
    names = [next(filter(None, cells), "") for cells in zip(*header[::-1], strict=True)]
    if len(header) == 1 and not choices.assets and _is_loan_tape(names):
        raise InputError("This looks like a loan tape. Give --model credit, or use load_credit.")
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
            fill_assets(block, members, name, choices, body.index)
        elif len(header) > 1:
            fill_quotes(block, members, header, position, choices)
        else:
            fill_assets(block, members, stem, choices, body.index)
        blocks.append(block)
    # A later date that no asset of its own follows, such as a bar's end, is just another field.
    if blocks[0].kind and all(block.kind is None and not header for block in blocks[1:]):
        return blocks[:1]
    return [block for block in blocks if block.assets] or blocks[:1]


def _is_loan_tape(names: list[str]) -> bool:
    if len(names) > _MOST_TAPE_COLUMNS:
        return False
    fields = {*map(field_of, names)}
    return "exposure" in fields and bool(fields & {"pd", "rating"})


def _is_field(name: str) -> bool:
    return key(name) in {*PRICES, *RETURNS, *OTHER_FIELDS, "date", "dates", "value"}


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
        dates = [column_named(columns, choices.date_column, "--date-column")]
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
        held = {d: own for d, own in owners.items() if any(c.may_be_asset for c in own)}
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
