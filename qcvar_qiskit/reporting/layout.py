"""The form in which anything is shown."""

from collections.abc import Sequence
from typing import NamedTuple

from qcvar_qiskit.reporting.text import Cell


class Table(NamedTuple):
    """Rows whose first cell is a label."""

    headers: Sequence[str]
    rows: Sequence[Sequence[Cell]]


class View(NamedTuple):
    """A heading, tables, and sentences that go below them."""

    title: str
    tables: Sequence[Table]
    remarks: Sequence[str] = ()
