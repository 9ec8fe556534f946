"""Portfolio weights and numbers of shares, from the command line or from a file."""

import json
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import PathLike
from qcvar_qiskit.checks import check_choice
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import write_atomically
from qcvar_qiskit.markets.weights import tidy, with_extras
from qcvar_qiskit.reading.cells import read_cells
from qcvar_qiskit.reading.holdings import Unit, check_thousands, read_export
from qcvar_qiskit.reading.numbers import is_number
from qcvar_qiskit.reading.records import decimal_mark, numbers_of
from qcvar_qiskit.reading.sources import naming, opened, start
from qcvar_qiskit.reading.text import decode, delimiter_of
from qcvar_qiskit.storage import FORMAT

#: A spreadsheet runs a cell that starts with one of these; a leading quote keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_THOUSANDS = re.compile(r"= *(-?[1-9]\d{0,2}(,\d{3})+)(?![\d.=])")

_PANDAS_FOOTER = r"(?m)^(Name: .*)?dtype: \w+\s*$"
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")


def load_holdings(
    source: PathLike | IO[Any] | pd.DataFrame,
    unit: Unit = "weights",
    *,
    skip_unpriced: bool = False,
    decimal: str | None = None,
) -> pd.Series | list[float]:
    """Read what is held, from a fund's or a broker's export or from a list of names and numbers.

    Titles, footers and totals are left out, and a symbol's rows are summed. Cash is left out where
    it is used, unless the market has an asset of that name. A file without names gives a list.

    Args:
        source: A path, an open file or a DataFrame, in any format of :func:`load_scenarios`.
        unit: "weights" takes the column of weights, as fractions, or else that of values in money.
            "shares" takes the numbers of shares.
        skip_unpriced: Whether holdings that a market lacks are left out with a warning. By default
            they are an error.
        decimal: "." or ",", where the numbers do not make it clear.
    """
    check_choice("unit", unit, ["weights", "shares"])
    with naming(source):
        found = _read(source, unit, decimal and check_choice("decimal mark", decimal, [".", ","]))
    if isinstance(found, list):
        return found
    found = found.rename(lambda n: n[1:] if n[:1] == "'" and _FORMULA.match(n) else n)
    return with_extras(found, skips=skip_unpriced)


def parse_weights(text: str, unit: Unit = "weights", **options: Any) -> pd.Series | list[float]:
    """Read ``A=0.6,B=0.4``, ``0.6,0.4``, or a file as :func:`load_holdings` does."""
    if os.path.isfile(text):
        return load_holdings(text, unit, **options)
    if text.lower().endswith((".csv", ".json", ".tsv", ".txt", ".xlsx", ".xls")):
        raise InputError(f"There is no file {text} of {unit}. Check the path.")
    if found := _THOUSANDS.search(text):
        raise InputError(f"{found[1]!r} may hold a thousands comma. Write it as 1500 or 1.5.")
    items = [item.rpartition("=") for item in text.split(",") if item.strip()]
    numbers = [_number(number) for _, _, number in items]
    if not any(sign for _, sign, _ in items):
        return numbers
    if not all(sign for _, sign, _ in items):
        raise InputError(f"Cannot read {text!r}: name every number or none, as in A=0.6,B=0.4.")
    series = pd.Series(numbers, [name.strip() for name, _, _ in items])
    return with_extras(series, skips=options.get("skip_unpriced", False))


def _number(cell: str) -> float:
    try:
        return float(cell.strip().rstrip("%")) / (100 if "%" in cell else 1)
    except ValueError:
        raise InputError(
            f"{cell!r} is not a number. Write weights as A=0.6,B=0.4, or give a CSV or JSON file."
        ) from None


