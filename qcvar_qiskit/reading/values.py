"""What a table's numbers mean: their kind, their marks for a gap, and their faults."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MONEY
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.blocks import Choices
from qcvar_qiskit.reading.dates import date_label
from qcvar_qiskit.reading.doubts import refuse_doubtful, warn_of_another_kind
from qcvar_qiskit.reading.headers import PROBABILITIES, words
from qcvar_qiskit.reading.numbers import is_number
from qcvar_qiskit.reading.order import check_order
from qcvar_qiskit.reading.splits import better_adjusted, with_factors
from qcvar_qiskit.reading.tables import Table

KINDS = ["prices", "returns", "percent", "log", "pnl", "losses"]

_ASK = "Say which with --input prices, returns, percent, log, pnl or losses (input= in Python)."

#: Holds the probabilities among the assets' columns, none of which can have this name.
PROBABILITY = "probability"

#: Numbers that vendors write for a gap; and CRSP's, which a return in percent could be.
_MARKS = (-99.99, -999.0, -999.99, -9999.0, -99999.0, -99.0)
_CRSP_MARKS = (-44.0, -55.0, -66.0, -77.0, -88.0)

#: A column with such a word holds probabilities if it sums to 1, or to 100.
_MAYBE_PROBABILITIES = {"p", "pr", "prob", "probs", "weight", "weights", "likelihood", "mass"}
_MAYBE_PROBABILITIES |= {"wahrscheinlichkeit"}

#: The kind is told from about so many numbers.
_LOOKED_AT = 30_000


@dataclass(frozen=True, eq=False)
class AssetColumns:
    """One table's prices, simple returns or profits, oldest first, and what they were read as."""

    values: pd.DataFrame
    kind: str
    skipped: int
    is_ordered: bool = True


