"""Views as HTML. Every name is escaped, since names come from users' files."""

from html import escape
from typing import Any

from qcvar_qiskit.reporting.layout import Table
from qcvar_qiskit.reporting.tables import view
from qcvar_qiskit.reporting.text import Cell, cell_text
from qcvar_qiskit.reporting.words import cost_line

#: A notebook cuts a longer table short.
_MOST_ROWS = 24


def text(cell: Cell) -> str:
    """Return a cell as HTML. A dollar sign is set apart, or Jupyter would start a formula."""
    return escape(cell_text(cell)).replace("$", "<span>$</span>")


def table_html(table: Table, most_rows: int | None = None) -> str:
    """Return a table without its empty columns."""
    headers, rows, _ = table.shown(most_rows)
    head = "".join(f'<th scope="col">{text(header)}</th>' for header in headers)
    body = "".join(
        f'<tr><th scope="row">{text(row[0])}</th>'
        + "".join(f"<td>{text(cell)}</td>" for cell in row[1:])
        + "</tr>"
        for row in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def notebook_view(item: Any) -> str:
    """Return a market or a result as compact tables, side by side, in the notebook's own style."""
    title, tables, remarks = view(item)
    lines = list(remarks)
    if hasattr(item, "queries"):
        lines += [cost_line(item), *(f"Warning: {note}" for note in item.notes)]
    shown = "".join(f"<div>{table_html(table, _MOST_ROWS)}</div>" for table in tables)
    return (
        f'<div class="qcvar"><strong>{text(title)}</strong>'
        f'<div style="display:flex;flex-wrap:wrap;gap:0 2em">{shown}</div>'
        f"<small>{'<br>'.join(map(text, lines))}</small></div>"
    )
