"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import NoReturn

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError

MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", ".", "..", "?", "na", "n/a", "n.a.", "#n/a", "#n/a n/a"}
    | {"#na", "nan", "nat", "null", "none", "<na>", "nd", "missing", "#nv", "\\n"}
)

#: What CRSP and SAS write in place of a number that is missing for some reason.
LETTER_CODES = frozenset(dot + letter for letter in "ABCDEPST" for dot in ("", "."))

_DECORATION = re.compile(r"[A-Z]{0,2}\$|[€£¥₹₩₽%'\u2019\s]|\b(USD|EUR|GBP|JPY|CHF|CAD|AUD|kr|zł)\b")
_SHAPE = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_GROUPED = re.compile(r"0|-?[1-9]\d{0,2}(\.\d{3})?")


def _bare(cell: str) -> str:
    text = (
        _DECORATION.sub("", unicodedata.normalize("NFKC", cell))
        .replace("\u2212", "-")
        .replace("\u2013", "-")
    )
    if text[:1] == "(" and text[-1:] == ")":
        return "-" + text[1:-1]
    return "-" + text[:-1] if text[-1:] == "-" else text


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    if cell.replace(".", "", 1).isdecimal():
        return True
    text = _bare(cell)
    return bool(_SHAPE.fullmatch(text)) and any(s.fullmatch(text) for s in _SPELLING.values())


def _has_thousands_points(cells: Iterable[str]) -> bool:
    """Return whether a column has cells such as 12.340 beside 950, and none such as 0.5.

    What keeps a last decimal of zero would not write a whole number without any.
    """
    is_padded = is_bare = False
    for cell in islice(cells, 250):
        if not _GROUPED.fullmatch(cell) and cell.lower() not in MISSING:
            return False
        is_padded |= "." in cell and cell.endswith("0")
        is_bare |= cell.lstrip("-").isdecimal() and cell != "0"
    return is_padded and is_bare


def plain_columns(cells: pd.DataFrame, decimal: str | None) -> tuple[list[int], str]:
    """Return the columns that hold nothing but bare numbers and gaps, and their decimal mark."""
    columns = {
        i: [cell for cell in column if cell.lower() not in MISSING]
        for i, column in zip(cells, cells.to_numpy().T, strict=True)
    }
    texts = {i: "\n".join([*column, ""]) for i, column in columns.items()}
    is_comma = any(re.search(r"(?m)^-?\d+,(\d\d?|\d{4,})$", text) for text in texts.values())
    mark = decimal or ("," if is_comma else ".")
    form = re.compile(rf"(?:[+-]?\d*\{mark}?\d+(?:[eE][+-]?\d+)?\n)*+")
    plain = [i for i, text in texts.items() if form.fullmatch(text)]
    if decimal is None and any(map(_has_thousands_points, columns.values())):
        return [], mark
    # The decimal mark is settled over all cells, so one adorned column leaves them all as text.
    others = (cell for i in texts.keys() - set(plain) for cell in columns[i])
    return [] if any(map(is_number, others)) else plain, mark


def parse_numbers(
    cells: pd.DataFrame,
    decimal: str | None,
    where: Callable[[int], str] | None = None,
    gaps: Collection[str] = (),
) -> tuple[pd.DataFrame, bool]:
    """Return the cells as floats with NaN for gaps, and whether they carried percent signs.

    Args:
        where: Names the row at a position; the index does by default.
        gaps: Further cells that stand for one.
    """
    is_parsed = all(kind == np.float64 for kind in cells.dtypes)
    if is_parsed and not np.isinf(array := cells.to_numpy()).any():
        return pd.DataFrame(array, cells.index, cells.columns, copy=False), False
    flat = cells.to_numpy(dtype=object).ravel()
    if any(kind == np.float64 for kind in cells.dtypes):
        flat = np.array([*map(str, flat)], dtype=object)
    values = np.full(len(flat), np.nan)
    present = np.flatnonzero([c.strip().lower() not in MISSING and c not in gaps for c in flat])

    def refuse(position: int | np.integer, cause: str) -> NoReturn:
        row, column = divmod(int(position), cells.shape[1])
        place = where(row) if where else cells.index[row]
        raise InputError(f"{cells.columns[column]}, {place}: {flat[position]!r} {cause}")

    percent = np.array(["%" in cell for cell in flat[present]], dtype=bool)
    try:
        values[present] = flat[present].astype(float)
        plain = decimal != "," and bool(np.isfinite(values[present]).all())
        plain = plain and "_" not in "".join(flat[present])  # Python alone reads 1_0 as ten.
    except ValueError:
        plain = False
    for column in range(cells.shape[1] if plain and decimal is None else 0):
        if _has_thousands_points(own := flat[column :: cells.shape[1]]):
            refuse(
                column + cells.shape[1] * next(i for i, cell in enumerate(own) if "." in cell),
                "may hold a thousands point. Settle it with --decimal , or --decimal .",
            )
    if not plain:
        texts = [_bare(cell) for cell in flat[present]]
        for position, text in zip(present, texts, strict=True):
            if not _SHAPE.fullmatch(text):
                refuse(
                    position,
                    "is not a number. Correct the cell, empty it, or leave the column out with "
                    "--assets.",
                )
        wrong = {
            mark: next((i for i, text in enumerate(texts) if not spelling.fullmatch(text)), None)
            for mark, spelling in _SPELLING.items()
        }
        marks = [mark for mark in (decimal or ".,") if wrong[mark] is None]
        if not marks:
            first = max(wrong[mark] or 0 for mark in decimal or ".,")
            refuse(
                present[first],
                "does not use the decimal mark of the other cells. Correct it, or set --decimal.",
            )
        unsure = next((i for i, text in enumerate(texts) if "," in text), None)
        if len(marks) == 2 and unsure is not None:
            refuse(
                present[unsure],
                "may hold a decimal or a thousands comma. Settle it with --decimal , or "
                "--decimal .",
            )
        group = "," if marks[0] == "." else "."
        values[present] = [float(text.replace(group, "").replace(",", ".")) for text in texts]
    if percent.any() and (bare := present[~percent & (values[present] != 0)]).size:
        refuse(
            bare[0],
            "has no percent sign, though other cells do. Spell them alike, or choose --assets.",
        )
    for position in np.flatnonzero(np.isinf(values)):
        refuse(position, "is too large. Correct the cell.")
    values[present[percent]] /= 100
    return pd.DataFrame(values.reshape(cells.shape), cells.index, cells.columns), bool(
        percent.any()
    )
