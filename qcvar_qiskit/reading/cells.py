"""From a source of any format to a grid of text cells.

A large table's grid is a sample: its two ends. Once its layout is known from those, its columns are
read in bulk. Whatever that reading does not expect sends the whole table through the grid.
"""

import codecs
import io
import json
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import IO, Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError, import_extra
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.numbers import MISSING, is_number
from qcvar_qiskit.reading.sources import PIECE, check_shape, count_lines, opened, start
from qcvar_qiskit.reading.text import decode, delimiter_of, split, with_line_feeds

#: A sample has about so many cells, and between so many rows at each end.
_SAMPLE_CELLS, _LEAST_ROWS, _MOST_ROWS = 6000, 8, 200

_GAPS = sorted({f(mark) for mark in MISSING for f in (str, str.upper, str.title)} | {"NaN"})

#: Before 3.1, pandas rounds long numbers correctly only when it is asked to.
_IS_EXACT = [*map(int, pd.__version__.split(".")[:2])] >= [3, 1]
_EXACT = {} if _IS_EXACT else {"float_precision": "round_trip"}

#: From the first and last row, the columns of plain numbers and their decimal mark, to the rows.
Bulk = Callable[[int, int, Collection[int], str], pd.DataFrame]


class IrregularError(Exception):
    """A table is not like its sample throughout."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Stripped text cells by row number from 1 and by column from 0, less blank rows and columns.

    Attributes:
        bulk: Reads rows that the cells are just a sample of, or raises ``IrregularError``.
        whole: Returns the grid of all cells, likewise.
    """

    cells: pd.DataFrame
    bulk: Bulk | None = None
    whole: "Callable[[], Grid] | None" = None


def read_cells(
    source: Any, encoding: str | None, sheet: str | None, decimal: str | None = None
) -> pd.DataFrame:
    """Return all cells of a source."""
    with ExitStack() as stack:
        grid = read_grid(source, encoding, sheet, None, stack, decimal)
        return (grid.whole() if grid.whole else grid).cells


def read_grid(
    source: Any,
    encoding: str | None,
    sheet: str | None,
    member: str | None,
    stack: ExitStack,
    decimal: str | None,
) -> Grid:
    """Return the grid of a source, which stays open as long as ``stack``.

    Args:
        decimal: The mark that the grid will be read with. Cells that hold true numbers, and not
            text, are written with it.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        _note_unused("A DataFrame", encoding=encoding, sheet=sheet)
        return _frame_grid(pd.DataFrame(source), decimal)
    first = start(file := opened(source, member, stack))
    if first.startswith(b"PAR1"):
        _note_unused("A Parquet file", encoding=encoding, sheet=sheet)
        return _frame_grid(_read_parquet(file), decimal)
    if first.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        _note_unused("A workbook", encoding=encoding)
        cells = _read_workbook(file, sheet, first.startswith(b"PK"))
        return _frame_grid(cells, decimal, has_header=False)
    if re.match(rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", start(file, 100)):
        raise InputError("This is a web page or XML, whatever its name. Save it as xlsx or CSV.")
    _note_unused("A text file", sheet=sheet)
    if (frame := _read_json(file, encoding)) is not None:
        return _frame_grid(frame, decimal)
    return _text_grid(file, encoding)


def _note_unused(kind: str, **arguments: str | None) -> None:
    """Warn of each argument that is given, since this kind of source has no use for it."""
    for name, value in arguments.items():
        if value is not None:
            note(f"{kind} has no {name} to choose, so {value!r} is not used.")


def _read_json(file: IO[bytes], encoding: str | None) -> pd.DataFrame | None:
    """Return JSON records (also one a line, or under one key) or columns; for other text, None."""
    if not re.match(rb'(\xef\xbb\xbf)?\s*(\[\s*\{|\{\s*")', start(file, 1000)):
        return None
    text = decode(start(file, -1), encoding)
    try:
        is_by_line = re.match(r"\s*\{.*\}\s*\n\s*\{", text)
        found = [*map(json.loads, text.strip().splitlines())] if is_by_line else json.loads(text)
        if isinstance(found, dict):
            lists = [
                x for x in found.values() if x and isinstance(x, list) and isinstance(x[0], dict)
            ]
            if len(lists) != 1:
                return pd.DataFrame(found, dtype=object).rename_axis(None)
            (found,) = lists
        return pd.DataFrame(found, dtype=object)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"It is not a JSON list of records ({error}). Save it as CSV.") from None


def _cells(rows: Sequence[Sequence[str]], numbers: Iterable[int] | None = None) -> pd.DataFrame:
    cells = np.full((len(rows), max(map(len, rows), default=0)), "", dtype=object)
    for cell_row, row in zip(cells, rows, strict=True):
        cell_row[: len(row)] = _clean(row)
    filled = cells != ""
    found = pd.DataFrame(cells, [*(numbers or range(1, len(rows) + 1))], dtype=object)
    return found.loc[filled.any(axis=1), filled.any(axis=0)]


def _clean(cells: Iterable[str]) -> list[str]:
    return [cell.strip() if cell.isascii() else normalize("NFC", cell.strip()) for cell in cells]


#: Before these words a percent sign is a unit, and not the mark of a comment.
_COUNTED_IN_PERCENT = re.compile(
    r"(?:change|chg|returns?|ret|of|weights?|wt|portfolio|port|fund|net|nav|assets|total|market|mv|"
    r"allocation|holdings?|held|pd|lgd|recovery|rho)(?![a-z])",
    re.I,
)


def _unmarked(rows: list[list[str]]) -> list[list[str]]:
    """Take the # or % off a header that is written as a comment, as ``numpy.savetxt`` does."""
    filled = (i for i, row in enumerate(rows[:_MOST_ROWS]) if any(row))
    for i, after in pairwise(filled):
        first, *others = _clean(rows[i])
        if not first.startswith(("#", "%")) or rows[after][0].startswith(("#", "%")):
            continue
        name, width = first.lstrip("#% "), len(rows[after])
        names = [name, *others] if name or len(others) < width else others
        is_unit = first[0] == "%" and _COUNTED_IN_PERCENT.match(name)
        is_header = any(map(is_number, rows[after])) and not any(map(is_number, names[1:]))
        if len(names) == width and is_header and names[0] and not (is_unit or is_number(name)):
            rows[i] = names if width > 1 or " " not in name else rows[i]
            for above in rows[:i]:  # A comment's words are no columns.
                above[:] = [" ".join(above)] if above and above[0].startswith(first[0]) else above
        break
    return rows


