"""From one source to its columns of numbers, by date."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.blocks import Block, Choices
from qcvar_qiskit.reading.bounds import choose_table, split_grid, split_tables
from qcvar_qiskit.reading.cells import Grid, IrregularError
from qcvar_qiskit.reading.columns import Column
from qcvar_qiskit.reading.dates import date_label, parse_clocks, parse_dates
from qcvar_qiskit.reading.headers import names_logarithms
from qcvar_qiskit.reading.layout import find_blocks
from qcvar_qiskit.reading.numbers import LETTER_CODES, MISSING, parse_numbers, plain_columns
from qcvar_qiskit.reading.reshape import upright, without_banners
from qcvar_qiskit.reading.sources import MOST_ASSETS, MOST_CELLS, check_size
from qcvar_qiskit.reading.split_dates import cells_of


@dataclass(frozen=True, eq=False)
class Numbers:
    """Numbers as they were written, one column for each asset.

    Attributes:
        where: Names the row at a position.
        percent: Whether they had percent signs, and so have been divided by 100.
    """

    values: pd.DataFrame
    where: Callable[[int], str]
    percent: bool


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of one block, as text or as numbers that were read in bulk.

    Attributes:
        skipped: Title and footer rows.
        logarithms: A header or a title that speaks of them, if there is one.
    """

    block: Block
    body: pd.DataFrame
    dates: pd.DatetimeIndex | None
    skipped: int
    logarithms: str | None

    @cached_property
    def _tickers(self) -> tuple[np.ndarray, list[str]]:
        assert self.block.ticker
        codes, names = pd.factorize(self.body[self.block.ticker.place])
        merged, names = pd.factorize(pd.Index([name.strip() for name in names]))
        if "" in names:
            row = self.body.index[np.argmax(merged[codes] == names.get_loc(""))]
            raise InputError(f"row {row} names no asset. Fill it in, or drop the row.")
        return merged[codes], names.tolist()

    @property
    def names(self) -> list[str]:
        """Of its assets."""
        return self._tickers[1] if self.block.ticker else [name for name, _ in self.block.assets]

    def numbers(
        self, wanted: Collection[str], decimal: str | None, gaps: Collection[str]
    ) -> Numbers:
        """Return the numbers of some assets; by date if there are dates."""
        gaps = {*LETTER_CODES, *gaps}
        if self.block.ticker:
            return self._pivoted(wanted, decimal, gaps)
        chosen = {name: column.place for name, column in self.block.assets if name in wanted}
        cells = self.body[[*chosen.values()]].set_axis([*chosen], axis=1)
        values, percent = parse_numbers(cells, decimal, self._where, gaps)
        index = pd.RangeIndex(len(values)) if self.dates is None else self.dates
        return Numbers(values.set_axis(index), self._where, percent)

    def beside(self, column: Column, wanted: Collection[str], decimal: str | None) -> pd.DataFrame:
        """Return the numbers of another column, in the shape of those of its one series."""
        block = replace(self.block, assets=[(self.block.assets[0][0], column)])
        return replace(self, block=block).numbers(wanted, decimal, ()).values

    def _where(self, row: int) -> str:
        day = "" if self.dates is None else f" ({date_label(self.dates[row])})"
        return f"row {self.body.index[row]}{day}"

    def _pivoted(self, wanted: Collection[str], decimal: str | None, gaps: set[str]) -> Numbers:
        assert self.dates is not None
        (codes, names), column = self._tickers, self.block.assets[0][1]
        chosen = [i for i, name in enumerate(names) if name in wanted]
        rows, (days, dates) = (
            np.flatnonzero(np.isin(codes, chosen)),
            pd.factorize(self.dates, sort=True),
        )
        check_size("cells", len(dates) * len(chosen), MOST_CELLS)
        cells = self.body[[column.place]].iloc[rows].set_axis([column.name], axis=1)
        values, percent = parse_numbers(
            cells, decimal, lambda i: f"{names[codes[rows[i]]]}, {self._where(rows[i])}", gaps
        )
        given, places = values.to_numpy()[:, 0], (days[rows], np.searchsorted(chosen, codes[rows]))
        wide = np.full((len(dates), len(chosen)), np.nan)
        wide[places] = given
        for row in rows[~np.isclose(wide[places], given, 0, 0, equal_nan=True)][:1]:
            day = date_label(self.dates[row])
            raise InputError(f"{names[codes[row]]} has two different values on {day}. Keep one.")
        frame = pd.DataFrame(wide, dates, [names[i] for i in chosen])
        return Numbers(frame, lambda i: f"the row of {date_label(dates[i])}", percent)