def _read(source: Any, unit: Unit, decimal: str | None) -> Any:
    usual: str | None = "."
    if isinstance(source, pd.DataFrame | pd.Series):
        grid = read_cells(source, None, None, decimal)
    else:
        with ExitStack() as stack:
            text = (
                ""
                if start(file := opened(source, None, stack)).startswith(_BINARY)
                else decode(start(file, -1), None).strip()
            )
            if text.startswith(("{", "[")) and (found := _from_json(text)) is not None:
                return found
            if text and not re.search(r"[\t;,|]", text := re.sub(_PANDAS_FOOTER, "", text)):
                # What pandas prints has no separator but spaces, which a name may hold too.
                rows = [["", *line.strip().rsplit(None, 1)][-2:] for line in text.splitlines()]
                grid = pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object)
                grid = grid.loc[(grid != "").any(axis=1), (grid != "").any(axis=0)]
            else:
                file.seek(0)
                grid = read_cells(file, None, None, decimal)
                usual = "." if not text or text[0] in "[{" or delimiter_of(text) == "," else None
    found = read_export(grid, unit, decimal, usual)
    return _from_list(grid.to_numpy().tolist(), decimal, usual) if found is None else found


def _from_json(text: str) -> Any:
    """Return the weights of any JSON but a list of records."""
    try:
        found = json.loads(text)
    except ValueError as error:
        if re.match(r"\{.*\}\s*\n\s*\{", text):
            return None
        raise InputError(f"It is not valid JSON: {error}. Correct it.") from None
    if isinstance(found, dict) and isinstance(found.get("weights"), dict | list):
        found = found["weights"]
    elif isinstance(found, dict) and found.get("format") == FORMAT:
        raise InputError(f"It is a saved {found.get('kind')}, which has no one portfolio.")
    if isinstance(found, dict) and isinstance(found.get("data"), list) and "index" in found:
        found = dict(zip(map(str, found["index"]), found["data"], strict=False))
    if isinstance(found, dict) and [*found] == [str(i) for i in range(len(found))]:
        found = [*found.values()]
    if any(
        isinstance(x, dict | list) for x in (found.values() if isinstance(found, dict) else found)
    ):
        return None
    return pd.Series(found, dtype=object) if isinstance(found, dict) else found


def _from_list(rows: list[list[str]], decimal: str | None, usual: str | None) -> Any:
    """Return names with numbers, down the page or across it; or numbers alone."""
    if len(rows) == 2 and len(rows[0]) > 2 and not rows[0][0]:
        rows = [row[1:] for row in rows]  # One row of a DataFrame, after its index.
    is_across = len(rows) == 2 and len(rows[0]) > 1 and all(map(is_number, rows[1]))
    if is_across and not (
        len(rows[0]) == 2 and (is_number(rows[0][1]) or "weight" in rows[0][1].lower())
    ):
        rows = [list(pair) for pair in zip(*rows, strict=True)]
    # Pandas heads a Series without a name by 0. An asset with that weight need not be named.
    is_zero = len(rows) > 1 and rows[0][-1] == "0" and rows[0][:-1] != ["0"]
    if rows and (not is_number(rows[0][-1]) or not rows[0][0] or is_zero):
        rows = rows[1:]
    if not rows or len(rows[0]) > 2:
        raise InputError(
            "It has no header that names a symbol and a weight, a value or shares. Add one, or "
            "give two columns: asset and weight."
        )
    cells = [row[-1] for row in rows]
    if not (decimal := decimal or decimal_mark(cells)):
        check_thousands([cell for cell in cells if usual is None or "," in cell])
    # Each number is read by itself, since some may have percent signs and others not.
    each = (
        pd.DataFrame({"The weight": [cell]}, [i], dtype=object) for i, cell in enumerate(cells, 1)
    )
    numbers = [float(numbers_of(cell, decimal)[0][0, 0]) for cell in each]
    if len(rows[0]) == 1 or [row[0] for row in rows] == [*map(str, range(len(rows)))]:
        return numbers
    return pd.Series(numbers, [row[0] for row in rows])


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
