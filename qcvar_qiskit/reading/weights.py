"""Portfolio weights, read from text and written to files."""

import csv
import io
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import write_atomically
from qcvar_qiskit.markets.weights import tidy
from qcvar_qiskit.reading.text import decode
from qcvar_qiskit.storage import FORMAT

#: A spreadsheet runs a cell that starts with one of these; a leading quote keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_THOUSANDS = re.compile(r'[=";\t] *(-?[1-9]\d{0,2}(,\d{3})+)(?![\d.=])')


def parse_weights(text: str) -> pd.Series | list[float]:
    """Read ``A=0.6,B=0.4``, ``0.6,0.4``, or the name of a CSV or JSON file."""
    if os.path.isfile(text):
        return _read_file(Path(text))
    if text.lower().endswith((".csv", ".json", ".tsv")):
        raise InputError(f"There is no weights file {text}. Check the path.")
    items = [item.rpartition("=") for item in text.split(",") if item.strip()]
    numbers = [_number(number) for _, _, number in items]
    if not any(sign for _, sign, _ in items):
        return numbers
    if not all(sign for _, sign, _ in items):
        raise InputError(f"Cannot read {text!r}: name every number or none, as in A=0.6,B=0.4.")
    return pd.Series(numbers, [name.strip() for name, _, _ in items])


def parse_shares(text: str) -> pd.Series | list[float]:
    """Read numbers of shares, written as weights are. A comma in them may mark thousands."""
    content = decode(Path(text).read_bytes(), None) if os.path.isfile(text) else text
    if not content.lstrip().startswith(("{", "[")) and (found := _THOUSANDS.search(content)):
        raise InputError(
            f"{found[1]!r} may hold a decimal or a thousands comma. Write shares as 1500 or 1.5."
        )
    return parse_weights(text)


def _number(cell: str) -> float:
    try:
        return float(cell.strip().rstrip("%").replace(",", ".")) / (100 if "%" in cell else 1)
    except ValueError:
        raise InputError(
            f"{cell!r} is not a number. Write weights as A=0.6,B=0.4, or give a CSV or JSON file."
        ) from None


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"\s*[+-]?[\d.,]+([eE][+-]?\d+)?\s*%?\s*", cell) is not None


def _read_file(path: Path) -> pd.Series | list[float]:
    text = decode(path.read_bytes(), None).strip(" \r\n")
    if text.startswith(("{", "[")):
        try:
            found = json.loads(text)
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON: {error}.") from None
        if isinstance(found, dict) and isinstance(found.get("weights"), dict | list):
            found = found["weights"]
        elif isinstance(found, dict) and found.get("format") == FORMAT:
            raise InputError(f"{path} is a saved {found.get('kind')}, which has no one portfolio.")
        if isinstance(found, dict) and isinstance(found.get("data"), list) and "index" in found:
            found = dict(zip(map(str, found["index"]), found["data"], strict=False))
        if isinstance(found, dict) and [*found] == [str(i) for i in range(len(found))]:
            found = [*found.values()]
        return pd.Series(found, dtype=object) if isinstance(found, dict) else found
    # What pandas prints under a Series is no row, and what it prints has no separator but spaces.
    text = re.sub(r"(?m)^(Name: .*)?dtype: \w+\s*$", "", text)
    if not (delimiter := next((mark for mark in "\t;," if mark in text), None)):
        rows = [line.rsplit(None, 1) for line in text.splitlines() if line.strip()]
    else:
        rows = [r for r in csv.reader(io.StringIO(text), delimiter=delimiter) if "".join(r).strip()]
    if len(rows) == 2 and len(rows[0]) == len(rows[1]) > 2 and not rows[0][0]:
        rows = [row[1:] for row in rows]  # One row of a DataFrame, after its index.
    if len(rows) == 2 and len(rows[0]) == len(rows[1]) > 1 and all(map(_is_number, rows[1])):
        down = len(rows[0]) == 2 and (_is_number(rows[0][1]) or "weight" in rows[0][1].lower())
        rows = rows if down else [list(pair) for pair in zip(*rows, strict=True)]
    # Pandas heads a Series without a name by 0. An asset with that weight need not be named.
    is_zero = len(rows) > 1 and rows[0][-1] == "0" and rows[0][:-1] != ["0"]
    if rows and (not _is_number(rows[0][-1]) or not rows[0][0].strip() or is_zero):
        rows = rows[1:]
    counted = [row[:-1] for row in rows] == [[str(i)] for i in range(len(rows))]
    if rows and (counted or all(len(row) == 1 for row in rows)):
        return [_number(row[-1]) for row in rows]
    if not rows or any(len(row) != 2 for row in rows):
        raise InputError(f"Cannot read weights from {path}: give two columns, asset and weight.")
    names = [name[1:] if name[:1] == "'" and _FORMULA.match(name) else name for name, _ in rows]
    return pd.Series([_number(cell) for _, cell in rows], [name.strip() for name in names])


def write_weights(weights: pd.Series, path: str | os.PathLike[str]) -> None:
    """Write weights as JSON if the name ends in .json, and as CSV otherwise."""
    weights = tidy(weights)
    if Path(path).suffix.lower() == ".json":
        write_atomically(path, json.dumps(weights.to_dict(), indent=1) + "\n")
        return
    safe = weights.rename(_as_text)
    write_atomically(path, safe.rename("weight").to_csv(index_label="asset", float_format=_plain))


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as JSON records if the name ends in .json, and as CSV otherwise."""
    table = table.reset_index()
    if Path(path).suffix.lower() == ".json":
        write_atomically(path, json.dumps(table.to_dict("records"), indent=1) + "\n")
    else:
        write_atomically(path, table.map(_as_text).rename(columns=_as_text).to_csv(index=False))


def _as_text(cell: object) -> object:
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _plain(weight: float) -> str:
    return np.format_float_positional(weight, trim="0")
