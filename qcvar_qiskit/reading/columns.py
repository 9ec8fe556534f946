"""What a column holds, by its name and by its values."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.dates import day_count_origin, is_clock, is_date, numbered_dates
from qcvar_qiskit.reading.headers import (
    CALENDAR,
    DATES,
    LABELS,
    MAYBE_COUNTS,
    MAYBE_TICKERS,
    TICKERS,
    key,
    names_a_date,
    names_no_asset,
)
from qcvar_qiskit.reading.numbers import MISSING, is_number, parse_numbers
from qcvar_qiskit.reading.spellings import may_lack_years, month_number

#: So many cells of a column are looked at.
_LOOKED_AT = 250


class Column:
    """A column's name, and what its first cells say of it.

    Attributes:
        place: Its number in the file, from 0.
        fields: The columns that it was joined from, by the part of a date that each holds.
    """

    def __init__(self, place: int, name: str, cells: Sequence[str], decimal: str | None) -> None:
        self.place, self.name, self.key = place, name, key(name)
        self.cells, self._decimal = cells, decimal
        self.fields: dict[str, Column] = {}
        self.present = [cell for cell in cells[:_LOOKED_AT] if cell.lower() not in MISSING]

    @property
    def label(self) -> str:
        """Its name as an asset."""
        return self.name[1:] if self.name[:1] == "#" and self.name[1:].isdecimal() else self.name

    @cached_property
    def is_text(self) -> bool:
        """Whether it has cells, and no number."""
        return bool(self.present) and not any(
            is_number(cell) for cell in self.cells if cell.lower() not in MISSING
        )

    @cached_property
    def numbers(self) -> Floats:
        """Its first cells as numbers, with NaN for all that are none."""
        cells = [cell if is_number(cell) else "" for cell in self.cells[:_LOOKED_AT]]
        for mark in self._decimal, ".", ",":
            try:
                return parse_numbers(pd.DataFrame(cells, dtype=object), mark)[0].to_numpy()[:, 0]
            except InputError:
                pass
        return np.full(len(cells), np.nan)

    @cached_property
    def _whole(self) -> Floats | None:
        """Its numbers, if all are written as whole ones."""
        if self.present and all(cell.removesuffix(".0").isdecimal() for cell in self.present):
            return np.array(self.present, dtype=float)
        return None

    @cached_property
    def holds_dates(self) -> bool:
        """Whether it holds dates, in any spelling and under any name."""
        if not self.present or may_lack_years(self.present):
            return False
        is_named = names_a_date(self.name)
        if not is_number(self.present[0]) or not is_number(self.present[-1]):
            return 2 * sum(map(is_date, self.present)) > len(self.present)
        if self._whole is None and not (is_named or self.present[0].endswith(".5")):
            return False
        numbers = self.numbers[~np.isnan(self.numbers)] if self._whole is None else self._whole
        if (dates := numbered_dates(numbers)) is None:
            # One faulty date is to be named, and not to turn the others into prices.
            is_calendar = sum(map(is_date, self.present)) > 0.9 * len(self.present)
            return is_calendar and (is_named or len(set(self.present)) > 12)
        steps = np.diff(numbers)
        is_ordered = max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.9 * len(steps) > 0
        if day_count_origin(numbers) is not None:
            is_regular = len(steps) > 4 and np.isin(np.abs(steps), _DAY_STEPS).mean() > 0.95
            return (
                (is_named and self.key != "time")
                or (is_regular and is_ordered)
                or (is_named and is_ordered and numbers.max() < 6e4)
            )
        if is_named or self.key in LABELS or numbers.max() < 1e8:
            return is_named or dates.nunique() > 1
        is_round = bool((dates == dates.floor("min")).all())
        return dates.nunique() > (1 if is_round else 4) and (is_ordered or is_round)

    @property
    def holds_clocks(self) -> bool:
        """Whether it holds times of day."""
        if self._whole is not None and self.key in ("time", "hhmm", "hhmmss"):
            return bool(self._whole.max() <= 240000 and (self._whole % 100 < 60).all())
        return bool(self.present) and all(map(is_clock, self.present[:20]))

    @cached_property
    def calendar_field(self) -> str | None:
        """Which part of a date it holds, such as "month", if its name and its values agree."""
        if self.key not in CALENDAR or not self.present:
            return None
        field, least, most = CALENDAR[self.key]
        if self._whole is not None:
            return field if least <= self._whole.min() <= self._whole.max() <= most else None
        if field == "month" and all(map(month_number, self.present)):
            return field
        return field if {*self.present} <= {"Q1", "Q2", "Q3", "Q4"} and most == 4 else None

    @property
    def _measures_time(self) -> bool:
        """Whether its numbers are times, such as years with a fraction, though no dates."""
        if self.key in DATES - MAYBE_TICKERS:
            return True
        is_named = self.key in ("time", "day", "year")
        is_year = self.present and re.match(r"(1[7-9]|2[01])\d\d\b", self.present[0])
        if not (is_named or is_year or self.key == "t"):
            return False
        steps = np.diff(self.numbers)
        if len(steps) < 9 or max((steps > 0).mean(), (steps < 0).mean()) < 0.99:
            return False
        usual = np.abs(steps[:1]) if self.key == "t" else (1 / 4, 1 / 12)
        return is_named or any(np.isclose(np.abs(steps), step, 0.02).mean() > 0.9 for step in usual)

    @property
    def tells_time(self) -> bool:
        """Whether it says when each row is, in whatever form."""
        is_named = names_a_date(self.name) or self.calendar_field == "year"
        is_stamp = self.holds_clocks or self._measures_time
        return is_stamp or (is_named and not self.may_be_asset)

    @property
    def counts_rows(self) -> bool:
        """Whether it goes up or down by one in every row, as no price would."""
        if (whole := self._whole) is None or len(whole) < 3 or self.name.startswith("#"):
            return False
        steps = np.diff(whole)  # A sample's two ends meet in one other step.
        is_steady = max((steps == 1).mean(), (steps == -1).mean()) > 0.9
        return bool(is_steady and (whole[0] <= 1 or len(whole) > 9))

    @property
    def is_label(self) -> bool:
        """Whether, as a first column, it numbers or names the rows."""
        if self.key in LABELS | DATES and (
            self._whole is not None or not self.name or self.is_text
        ):
            return True
        return (
            self.is_text and len(set(self.present)) == len(self.present) and self.key not in TICKERS
        )

    @property
    def may_be_asset(self) -> bool:
        """Whether it holds numbers, and nothing says that they are no asset's."""
        return not (self.is_text or self.is_no_asset)

    @property
    def may_be_ticker(self) -> bool:
        """Whether it holds words or whole numbers, as names do, and not decimals."""
        return self._whole is not None or 2 * sum(map(is_number, self.present)) <= len(self.present)

    @property
    def is_no_asset(self) -> bool:
        """Whether its name and its values both say so."""
        if self.counts_rows or self.calendar_field or self._measures_time:
            return True
        if names_no_asset(self.name):
            return not (self.numbers < 0).any() or bool((self.numbers < -90).any())
        if self.key in MAYBE_COUNTS | {"year", "ignore"} or names_a_date(self.name):
            return self._whole is not None or bool((self.numbers > 1e6).any())
        return False


_DAY_STEPS = (1, 2, 3, 4, 7, 28, 29, 30, 31)
