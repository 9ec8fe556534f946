"""What is shown of each market and result, whether in a terminal, a notebook or a report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from qcvar_qiskit.reporting.text import QUANTITIES, Cell, circuit_name, duration

if TYPE_CHECKING:
    from qcvar_qiskit.markets.base import Market
    from qcvar_qiskit.results import costs, estimates, sweeps
    from qcvar_qiskit.results.base import Result

_ESTIMATES = ["", "estimate", "low", "high", "exact"]


class Table(NamedTuple):
    """Rows whose first cell is a label."""

    headers: Sequence[str]
    rows: Sequence[Sequence[Cell]]


class View(NamedTuple):
    """A heading, tables, and sentences that go below them."""

    title: str
    tables: Sequence[Table]
    remarks: Sequence[str] = ()


def view(item: Any) -> View:
    """Return the view of a market or a result."""
    return _VIEWS.get(getattr(item, "kind", ""), _market)(item)


def cost_line(result: Result) -> str:
    """Return what ran, where, and at what cost."""
    cost = f"{result.queries:,} queries; estimator {result.estimator}; backend {result.backend}"
    if result.construction:
        cost += f"; {circuit_name(result.construction)} of {result.qubits} qubits"
    return f"{cost}; seed {result.seed}"


def _levels(result: Any) -> str:
    return f"alpha {result.alpha:g}; intervals at {100 * result.confidence:g}% confidence"


def _market(market: Market) -> View:
    rows = list(zip(market.assets, market.mean, market.std, strict=True))
    return View(market.describe(), [Table(["asset", "mean return", "volatility"], rows)])


def _amplitude(result: estimates.AmplitudeResult) -> View:
    rows = [("amplitude", result.value, result.low, result.high)]
    if (after := result.processed) and after.value != result.value:
        rows.append(("after post-processing", after.value, after.low, after.high))
    remarks = []
    if result.rounds:
        remarks.append(f"{len(result.rounds)} rounds, up to power {max(result.rounds).power}.")
    if result.noise:
        remarks.append(f"The fitted decay is {result.decay:.3g} a query.")
    title = f"Amplitude; interval at {100 * result.confidence:g}% confidence"
    return View(title, [Table(_ESTIMATES[:4], rows)], remarks)


def _gradient(result: estimates.GradientResult) -> View:
    parts, exact = result.contributions, result.exact
    rows = [
        (
            name,
            weight,
            result.value[name],
            exact.gradient[name] if exact else None,
            parts.value[name],
            (parts.high[name] - parts.low[name]) / 2,
        )
        for name, weight in result.weights.items()
    ]
    return View(
        f"Gradient of CVaR; {_levels(result)}",
        [Table(["asset", "weight", "gradient", "exact", "contribution", "+/-"], rows)],
        [f"The gradient's l2 error is at most {result.error:.2g}."],
    )


def _risk(result: estimates.RiskResult) -> View:
    exact = result.exact
    rows: list[Sequence[Cell]] = [
        ("VaR", *vars(result.var).values(), exact.var if exact else None),
        ("CVaR", *vars(result.cvar).values(), exact.cvar if exact else None),
    ]
    if result.errors.discretisation is not None:
        rows.append(("discretisation error", None, None, None, result.errors.discretisation))
    slope = _gradient(result.gradient) if result.gradient else View("", [])
    title = f"Tail risk; {_levels(result)}" + "; conditional tail" * (result.tail != "fractional")
    return View(title, [Table(_ESTIMATES, rows), *slope.tables], slope.remarks)


def _optimisation(result: estimates.OptimizationResult) -> View:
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
    is_least = result.quantity == "CVaR"
    if result.value and result.quantity not in ("CVaR", "mean return"):
        rows.append((result.quantity, *vars(result.value).values(), exact.value if exact else None))
    if exact and exact.optimum is not None:
        value, most = (exact.cvar, exact.optimum) if is_least else (exact.value, exact.best_value)
        rows.append(("least CVaR" if is_least else f"best {result.quantity}", *[None] * 3, most))
        if most and value is not None:
            rows.append(("gap", None, None, None, f"{abs(value / most - 1):.3%}"))
    tables = [Table(["asset", "weight", "exact optimum"], weights), Table(_ESTIMATES, rows)]
    if result.gap is not None and result.bound is not None and result.method != "exact":
        share = f"{result.gap / abs(result.bound):.3%}" if result.bound else None
        proof: list[Sequence[Cell]] = [
            ("lower bound on CVaR", result.lower_bound),
            *[(f"bound on {result.quantity}", result.bound)] * (not is_least),
            ("gap", result.gap),
            ("gap over the bound", share),
            ("converged", "yes" if result.converged else "no"),
        ]
        tables.append(Table(["certificate", "proved"], proof))
    remarks = [
        f"{len(result.history)} steps of {result.method}, with {'; '.join(result.constraints)}."
    ]
    if result.risk_measure:
        remarks.append(f"Risk is {result.risk_measure}.")
    if result.turnover is not None:
        remarks.append(f"The turnover is {result.turnover:.4g}, at a cost of {result.cost:.4g}.")
    title = "Least-CVaR portfolio" if is_least else f"Portfolio of {result.objective}"
    return View(f"{title}; {_levels(result)}", tables, remarks)


def _frontier(result: estimates.FrontierResult) -> View:
    rows = [
        (
            p.mean_return,
            *vars(p.cvar).values(),
            p.gap,
            *((p.exact.cvar, p.exact.optimum) if p.exact else (None, None)),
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
    tables = [
        Table(["mean return", "CVaR", "low", "high", "proved gap", "exact", "least CVaR"], rows),
        Table(["mean return", "weights of 0.5% or more"], holdings),
    ]
    return View(f"Frontier; {_levels(result)}", tables)


def _sweep(result: sweeps.SweepResult) -> View:
    summary = result.summary().reset_index()
    rows = [
        (name, f"{setting:g}", int(queries), *(f"{e:.2e}" for e in errors), f"{coverage:.0%}")
        for name, setting, queries, *errors, coverage in summary.itertuples(index=False)
    ]
    headers = ["estimator", result.varied, "queries", "error", "25%", "75%", "coverage"]
    remark = f"Medians and quartiles over {len(result.trials) // len(rows)} seeds."
    return View(
        f"Error of {QUANTITIES[result.quantity]}; {_levels(result)}",
        [Table(headers, rows)],
        [remark],
    )


def _backtest(result: sweeps.BacktestResult) -> View:
    rows = [
        (name, p.cvar, p.var, p.mean_return, p.breaches, f"{p.p_value:.2g}", f"{p.turnover:.0%}")
        for name, p in result.strategies.items()
    ]
    headers = ["strategy", "CVaR", "VaR", "mean return", "breaches", "p-value", "turnover"]
    count = len(result.dates)
    remark = (
        f"{count} rows out of sample, in which {count * (1 - result.alpha):.1f} breaches of VaR "
        f"are expected. Weights from {result.window} rows, held for {result.step}."
    )
    return View(f"Backtest; alpha {result.alpha:g}", [Table(headers, rows)], [remark])


def _device_cost(result: costs.DeviceCost) -> View:
    rows: list[Sequence[Cell]] = [
        ("jobs", result.jobs),
        ("circuits", result.circuits),
        ("shots", result.shots),
        ("two-qubit gates of the largest circuit", result.two_qubit_gates),
        ("its depth", result.depth),
        ("signal left in the weakest circuit", f"{result.signal:.2g}"),
        ("device time", duration(result.seconds)),
    ]
    remarks = [f"Would be refused: {reason}" for reason in result.refusals]
    remarks.append("Nothing was submitted. The totals of a real run vary with its counts.")
    return View(f"Dry run on {result.backend}", [Table(["", "predicted"], rows)], remarks)


def _resources(result: costs.ResourceResult) -> View:
    rows = {f"{name}, in one A": counts for name, counts in result.blocks.items()}
    rows["reflection, in one Q"] = rows.pop("reflection, in one A")
    rows |= {
        "Grover step": result.step,
        "deepest circuit": result.deepest,
        "whole run": result.total,
    }
    counts = [
        (name, c.toffolis, c.t_gates, c.rotations, c.t_count, c.depth) for name, c in rows.items()
    ]
    remarks = [
        f"{result.shots:,} shots; the deepest circuit has power {result.power}. A block's row is "
        "per use, and a Grover step uses A twice. The T count is 4 a Toffoli, 1 a T gate and 50 a "
        "rotation."
    ]
    machines = {"smallest": result.physical, "fastest": result.fastest}
    found = {f"{name} machine": cost for name, cost in machines.items() if cost}
    figures: dict[str, list[Cell]] = {
        "logical qubits": [result.qubits] * (len(found) or 1),
        "physical qubits": [cost.qubits for cost in found.values()] or [None],
    }
    paper = {
        "logical qubits": result.paper_logical_qubits,
        "physical qubits": result.paper_physical_qubits,
    }
    for cost in found.values():
        for name, cell in (
            ("of them in T factories", cost.factory_qubits),
            ("kind of factory", cost.factory),
            ("code distance", cost.code_distance),
            ("one shot of the deepest circuit", duration(cost.circuit_seconds)),
            ("run time", duration(cost.seconds)),
        ):
            figures.setdefault(name, []).append(cell)
    if machine := result.physical:
        remarks.append(f"QDK's {machine.hardware}; error budget {machine.error_budget:g} a shot.")
    if result.race:
        remarks += _race(result.race)
    sizes = [(name, *cells, paper.get(name)) for name, cells in figures.items()]
    tables = [
        Table(["", "Toffolis", "T gates", "rotations", "T count", "depth"], counts),
        Table(["", *(found or ["our circuits"]), "paper's formula"], sizes),
    ]
    return View(
        f"Fault-tolerant resources; task {result.task}; alpha {result.alpha:g}", tables, remarks
    )


def _race(race: costs.BreakEven) -> list[str]:
    remarks = [
        f"One estimate to {race.epsilon:.2g} takes {duration(race.quantum_seconds)}, and "
        f"{duration(race.classical_seconds)} by the best sampler ({race.baseline}) on one core."
    ]
    if race.crossover is None or race.crossover_seconds is None:
        remarks.append("The circuits never win: all scenarios are summed sooner.")
    else:
        remarks.append(
            f"The circuits would beat it below an error of {race.crossover:.1e}, where both take "
            f"{duration(race.crossover_seconds)}."
        )
    if race.clock_rate is not None:
        remarks.append(
            f"At an error of 0.1% they need {race.clock_rate / 1e6:,.3g} MHz to beat it."
        )
    if race.exact_seconds is not None:
        remarks.append(
            f"The classical answer without sampling takes {duration(race.exact_seconds)}."
        )
    return remarks


_VIEWS: dict[str, Callable[[Any], View]] = {
    "amplitude": _amplitude,
    "gradient": _gradient,
    "risk": _risk,
    "optimization": _optimisation,
    "frontier": _frontier,
    "sweep": _sweep,
    "backtest": _backtest,
    "device_cost": _device_cost,
    "resources": _resources,
}