def _sample_rows(width: int) -> int:
    return min(max(_SAMPLE_CELLS // max(width, 1), _LEAST_ROWS), _MOST_ROWS)


def _text_grid(file: IO[bytes], encoding: str | None) -> Grid:
    lines, head = count_lines(file), start(file, PIECE // 2)
    head = b"\n".join(head.split(b"\n", 400)[:400])
    rough = with_line_feeds(head.replace(b"\0", b"").decode("latin-1"))
    delimiter = delimiter_of(rough)
    width = max(map(len, split("\n".join(rough.split("\n", 20)[:20]), delimiter)), default=0)
    check_shape(lines, width)

    def whole() -> Grid:
        text = with_line_feeds(decode(start(file, -1), encoding))
        return Grid(_cells(_unmarked(split(text, delimiter_of(text)))))

    count = _sample_rows(width)
    file.seek(0)
    top = [file.readline() for _ in range(count + 12)]
    file.seek(max(file.seek(0, io.SEEK_END) - 2 * sum(map(len, top)), 0))
    *end, last = file.read().split(b"\n")[1:][-count // 4 - 8 :] or [b""]
    sample = b"".join(top) + b"\n".join([*end, last])
    if lines < 2 * count + 40 or b"\0" in sample or b"\r" in sample.replace(b"\r\n", b""):
        return whole()
    numbers = [*range(1, len(top) + 1), *range(lines + 1 - len(end), lines + 1 + bool(last))]
    rows = _unmarked(split(with_line_feeds(decode(sample, encoding)), delimiter))
    if len(rows) != len(numbers):
        return whole()
    cells = _cells(rows, numbers)
    bulk = partial(_text_bulk, file, encoding, delimiter, max(map(len, rows)), cells.columns)
    return Grid(cells, bulk, whole)


def _text_bulk(
    file: IO[bytes],
    encoding: str | None,
    delimiter: str,
    width: int,
    kept: pd.Index,
    first: int,
    last: int,
    plain: Collection[int],
    decimal: str,
) -> pd.DataFrame:
    file.seek(len(codecs.BOM_UTF8) * start(file).startswith(codecs.BOM_UTF8))
    for _ in range(first - 1):
        file.readline()
    numeric = {*plain, *(set(range(width)) - set(kept))}
    # One list for all columns is the faster, but would take a ticker such as NA for a gap.
    is_dated_only = len(numeric) >= width - 1
    try:
        with warnings.catch_warnings():
            # Pandas only warns of cells beyond the last column.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            found = pd.read_csv(
                file,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                index_col=False,
                nrows=last - first + 1,
                dtype={i: float if i in numeric else object for i in range(width)},
                na_values=_GAPS if is_dated_only else dict.fromkeys(numeric, _GAPS),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=width < 100,
                decimal=decimal,
                encoding=encoding or "utf-8",
                **_EXACT,
            )
    except (ValueError, pd.errors.ParserWarning):
        raise IrregularError from None
    texts = [i for i in kept if i not in numeric]
    strays = found.drop(columns=kept).notna().any(axis=None)
    if len(found) != last - first + 1 or strays or found[texts].isna().any(axis=None):
        raise IrregularError
    return found[kept].set_axis(pd.RangeIndex(first, last + 1))


def _as_text(frame: pd.DataFrame, decimal: str | None = None) -> list[list[str]]:
    def with_comma(cell: object) -> str:
        return str(cell).replace(".", ",") if isinstance(cell, float | np.floating) else str(cell)

    cells = frame.to_numpy(dtype=object)
    text = with_comma if decimal == "," else str
    return [[*map(text, row)] for row in np.where(pd.isna(cells), "", cells)]


def _frame_grid(frame: pd.DataFrame, mark: str | None, has_header: bool = True) -> Grid:
    check_shape(*frame.shape)
    header: list[list[Any]] = []
    if has_header:
        if not pd.api.types.is_numeric_dtype(frame.index) or frame.index.name is not None:
            frame = frame.reset_index(allow_duplicates=True)
        header = frame.columns.to_frame().T.to_numpy(dtype=object).tolist()
        if isinstance(frame.columns, pd.RangeIndex) or any(type(name) is int for name in header[0]):
            header = [[f"#{name}" if isinstance(name, int) else name for name in header[0]]]
    top, count = _as_text(pd.DataFrame(header, dtype=object)), _sample_rows(frame.shape[1])
    frame = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(
        pd.RangeIndex(len(top) + 1, len(top) + len(frame) + 1)
    )

    def whole() -> Grid:
        return Grid(_cells(top + _as_text(frame, mark)))

    if len(frame) < 2 * count + 40 or not has_header:
        return whole()
    sample = pd.concat([frame.head(count), frame.tail(count // 4 + 8)])
    cells = _cells(top + _as_text(sample, mark), [*range(1, len(top) + 1), *sample.index])

    def bulk(first: int, last: int, plain: Collection[int], decimal: str) -> pd.DataFrame:
        rows, columns = frame.loc[first:last], {}
        for i in cells.columns:
            if i in plain and pd.api.types.is_numeric_dtype(rows[i]):
                columns[i] = rows[i].astype(float)
            else:
                columns[i] = rows[i].astype(str).astype(object).where(rows[i].notna(), "")
        return pd.DataFrame(columns)

    return Grid(cells, bulk, whole)


def _read_parquet(file: IO[bytes]) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        shape = parquet.read_metadata(file)
        check_shape(shape.num_rows, shape.num_columns)
        return pd.read_parquet(file)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"The Parquet file cannot be read: {error}") from None


def _read_workbook(file: IO[bytes], sheet: str | None, is_new: bool) -> pd.DataFrame:
    engine, kind = ("openpyxl", "xlsx") if is_new else ("calamine", "xls")
    import_extra(engine if is_new else "python_calamine", "excel", f"Reading {kind}")
    try:
        book: Any = pd.ExcelFile(io.BytesIO(file.read()), engine)
        if is_new:
            sheets = {page.title: _cells_of_sheet(page) for page in book.book.worksheets}
        else:
            sheets = pd.read_excel(book, None, header=None, dtype=object, na_filter=False)
    except InputError:
        raise
    except Exception as error:  # Each engine has faults of its own, with no common base.
        raise InputError(
            f"It is not a readable {kind} workbook ({error}), or it is encrypted. Save it as CSV."
        ) from None
    tables = [name for name, grid in sheets.items() if len(grid) > 2] or list(sheets)[:1]
    if (sheet is None and len(tables) > 1) or (sheet is not None and sheet not in sheets):
        raise InputError(f"Choose a sheet with --sheet: {', '.join(sheets)}.")
    return sheets[sheet or tables[0]]


def _cells_of_sheet(page: Any) -> pd.DataFrame:
    """Return a sheet as far as its cells are filled. The size that it states is often wrong."""
    page.reset_dimensions()
    rows, width = dict[int, list[Any]](), 0
    for number, row in enumerate(page.iter_rows(values_only=True)):
        if end := next((i for i in range(len(row), 0, -1) if row[i - 1] is not None), 0):
            check_shape(number + 1, width := max(width, end))
            rows[number] = [int(x) if type(x) is float and x.is_integer() else x for x in row[:end]]
    frame = pd.DataFrame([*rows.values()], [*rows], dtype=object)
    return frame.reindex(range(max(rows, default=-1) + 1))
