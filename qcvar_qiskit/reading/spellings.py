"""Respells periods, foreign months and adorned dates as the plain dates that pandas reads."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from itertools import pairwise
from unicodedata import normalize

#: Each month in English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
#: Any start of a name that has three letters and fits one month stands for it.
_MONTHS = [
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}

_YEAR = r"(?P<year>(?:1[7-9]|2[01])\d\d)"
_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_NAME = r"(?P<name>[^\W\d_]{3,})"
_ADORNMENTS = re.compile(
    r"^(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so)"
    r"\.?,? +|^\d{4}-\d\d-\d\d/(?=\d{4}-)"
    r"|(?<=:\d\d) +(?:[a-z]{3,4}|[ecmp]t|[a-z]+/[a-z_]+)$",
    re.IGNORECASE,
)

_SHORT_MONTH = re.compile(rf"{_NAME}\.?[-/ ']{{1,2}}(?P<year>\d\d)")


def month_number(name: str) -> int | None:
    """Return the month, from 1, that a word names."""
    plain = normalize("NFKD", name.lower().removesuffix(".")).encode("ascii", "ignore")
    return _MONTH_NUMBERS.get(plain.decode())


def may_lack_years(cells: Sequence[str]) -> bool:
    """Return whether the digits of cells such as "Mar-15" change within a month, as days do."""
    if not _SHORT_MONTH.fullmatch(cells[0]):
        return False
    months = [cell[:3] for cell in dict.fromkeys(cells)]
    return 2 * sum(before == after for before, after in pairwise(months)) >= len(months)


def _day(found: re.Match[str]) -> str:
    """Return the first day of the period that some named groups give."""
    fields = found.groupdict()
    year = int(fields["year"])
    year += 0 if year > 99 else 1900 if year > 68 else 2000
    if "week" in fields:
        return date.fromisocalendar(year, int(fields["week"]), 1).isoformat()
    if "quarter" in fields:
        return f"{year}-{3 * int(fields['quarter']) - 2:02}-01"
    month = month_number(fields["name"]) if "name" in fields else int(fields["month"])
    return f"{year}-{month:02}-{int(fields.get('day') or 1):02}" if month else found[0]


def _moment(found: re.Match[str]) -> str:
    year, month, day, hour, minute, second = found.groups("00")
    return f"{year}-{month}-{day} {hour}:{minute}:{second}"


_FORMS: list[tuple[re.Pattern[str], Callable[[re.Match[str]], str]]] = [
    (re.compile(pattern, re.IGNORECASE), respell)
    for pattern, respell in [
        (rf"{_YEAR}[-/ :]?Q(?P<quarter>[1-4])", _day),
        (rf"Q(?P<quarter>[1-4])[-/ ]?{_YEAR}", _day),
        (rf"(?P<quarter>[1-4])Q[-/ ]?{_YEAR}", _day),
        (rf"{_YEAR}[- ]?W(?P<week>\d\d?)", _day),
        (rf"{_YEAR}(?:[/:年]|[- ]?M){_MONTH}月?", _day),
        (rf"{_MONTH}[-/]{_YEAR}", _day),
        (_SHORT_MONTH.pattern, _day),
        (rf"(?:(?P<day>\d\d?)\.?[- ]?(?:de )?)?{_NAME}\.?[- ]?(?:de )?{_YEAR}", _day),
        (rf"(?P<day>\d\d?)[-. ]*{_NAME}[-. ]*(?P<year>\d\d)", _day),
        (r"(\d{4})(\d\d)(\d\d)[-T ]+(\d\d):?(\d\d)(?::?(\d\d(?:\.\d+)?))?Z?", _moment),
    ]
]


def plain_date(cell: str) -> str:
    """Return a date without weekday or named zone, and a period as its first day.

    A range of two days stands for its end. Any other cell comes back as it is.
    """
    cell = _ADORNMENTS.sub("", cell)
    for form, respell in _FORMS:
        if found := form.fullmatch(cell):
            try:
                return respell(found)
            except ValueError:
                break
    return cell