def read_tables(grid: Grid, stem: str, choices: Choices, number: int | None) -> list[Table]:
    """Return a table for each block of a grid."""
    if grid.whole is not None:
        try:
            is_upright = upright(grid.cells, choices.assets, stem) is None
            is_upright &= without_banners(grid.cells) is grid.cells
            if number is None and is_upright and len(split_tables(grid.cells)) == 1:
                return _tables(grid, grid.cells, stem, choices)
        except IrregularError:
            pass
        grid = grid.whole()
    cells = choose_table(grid.cells if number else without_banners(grid.cells), number)
    turned = upright(cells, choices.assets, stem)
    return _tables(grid, cells if turned is None else turned, stem, choices)


def _tables(grid: Grid, cells: pd.DataFrame, stem: str, choices: Choices) -> list[Table]:
    try:
        header, body, above = parts = split_grid(cells)
        blocks = find_blocks(parts, stem, choices)
    except InputError:
        if grid.bulk is None:
            raise
        raise IrregularError from None  # The whole table may settle what its sample cannot.
    if not choices.assets:
        check_size("assets", sum(len(b.assets) for b in blocks), MOST_ASSETS)
    skipped, is_dated = len(cells) - len(body) - len(header), blocks[0].date is not None
    if grid.bulk is not None:
        body = _in_bulk(grid, body, blocks, choices)
    else:
        blank = pd.RangeIndex(body.index[0], body.index[-1]).difference(cells.index)
        is_double_spaced = (np.diff(body.index) > 1).all()
        if len(blank) and not (is_dated or is_double_spaced):
            # Without dates, nothing says that a blank row is not a day with no prices.
            body = body.reindex(body.index.union(blank), fill_value="")
    titles = [" ".join(row) for row in above if row not in header]
    tables: list[Table] = []
    for block in blocks:
        texts = [*titles, *(column.name for _, column in block.assets)]
        logarithms = next(filter(names_logarithms, texts), None)
        try:
            dated = _dated(block, body, choices, len(blocks) > 1)
        except InputError:
            if grid.bulk is None:
                raise
            raise IrregularError from None
        dates = dated[1]
        # A long table that is sorted by asset repeats no date in its sample.
        if grid.bulk and not block.ticker and dates is not None and not dates.is_unique:
            raise IrregularError
        tables.append(Table(block, *dated, skipped * (not tables), logarithms))
    if left_out := [column.label for block in blocks for column in block.left_out]:
        note(
            f"Left out columns that hold no asset's prices or returns: {', '.join(left_out[:20])}."
        )
    return tables


def _in_bulk(
    grid: Grid, sample: pd.DataFrame, blocks: list[Block], choices: Choices
) -> pd.DataFrame:
    assert grid.bulk
    texts = [c for b in blocks for c in (b.date, b.clock, b.ticker, *b.left_out) if c]
    labels = [field.place for column in texts for field in (column, *column.fields.values())]
    plain, decimal = plain_columns(sample.drop(columns=labels), choices.decimal)
    first, last = sample.index[[0, -1]]
    # Each end of the sample has to lie in the rows of data, and no row of it between them.
    if len(sample) != len(grid.cells.loc[first:last]) or last - first < len(sample) + 8:
        raise IrregularError
    body = grid.bulk(first, last, set(plain), decimal)
    for column in (c for block in blocks for c in block.left_out if c.is_text):
        if body[column.place].str.contains(r"^\W*\d").any():
            raise IrregularError
    if blocks[0].date is None and plain and body[plain].isna().all(axis=1).any():
        raise IrregularError
    if blocks[0].date is None and not plain:
        raise IrregularError
    return body


def _dated(
    block: Block, body: pd.DataFrame, choices: Choices, may_end_early: bool
) -> tuple[pd.DataFrame, pd.DatetimeIndex | None]:
    """Return a block's rows and their dates."""
    if block.date is None:
        return body, None
    if may_end_early:
        own = body[[block.date.place, *(column.place for _, column in block.assets)]]
        is_gap = own.isna() | own.map(lambda cell: str(cell).lower() in MISSING)
        body = body[~is_gap.all(axis=1)]
    dates = parse_dates(cells_of(block.date, body), choices.date_order)
    if block.clock is not None and (dates == dates.normalize()).all():
        dates = dates + parse_clocks(cells_of(block.clock, body))
    return body, dates
