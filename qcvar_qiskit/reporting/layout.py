"""The form in which anything is shown."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from qcvar_qiskit.reporting.text import Cell
from qcvar_qiskit.results.number import Estimate


class Table(NamedTuple):
    """Rows whose first cell is a label.

    Attributes:
        is_ranked: Whether the rows run from the largest down, so that a screen may cut it short.
    """

    headers: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    is_ranked: bool = False

    def shown(self, most_rows: int | None) -> "Table":
        """Return it without empty columns, and with at most about so many rows."""
        rows = list(self.rows)
        used = [i for i in range(len(self.headers)) if any(row[i] is not None for row in rows)]
        if most_rows and len(rows) > most_rows + 1:
            gap: list[Cell] = [f"{len(rows) - most_rows} more", *["..."] * (len(self.headers) - 1)]
            end = 0 if self.is_ranked else most_rows // 2
            rows[most_rows - end : len(rows) - end] = [gap]
        return Table([self.headers[i] for i in used], [[row[i] for i in used] for row in rows])


class View(NamedTuple):
    """A heading, tables, and sentences that go below them."""

    title: str
    tables: Sequence[Table]
    remarks: Sequence[str] = ()


def levels(result: Any) -> str:
    """Return the level and the confidence of a result, for a heading."""
    return f"alpha {result.alpha:g}; intervals at {100 * result.confidence:g}% confidence"


def estimate_cells(estimate: Estimate, *others: float | None) -> list[Cell]:
    """Return an estimate, its ends and other numbers, to the digits that its interval warrants."""
    numbers = (*vars(estimate).values(), *others)
    return [None if x is None else f"{x:z,.{estimate.decimals}f}" for x in numbers]
