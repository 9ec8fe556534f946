"""What each column of a loan tape holds, by its header."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from qcvar_qiskit.checks import check_choice, suggestion
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.headers import key, words
from qcvar_qiskit.reading.numbers import is_number
from qcvar_qiskit.reading.records import Records, is_blank, spellings

_ID = "(?:id|name|number|num|no|nr|code|key|ref)?"
_YEAR = "(?:1y|1yr|1year|oneyear|annual|12m|ttc|pit)?"
_MEAN = "(?:expected|mean|average|avg|assumed|downturn)?"
_LGD = "(?:lgd|lossgivendefault|(?:loss)?severity)"
_RECOVERY = "(?:recovery(?:rate|value)?|rr|recoveries)"
_DEVIATION = "(?:std|stdev|stddev|sd|sigma|vol|volatility|(?:standard)?deviation)"

#: Each field, and what its header may be: without case, spaces, punctuation or units.
FIELDS = {
    "name": "name|(?:loan|facility|contract|deal|bond|instrument|position|account|exposure(?=.)|"
    f"transaction|security){_ID}|id|number|no|nr|index|unnamed0|isin|cusip",
    "borrower": "(?:borrower|obligor|counterparty|cpty|cp|issuer|customer|client|debtor|company|"
    f"firm|entity){_ID}|lei|cif",
    "exposure": "exposure(?:atdefault|amount)?|ead|(?:loan)?amount|notional|nominal|balance|"
    "(?:outstanding|current)(?:balance|amount|principal)?|principal|loss(?:es)?|marketvalue",
    "pd": f"{_YEAR}(?:pd|pzeros?|p0|probabilityofdefault|default(?:probability|prob|rate)|"
    f"probability){_YEAR}",
    "rho": "rhos?|\u03c1|(?:asset)?corr(?:elation)?|rsquared|rsq|r2",
    "lgd": f"{_MEAN}{_LGD}(?:mean|rate)?",
    "lgd_std": f"(?:{_LGD}|{_RECOVERY}){_DEVIATION}|{_DEVIATION}(?:of)?(?:{_LGD}|{_RECOVERY})",
    "recovery": f"{_MEAN}{_RECOVERY}(?:mean)?",
    "sector": "sector(?:name|code|id)?|industry(?:sector|name|code)?|segment",
    "rating": "(?:credit|internal|external|current|obligor|issuer|risk|sp|moodys|fitch)?"
    "(?:rating|grade)(?:class|grade)?",
    "income": "income",
    "duration": "(?:spread|modified|mod|effective)?duration",
}

#: Headers that name a factor or an end state after these words.
_FAMILIES = {"loading": r"loadings?[ _:.-]+(.+)", "value": r"value[ _:.-]+(.+)"}

#: A column with one of these words may change the answer, so it is used or it stops the run.
_TELLING = {
    "a loss on default": "lgd recovery recoveries recov severity collateral guarantee guarantor "
    "haircut",
    "a probability of default": "pd edf hazard",
    "a correlation": "rho correlation corr loading loadings beta",
    "a borrower": "borrower obligor counterparty issuer debtor parent",
    "an exposure": "ead exposure undrawn ccf quantity count",
}

#: With one of these beside such a word, a column only describes.
_DESCRIBING = {"type", "class", "country", "region", "state", "city", "date", "address", "age"}


def field_of(header: str) -> str | None:
    """Return the field that a header names, if any."""
    for family, pattern in _FAMILIES.items():
        if re.fullmatch(pattern, header, re.I):
            return family
    found = (f for word in spellings(header) for f in FIELDS if re.fullmatch(FIELDS[f], word))
    return next(found, None)


def header_score(row: Sequence[str], given: Mapping[str, str]) -> int:
    """Return how many fields a row names, if that is at least two."""
    named = {name for name, header in given.items() if key(header) in map(key, row)}
    count = len({*map(field_of, row), *named} - {None})
    return count * (count > 1)


@dataclass
class TapeColumns:
    """Where a tape has each field.

    Attributes:
        fields: The place of each one that has a single column.
        naming: The places of the columns that name loans or borrowers, and which they name.
        families: For "loading" and "value", each factor's or end state's place.
        others: The places of all other columns.
    """

    fields: dict[str, int] = field(default_factory=dict)
    naming: dict[int, str] = field(default_factory=dict)
    families: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    others: list[int] = field(default_factory=list)


def find_columns(records: Records, given: Mapping[str, str], ignored: Sequence[str]) -> TapeColumns:
    """Return the place of each field. ``given`` names the user's own column for some fields."""
    found, headers = TapeColumns(), records.headers
    chosen = {
        _place(headers, header): check_choice("field", f, FIELDS) for f, header in given.items()
    }
    skipped = {_place(headers, header) for header in ignored}
    for place, header in enumerate(headers):
        name = chosen.get(place) or field_of(header) or ("name" if not (place or header) else None)
        if place in skipped or name is None or (name in given and place not in chosen):
            found.others += [place] * bool(header)
            if place not in skipped and name is None:
                _refuse_if_telling(records, place)
        elif name in ("name", "borrower"):
            found.naming[place] = name
        elif name in _FAMILIES:
            member = re.sub(_FAMILIES[name], r"\1", header, flags=re.I)
            if found.families[name].setdefault(member, place) != place:
                raise InputError(f"It has two columns {header!r}. Drop one.")
        elif found.fields.setdefault(name, place) != place:
            first = headers[found.fields[name]]
            raise InputError(
                f"Both {first!r} and {header!r} may be the {name}. Choose one, as with "
                f'--columns "{name}={first}".'
            )
    return found


def _place(headers: Sequence[str], wanted: str) -> int:
    places = [i for i, header in enumerate(headers) if header == wanted]
    places = places or [i for i, header in enumerate(headers) if key(header) == key(wanted)]
    if not places:
        raise InputError(
            f"It has no column {wanted!r}.{suggestion(wanted, headers)} Its columns are "
            f"{', '.join(headers)}."
        )
    return places[0]


def _refuse_if_telling(records: Records, place: int) -> None:
    header, cells = records.headers[place], records.cells[place]
    values, found = {cell for cell in cells if not is_blank(cell)}, words(header)
    if found & {"currency", "ccy"} and len(values) > 1:
        raise InputError(
            f"The loans are in several currencies: {', '.join(sorted(values)[:5])}. Convert the "
            f'exposures to one. If that is done, give --ignore "{header}".'
        )
    for what, telling in _TELLING.items():
        is_usable = what == "a borrower" or any(map(is_number, values))
        if found & set(telling.split()) and not found & _DESCRIBING and values and is_usable:
            raise InputError(
                f"The column {header!r} may hold {what}, which would change the answer. Say what "
                f'it is, as with --columns "FIELD={header}" for one of {", ".join(FIELDS)}; or '
                f'keep it as a mere label with --ignore "{header}".'
            )
