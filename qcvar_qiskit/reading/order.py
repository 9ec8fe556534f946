"""Which way rows run, where their labels are no dates that can be read."""

import re
from itertools import pairwise

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.columns import Column

ROW_ORDERS = ["oldest-first", "newest-first"]

#: Labels run one way if this share of their steps does. A day or a month starts over in the rest.
_MOST_STEPS = 0.7


def direction(label: Column) -> int:
    """Return 1 if the numbers in the labels rise, -1 if they fall, and 0 if neither."""
    keys = [[*map(float, re.findall(r"\d+(?:\.\d+)?", cell))] for cell in label.present]
    rises = [after > before for before, after in pairwise(keys) if after != before]
    least = _MOST_STEPS * len(rises)
    return (sum(rises) > least) - (len(rises) - sum(rises) > least)


def check_order(label: Column, kind: str) -> None:
    """Refuse prices whose labels are times that run backwards, and warn of lesser doubts."""
    way = direction(label)
    has_years = all(re.search(r"(?<!\d)(19|20)\d\d(?!\d)", cell) for cell in label.present)
    is_time = label.tells_time or has_years
    if way > 0 or len(set(label.present)) < 2 or not (is_time or (way < 0 and kind == "prices")):
        return
    cause = f"Labels such as {label.present[0]!r} are not read as dates"
    cause += ", and they seem to run backwards." if way < 0 else "."
    fix = "--row-order oldest-first or newest-first (row_order= in Python)"
    if way < 0 and is_time and kind == "prices":
        raise InputError(f"{cause} Give {fix}, or write dates such as 2020-01-31.")
    if way < 0 or kind == "prices":
        note(f"{cause} The first row is taken as the oldest; settle it with {fix}.")
