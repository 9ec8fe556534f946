"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata
from typing import NoReturn

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError

MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", ".", "..", "?", "na", "n/a", "n.a.", "#n/a", "#n/a n/a"}
    | {"#na", "nan", "nat", "null", "none", "<na>", "nd", "missing", "#nv", "\\n"}
)

_DECORATION = re.compile(r"[A-Z]{0,2}\$|[€£¥₹₩₽%'\u2019\s]|\b(USD|EUR|GBP|JPY|CHF|CAD|AUD|kr|zł)\b")
_SHAPE = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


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
    text = _bare(cell)
    return bool(_SHAPE.fullmatch(text)) and any(s.fullmatch(text) for s in _SPELLING.values())


def parse_numbers(cells: pd.DataFrame, decimal: str | None) -> tuple[pd.DataFrame, bool]:
    """Return the cells as floats with NaN for gaps, and whether they carried percent signs."""
    flat = cells.to_numpy(dtype=object).ravel()
    values = np.full(len(flat), np.nan)
    present = np.flatnonzero([cell.lower() not in MISSING for cell in flat])

    def refuse(position: int | np.integer, cause: str) -> NoReturn:
        row, column = divmod(int(position), cells.shape[1])
        raise InputError(f"{cells.columns[column]}, {cells.index[row]}: {flat[position]!r} {cause}")

    percent = np.array(["%" in cell for cell in flat[present]], dtype=bool)
    try:
        values[present] = flat[present].astype(float)
        plain = decimal != "," and bool(np.isfinite(values[present]).all())
    except ValueError:
        plain = False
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
