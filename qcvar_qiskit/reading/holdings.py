"""What is held, from a fund's or a broker's export or from a plain list."""

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.weights import with_extras
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.headers import key, words
from qcvar_qiskit.reading.numbers import is_number
from qcvar_qiskit.reading.records import (
    Records,
    decimal_mark,
    is_blank,
    money_unit,
    share_unit,
    spellings,
)

Unit = Literal["weights", "shares"]

_WHOLE = "(?:the)?(?:total)?(?:account|acct|portfolio|fund|netassets?|nav|assets|marketvalue|total)"

#: Each field, and what its header may be; the best spelling first.
_FIELDS = {
    "symbol": [
        "(?:stock|security|holding|issuer|local)?(?:ticker|symbol)(?:symbol|cusip)?|ric|code",
        "assets?|instrument|stock|security|holding|constituent|titel",
        "(?:security|holding|company|asset)?name|company|isin|wkn|cusip|sedol",
    ],
    "weight": [
        "(?:portfolio|index|fund|current|target|market)?(?:weight(?:s|ing|age)?|allocation)"
        "(?:pct|percent)?|wt|wgt|w|gewicht(?:ung)?|anteil|poids",
        f"(?:percent|percentage|pct|share)?(?:of)?{_WHOLE}(?<!marketvalue)|percent(?:age)?|"
        "(?:percent|pct)?ofmarketvalue",
    ],
    "value": [
        "(?:current|market|mkt|position|total|fair)(?:value|val)|value|mv|marktwert|kurswert",
        "amount|notional(?:value)?|exposure|balance",
    ],
    "shares": [
        "(?:(?:number|no|num)of)?(?:shares|units)(?:held|par|owned)?|quantity|qty|stück|stueck",
        "position|holdings?",
    ],
    "side": ["side|longshort|ls|direction"],
    "date": ["(?:asof|holdings?|report)?date|asof"],
    "fund": ["fund(?:name|ticker)?|etf"],
    "currency": ["(?:local)?currency|ccy"],
}
_AMOUNTS = ("weight", "value", "shares")

_CASH = re.compile(
    r"(?i)\bcash\b|money market|pending activity|\*\*$|"
    r"^\$?(?:usd|eur|gbp|chf|jpy|cad|aud)(?:[ _]\w+)?$"
)
_SUM = re.compile(
    r"(?i)^(?:sub|grand )?totals?\b(?! ?energ| se\b| s\.a)|\btotals?:?$|^summe\b|^gesamt"
)

#: Weights that sum to within this of 100, under a header without a unit, are percentages.
_PERCENT_SLACK = 10


def _places(row: Sequence[str]) -> dict[str, int]:
    """Return the best column for each field."""
    keys, found = [spellings(header)[:2] for header in row], dict[str, int]()
    for name, patterns in _FIELDS.items():
        for pattern in patterns:
            for place, header in enumerate(row):
                is_share = share_unit(header) < 1 or bool(words(header) & {"of", "percent"})
                is_fit = name != "weight" or pattern is patterns[0] or is_share
                is_fit &= name not in ("value", "shares") or share_unit(header) == 1
                is_fit &= name != "fund" or not is_share
                is_named = any(re.fullmatch(pattern, word) for word in keys[place])
                if is_fit and is_named and place not in found.values():
                    found.setdefault(name, place)
    return found


def _score(row: Sequence[str]) -> int:
    places = _places(row) if not any(map(is_number, row)) and sum(map(bool, row)) > 1 else {}
    return len(places) * any(name in places for name in _AMOUNTS)


def read_export(grid: pd.DataFrame, unit: Unit, decimal: str | None, usual: str | None) -> Any:
    """Return the holdings under a header that names their unit, or ``None`` if there is none.

    Args:
        decimal: The user's decimal mark.
        usual: That of the file's format, where its numbers leave it open.
    """
    if (records := Records.of(grid, _score)) is None:
        return None
    places = _places(records.headers)
    symbol = places.get("symbol", next(i for i in range(99) if i not in places.values()))
    amounts = {name: places[name] for name in _AMOUNTS if name in places}
    if symbol >= len(records.headers) or records.cells[symbol].map(is_number).all():
        is_index = records.cells[0].tolist() == [*map(str, range(len(records.cells)))]
        if symbol >= len(records.headers) or (is_index and not symbol) or len(records.cells) < 2:
            return None
    cells = records.cells[
        records.cells[[*amounts.values()]].map(is_number).any(axis=1)
        | _is_listed(records, symbol, amounts)
    ]
    names = _names(cells, symbol)
    is_sum = names.str.contains(_SUM) | (cells[0].str.contains(_SUM) & cells[symbol].map(is_blank))
    records, names = Records(records.headers, cells[~is_sum]), names[~is_sum]
    if names.empty:
        raise InputError("It has a header but no holdings. Add a row for each.")
    _check_one_portfolio(records, places)
    decimal = decimal or decimal_mark(records.cells.to_numpy().ravel().tolist())
    numbers = {name: _numbers(records, name, i, decimal, usual) for name, i in amounts.items()}
    if "side" in places:
        is_short = records.cells[places["side"]].map(key).isin(["short", "s", "sell"]).to_numpy()
        numbers = {name: np.where(is_short, -np.abs(x), x) for name, x in numbers.items()}
    is_cash = names.str.contains(_CASH).to_numpy()
    is_cash = is_cash | (records.cells[symbol].map(is_blank) & _speaks_of_cash(records.cells))
    chosen = _chosen(numbers, unit, records, places)
    for row in records.cells.index[np.isnan(chosen) & ~is_cash][:1]:
        raise InputError(f"Row {row}, {names[row]}, has no number for its holding. Fill it in.")
    sizes = next((numbers[name] for name in ("value", "weight") if name in numbers), None)
    held, sizes = (
        None if x is None else pd.Series(x, names.tolist()).groupby(level=0, sort=False).sum()
        for x in (chosen, sizes)
    )
    assert held is not None
    held.attrs["money"] = unit == "weights" and "weight" not in numbers
    return with_extras(held, names[is_cash].tolist(), sizes)


