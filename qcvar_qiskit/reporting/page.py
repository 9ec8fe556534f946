"""The report: one HTML page that needs nothing beside it."""

import base64
import io
import warnings
from collections.abc import Mapping
from html import escape
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from qcvar_qiskit.reporting.layout import Table
from qcvar_qiskit.reporting.markup import table_html, text
from qcvar_qiskit.reporting.plots import SIZE
from qcvar_qiskit.reporting.tables import view
from qcvar_qiskit.reporting.text import Cell, circuit_name
from qcvar_qiskit.reporting.words import opening, terms

_MOST_ROWS = 20

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin: 0 } h1 + p { margin-top: 0; color: #55606c }
h2 { font-size: 1.1rem; border-bottom: 1px solid #d5dae0; margin-top: 2rem }
.row { display: flex; flex-wrap: wrap; gap: 1rem 3rem }
.row > * { max-width: 100%; overflow-x: auto; /* A shadow shows that a table goes on. */
  background: linear-gradient(to left, #fff 40%, #fff0) right / 3rem 100% no-repeat local,
    linear-gradient(to left, #0005, #0000) right / 1rem 100% no-repeat }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right } th:first-child { text-align: left }
tbody th { font-weight: normal } thead th { border-bottom: 1px solid #1c2530 }
td { white-space: nowrap } tbody tr:nth-child(even) { background: #1c25300d }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15rem 1.5rem }
dt { color: #55606c } dd { margin: 0; overflow-wrap: anywhere }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr));
  gap: 1rem; align-items: start } img { width: 100%; break-inside: avoid }
.lead { font-size: 1.15rem; max-width: 48rem }
@media (max-width: 30rem) { dl { display: block } dd { margin-bottom: .4rem }
  th, td { padding: .15rem .3rem } table { font-size: .85rem } }
.warning { background: #fff4dc; border-left: 4px solid #c98a00; padding: .4rem .8rem }
"""


def report_page(result: Any, inputs: Mapping[str, str]) -> str:
    """Return the page of a result, with more lines for its list of inputs."""
    heading, tables, remarks = view(result)
    title, _, levels = heading.partition("; ")
    sections = {
        "Results": "".join(f'<p class="warning">{text(note)}</p>' for note in result.notes)
        + f'<div class="row">{"".join(map(_table, tables))}</div>'
        + "".join(f"<p>{text(remark)}</p>" for remark in remarks),
        "Plots": f'<div class="plots">{"".join(_image(result, k) for k in result.plots)}</div>',
        "Terms": _facts(terms(result)),
        "Inputs": _facts(_inputs(result) | dict(inputs)),
        "Cost": _facts(_cost(result)),
        "Versions": _facts(result.versions),
    }
    if not result.plots:
        del sections["Plots"]
    lead = f'<p class="lead">{text(sentence)}</p>\n' if (sentence := opening(result)) else ""
    body = "".join(f"<h2>{name}</h2>\n{content}\n" for name, content in sections.items())
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{text(title)}</h1><p>{text(levels)}</p>\n{lead}{body}</body></html>\n"
    )


def _inputs(result: Any) -> dict[str, Cell]:
    weights = result.weights.items() if result.kind in ("risk", "gradient") else ()
    if getattr(result, "loans", None) and (result.weights == 1).all():
        weights = ()
    return {
        "market": getattr(result, "market", None),
        "assets": None
        if getattr(result, "loans", None)
        else ", ".join(getattr(result, "assets", ())),
        "weights": ", ".join(f"{name} {round(weight, 10):z.6g}" for name, weight in weights),
        "constraints": "; ".join(getattr(result, "constraints", ())),
        "epsilon": result.epsilon and f"{result.epsilon:g}",
        "budget": result.budget,
        "confidence": f"{result.confidence:g}",
        "seed": str(result.seed),
    }


def _cost(result: Any) -> dict[str, Cell]:
    return {
        "queries": f"{result.queries:,}",
        "estimator": result.estimator,
        "backend": result.backend,
        "circuit": result.construction and circuit_name(result.construction),
        "qubits": result.qubits,
    }


def _facts(facts: Mapping[str, Cell]) -> str:
    items = (f"<dt>{text(key)}</dt><dd>{text(fact)}</dd>" for key, fact in facts.items() if fact)
    return f"<dl>{''.join(items)}</dl>"


def _table(table: Table) -> str:
    """Return a table. Of a long ranking the first rows show, and the whole unfolds."""
    if not table.is_ranked or len(table.rows) <= _MOST_ROWS:
        return f"<div>{table_html(table)}</div>"
    whole = f"<summary>All {len(table.rows):,} rows</summary>{table_html(table)}"
    return f"<div>{table_html(table, _MOST_ROWS)}<details>{whole}</details></div>"


def _image(result: Any, kind: str) -> str:
    figure, picture = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    axes = result.plot(kind, ax=figure.subplots())
    # Text stays text, so the browser draws names in scripts that Matplotlib's font lacks.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": kind}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", metadata={"Date": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(axes.get_title())}" src="data:image/svg+xml;base64,{data}">'
