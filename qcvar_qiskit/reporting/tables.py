"""What is shown of each market and result, whether in a terminal, a notebook or a report."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qcvar_qiskit.reporting import cost_tables
from qcvar_qiskit.reporting.credit_tables import credit_view
from qcvar_qiskit.reporting.layout import Table, View, estimate_cells, levels
from qcvar_qiskit.reporting.text import Cell, quantity_name
from qcvar_qiskit.reporting.words import error_remarks, is_money, units
from qcvar_qiskit.results.number import Estimate, decimals_for

if TYPE_CHECKING:
    from qcvar_qiskit.markets.base import Market
    from qcvar_qiskit.results import comparisons, estimates, sweeps

_ESTIMATES = ["", "estimate", "low", "high", "exact"]

_MOST_UNSORTED = 20


def view(item: Any, by: Sequence[str] | None = None) -> View:
    """Return the view of a market or a result; ``by`` names a credit book's columns to total by."""
    if getattr(item, "kind", "") == "risk" and item.loans:
        return credit_view(item, by)
    if getattr(item, "kind", "") == "levels" and item.levels[0].loans:
        views = {f"{risk.alpha:g}": credit_view(risk, by) for risk in item.levels}
        tables = [
            table._replace(headers=[f"{table.headers[0]} at {alpha}".strip(), *table.headers[1:]])
            for alpha, own in views.items()
            for table in own.tables
        ]
        return View(_several_levels(item).title, tables, next(iter(views.values())).remarks)
    return _VIEWS.get(getattr(item, "kind", ""), _market)(item)


def _ranked(values: Any, sizes: Any) -> Any:
    """Return a long Series from the largest size down, and a short one in its own order."""
    if len(values) <= _MOST_UNSORTED:
        return values
    return values[sizes.abs().sort_values(ascending=False, kind="stable").index]


def _weight(weight: float) -> str:
    return f"{weight:z,.4f}" if abs(weight) >= 5e-5 or abs(weight) < 1e-9 else f"{weight:.1e}"


def _market(market: Market) -> View:
    rows = list(zip(market.assets, market.mean, market.std, strict=True))
    unit = "in money" if is_money(market) else "as shares of the price"
    remark = f"Gains are positive, {unit}, over {market.horizon}."
    return View(market.describe(), [Table(["asset", "mean return", "volatility"], rows)], [remark])


def _amplitude(result: estimates.AmplitudeResult) -> View:
    rows = [("amplitude", *estimate_cells(Estimate(result.value, result.low, result.high)))]
    if (after := result.processed) and after.value != result.value:
        rows.append(("after post-processing", *estimate_cells(after)))
    remarks = []
    if result.rounds:
        remarks.append(f"{len(result.rounds)} rounds, up to power {max(result.rounds).power}.")
    if result.noise:
        remarks.append(f"The fitted decay is {result.decay:.3g} a query.")
    title = f"Amplitude; interval at {100 * result.confidence:g}% confidence"
    return View(title, [Table(_ESTIMATES[:4], rows)], remarks)


def _gradient(result: estimates.GradientResult) -> View:
    parts, exact = result.contributions, result.exact
    widths = (parts.high - parts.low) / 2
    slopes = decimals_for((result.high - result.low).median() / 2, result.value.abs().max())
    shares = decimals_for(widths.max(), parts.value.abs().max())
    rows = [
        (
            name,
            _weight(weight),
            f"{result.value[name]:z,.{slopes}f}",
            f"{exact.gradient[name]:z,.{slopes}f}" if exact else None,
            f"{parts.value[name]:z,.{shares}f}",
            f"{widths[name]:z,.{shares}f}",
        )
        for name, weight in _ranked(result.weights, parts.value).items()
    ]
    headers = ["asset", "weight", "gradient", "exact", "contribution", "+/-"]
    return View(
        f"Gradient of {result.measure}; {levels(result)}",
        [Table(headers, rows, is_ranked=True)],
        [*units(result), f"The gradient's l2 error is at most {result.error:.2g}."],
    )