def read_part(
    table: Table,
    wanted: Collection[str],
    choices: Choices,
    missing: Collection[str] | None,
    abs_prices: bool,
    probabilities: pd.Series | None = None,
) -> AssetColumns:
    """Return the checked numbers of some of a table's assets."""
    numbers = table.numbers(wanted, choices.decimal, missing or ())
    values, kind = numbers.values, choices.kind or table.block.kind
    if numbers.percent and choices.kind in ("prices", *MONEY):
        raise InputError(f"The cells have percent signs, so they are not {kind}. Drop --input.")
    kind = kind or ("prices" if abs_prices else None)
    is_crsp = abs_prices or table.block.assets[0][1].key == "prc"
    marks = _marks(values.to_numpy(), kind, missing, is_crsp, numbers.percent)
    values = values.mask(marks) if marks.any() else values
    if kind == "prices" and is_crsp and (count := (values < 0).to_numpy().sum()):
        note(f"{count} negative price(s) were read as CRSP's means of bid and ask.")
        values = values.abs()
    if not choices.assets and not table.block.ticker and kind != "losses":
        refuse_doubtful(values)
    if table.logarithms and choices.kind != "log":
        message = f"{table.logarithms!r} speaks of logarithms."
        if choices.kind is None:
            raise InputError(f"{message} Give --input log for log returns, or another --input.")
        note(f"{message} The numbers are read as {kind}; log returns need --input log.")
    if numbers.percent:
        kind = "log" if kind == "log" else "returns"
    kind = kind or _kind(values)
    if kind != "prices" and not numbers.percent:
        warn_of_another_kind(values, kind, is_given=choices.kind is not None)
    array = values.to_numpy()
    least = {"returns": -1, "percent": -100}.get(kind, -np.inf)
    bad = array <= 0 if kind == "prices" else np.abs(array) > 20 if kind == "log" else array < least
    if bad.any():
        row, column = np.argwhere(bad)[0]
        where = f"{values.columns[column]}, {numbers.where(row)}: {array[row, column]:g}"
        if kind == "prices":
            raise InputError(
                f"{where} is not a price above zero. Correct or empty the cell; --missing makes "
                "it a gap, and --abs-prices reads CRSP's negative prices."
            )
        if kind == "log":
            raise InputError(f"{where} is too large for a log return. Check the unit.")
        note(f"{where} is a loss of more than 100%. Check the unit.")
    if kind == "log" and values.abs().median().max() > 0.3:
        note("These log returns are very large. If they are in percent, divide them by 100.")
    values = values / 100 if kind == "percent" else np.expm1(values) if kind == "log" else values
    values = -values if kind == "losses" else values
    if probabilities is not None:
        if kind == "prices":
            raise InputError(f"The column {probabilities.name!r} fits returns, not prices. {_ASK}")
        values = values.assign(**{PROBABILITY: probabilities.to_numpy()})
    is_reversed = table.dates is None and choices.row_order == "newest-first"
    if table.dates is None and choices.row_order is None and table.block.label:
        check_order(table.block.label, kind)

    def in_order(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[::-1].reset_index(drop=True) if is_reversed else _by_date(frame)

    ordered, block = in_order(values), table.block
    if kind == "prices":
        before = ordered
        for rival in block.rivals:
            with suppress(InputError):  # A column with a fault is no price of ours.
                others = in_order(table.beside(rival, wanted, choices.decimal))
                ordered = better_adjusted(ordered, others.reindex(ordered.index))
        if block.factor and ordered.equals(before):
            factors = in_order(table.beside(block.factor, wanted, choices.decimal))
            ordered = with_factors(ordered, factors, block.factor.name)
    return AssetColumns(ordered, kind, table.skipped + len(values) - len(ordered))


def find_probabilities(table: Table, choices: Choices) -> pd.Series | None:
    """Return the column of the rows' probabilities, by its header or by its sum."""
    if table.block.ticker or len(table.block.assets) < 2:
        return None
    for name, column in table.block.assets:
        is_sure = column.key in PROBABILITIES or any(w.startswith("probab") for w in words(name))
        is_likely = bool(words(name) & _MAYBE_PROBABILITIES)
        is_small = all(re.match(r"0[.,]|0$|\d[.,]?\d*[eE]-", cell) for cell in column.present[:50])
        if not is_sure and (name in choices.assets or not (is_likely or is_small)):
            continue
        values = table.numbers([name], choices.decimal, ()).values[name]
        total = values.sum()
        slack = 1e-3 if is_sure or is_likely else 1e-6 * (values.nunique() > 1) - 1e-12
        for whole in (1, 100)[: 1 + (is_sure or is_likely)]:
            if values.min() >= 0 and abs(total / whole - 1) <= slack:
                if not is_sure:
                    note(f"The column {name} sums to {whole}, so it is read as probabilities.")
                return values / total
        if is_sure:
            return values
        if is_likely and values.min() >= 0 and choices.kind not in (None, "prices"):
            raise InputError(
                f"The column {name} may hold probabilities, but sums to {total:.6g}. Divide it by "
                "that, or name the assets with --assets."
            )
    return None


def _marks(
    array: Floats, kind: str | None, missing: Collection[str] | None, is_crsp: bool, percent: bool
) -> np.ndarray:
    """Return which numbers stand for a gap."""
    array = np.round(100 * array, 9) if percent else array
    if missing is not None:
        return np.isin(
            array, [float(mark.replace(",", ".")) for mark in missing if is_number(mark)]
        )
    if not is_crsp and not (array <= _CRSP_MARKS[0]).any():
        return np.zeros(1, dtype=bool)
    if kind in MONEY:
        # In money any number may be meant, and only one that keeps coming is in doubt.
        for mark in _MARKS[:-1]:
            if (count := int((array == mark).sum())) > max(
                1, (np.abs(array - mark) < 50).sum() / 2
            ):
                raise InputError(
                    f"{mark:g} appears {count} times. Give --missing={mark:g} if it marks a gap, "
                    "or --missing none if it is money."
                )
            if count and mark != -99999:
                note(f"{mark:g} is taken as money. If it marks a gap, give --missing={mark:g}.")
        return np.zeros(1, dtype=bool)
    if kind == "prices" and is_crsp:
        return np.isin(array, [0, *_MARKS[1:-1]])
    has_codes = kind not in ("percent", "prices") and not percent
    return np.isin(array, [*_MARKS, *_CRSP_MARKS * has_codes])


def _by_date(values: pd.DataFrame) -> pd.DataFrame:
    if values.index.is_monotonic_increasing and values.index.is_unique:
        return values
    if values.index.has_duplicates:
        values = values[~values.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    if values.index.has_duplicates:
        day = date_label(values.index[values.index.duplicated()][0])
        raise InputError(f"The date {day} appears twice with different values. Keep one row.")
    return values.sort_index()


def _kind(values: pd.DataFrame) -> str:
    """Tell prices from returns where that is clear."""
    values = pd.DataFrame(values.to_numpy(), columns=values.columns).dropna(axis=1, how="all")
    if (recent := values.tail(max(_LOOKED_AT // max(values.shape[1], 1), 300))).count().min() > 20:
        values = recent
    negative = (values < 0).sum() / values.count()
    moves = np.log(values.where(values > 0)).diff().abs().median()
    like_prices = (negative < 0.05) & (moves < 0.25)
    moving = values.max() > values.min()
    if like_prices.all():
        # Prices remember their level; gross returns around 1 do not.
        forgetful = len(values) > 20 and (values.diff().std() / values.std())[moving].min() > 1.1
        if forgetful and ((values - 1).abs().max() < 0.5).all():
            raise InputError(f"These may be gross returns (1 + r); if so, subtract 1. {_ASK}")
        return "prices"
    if (like_prices & moving & (values.median() > 1)).any():
        name = like_prices.idxmax()
        raise InputError(
            f"{name} looks like prices, and {like_prices.idxmin()} does not. Choose --assets. "
            f"{_ASK}"
        )
    typical = values.abs().where(values != 0).median().max()
    if (negative >= 0.05).any() and typical < 0.1 and values.min(axis=None) >= -1:
        return "returns"
    raise InputError(
        f"It is not clear whether the numbers are prices, returns, percent or money. {_ASK}"
    )
