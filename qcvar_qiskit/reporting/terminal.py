"""Results as tables for a terminal."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from qcvar_qiskit.reporting.tables import view
from qcvar_qiskit.reporting.text import cell_text, printable
from qcvar_qiskit.reporting.words import cost_line

#: A longer ranked table is cut short.
_MOST_ROWS = 20


def show(result: Any, *, stderr: bool = False, by: Sequence[str] | None = None) -> None:
    """Print a result, with the exact answer beside each estimate."""
    console = Console(markup=False, highlight=False, emoji=False, stderr=stderr)
    title, tables, remarks = view(result, by)
    console.print(printable(title))
    is_cut = False
    for whole in tables:
        headers, rows, _ = whole.shown(_MOST_ROWS if whole.is_ranked else None)
        is_cut |= len(rows) < len(whole.rows)
        table = Table(box=box.SIMPLE_HEAD, collapse_padding=True)
        for i, header in enumerate(headers):
            table.add_column(header, justify="right" if i else "left", overflow="fold")
        for row in rows:
            table.add_row(*(Text(cell_text(cell)) for cell in row))
        console.print(table)
    for line in (
        *remarks,
        *["Long tables are cut short. --output and --json give all rows."] * is_cut,
        cost_line(result),
    ):
        console.print(printable(line), soft_wrap=True)