def _risk(result: estimates.RiskResult) -> View:
    exact = result.exact
    rows: list[Sequence[Cell]] = [
        ("VaR", *estimate_cells(result.var, exact.var if exact else None)),
        (result.measure, *estimate_cells(result.cvar, exact.cvar if exact else None)),
    ]
    remarks = [*units(result, result.cvar), *error_remarks(result)]
    slope = _gradient(result.gradient) if result.gradient else View("", [])
    title = f"Tail risk; {levels(result)}" + "; conditional tail" * (result.tail != "fractional")
    return View(title, [Table(_ESTIMATES, rows), *slope.tables], [*remarks, *slope.remarks[1:]])


def _optimisation(result: estimates.OptimizationResult) -> View:
    exact = result.exact
    best = exact.weights if exact else None
    weights = [
        (
            name,
            _weight(w),
            None if result.shares is None else f"{result.shares[name]:z,.2f}",
            None if best is None else _weight(best[name]),
        )
        for name, w in _ranked(result.weights, result.weights).items()
    ]
    rows: list[Sequence[Cell]] = [
        (result.measure, *estimate_cells(result.cvar, exact.cvar if exact else None)),
        ("VaR", *estimate_cells(result.var, None)),
        ("mean return", None, None, None, result.mean_return),
    ]
    is_least = result.quantity == result.measure
    if result.value and result.quantity not in (result.measure, "mean return"):
        rows.append(
            (result.quantity, *estimate_cells(result.value, exact.value if exact else None))
        )
    if exact and exact.optimum is not None:
        value, most = (exact.cvar, exact.optimum) if is_least else (exact.value, exact.best_value)
        rows.append(
            (
                f"least {result.measure}" if is_least else f"best {result.quantity}",
                *[None] * 3,
                estimate_cells(result.cvar if is_least else result.value or result.cvar, most)[-1],
            )
        )
        if most and value is not None:
            rows.append(("distance from it", None, None, None, f"{abs(value / most - 1):.3%}"))
    tables = [
        Table(["asset", "weight", "shares to hold", "exact optimum"], weights, is_ranked=True),
        Table(_ESTIMATES, rows),
    ]
    if (
        result.gap is not None
        and result.bound is not None
        and (result.method != "exact" or result.gap)
    ):
        has_share = result.bound and math.isfinite(result.bound)
        share = f"{result.gap / abs(result.bound):.3%}" if has_share else None
        proof: list[Sequence[Cell]] = [
            (
                f"lower bound on {result.measure}",
                estimate_cells(result.cvar, result.lower_bound)[-1],
            ),
            *[(f"bound on {result.quantity}", result.bound)] * (not is_least),
            ("gap to the optimum, at most", f"{result.gap:z.2g}"),
            ("the same in percent", share),
            ("converged", "yes" if result.converged else "no"),
        ]
        tables.append(Table(["certificate", "from shots"], proof))
    remarks = [
        *units(result, result.cvar),
        f"{len(result.history)} steps by the method {result.method}, "
        f"with {'; '.join(result.constraints)}.",
    ]
    if result.risk_measure:
        remarks.append(f"Risk is {result.risk_measure}.")
    if result.turnover is not None:
        remarks.append(f"The turnover is {result.turnover:.4g}, at a cost of {result.cost:.4g}.")
    title = f"Least-{result.measure} portfolio" if is_least else f"Portfolio of {result.objective}"
    return View(f"{title}; {levels(result)}", tables, remarks)


