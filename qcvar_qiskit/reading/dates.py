"""Dates in any order of day, month and year."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.spellings import plain_date

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TIME = r"(?:[T ,]+(\d{1,2}:\d\d.*))?"
_NUMERIC = re.compile(rf"(\d{{1,4}})[-/.年] ?(\d{{1,2}})[-/.月] ?(\d{{1,4}})[日.]?{_TIME}")
_COMPACT = re.compile(r"(1[89]|2[01])\d\d-?(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_WORDY = re.compile(
    rf"(?i)(?=.*\d\d)(\w+,? )?(\d{{1,4}}\w{{0,2}}[-/ .]*)?({_MONTHS})[a-z]*[-/ .,]*\d.*"
)
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([AaPp])[Mm])? ?(?:Z|UTC|[+-]\d\d:?\d\d)?"
)
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?\s?(Z|UTC|[+-]\d\d:?\d\d)$")

#: The days of a spreadsheet, of MATLAB and of astronomers: their range, and the day 1970-01-01.
_DAY_COUNTS = [(1e4, 1e5, 25569.0), (6.9e5, 7.7e5, 719529.0), (2.41e6, 2.49e6, 2440587.5)]


def is_date(cell: str) -> bool:
    """Return whether a cell looks like a date."""
    if cell.lstrip("-").replace(".", "", 1).isdecimal():
        return bool(_COMPACT.fullmatch(cell))
    if any(form.fullmatch(cell) for form in (_NUMERIC, _COMPACT, _WORDY)):
        return True
    return (plain := plain_date(cell)) != cell and is_date(plain)


def day_count_origin(numbers: Floats) -> float | None:
    """Return the number of 1970-01-01, if all numbers lie in a known count of days."""
    for least, most, origin in _DAY_COUNTS:
        if least <= numbers.min() and numbers.max() < most:
            return origin
    return None


def numbered_dates(numbers: Floats) -> pd.DatetimeIndex | None:
    """Return the dates that some numbers all stand for, if they do.

    They may be yyyymm with or without a day and a time, a count of days, or the time
    since 1970 in seconds or any thousandth part of them.
    """
    if (origin := day_count_origin(numbers)) is not None:
        seconds = np.rint((numbers - origin) * 86400)
        return pd.DatetimeIndex(seconds.astype("datetime64[s]")).as_unit("us")
    least, most = numbers.min(), numbers.max()
    if not 1e5 <= least <= most < 4.2e18 or (most < 1e8 and (numbers % 1).any()):
        return None
    digits = len(str(int(most)))
    if (
        digits in (6, 8, 10, 12, 14)
        and least >= 17 * 10 ** (digits - 2)
        and most < 22 * 10 ** (digits - 2)
    ):
        texts, form = numbers.astype(np.int64).astype(str), "%Y%m%d%H%M%S"[: digits - 2]
        dates = pd.to_datetime(texts, format=form, errors="coerce")
        if not dates.hasnans and (dates[:50].strftime(form) == texts[:50]).all():
            return dates.as_unit("us")
    thousands = np.floor((np.log10(numbers) - 7.7) / 3)
    if least < 1e8 or (seconds := numbers / 1000**thousands).max() > 4.2e9 or seconds.min() < 1e8:
        return None
    return pd.DatetimeIndex(np.rint(numbers * 1000 ** (2 - thousands)).astype("datetime64[us]"))


def parse_dates(cells: pd.Series, order: str | None) -> pd.DatetimeIndex:
    """Return the dates of a column that is indexed by row number. Time zones are left off."""
    first = str(cells.iloc[0])
    if re.fullmatch(r"\d+(\.\d+)?(e\+?\d+)?", first):
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)
        if not np.isnan(numbers).any() and (dates := numbered_dates(numbers)) is not None:
            return dates
        cells = cells.astype(str).str.removesuffix(".0")
    if re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", first):
        with suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(cells.to_numpy(), format="ISO8601", cache=False)
            if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans and dates.tz is None:
                return dates.as_unit("us")
    return _parse_any(cells, order)


def _parse_any(cells: pd.Series, order: str | None) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(cells.str.strip())
    texts = [_ZONE.sub(r"\1", text) for text in distinct]
    texts = [
        text if _NUMERIC.fullmatch(text) and text[-1].isdigit() else plain_date(text)
        for text in texts
    ]
    parts = [_NUMERIC.fullmatch(text) for text in texts]
    texts = [f"{t[:4]}-{t[4:]}" if re.fullmatch(r"\d{6}", t) else t for t in texts]
    # No order matters where every date starts with its year or names its month.
    is_open = any(found and len(found[1]) < 4 for found in parts)
    orders = [order] if order else ["mdy", "dmy"][: 1 + is_open]
    readings = [_read(texts, parts, each) for each in orders]
    readings.sort(key=lambda dates: dates.isna().sum())
    if readings[0].hasnans:
        row = int(np.argmax(readings[0].isna()[codes]))
        raise InputError(
            f"row {cells.index[row]}: {cells.iloc[row]!r} is not a date. Correct it, or set "
            "--date-order."
        )
    valid = [dates for dates in readings if not dates.hasnans]
    if not re.search(r"\d{4}", distinct[0]):
        valid = [_in_one_run(dates) for dates in valid]
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        ordered = [d for d in valid if d.is_monotonic_increasing or d.is_monotonic_decreasing]
        if len(ordered) != 1:
            example = texts[int(np.argmax(valid[0] != valid[1]))]
            raise InputError(
                f"The date {example!r} may be day first or month first. Settle it with "
                "--date-order dmy or mdy."
            )
        valid = ordered
    return valid[0][codes]


def _in_one_run(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Give years of two digits the centuries that leave the shortest gap among them."""
    years = np.unique(dates.year)
    gaps = np.diff(years, append=years[0] + 100)
    if gaps.max() == gaps[-1]:
        return dates
    return dates.where(dates.year <= years[gaps.argmax()], dates - pd.DateOffset(years=100))


