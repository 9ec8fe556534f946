"""From a file of any supported format to a grid of text cells, within the size limits."""

import codecs
import csv
import gzip
import io
import os
import re
import sys
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unicodedata import normalize

import pandas as pd

from qcvar_qiskit.errors import InputError, import_extra

MOST_BYTES = 2**30
MOST_ROWS = 5_000_000
MOST_ASSETS = 10_000
MOST_CELLS = 100_000_000

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_size(what: str, count: int, limit: int) -> None:
    """Refuse input beyond a limit."""
    if count > limit:
        raise InputError(f"The input has more than {limit:,} {what}, the limit. Split or trim it.")


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name in front of the errors about it."""
    try:
        yield
    except InputError as error:
        is_named = isinstance(source, str | os.PathLike) and source not in ("", "-")
        raise InputError(f"{source}: {error}" if is_named else str(error)) from None


def read_cells(source: Any, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """Return stripped text cells, indexed by row number from 1, without blank rows or columns."""
    if isinstance(source, pd.DataFrame | pd.Series):
        grid = _frame_cells(pd.DataFrame(source))
    elif (data := _read_bytes(source)).startswith(b"PAR1"):
        grid = _frame_cells(_read_parquet(data))
    elif data.startswith(b"PK\x03\x04"):
        grid = _read_workbook(data, sheet)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
    else:
        grid = _split(decode(data, encoding))
    check_size("rows", len(grid), MOST_ROWS)
    cells = grid.fillna("").astype(str).to_numpy(dtype=object)
    cells = pd.DataFrame(
        [[normalize("NFC", c.strip()) for c in row] for row in cells], dtype=object
    )
    cells.index += 1
    filled = cells != ""
    return cells.loc[filled.any(axis=1), filled.any(axis=0)]


def _read_bytes(source: Any) -> bytes:
    try:
        if isinstance(source, str) and source == "-":
            source = sys.stdin.buffer
        if hasattr(source, "read"):
            data = source.read(MOST_BYTES + 1)
        else:
            check_size("bytes", os.path.getsize(source), MOST_BYTES)
            with open(source, "rb") as file:
                data = file.read(MOST_BYTES + 1)
        data = data.encode() if isinstance(data, str) else data
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"It cannot be read: {reason}. Check the path and the file.") from None
    check_size("bytes", len(data), MOST_BYTES)
    return data


def decode(data: bytes, encoding: str | None) -> str:
    """Return the text of a file, by its byte-order mark, as UTF-8, or in a detected code page."""
    encoding = encoding or next((name for bom, name in _BOMS.items() if data.startswith(bom)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"It is not {encoding} text ({error}). Name the right --encoding."
            ) from None
    from charset_normalizer import from_bytes

    # Digits say nothing about the code page, so only the lines with other bytes are shown.
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    best = from_bytes(sample).best()
    words = re.findall(rb"[\x80-\xff]{3,}", sample)
    return data.decode(best.encoding if best and words else "cp1252", errors="replace")


def _split(text: str) -> pd.DataFrame:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    check_size("rows", text.count("\n"), MOST_ROWS)
    lines = [line for line in text[:2_000_000].split("\n")[:400] if line.strip()]
    delimiter = _delimiter(lines)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    try:
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"It is not a table of text ({error}). Check its quotes.") from None
    width = max(map(len, rows), default=0)
    check_size("cells", len(rows) * width, MOST_CELLS)
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


def _delimiter(lines: list[str]) -> str:
    """Return the mark that splits most lines alike. Commas come late: they may be decimal."""
    numeric = [line for line in lines if re.search(r"\d", line)] or lines
    for mark in "\t;|, ":
        split = csv.reader([line[:100_000].strip(" ") for line in numeric], delimiter=mark)
        counts = Counter(len(row) > 1 for row in split)
        if counts[True] > counts[False]:
            # One column with decimal commas has a header without any.
            alone = mark not in lines[0] and all(
                re.fullmatch(r"-?\d+(,\d+)?%?", x) for x in numeric
            )
            return ";" if alone else mark
    return ";"


def _frame_cells(frame: pd.DataFrame) -> pd.DataFrame:
    check_size("cells", frame.size, MOST_CELLS)
    if not pd.api.types.is_numeric_dtype(frame.index) or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    header = frame.columns.to_frame().T.to_numpy(dtype=object).tolist()
    if isinstance(frame.columns, pd.RangeIndex) or any(type(name) is int for name in header[0]):
        header = [[f"#{name}" if isinstance(name, int) else name for name in header[0]]]
    return pd.DataFrame(header + frame.to_numpy(dtype=object).tolist(), dtype=object)


def _read_parquet(data: bytes) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        shape = parquet.read_metadata(io.BytesIO(data))
        check_size("rows", shape.num_rows, MOST_ROWS)
        check_size("cells", shape.num_rows * shape.num_columns, MOST_CELLS)
        return pd.read_parquet(io.BytesIO(data))
    except (OSError, ValueError) as error:
        raise InputError(f"The Parquet file cannot be read: {error}") from None


def _read_workbook(data: bytes, sheet: str | None) -> pd.DataFrame:
    import_extra("openpyxl", "excel", "Reading xlsx")
    try:
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_size("bytes", size, MOST_BYTES)
        sheets = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, engine="openpyxl", na_filter=False
        )
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError) as error:
        raise InputError(f"It is not a readable xlsx workbook ({error}). Save it as CSV.") from None
    tables = [name for name, grid in sheets.items() if len(grid) > 2] or list(sheets)[:1]
    if (sheet is None and len(tables) > 1) or (sheet is not None and sheet not in sheets):
        raise InputError(f"Choose a sheet with --sheet: {', '.join(sheets)}.")
    return sheets[sheet or tables[0]]
