"""Results as tables for a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from qcvar_qiskit.results import FrontierResult, OptimizationResult, RiskResult

Cell = str | float | None


def printable(text: str) -> str:
    """Return text with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def show(result: RiskResult | OptimizationResult | FrontierResult) -> None:
    """Print a result, with the exact answer beside each estimate."""
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(f"alpha {result.alpha:g}; intervals at {100 * result.confidence:g}% confidence")
    if isinstance(result, RiskResult):
        tables = _risk(result)
    elif isinstance(result, OptimizationResult):
        tables = _optimisation(result)
    else:
        tables = _frontier(result)
    console.print(*tables)
    cost = f"{result.queries:,} queries; estimator {result.estimator}; backend {result.backend}"
    if result.construction:
        precomputed = " (classically precomputed)" * (result.construction == "shallow")
        cost += f"; {result.construction} circuit{precomputed} of {result.qubits} qubits"
    console.print(f"{cost}; seed {result.seed}", soft_wrap=True)


def _table(headers: Sequence[str], rows: Iterable[Sequence[Cell]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for i, header in enumerate(headers):
        table.add_column(header, justify="right" if i else "left", overflow="fold")
    for row in rows:
        texts = (f"{c + 0:.6f}" if isinstance(c, float) else printable(c or "") for c in row)
        table.add_row(*map(Text, texts))
    return table


def _risk(result: RiskResult) -> list[Table]:
    exact = result.exact
    rows: list[Sequence[Cell]] = [
        ("VaR", *vars(result.var).values(), exact.var if exact else None),
        ("CVaR", *vars(result.cvar).values(), exact.cvar if exact else None),
    ]
    if result.errors.discretisation is not None:
        rows.append(("discretisation error", None, None, None, result.errors.discretisation))
    tables = [_table(["", "estimate", "low", "high", "exact"], rows)]
    if gradient := result.gradient:
        parts = gradient.contributions
        rows = [
            (
                name,
                weight,
                gradient.value[name],
                exact.gradient[name] if exact else None,
                parts.value[name],
                (parts.high[name] - parts.low[name]) / 2,
            )
            for name, weight in result.weights.items()
        ]
        tables.append(_table(["asset", "weight", "gradient", "exact", "contribution", "+/-"], rows))
    return tables


def _optimisation(result: OptimizationResult) -> list[Table]:
    exact = result.exact
    best = exact.weights if exact else None
    weights = [
        (name, w, None if best is None else best[name]) for name, w in result.weights.items()
    ]
    rows: list[Sequence[Cell]] = [
        ("CVaR", *vars(result.cvar).values(), exact.cvar if exact else None),
        ("VaR", *vars(result.var).values(), None),
        ("mean return", None, None, None, result.mean_return),
    ]
    if exact and exact.optimum:
        gap = (exact.cvar - exact.optimum) / abs(exact.optimum)
        rows += [
            ("least CVaR", None, None, None, exact.optimum),
            ("gap", None, None, None, f"{gap:.3%}"),
        ]
    return [
        _table(["asset", "weight", "exact optimum"], weights),
        _table(["", "estimate", "low", "high", "exact"], rows),
    ]


def _frontier(result: FrontierResult) -> list[Table]:
    rows = [
        (
            p.mean_return,
            *vars(p.cvar).values(),
            *((p.exact.cvar, p.exact.optimum) if p.exact else ()),
        )
        for p in result.points
    ]
    holdings = [
        (
            p.mean_return,
            ", ".join(f"{name} {w:.1%}" for name, w in p.weights.items() if abs(w) >= 0.005),
        )
        for p in result.points
    ]
    return [
        _table(["mean return", "CVaR", "low", "high", "exact", "least CVaR"], rows),
        _table(["mean return", "weights of 0.5% or more"], holdings),
    ]
