"""Insurers' period loss tables: a row for each event, and none for a period without a loss."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.blocks import Choices
from qcvar_qiskit.reading.cells import Grid
from qcvar_qiskit.reading.headers import PROBABILITIES, key, names_a_loss, words
from qcvar_qiskit.reading.numbers import is_number
from qcvar_qiskit.reading.records import Records, decimal_mark
from qcvar_qiskit.reading.sources import MOST_ROWS, check_size
from qcvar_qiskit.reading.values import PROBABILITY, AssetColumns

_FIELDS = {
    "period": "(?:sim(?:ulated|ulation)?)?(?:period|year|trial|iteration|simulation|sim)"
    "(?:id|no|num|number|index)?",
    "weight": f"(?:period|year)?weight|{'|'.join(PROBABILITIES)}",
    "event": "event(?:id|no|num|number|index)?",
    "sample": "sampleid|sidx",
    "kind": "sampletype|type|perspective(?:code)?",
    "calendar": "month|quarter|week|day|date",
}

#: Losses with such words describe the same loss, and so do not add up.
_STATISTICS = {"sd", "std", "max", "chance", "deviation", "ratio", "date", "id"}
_VIEWS = {"gross", "net", "ground", "insured", "ceded", "retained", "gul", "il", "mean", "total"}


def _places(row: Sequence[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    # The calendar's year may stand beside the period.
    for place in sorted(range(len(row)), key=lambda i: key(row[i]) == "year"):
        for name, pattern in _FIELDS.items():
            if re.fullmatch(pattern, key(row[place])):
                found.setdefault(name, place)
    return found


def _score(row: Sequence[str]) -> int:
    places = _places(row)
    is_history = "calendar" in places and not places.keys() & {"event", "weight"}
    return len(places) * ("period" in places and not is_history)


def read_period_losses(grid: Grid, choices: Choices, periods: int | None) -> AssetColumns | None:
    """Return each period's total of each loss as a profit, or ``None`` for another kind of table.

    Unless all periods are equally likely, a column ``PROBABILITY`` holds their weights.
    """
    if Records.of(grid.cells, _score) is None:
        return None
    records = Records.of((grid.whole() if grid.whole else grid).cells, _score)
    assert records
    places = _places(records.headers)
    records = records.without_remarks([places["period"]], [])
    labels = records.cells[places["period"]].str.removesuffix(".0")
    if labels.empty or not labels.str.isdecimal().all():
        return None
    numbers = labels.astype(int)
    has_all = numbers.max() - numbers.min() + 1 == numbers.nunique()
    is_plain = has_all and numbers.is_unique and not places.keys() & {"event", "weight"}
    if is_plain and periods is None:
        return None
    mark = choices.decimal or decimal_mark(records.cells.head(200).to_numpy().ravel().tolist())
    records, samples, count = _one_set_of_samples(records, places)
    numbers = numbers[records.cells.index]
    rows = {
        records.headers[i]: _filled(records, i, mark) for i in _losses(records, places, choices)
    }
    profits = 0.0 - pd.DataFrame(rows).groupby([numbers.to_numpy(), samples]).sum()
    if "weight" in places and periods is None:
        weights = pd.Series(_filled(records, places["weight"], mark, True))
        table = _weighted(profits, weights.groupby([numbers.to_numpy(), samples]), count)
    elif "weight" in places:
        raise InputError("The periods have weights of their own. Drop --periods.")
    else:
        table = _padded(profits, _period_count(numbers, has_all, periods) * count)
    # Empty periods are added at the end, which is their place only if no earlier one is missing.
    is_ordered = count == 1 and has_all and (len(table) == len(profits) or numbers.min() <= 1)
    return AssetColumns(table, "losses", 0, bool(is_ordered))


def _period_count(numbers: pd.Series, has_all: bool, periods: int | None) -> int:
    """Return how many periods there are, with or without a row."""
    if periods is None and not has_all:
        raise InputError(
            f"Only {numbers.nunique()} periods from {numbers.min()} to {numbers.max()} have a row. "
            "Say how many there are in all with --periods N; the others have no loss."
        )
    if periods is not None and periods < numbers.nunique():
        raise InputError(
            f"It has {numbers.nunique()} periods, more than {periods}. Raise --periods."
        )
    if periods is None:
        note(
            f"The table is taken to have {numbers.nunique()} periods. If later ones have no row, "
            "give --periods N."
        )
    return periods or numbers.nunique()


def _filled(records: Records, place: int, mark: str | None, is_share: bool = False) -> np.ndarray:
    records.texts(place, records.headers[place])
    return records.numbers(place, mark, is_share)


def _one_set_of_samples(
    records: Records, places: dict[str, int]
) -> tuple[Records, np.ndarray, int]:
    """Return the rows of real samples, each one's number, and the samples of a period."""
    if "kind" in places and records.cells[places["kind"]].nunique() > 1:
        raise InputError(
            f"Its rows are of several kinds under {records.headers[places['kind']]}, which would "
            "count a loss twice. Keep the rows of one."
        )
    if "sample" not in places:
        return records, np.zeros(len(records.cells)), 1
    samples = _filled(records, places["sample"], ".")
    # Negative numbers mark statistics of the samples, and -1 their mean.
    kept = samples > 0 if samples.max() > 0 else samples == samples.max()
    if not kept.all():
        note(f"Left out {(~kept).sum()} rows that hold statistics of the samples.")
    return Records(records.headers, records.cells[kept]), samples[kept], max(int(samples.max()), 1)


