"""Plots of assets and portfolios."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from qcvar_qiskit.reporting.credit_tables import totalled
from qcvar_qiskit.reporting.plots.scales import in_units
from qcvar_qiskit.reporting.text import printable

if TYPE_CHECKING:
    from qcvar_qiskit.markets.base import Market
    from qcvar_qiskit.results.estimates import FrontierResult, OptimizationResult
    from qcvar_qiskit.results.sweeps import BacktestResult

#: Of more assets than this, a chart names the largest.
_MOST_NAMED = 30


def _labels(names: Iterable[str]) -> list[str]:
    """Return names that fit an axis, and that Matplotlib does not read as formulas."""
    short = (name if len(name) <= 20 else f"{name[:17]}..." for name in map(printable, names))
    return [name.replace("$", r"\$") for name in short]


def _bars(
    axes: Axes,
    values: pd.Series,
    marks: pd.Series | None,
    errors: Any = None,
    labels: tuple[str, str] = ("estimate", "exact"),
) -> None:
    """Draw a bar per asset, and a second series as marks."""
    kept = np.sort(np.argsort(-values.abs().to_numpy(), kind="stable")[:_MOST_NAMED])
    at = np.arange(len(kept))
    bounds = None if errors is None else np.maximum(errors, 0)[:, kept]
    axes.bar(at, values.iloc[kept], yerr=bounds, capsize=2, alpha=0.7, label=labels[0])
    if marks is not None:
        beside = at + 0.27 * (errors is not None)
        axes.plot(beside, marks.iloc[kept], "C1D", markersize=4, label=labels[1], clip_on=False)
        axes.legend(fontsize="small")
    names = _labels(values.index[kept])
    axes.set_xticks(at, names, rotation=90 * (len(names) * max(map(len, names)) > 40))
    if len(kept) < len(values):
        axes.set_xlabel(f"the largest {len(kept)} of {len(values)} assets")


def weights(result: Any, axes: Axes) -> None:
    """The weights, beside the exact optimum's after an optimisation."""
    _bars(axes, result.weights, getattr(result.exact, "weights", None))
    axes.set(title="Weights", ylabel="weight")


def contributions(result: Any, axes: Axes) -> None:
    """Each asset's part of CVaR, with its interval."""
    gradient = getattr(result, "gradient", result)
    parts, exact = gradient.contributions, gradient.exact
    errors = np.array([parts.value - parts.low, parts.high - parts.value])
    _bars(axes, parts.value, exact and exact.gradient * gradient.weights, errors)
    axes.set_title(f"Contributions to {result.measure}")
    in_units(axes.yaxis, result, "loss")


def totals(result: Any, axes: Axes) -> None:
    """A credit book's contributions by sector, or else by rating, beside the expected losses."""
    by = next(name for name in totalled(result, None) if name != "borrower")
    frame = result.totals(by)
    parts = frame["contribution"]
    errors = np.array([parts - frame["low"], frame["high"] - parts])
    _bars(axes, parts, frame["expected_loss"], errors, ("contribution", "expected loss"))
    axes.set(title=f"{result.measure} by {by}", xlabel=axes.get_xlabel().replace("asset", by))
    in_units(axes.yaxis, result, "loss")


def risks(result: Any, axes: Axes) -> None:
    """CVaR with its interval, and VaR, for each portfolio or level."""
    is_levels = result.kind == "levels"
    found = {f"{risk.alpha:g}": risk for risk in result.levels} if is_levels else result.risks
    cvar, low, high = (
        pd.DataFrame({n: vars(r.cvar) for n, r in found.items()}).iloc[i] for i in range(3)
    )
    var = pd.Series({name: risk.var.value for name, risk in found.items()})
    _bars(axes, cvar, var, np.array([cvar - low, high - cvar]), (result.measure, "VaR"))
    axes.set_title(f"Risk by {'level' if is_levels else 'portfolio'}")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    in_units(axes.yaxis, result, "loss")


def convergence(result: OptimizationResult, axes: Axes) -> None:
    """The objective along the descent, against its certified bound and the optimum."""
    history, exact, is_least = result.history, result.exact, result.quantity == result.measure
    steps = [step.iteration for step in history]
    values = np.array([s.cvar if is_least else s.value for s in history], dtype=float)
    axes.plot(steps, values, ".", color="0.65", label="the step's own estimate")
    if exact and is_least:
        along = np.array([s.exact_cvar for s in history])
        axes.plot(steps, along, label=f"exact {result.measure} of the iterate")
    if exact and (best := exact.optimum if is_least else exact.best_value) is not None:
        axes.axhline(best, color="0.2", linestyle=":", label="exact optimum")
    final = result.value or result.cvar
    errors = [[final.value - final.low], [final.high - final.value]]
    axes.errorbar(steps[-1] + 1, final.value, errors, fmt="C3o", capsize=3, label="the result")
    if result.bound is not None and np.isfinite(result.bound):
        # The first bounds lie far off, and would flatten all else.
        low, high = axes.get_ylim()
        low, high = min(low, result.bound), max(high, result.bound)
        bounds = np.array([s.bound for s in history], dtype=float)
        axes.step(steps, bounds, "C2", where="post", label="certified bound")
        below, margin = result.bound <= final.value, high - low
        axes.set_ylim(low - margin * below, high + margin * (not below))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Descent", xlabel="step", ylabel=result.quantity)
    if result.quantity in (result.measure, "mean return"):
        in_units(axes.yaxis, result, result.quantity)
    axes.legend(fontsize="small")


