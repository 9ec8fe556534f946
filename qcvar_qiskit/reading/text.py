"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import pairwise

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.numbers import MISSING
from qcvar_qiskit.reading.sources import check_shape

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


_ONE_NUMBER = re.compile(r"-?(\d+|\d{1,3}(,\d{3})+\.\d+|\d{1,3}(\.\d{3})+)([.,]\d+)?%?")


def decode(data: bytes, encoding: str | None) -> str:
    """Return the text of a file, by its byte-order mark, as UTF-8, or in a detected code page."""
    encoding = encoding or next((name for bom, name in _BOMS.items() if data.startswith(bom)), None)
    if encoding is None and 10 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"It is not {encoding} text ({error}). Name the right --encoding."
            ) from None
    # One damaged byte does not make UTF-8 another code page.
    mended = data.decode("utf-8", errors="replace")
    if 2 * mended.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", mended)):
        return mended.replace("\ufeff", "")

    from charset_normalizer import from_bytes

    # Digits say nothing about the code page, so only the lines with other bytes are shown.
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    best = from_bytes(sample).best()
    words = re.findall(rb"[\x80-\xff]{3,}", sample)
    return data.decode(best.encoding if best and words else "cp1252", errors="replace")


def split(text: str, delimiter: str) -> list[list[str]]:
    """Return the cells of each line."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    rows, width = [], 0
    try:
        for row in csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True):
            rows.append(row)
            if len(row) > width:
                check_shape(text.count("\n"), width := len(row))
    except csv.Error as error:
        raise InputError(f"It is not a table of text ({error}). Check its quotes.") from None
    return rows


def with_line_feeds(text: str) -> str:
    """Return text whose lines all end alike."""
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def delimiter_of(text: str) -> str:
    """Return the mark that splits most lines alike. Commas come late: they may be decimal."""
    lines = [line for line in text[:500_000].split("\n")[:400] if line.strip()]
    numeric = [line for line in lines if re.search(r"\d", line)] or lines
    for mark in "\t;|, ":
        cells = csv.reader([line[:100_000].strip(" ") for line in numeric], delimiter=mark)
        counts = Counter(len(row) > 1 for row in cells)
        # A title's year may outvote a table of one row, whose header has the mark as often.
        has_header = mark in "\t;|" and any(
            line.count(mark) == before.count(mark) > 0 for before, line in pairwise(lines[:50])
        )
        if counts[True] > counts[False] or (has_header and counts[True] == counts[False]):
            # One column of numbers with commas in them has a header without any.
            rows = [i for i, line in enumerate(lines) if _ONE_NUMBER.fullmatch(line.strip())]
            above = [line for line in lines[: min(rows, default=0)] if line.lower() not in MISSING]
            alone = len(rows) >= 0.8 * (len(numeric) - 1) and above and mark not in above[-1]
            return ";" if alone else mark
    return ";"