def _losses(records: Records, places: dict[str, int], choices: Choices) -> list[int]:
    """Return the columns that hold losses."""
    headers = records.headers
    if choices.assets:
        return [i for i, header in enumerate(headers) if header in choices.assets] or _ask(headers)
    numeric = [
        i
        for i in records.cells
        if i not in places.values() and records.cells[i].map(is_number).any()
    ]
    named = [i for i in numeric if names_a_loss(headers[i]) and not words(headers[i]) & _STATISTICS]
    named = [i for i in named if not re.match("(?i)sd|max", headers[i])]
    if not places.keys() & {"event", "sample"} and not any(
        words(headers[i]) & _VIEWS for i in numeric
    ):
        return numeric or _ask(headers)
    if not named and len(numeric) == 1:
        return numeric
    if not named or (len(named) > 1 and any(words(headers[i]) & _VIEWS for i in named)):
        return _ask(headers)
    return named


def _ask(headers: Sequence[str]) -> list[int]:
    raise InputError(f"Name its losses with --assets. Its columns are: {', '.join(headers)}.")


def _weighted(
    totals: pd.DataFrame, groups: "pd.api.typing.SeriesGroupBy", count: int
) -> pd.DataFrame:
    if (groups.nunique() > 1).any():
        raise InputError(f"Period {groups.nunique().idxmax()[0]} has two weights. Give it one.")
    weights = groups.first().to_numpy() / count
    if weights.min() < 0 or weights.sum() > 1 + 1e-3:
        raise InputError(
            f"The periods' weights sum to {weights.sum():.6g}, and must be probabilities. Divide "
            "them by the sum over all periods, with or without a loss."
        )
    rows = 1 / (weights.max() or np.inf)
    if (
        not np.ptp(weights)
        and abs(rows - round(rows)) <= 1e-3 * rows
        and round(rows) >= len(totals)
    ):
        return _padded(totals, round(rows))
    weights = np.append(weights, max(1 - weights.sum(), 0))
    return _padded(totals, len(weights)).assign(**{PROBABILITY: weights / weights.sum()})


def _padded(totals: pd.DataFrame, rows: int) -> pd.DataFrame:
    check_size("periods", rows, MOST_ROWS)
    return totals.reset_index(drop=True).reindex(range(rows), fill_value=0.0)
