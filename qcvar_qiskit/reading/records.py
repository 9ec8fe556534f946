"""Tables with a row for each thing, such as a loan or a holding, and a header that names fields.

They may have titles above, and totals and remarks below. Their cells and numbers are read as those
of price files are.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.cells import read_cells
from qcvar_qiskit.reading.headers import key
from qcvar_qiskit.reading.numbers import MISSING, is_number, parse_numbers
from qcvar_qiskit.reading.sources import naming

#: A header stands within so many rows of the top.
_MOST_TITLE_ROWS = 50

_PERCENT = re.compile(r"%|(?:\b|_)(?:pct|percent|percentage|prozent)(?:\b|_)", re.I)
_BASIS_POINTS = re.compile(r"(?:\b|_)(?:bps?|basis points)\b", re.I)
_UNIT = re.compile(
    r"[(\[].*?[)\]]|(?:\b|_)(?:in|pct|percent|bps?|usd|eur|gbp|chf|jpy|mn?|mm|k)\b", re.I
)
_MULTIPLES = {
    1e3: r"(?:\b|_|[$€£])(?:k|'?000s?|thousands?|[kt](?:usd|eur))\b",
    1e6: r"(?:\b|_|[$€£])(?:mn?|mm|mio|millions?|m(?:usd|eur))\b",
    1e9: r"(?:\b|_|[$€£])(?:bn|billions?)\b",
}
_TOTAL = re.compile(
    r"(?i)(?:(?:grand|sub|account|portfolio|net)[ -]?)?(?:totals?|sum|summe|gesamt)"
)


def spellings(header: str) -> list[str]:
    """Return a header's keys: whole, without its unit, and what it has in brackets."""
    parts = [header, _UNIT.sub("", header), *re.findall(r"[(\[](.*?)[)\]]", header)]
    return [*map(key, parts)]


def share_unit(header: str) -> float:
    """Return what a header says its shares are counted in: percent, basis points, or 1."""
    return 1e-4 if _BASIS_POINTS.search(header) else 1e-2 if _PERCENT.search(header) else 1.0


def money_unit(header: str) -> float:
    """Return what a header says its amounts are counted in, such as 1000 for "Value ($000)"."""
    found = (size for size, words in _MULTIPLES.items() if re.search(words, header, re.I))
    return next(found, 1.0)


def is_blank(cell: str) -> bool:
    """Return whether a cell marks a gap. NA may be a name."""
    return cell.lower() in MISSING - {"na"}


def is_total(cell: str) -> bool:
    """Return whether a cell says that its row sums others."""
    return bool(_TOTAL.fullmatch(cell.strip(" :*")))


@dataclass(frozen=True, eq=False)
class Records:
    """The rows under a header.

    Attributes:
        headers: Of each column.
        cells: By the row's number in the file, and the column's position.
    """

    headers: list[str]
    cells: pd.DataFrame

    @classmethod
    def of(cls, grid: pd.DataFrame, score: Callable[[Sequence[str]], int]) -> "Records | None":
        """Return the rows under the first of the best headers, if any row scores above zero."""
        scores = [score(row) for row in grid.head(_MOST_TITLE_ROWS).to_numpy().tolist()]
        if max(scores, default=0) <= 0:
            return None
        headers = grid.iloc[top := scores.index(max(scores))].tolist()
        cells = grid.iloc[top + 1 :].set_axis(range(len(headers)), axis=1)
        return cls(headers, cells[~(cells == headers).all(axis=1)])

    def without_remarks(self, numeric: Sequence[int], names: Sequence[int]) -> "Records":
        """Drop totals, and the rows at the end with no number in some columns."""
        cells = self.cells
        has_numbers = cells[list(numeric)].map(is_number).any(axis=1)
        is_sparse = (cells != "").sum(axis=1) <= max(cells.shape[1] // 3, 1)
        is_remark = ~has_numbers[::-1].cummax()[::-1] & is_sparse
        is_sum = cells[[*{0, *names}]].map(is_total).any(axis=1)
        return Records(self.headers, cells[~(is_remark | is_sum)])

    def texts(self, place: int, what: str) -> list[str]:
        """Return a column that has to be filled in."""
        column = self.cells[place]
        for row in column.index[column.map(is_blank)][:1]:
            raise InputError(f"Row {row} has no {what}. Fill it in, or drop it.")
        return column.tolist()

    def numbers(self, place: int, decimal: str | None, is_share: bool = False) -> Floats:
        """Return a column's numbers, with NaN for gaps. Shares honour the unit of their header."""
        header = self.headers[place]
        column = self.cells[[place]].set_axis([header or "A column"], axis=1)
        values, has_signs = numbers_of(column, decimal)
        return values[:, 0] * (share_unit(header) if is_share and not has_signs else 1)


def numbers_of(cells: pd.DataFrame, decimal: str | None) -> tuple[Floats, bool]:
    """Return what ``parse_numbers`` does, with errors that name the row and suit any table."""
    try:
        values, has_signs = parse_numbers(cells, decimal, lambda i: f"row {cells.index[i]}")
    except InputError as error:
        words = re.sub(r", empty it, or .*|, or choose --assets", ".", str(error))
        raise InputError(words.replace("..", ".")) from None
    return values.to_numpy(), has_signs


def decimal_mark(cells: Sequence[str]) -> str | None:
    """Return the decimal mark that some numbers show, if any of them leaves no doubt."""
    for cell in cells:
        digits = re.sub(r"[^\d.,]", "", cell) if is_number(cell) else ""
        if found := re.fullmatch(r"(\d*)((?:[.,]\d+)+)", digits):
            marks, groups = re.findall("[.,]", found[2]), re.findall(r"\d+", found[2])
            if len(marks) > 1:
                return marks[-1] if len(set(marks)) > 1 else ".,"[marks[0] == "."]
            if len(groups[0]) != 3 or len(found[1]) > 3 or not found[1].strip("0") or "%" in cell:
                return marks[0]
    return None


def read_matrix(source: Any, what: str, decimal: str | None = None) -> pd.DataFrame:
    """Return a table of numbers with a name for each row and column. A DataFrame is kept."""
    if isinstance(source, pd.DataFrame):
        return source
    with naming(source):
        grid = read_cells(source, None, None)
        is_numeric = grid.iloc[:, 1:].map(is_number).any(axis=1).to_numpy()
        is_full = ((grid != "").sum(axis=1) >= grid.shape[1] - 1).to_numpy()
        if len(grid) < 2 or not is_numeric.any():
            raise InputError(f"It holds no {what}. Give a header, and a named row of numbers each.")
        top = int(is_full.argmax())
        headers, body = grid.iloc[top].tolist(), grid.iloc[top + 1 :][is_numeric[top + 1 :]]
        # R leaves out the header's first cell.
        headers = headers[:-1] if headers[0] and not headers[-1] else headers[1:]
        cells = body.iloc[:, 1:].set_axis(headers, axis=1)
        values = numbers_of(cells, decimal or decimal_mark(cells.to_numpy().ravel().tolist()))[0]
        for row, column in np.argwhere(np.isnan(values))[:1]:
            raise InputError(
                f"Row {body.index[row]} has no number under {headers[column]}. Fill it in."
            )
        return pd.DataFrame(values, body.iloc[:, 0].tolist(), headers)
