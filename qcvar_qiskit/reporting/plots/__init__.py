"""Which plots each market and result has. Every plot is a function of it and some axes."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from qcvar_qiskit.checks import check_choice
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reporting.credit_tables import totalled
from qcvar_qiskit.reporting.plots import costs, estimation, portfolios
from qcvar_qiskit.reporting.text import circuit_name

SIZE = (6.4, 3.8)

Plot = Callable[[Any, Axes], None]


def available(item: Any) -> dict[str, Plot]:
    """Return the plots that there are data for, by kind."""
    plots: dict[str, tuple[Plot, object]]
    match getattr(item, "kind", None):
        case "amplitude":
            plots = {"likelihood": (estimation.likelihood, item.rounds)}
        case "risk" | "gradient":
            plots = {
                "distribution": (estimation.distribution, getattr(item, "losses", None)),
                "contributions": (portfolios.contributions, getattr(item, "gradient", True)),
                "search": (estimation.search, item.search),
                "weights": (portfolios.weights, not item.loans or item.weights.nunique() > 1),
            }
            if item.kind == "risk":
                plots["totals"] = portfolios.totals, {*totalled(item, None)} - {"borrower"}
        case "optimization":
            plots = {
                "convergence": (portfolios.convergence, item.history),
                "weights": (portfolios.weights, True),
            }
        case "comparison" | "levels":
            plots = {"risks": (portfolios.risks, True)}
        case "frontier":
            plots = {
                "frontier": (portfolios.frontier, True),
                "weights": (portfolios.frontier_weights, True),
            }
        case "backtest":
            plots = {"breaches": (portfolios.breaches, True), "growth": (portfolios.growth, True)}
        case "sweep":
            plots = {"error": (costs.error_by_queries, True)}
        case "device_cost":
            plots = {"signal": (costs.signal, True)}
        case "resources":
            plots = {"blocks": (costs.blocks, True), "frontier": (costs.machines, item.frontier)}
        case _:
            plots = {
                "assets": (portfolios.assets, True),
                "correlation": (portfolios.correlation, True),
            }
    return {kind: plot for kind, (plot, data) in plots.items() if data}


def draw(item: Any, kind: str | None, axes: Axes | None) -> Axes:
    """Draw a plot, the first by default, and return its axes."""
    if not (plots := available(item)):
        raise InputError(f"The estimator {item.estimator} left nothing to plot. Use iqae or mlae.")
    plot = plots[check_choice("plot for this result", kind or next(iter(plots)), plots)]
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    plot(item, axes)
    if getattr(item, "classically_precomputed", False):
        axes.set_title(f"{axes.get_title()}\n{circuit_name(item.construction)}")
    axes.spines[["top", "right"]].set_visible(False)
    return axes