def _read(texts: list[str], parts: list[re.Match[str] | None], order: str) -> pd.DatetimeIndex:
    iso = []
    for text, found in zip(texts, parts, strict=True):
        if found is None:
            iso.append(text)
            continue
        field = dict(
            zip("ymd" if len(found[1]) == 4 else order, map(int, found.groups()[:3]), strict=True)
        )
        year = field["y"] + (0 if field["y"] > 99 else 1900 if field["y"] > 68 else 2000)
        iso.append(f"{year}-{field['m']:02}-{field['d']:02} {found[4] or ''}".strip())
    dates = pd.Series(pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)).dt.as_unit(
        "us"
    )
    # A numeric date that fails is wrong as it stands; a lenient parser would swap its fields.
    others = [
        i
        for i in np.flatnonzero(dates.isna())
        if not (found := parts[i]) or (found[4] and _is_day(iso[i]))
    ]
    if others:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = pd.to_datetime(
                [iso[i] for i in others], format="mixed", errors="coerce", utc=True
            )
        dates = dates.copy()  # pandas 2 warns of writing to what an accessor returned.
        dates.iloc[others] = parsed.as_unit("us")
    return pd.DatetimeIndex(dates).tz_localize(None)


def _is_day(iso: str) -> bool:
    return int(iso.split("-")[1]) <= 12


def is_clock(cell: str) -> bool:
    """Return whether a cell looks like a time of day."""
    return bool(_CLOCK.fullmatch(cell))


def parse_clocks(cells: pd.Series) -> pd.TimedeltaIndex:
    """Return the times of day of a column: as 9:30, 9:30:00 PM, or 930 and 93000."""
    codes, distinct = pd.factorize(cells.astype(str).str.strip())
    digits = [text.removesuffix(".0") for text in distinct]
    width = 6 if max(map(len, digits)) > 4 else 4
    seconds = []
    for number, (text, bare) in enumerate(zip(distinct, digits, strict=True)):
        if bare.isdecimal():
            text = ":".join(re.findall("..", bare.zfill(width)))
        if not (found := _CLOCK.fullmatch(text)) or int(found[1]) > 24:
            row = cells.index[np.argmax(codes == number)]
            raise InputError(f"row {row}: {distinct[number]!r} is not a time of day. Correct it.")
        hour = int(found[1]) % 12 + 12 * (found[4] in "pP") if found[4] else int(found[1])
        seconds.append(3600 * hour + 60 * int(found[2]) + float(found[3] or 0))
    return pd.to_timedelta(seconds, unit="s").as_unit("us")[codes]


def date_label(label: object) -> str:
    """Return a row's label, without a time of midnight."""
    return str(label).removesuffix(" 00:00:00")