def _is_listed(records: Records, symbol: int, amounts: dict[str, int]) -> pd.Series:
    """Return which rows are filled in as holdings are, though an amount may be missing."""
    filled = (records.cells != "").sum(axis=1)
    is_full = filled >= max(len(records.headers) - len(amounts), 2)
    has_text = (records.cells[[*amounts.values()]].map(len) > 12).any(axis=1)
    return is_full & (records.cells[symbol] != "") & ~has_text


def _names(cells: pd.DataFrame, symbol: int) -> pd.Series:
    """Return each row's symbol; where it has none, its first words."""

    def name(row: pd.Series) -> str:
        texts = (
            cell for cell in row if not (is_blank(cell) or is_number(cell) or cell[0].isdigit())
        )
        return next(texts, f"row {row.name}") if is_blank(row[symbol]) else row[symbol]

    return pd.Series([name(row) for _, row in cells.iterrows()], cells.index, dtype=object)


def _speaks_of_cash(cells: pd.DataFrame) -> Any:
    return cells.map(lambda cell: bool(re.search(r"(?i)\bcash\b", cell))).any(axis=1).to_numpy()


def _check_one_portfolio(records: Records, places: dict[str, int]) -> None:
    for name in places.keys() & {"date", "fund"}:
        if len(found := sorted({*records.cells[places[name]]} - {""})) > 1:
            raise InputError(
                f"It holds the portfolios of several {name}s, such as {found[0]} and {found[-1]}. "
                "Keep the rows of one."
            )


def _numbers(
    records: Records, name: str, place: int, decimal: str | None, usual: str | None
) -> Floats:
    header, is_share = records.headers[place], name == "weight"
    if decimal is None and usual is None and not is_share:
        check_thousands(records.cells[place].tolist())
    values = records.numbers(place, decimal or usual, is_share)
    has_unit = share_unit(header) < 1 or records.cells[place].str.contains("%").any()
    if is_share and not has_unit and abs(np.nansum(values) - 100) < _PERCENT_SLACK:
        note(f"The column {header} sums to {np.nansum(values):.4g}, so it is read as percent.")
        return values / 100
    return values if is_share else values * money_unit(header)


def check_thousands(cells: Sequence[str]) -> None:
    """Refuse an amount such as 50,000 or 50.000, where nothing says which mark is the decimal."""
    for cell in cells:
        if found := re.fullmatch(r"\D*[1-9]\d{0,2}([.,])\d{3}\D*", cell):
            raise InputError(
                f"{cell!r} may hold a decimal or a thousands "
                f"{'comma' if found[1] == ',' else 'point'}. Write it as 1500 or 1.5, or settle "
                "it with --decimal."
            )


def _chosen(
    numbers: dict[str, Floats], unit: Unit, records: Records, places: dict[str, int]
) -> Floats:
    """Return the column that the user's flag asks for."""
    headers = ", ".join(records.headers[places[name]] for name in numbers)
    if unit == "shares" and "shares" not in numbers:
        raise InputError(f"It has no numbers of shares, but {headers}. Give it as --weights.")
    if unit == "weights" and [*numbers] == ["shares"]:
        raise InputError(f"It has numbers of shares only, under {headers}. Give it as --shares.")
    name = "shares" if unit == "shares" else next(iter(numbers))
    currencies = {*records.cells[places["currency"]]} - {""} if "currency" in places else set()
    if name != "weight" and len(currencies) > 1:
        note(
            f"The holdings are in {', '.join(sorted(currencies))}, and are added up as if in one "
            "currency. Convert the prices and values first."
        )
    total = float(np.nansum(numbers[name]))
    accounts = next(
        (i for i, h in enumerate(records.headers) if key(h).startswith("account")), None
    )
    if (
        name == "weight"
        and accounts is not None
        and records.cells[accounts].nunique() > 1
        and total > 1.5
    ):
        # Each account's percentages are of that account alone.
        if "value" not in numbers:
            raise InputError("Its weights are those of several accounts. Keep one, or give values.")
        return numbers["value"] / np.nansum(numbers["value"])
    return numbers[name]