def _frontier(result: estimates.FrontierResult) -> View:
    rows = [
        (
            p.mean_return,
            *estimate_cells(
                p.cvar, p.gap, *((p.exact.cvar, p.exact.optimum) if p.exact else (None, None))
            ),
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
    name = result.measure
    tables = [
        Table(
            ["mean return", name, "low", "high", "certified gap", "exact", f"least {name}"], rows
        ),
        Table(["mean return", "weights of 0.5% or more"], holdings),
    ]
    return View(f"Frontier; {levels(result)}", tables, units(result))


def _sweep(result: sweeps.SweepResult) -> View:
    summary, form = result.summary().reset_index(), ",.0f" if result.varied == "budget" else "g"
    rows = [
        (
            name,
            format(setting, form),
            int(queries),
            *(f"{e:.2e}" for e in errors),
            f"{coverage:.0%}",
        )
        for name, setting, queries, *errors, coverage in summary.itertuples(index=False)
    ]
    headers = ["estimator", result.varied, "queries", "error", "25%", "75%", "coverage"]
    remark = f"Medians and quartiles over {len(result.trials) // len(rows)} seeds."
    return View(
        f"Error of {quantity_name(result)}; {levels(result)}",
        [Table(headers, rows)],
        [remark, *units(result)],
    )


def _backtest(result: sweeps.BacktestResult) -> View:
    rows = [
        (name, p.cvar, p.var, p.mean_return, p.breaches, f"{p.p_value:.2g}", f"{p.turnover:.0%}")
        for name, p in result.strategies.items()
    ]
    headers = ["strategy", result.measure, "VaR", "mean return", "breaches", "p-value", "turnover"]
    count = len(result.dates)
    remark = (
        f"{count} rows out of sample, in which {count * (1 - result.alpha):.1f} breaches of VaR "
        f"are expected. Forecasts from {result.window} rows, renewed every {result.step}."
    )
    if result.gap:
        remark += f" The {result.gap} rows in between share days with both, and are left out."
    if result.risk_measure:
        remark += f" Here {result.measure} stands for {result.risk_measure}."
    tables, remarks = [Table(headers, rows)], [remark, *units(result)]
    if result.tests:
        tables.append(_forecast_tests(result))
        remarks.append("A p-value below 0.05 rejects the forecasts at the usual level.")
    return View(f"Backtest; alpha {result.alpha:g}", tables, remarks)


def _forecast_tests(result: sweeps.BacktestResult) -> Table:
    names = {
        "Basel's traffic light": "traffic_light",
        "Kupiec: number of breaches": "kupiec",
        "Christoffersen: independence": "independence",
        "Christoffersen: both": "conditional_coverage",
        "Acerbi and Szekely: CVaR": "acerbi_szekely",
    }

    def cell(found: Any) -> Cell:
        return f"{found:.2g}" if isinstance(found, float) else found

    rows = [
        (test, *(cell(getattr(own.tests, key)) for own in result.strategies.values()))
        for test, key in names.items()
    ]
    return Table(["test of the forecasts", *result.strategies], rows)


def _estimates(risks: Mapping[str, estimates.RiskResult], title: str) -> list[Table]:
    """Return a table of VaR and one of CVaR, with a row for each of some results."""
    measure = next(iter(risks.values())).measure
    return [
        Table(
            [title, label, *_ESTIMATES[2:]],
            [
                (name, *estimate_cells(getattr(risk, key), getattr(risk.exact, key, None)))
                for name, risk in risks.items()
            ],
        )
        for label, key in (("VaR", "var"), (measure, "cvar"))
    ]


def _comparison(result: comparisons.ComparisonResult) -> View:
    (first, base), rows = next(iter(result.risks.items())), list[Sequence[Cell]]()
    for label, key, changes in (
        ("VaR", "var", result.var_differences),
        (result.measure, "cvar", result.differences),
    ):
        for name, change in changes.items():
            exact: Any = base.exact and getattr(result.risks[name].exact, key) - getattr(
                base.exact, key
            )
            rows.append((f"{name}, {label}", *estimate_cells(change, exact)))
    changed = Table([f"less {first}", *_ESTIMATES[1:]], rows)
    remarks = [*units(result), f"A difference below zero is less risk than {first} has."]
    tables = [*_estimates(result.risks, "portfolio"), changed]
    return View(f"Comparison; {levels(result)}", tables, remarks)


def _several_levels(result: comparisons.LevelsResult) -> View:
    risks = {f"{risk.alpha:g}": risk for risk in result.levels}
    tables = _estimates(risks, "alpha")
    if slopes := {name: risk.gradient for name, risk in risks.items() if risk.gradient}:
        parts = {name: slope.contributions for name, slope in slopes.items()}
        first = next(iter(parts.values()))["value"]
        rows = [
            (asset, *(str(Estimate(*part.loc[asset])) for part in parts.values()))
            for asset in _ranked(first, first).index
        ]
        tables.append(Table(["contribution", *(f"at {name}" for name in parts)], rows, True))
    title = f"Tail risk; all intervals hold together at {100 * result.confidence:g}% confidence"
    return View(title, tables, units(result))


_VIEWS: dict[str, Callable[[Any], View]] = {
    "amplitude": _amplitude,
    "gradient": _gradient,
    "risk": _risk,
    "optimization": _optimisation,
    "comparison": _comparison,
    "levels": _several_levels,
    "frontier": _frontier,
    "sweep": _sweep,
    "backtest": _backtest,
    "device_cost": cost_tables.device_cost,
    "resources": cost_tables.resources,
}
