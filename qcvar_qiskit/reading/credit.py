"""Reads a loan tape: one row per obligor."""

import re
from typing import IO, Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import PathLike
from qcvar_qiskit.checks import Floats, check_choice
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.credit import CreditPortfolio
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.reading.cells import read_cells
from qcvar_qiskit.reading.headers import key
from qcvar_qiskit.reading.numbers import MISSING, parse_numbers
from qcvar_qiskit.reading.sources import naming

#: The spellings of each column, without case, spaces, punctuation or units.
_COLUMNS = {
    "name": "name obligor obligorname borrower borrowername counterparty issuer customer client "
    "loan loanid loanname obligorid borrowerid counterpartyid id facility index unnamed0",
    "exposure": "exposure ead exposureatdefault amount notional balance outstanding principal "
    "loss losses exposureamount loanamount",
    "pd": "pd pzero pzeros p0 probabilityofdefault defaultprobability probability defaultrate "
    "pd1y oneyearpd 1ypd annualpd",
    "rho": "rho rhos \u03c1 correlation assetcorrelation corr assetcorr rsquared r2",
    "lgd": "lgd lossgivendefault severity lossseverity",
    "recovery": "recovery recoveryrate rr",
    "sector": "sector industry segment sectorname industrysector",
    "income": "income",
}
_FIELDS = {spelling: field for field, words in _COLUMNS.items() for spelling in words.split()}
_REQUIRED = ("name", "exposure", "pd", "rho")
_SHARES = ("pd", "rho", "lgd", "recovery")

_PERCENT = re.compile(r"%|(?:\b|_)(?:pct|percent)\b", re.I)
_BASIS_POINTS = re.compile(r"(?:\b|_)bps?\b", re.I)
_UNIT = re.compile(
    r"[(\[].*?[)\]]|(?:\b|_)(?:in|pct|percent|bps?|usd|eur|gbp|chf|jpy|mn?|mm|k)\b", re.I
)


def load_credit(
    source: PathLike | IO[Any] | pd.DataFrame,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **model: Any,
) -> CreditPortfolio:
    """Read a loan tape with the columns name, exposure, pd and rho; lgd, sector and income if any.

    Usual other spellings are known, such as EAD and "PD (%)", as are percent signs, and all the
    file formats and separators of :func:`load_scenarios`.

    Args:
        source: A path, "-" for standard input, an open file or a DataFrame.
        decimal: "." or ",", where the numbers do not make it clear.
        encoding: Of a text file, if it is detected wrongly.
        sheet: Of a workbook with several.
        model: Arguments of :class:`CreditPortfolio`, such as ``dof``.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, [".", ","])
    with naming(source), collected_notes() as notes:
        cells, headers = _tape(read_cells(source, encoding, sheet))
        shares = " ".join(cell for field in _SHARES if field in cells for cell in cells[field])
        decimal = decimal or next((mark for mark in ",." if mark in shares), None)
        numbers = {
            field: _numbers(cells, field, headers[field], decimal)
            for field in cells.columns.difference(["name", "sector"])
        }
        if "recovery" in numbers:
            lost = 1 - numbers["recovery"]
            if not np.allclose(numbers.setdefault("lgd", lost), lost):
                raise InputError("The columns of lgd and recovery do not sum to 1. Keep one.")
        return CreditPortfolio(
            numbers["pd"],
            numbers["rho"],
            numbers["exposure"],
            lgd=numbers.get("lgd"),
            incomes=numbers.get("income"),
            sectors=cells["sector"].tolist() if "sector" in cells else None,
            names=cells["name"].tolist(),
            **model,
        ).noting(notes)


def _field(header: str) -> str | None:
    words = [header, _UNIT.sub("", header), *re.findall(r"[(\[](.*?)[)\]]", header)]
    return next((_FIELDS[key(word)] for word in words if key(word) in _FIELDS), None)


def _tape(grid: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the loans' cells under the fields' own names, and each field's header as written."""
    found = [len({*map(_field, row)} - {None}) for row in grid.head(50).to_numpy()]
    if max(found, default=0) < 2:
        raise InputError(f"It has no header. A loan tape has the columns {', '.join(_REQUIRED)}.")
    top = found.index(max(found))
    places: dict[str, int] = {}
    headers, unread = grid.iloc[top].tolist(), []
    for place in sorted(range(len(headers)), key=lambda i: key(headers[i]) != "name"):
        field = _field(headers[place]) or ("name" if place == 0 and not headers[0] else None)
        if field is None or (field == "name" and field in places):
            unread += [headers[place]] * (field is None)
        elif field in places:
            raise InputError(
                f"Both {headers[places[field]]!r} and {headers[place]!r} may be the {field}. "
                "Rename or drop one."
            )
        else:
            places[field] = place
    if missing := [field for field in _REQUIRED if field not in places]:
        raise InputError(
            f"It has no column for {missing[0]}; its columns are {', '.join(headers)}. Add one, or "
            f"rename it to {missing[0]}."
        )
    if unread := [header for header in unread if header]:
        note(f"These columns of the loan tape are not used: {', '.join(unread)}.")
    cells = grid.iloc[top + 1 :, list(places.values())].set_axis(list(places), axis=1)
    is_empty = cells.map(lambda cell: cell.lower() in MISSING - {"na"}) | (cells == "")
    is_remark = is_empty.drop(columns="name").all(axis=1) & (cells.index == cells.index.max())
    is_total = cells["name"].map(key).isin(["total", "sum", "grandtotal"])
    kept = ~(
        is_remark | is_total | (cells == grid.iloc[top, list(places.values())].tolist()).all(axis=1)
    )
    if not kept.any():
        raise InputError("It has a header but no loans. Add a row for each obligor.")
    for row, column in np.argwhere(is_empty[kept].to_numpy())[:1]:
        raise InputError(
            f"Row {cells.index[kept][row]} has no {cells.columns[column]}. Fill it in, or drop it."
        )
    return cells[kept], {field: headers[place] for field, place in places.items()}


def _numbers(cells: pd.DataFrame, field: str, header: str, decimal: str | None) -> Floats:
    column = cells[[field]].set_axis(cells["name"]).set_axis([header], axis=1)
    try:
        values, has_signs = parse_numbers(column, decimal)
    except InputError as error:
        raise InputError(
            re.sub(r", empty it, or .*|, or choose --assets", ".", str(error)).replace("..", ".")
        ) from None
    if field not in _SHARES or has_signs:
        return values.to_numpy()[:, 0]
    unit = 1e-4 if _BASIS_POINTS.search(header) else 1e-2 if _PERCENT.search(header) else 1
    return unit * values.to_numpy()[:, 0]
