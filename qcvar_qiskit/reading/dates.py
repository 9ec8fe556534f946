"""Dates in any order of day, month and year."""

import re
import warnings

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TIME = r"(?:[T ,]+(\d{1,2}:\d\d.*))?"
_NUMERIC = re.compile(rf"(\d{{1,4}})[-/.年] ?(\d{{1,2}})[-/.月] ?(\d{{1,4}})[日.]?{_TIME}")
_COMPACT = re.compile(r"(1[89]|2[01])\d\d-?(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_WORDY = re.compile(
    rf"(?i)(?=.*\d\d)(\w+,? )?(\d{{1,4}}\w{{0,2}}[-/ .]*)?({_MONTHS})[a-z]*[-/ .,]*\d.*"
)
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?\s?(Z|UTC|[+-]\d\d:?\d\d)$")


def is_date(cell: str) -> bool:
    """Return whether a cell looks like a date."""
    return any(form.fullmatch(cell) for form in (_NUMERIC, _COMPACT, _WORDY))


def parse_dates(cells: pd.Series, order: str | None) -> pd.DatetimeIndex:
    """Return the dates of a column whose index names its rows. Time zones are left off."""
    codes, distinct = pd.factorize(cells)
    texts = [_ZONE.sub(r"\1", text) for text in distinct]
    parts = [_NUMERIC.fullmatch(text) for text in texts]
    if all(re.fullmatch(r"\d{5}(\.\d+)?", text) for text in texts):
        readings = [pd.to_datetime([float(text) for text in texts], unit="D", origin="1899-12-30")]
    elif all(re.fullmatch(r"\d{9,10}|\d{12,13}", text) for text in texts):
        readings = [
            pd.to_datetime([int(t) for t in texts], unit="s" if len(texts[0]) < 12 else "ms")
        ]
    else:
        texts = [f"{t[:4]}-{t[4:]}" if re.fullmatch(r"\d{6}", t) else t for t in texts]
        readings = [_read(texts, parts, each) for each in ([order] if order else ["mdy", "dmy"])]
    readings.sort(key=lambda dates: dates.isna().sum())
    if readings[0].hasnans:
        row = int(np.argmax(readings[0].isna()[codes]))
        raise InputError(
            f"{cells.index[row]}: {cells.iloc[row]!r} is not a date. Correct it, or set "
            "--date-order."
        )
    valid = [dates for dates in readings if not dates.hasnans]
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
        dates.iloc[others] = parsed.as_unit("us")
    return pd.DatetimeIndex(dates).tz_localize(None)


def _is_day(iso: str) -> bool:
    return int(iso.split("-")[1]) <= 12
