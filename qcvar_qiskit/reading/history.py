"""From prices or returns by date to scenarios: the range, the horizon and the gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from qcvar_qiskit.checks import check_count
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MONEY
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.dates import date_label
from qcvar_qiskit.reading.values import PROBABILITY


@dataclass(frozen=True)
class Span:
    """Which rows are wanted, and how many make one scenario."""

    start: Any
    end: Any
    last: int | None
    horizon: int
    overlap: bool

    def within(self, table: pd.DataFrame, from_start: bool = True) -> pd.DataFrame:
        """Return the rows between the two dates."""
        start, end = self.start if from_start else None, self.end
        if self.start is None and end is None:
            return table
        if not isinstance(table.index, pd.DatetimeIndex):
            raise InputError("--start and --end need a date column. Use --last instead.")
        try:
            if not all(str(day)[:4].isdigit() for day in (start, end) if day is not None):
                raise ValueError
            return table.loc[start and str(start) : end and str(end)]
        except (TypeError, ValueError, KeyError):
            raise InputError("Write --start and --end as dates such as 2020-01-31.") from None


def changes(values: pd.DataFrame, kind: str, span: Span) -> pd.DataFrame:
    """Return the return or the profit of each row in range, with gaps."""
    if kind == "prices":
        prices = values.to_numpy()
        if isinstance(values.index, pd.DatetimeIndex) and len(values) > 2:
            _warn_of_missing_dates(values.index)
        values = pd.DataFrame(
            prices[1:] / prices[:-1] - 1, values.index[1:], values.columns, copy=False
        )
    return span.within(values)


def over_horizon(rows: pd.DataFrame, kind: str, span: Span) -> pd.DataFrame:
    """Return the compounded return or the summed profit of each window, under its last date."""
    if (size := span.horizon) == 1:
        return rows
    if PROBABILITY in rows:
        raise InputError("Rows with probabilities do not follow one another. Drop --horizon.")
    if len(rows) < size:
        raise InputError(f"There are {len(rows)} returns, too few for --horizon {size}. Lower it.")
    step = 1 if span.overlap else size
    first = (len(rows) - size) % step
    windows = sliding_window_view(rows.to_numpy() + (kind not in MONEY), size, axis=0)[first::step]
    if span.overlap:
        note(
            f"The windows of {size} rows overlap, so they hold only about {len(rows) // size} "
            "independent ones, and one bad row is in many. --no-overlap takes separate windows."
        )
    totals = windows.sum(axis=2) if kind in MONEY else windows.prod(axis=2) - 1
    return pd.DataFrame(totals, rows.index[first + size - 1 :: step], rows.columns)


def complete_rows(rows: pd.DataFrame, last: int | None) -> tuple[pd.DataFrame, int, dict[str, int]]:
    """Return the newest rows without a gap, how many were dropped, and each asset's gaps."""
    missing = np.isnan(rows.to_numpy())
    complete = ~missing.any(axis=1)
    if last is not None and complete.any():
        if check_count("last", last) > complete.sum():
            note(f"Only {complete.sum()} returns are there, fewer than the last {last} asked for.")
        first = np.flatnonzero(complete)[-int(last) :][0] if last < complete.sum() else 0
        rows, complete, missing = rows.iloc[first:], complete[first:], missing[first:]
    gaps = {str(name): int(n) for name, n in zip(rows, missing.sum(axis=0), strict=True) if n}
    named = ", ".join(
        f"{name} ({count})" for name, count in sorted(gaps.items(), key=lambda g: -g[1])[:20]
    )
    if not complete.any():
        cause = f"every row has a gap, in {named}" if gaps else "a return takes two prices in range"
        raise InputError(f"No scenario is left: {cause}. Check --assets, --start and --end.")
    if not gaps:
        return rows, 0, gaps
    if PROBABILITY in rows:
        raise InputError(
            f"Rows with probabilities cannot be dropped, but {named} has gaps. Fill them."
        )
    note(
        f"Dropped {(~complete).sum()} of {len(rows)} rows that touch a gap in {named}. "
        "Gaps are never filled or bridged."
    )
    return rows[complete], int((~complete).sum()), gaps


def _warn_of_missing_dates(dates: pd.DatetimeIndex) -> None:
    steps = dates[1:] - dates[:-1]
    if (longest := steps.max()) > max(4 * steps.median(), pd.Timedelta(days=8)):
        note(
            f"One return spans {longest.days} days, up to "
            f"{date_label(dates[steps.argmax() + 1])}. Rows may be missing."
        )