def frontier(result: FrontierResult, axes: Axes) -> None:
    """Mean return against CVaR."""
    points = result.points
    value, low, high = np.array([list(vars(p.cvar).values()) for p in points]).T
    if all(p.exact and p.exact.optimum is not None for p in points):
        least = np.array([p.exact.optimum for p in points if p.exact])
        axes.plot(least, result.targets, ":", color="0.2", label="exact frontier")
    means = [p.mean_return for p in points]
    axes.errorbar(value, means, xerr=[value - low, high - value], fmt="o", label="estimate")
    axes.set_title(f"Frontier at alpha {result.alpha:g}")
    in_units(axes.xaxis, result, f"{result.measure}, a loss")
    in_units(axes.yaxis, result, "mean gain")
    axes.legend(fontsize="small")


def frontier_weights(result: FrontierResult, axes: Axes) -> None:
    """The weights along the frontier, with short positions below zero."""
    frame = pd.DataFrame([point.weights for point in result.points])
    named = frame.abs().max().nlargest(9).loc[lambda largest: largest >= 0.005].index
    columns = [*(frame[name] for name in named), frame.drop(columns=named).sum(axis=1)]
    at, ends = np.arange(len(frame)), np.zeros((2, len(frame)))
    colours = [*(colormaps["tab10"](i) for i in (0, 1, 2, 3, 4, 5, 6, 8, 9))][: len(named)]
    bars = []
    for column, colour in zip(columns, [*colours, "0.8"], strict=True):
        side = (column.to_numpy() < 0).astype(int)
        bars.append(axes.bar(at, column, bottom=ends[side, at], color=colour))
        ends[side, at] += column
    every = len(at) // 7 + 1
    axes.set_xticks(at[::every], [f"{target:.2g}" for target in result.targets[::every]])
    axes.set(
        title="Weights along the frontier",
        xlabel=f"least mean return in {result.horizon or 'a period'}",
        ylabel="weight",
    )
    names = [*_labels(named), *["others"] * (len(named) < frame.shape[1])]
    axes.legend(
        bars[: len(names)], names, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small"
    )


def _time_axis(path: pd.DataFrame, axes: Axes) -> Any:
    if not isinstance(path.index, pd.DatetimeIndex):
        axes.set_xlabel("row out of sample")
        return np.arange(len(path))
    axes.xaxis_date()
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    return path.index


def breaches(result: BacktestResult, axes: Axes) -> None:
    """The estimated portfolio's losses out of sample, against its forecast of VaR."""
    path = result.path()
    time, over = _time_axis(path, axes), path["breach"].to_numpy()
    axes.plot(time, path["loss"], ".", color="0.7", markersize=2, label="loss")
    axes.plot(time[over], path["loss"][over], "C3.", markersize=4, label=f"{over.sum()} breaches")
    axes.step(time, path["var"], where="post", label="forecast of VaR")
    axes.set_title("Losses out of sample")
    in_units(axes.yaxis, result, "loss")
    axes.legend(fontsize="small", ncols=3)


def growth(result: BacktestResult, axes: Axes) -> None:
    """What one unit grew to under each strategy."""
    for name, style in zip(result.strategies, ("-", "--", ":"), strict=False):
        path = result.path(name)
        axes.plot(_time_axis(path, axes), (1 - path["loss"]).cumprod(), style, label=name)
    axes.set(title="Growth out of sample", ylabel="value of one unit")
    axes.legend(fontsize="small")


def assets(market: Market, axes: Axes) -> None:
    """Each asset's volatility and mean return."""
    volatility, mean = (pd.Series(values, market.assets) for values in (market.std, market.mean))
    _bars(axes, volatility, mean, labels=("volatility", "mean"))
    axes.set_title("Assets")
    in_units(axes.yaxis, market, "gain")


def correlation(market: Market, axes: Axes) -> None:
    """The correlations of the returns."""
    scale = np.where(market.std > 0, market.std, np.nan)
    image = axes.imshow(market.covariance / np.outer(scale, scale), cmap="RdBu_r", vmin=-1, vmax=1)
    axes.figure.colorbar(image, ax=axes)
    if len(names := _labels(market.assets)) <= _MOST_NAMED:
        axes.set_xticks(range(len(names)), names, rotation=90, fontsize="x-small")
        axes.set_yticks(range(len(names)), names, fontsize="x-small")
    axes.set_title("Correlation")
