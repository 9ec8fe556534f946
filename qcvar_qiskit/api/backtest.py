"""The walk-forward backtest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import ClusterLike, PathLike, SeedLike, TableLike
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.api.options import options_for
from qcvar_qiskit.api.risk import estimate_risk
from qcvar_qiskit.api.units.benchmarks import benchmark_series
from qcvar_qiskit.api.units.portfolios import resolve_portfolio
from qcvar_qiskit.api.units.problems import Units, checked_objective, resolve_levels
from qcvar_qiskit.checks import Floats, check_array, check_count, check_fraction, check_seed
from qcvar_qiskit.classical.exact import ExactOracle, exact_risk
from qcvar_qiskit.classical.optimum import best_weights, exact_point
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MarketLike, Scenarios, as_market
from qcvar_qiskit.markets.shares import PortfolioLike
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.estimates import OptimizationResult, RiskResult
from qcvar_qiskit.results.sweeps import BacktestResult, ForecastTests, Holding
from qcvar_qiskit.risk.measures.base import Measure, select_measure
from qcvar_qiskit.runs.resuming import resumable
from qcvar_qiskit.runs.settings import backend_of
from qcvar_qiskit.runs.workers import Workers, child_options
from qcvar_qiskit.sweeps.walk_forward import (
    Forecast,
    Window,
    check_time_order,
    following,
    holding,
    is_breach,
    is_chained,
    performance,
    windows_of,
)

#: A portfolio of size 1 is its benchmark if no weight differs by this much.
_SAME_WEIGHTS = 1e-7

#: A forecast of CVaR whose error may exceed this share of it gets a warning.
_ROUGH_FORECAST = 0.1


@resumable
def backtest(
    market: MarketLike,
    *,
    weights: PortfolioLike | None = None,
    window: int = 500,
    step: int = 125,
    alpha: float | None = None,
    objective: Objective | None = None,
    constraints: Constraints | None = None,
    seed: SeedLike = None,
    jobs: int = 1,
    cluster: ClusterLike = None,
    run_dir: PathLike | None = None,
    **options: Any,
) -> BacktestResult:
    """Optimise on a moving window, and hold the weights over the rows that follow it.

    The linear program and equal weights are run beside it. Weights are kept constant within a
    step. A cost of trading is charged to the step's first row. Where rows are overlapping
    windows of several days, those that share a day with the window are not tested on.

    Args:
        market: A table whose rows are in order of time.
        weights: A fixed portfolio. Nothing is optimised then: its VaR and CVaR are forecast from
            each window, and the options are those of :func:`estimate_risk`.
        window: The rows that each portfolio is chosen from.
        step: The rows that it is held for.
        alpha: As for :func:`minimize_cvar`; 0.95 by default.
        objective: As for :func:`minimize_cvar`. With a benchmark, all losses are relative to it.
        constraints: Hold in every window, but not for equal weights. Each window's current weights
            are those of the one before; without ``current``, the first portfolio is free.
        seed: An integer or a Generator; each window draws its own from it.
        jobs: Processes on this machine; -1 for one per core.
        cluster: A Dask ``Client``, or its scheduler's address, in place of ``jobs``.
        run_dir: As for :func:`estimate_risk`.
        options: As for :func:`minimize_cvar`.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, (150, 2))
        >>> len(backtest(returns, window=100, step=25, seed=1).dates)
        50
    """
    market = as_market(market)
    window, step = check_count("window", window, least=2), check_count("step", step)
    windows, gap = windows_of(market, window, step)
    assert isinstance(market, Scenarios)
    options |= {"objective": objective, "constraints": constraints}
    options = options_for(minimize_cvar if weights is None else estimate_risk, options)
    for name in ("reference", "gradient"):
        if options.get(name):
            raise InputError(f"A backtest keeps only each window's forecasts. Drop {name}.")
    levels, alpha = resolve_levels(checked_objective(objective).levels, alpha)
    seed, measure = check_seed(seed), select_measure(options.get("measure", "cvar"))
    workers = Workers(jobs, cluster, backend_of(options))
    children = child_options(len(windows), seed, run_dir)
    options |= {"alpha": alpha, "reference": False}
    walk = _Walk(market, windows, measure, workers, children, options)

    results: Sequence[RiskResult | OptimizationResult]
    with collected_notes() as notes:
        if weights is None:
            held, results = _optimised(walk)
            unit = results[0].unit
        else:
            portfolio = resolve_portfolio(market, weights)
            held, results = _fixed(walk, portfolio.weights)
            unit = portfolio.unit.loss_unit
        _warn_of_rough_forecasts(held["estimated"])
    labels = market.index[window + gap :]
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.strftime("%Y-%m-%dT%H:%M:%S")
    whole = {
        "market": market.describe(),
        "scenarios": market.scenario_count,
        "horizon": market.horizon,
        "unit": unit,
        "seed": seed,
        "epsilon": options.get("epsilon"),
        "notes": tuple(dict.fromkeys([*map(str, notes), *(n for r in results for n in r.notes)])),
    }
    tail = options.get("tail", "fractional")
    return BacktestResult(
        **shared_fields(results) | whole,
        window=window,
        step=step,
        gap=gap,
        dates=tuple(map(str, labels)),
        strategies={
            name: performance(holdings, levels, alpha, gap, measure, tail)
            for name, holdings in held.items()
        },
        constraints=getattr(results[0], "constraints", ("fixed weights",)),
        risk_measure=getattr(results[0], "risk_measure", None),
    )


def _warn_of_rough_forecasts(holdings: Sequence[Holding]) -> None:
    """Warn where the tests may judge the estimator's errors, and not the model."""
    shares = [
        held.cvar_error / abs(held.cvar) for held in holdings if held.cvar_error and held.cvar
    ]
    rough = [share for share in shares if share > _ROUGH_FORECAST]
    if rough:
        note(
            f"In {len(rough)} of {len(holdings)} windows the forecast may be off by more than "
            f"{_ROUGH_FORECAST:.0%}, and by up to {max(rough):.0%}. The tests take it as exact. "
            "Raise the budget, or lower epsilon."
        )


@dataclass(frozen=True)
class _Walk:
    """A history with its windows, and how each window is to be run.

    Attributes:
        children: Each window's seed and run directory.
        options: The other arguments of its call.
    """

    market: Scenarios
    windows: list[Window]
    measure: Measure
    workers: Workers
    children: list[dict[str, Any]]
    options: dict[str, Any]


def _fixed(walk: _Walk, weights: Floats) -> tuple[dict[str, list[Holding]], list[RiskResult]]:
    """Return one portfolio's estimated and exact forecasts."""
    pasts = [walk.market.window(window.past) for window in walk.windows]
    for past in pasts:  # The meaning of the weights is settled, and is not to be doubted again.
        past.context = replace(past.context, positions=None)
        past.fully_invested = False
    calls = [
        partial(estimate_risk, past, weights, **walk.options, **child)
        for past, child in zip(pasts, walk.children, strict=True)
    ]
    results = walk.workers.run("Backtesting", calls)
    losses = -walk.market.returns @ weights
    held: dict[str, list[Holding]] = {"estimated": [], "exact": []}
    for past, window, found in zip(pasts, walk.windows, results, strict=True):
        exact = exact_risk(past, weights, found.alpha, found.tail, measure=walk.measure)
        estimated = Forecast(found.var.value, found.cvar.value, 0.0, found.cvar.error_bound)
        forecasts = estimated, Forecast(exact.var, exact.cvar)
        for holdings, forecast in zip(held.values(), forecasts, strict=True):
            holdings.append(holding(found.weights, losses, window, forecast))
    return held, results


def _optimised(walk: _Walk) -> tuple[dict[str, list[Holding]], list[OptimizationResult]]:
    """Return the holdings of the estimated optimum, of the exact one, and of equal weights."""
    objective = checked_objective(walk.options.get("objective"))
    limits = walk.options.get("constraints")
    units = Units(walk.market, limits)
    limits = limits or Constraints()
    if limits.current is not None and not is_chained(limits):
        note("Without a cost or max_turnover, the current weights change nothing in a backtest.")
    relative, benchmark = units.relative_market(objective), units.benchmark(objective)
    assert isinstance(relative, Scenarios)
    pasts = [walk.market.window(window.past) for window in walk.windows]
    aims = _windowed(objective, units, walk.windows)

    def held_over(window: Window, weights: Floats, forecast: Forecast) -> Holding:
        active = weights / units.scale.weight - benchmark
        if np.abs(active).max() < _SAME_WEIGHTS:  # A solver's error would decide the breaches.
            active = np.zeros_like(active)
        losses = -units.scale.loss * relative.returns @ active
        return holding(pd.Series(weights, walk.market.assets), losses, window, forecast)

    # The classical solutions come first, so that a window without one is named at no cost.
    best, equal, before = list[Holding](), list[Holding](), None
    equal_weights = np.full(len(benchmark), (units.total or 1) / len(benchmark))
    for past, aim, window in zip(pasts, aims, walk.windows, strict=True):
        try:
            problem = Units(past, following(limits, before)).problem(
                walk.options["alpha"], aim, walk.measure, walk.options.get("expected_returns")
            )
            before = units.scale.weight * best_weights(problem)
        except InputError as error:
            raise InputError(f"In the window that ends at {past.index[-1]}: {error}") from None
        best.append(held_over(window, before, _exact_forecast(problem, before)))
        for_free = replace(_exact_forecast(problem, equal_weights), cost=0.0)
        equal.append(held_over(window, equal_weights, for_free))

    results = _descents(walk, pasts, aims, limits)
    estimated = []
    for window, found in zip(walk.windows, results, strict=True):
        cost = found.cost
        forecast = Forecast(found.var - cost, found.cvar - cost, cost, found.cvar.error_bound)
        estimated.append(held_over(window, found.weights.to_numpy(), forecast))
    name = "linear program" if walk.measure.is_tail_mean else "exact optimum"
    return {"estimated": estimated, name: best, "equal weights": equal}, results


def _windowed(objective: Objective, units: Units, windows: list[Window]) -> list[Objective]:
    """Return the objective of each window, with a benchmark's series cut to its rows."""
    if objective.benchmark_returns is None:
        return [objective] * len(windows)
    market = units.market
    assert isinstance(market, Scenarios)
    values = benchmark_series(market, objective.benchmark_returns)
    series = market.with_frame(pd.DataFrame({"benchmark": values}, market.index), None)
    return [replace(objective, benchmark_returns=series.window(each.past)) for each in windows]


def _exact_forecast(problem: Problem, weights: Floats) -> Forecast:
    """Return the exact forecast for some weights, with both in the user's units."""
    weights, shown = weights / problem.scale.weight, problem.scale.loss
    cvar, var = exact_point(ExactOracle(problem.market, problem.measure), problem, weights)
    cost = float(problem.feasible.trading_cost(weights))
    return Forecast(shown * (var - cost), shown * (cvar - cost), shown * cost)


def _descents(
    walk: _Walk, pasts: list[Scenarios], aims: list[Objective], limits: Constraints
) -> list[OptimizationResult]:
    """Optimise in each window: one by one if each trades from the last, and else all at once."""
    numbers = range(len(pasts))
    batches = [[number] for number in numbers] if is_chained(limits) else [list(numbers)]
    results: list[OptimizationResult] = []
    with walk.workers.batches("Backtesting", len(pasts)) as run:
        for batch in batches:
            before = results[-1].weights.to_numpy() if results else None
            options = walk.options | {"constraints": following(limits, before)}
            calls = []
            for i in batch:
                own = options | {"objective": aims[i]} | walk.children[i]
                calls.append(partial(minimize_cvar, pasts[i], **own))
            results += run(calls)
    return results


def backtest_forecasts(
    losses: TableLike, var: TableLike, cvar: TableLike, alpha: float
) -> ForecastTests:
    """Test forecasts from any model against the losses that followed them.

    Args:
        losses: Positive for a loss, in order of time, from periods that do not overlap.
        var: The forecast for each row, or one for all.
        cvar: Likewise.
        alpha: Their level.

    Example:
        >>> losses = np.random.default_rng(0).normal(0, 1.5, 500)
        >>> backtest_forecasts(losses, var=2.326, cvar=2.665, alpha=0.99).traffic_light
        'red'
    """
    from qcvar_qiskit.sweeps.forecasts import forecast_tests

    indexes = [given.index for given in (losses, var, cvar) if isinstance(given, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The losses and the forecasts have different labels. Align them first.")
    if indexes:
        check_time_order(indexes[0])
    found = check_array("losses", losses)
    forecasts = [check_array(name, given) for name, given in (("var", var), ("cvar", cvar))]
    if (
        found.ndim != 1
        or len(found) < 2
        or any(f.shape not in ((), found.shape) for f in forecasts)
    ):
        raise InputError("Give a list of losses, and for var and cvar one number or as many.")
    lower, upper = (forecast + 0 * found for forecast in forecasts)
    if (upper < lower).any():
        raise InputError("A forecast of CVaR lies below its VaR. Give both as positive losses.")
    breaches = is_breach(found, lower)
    return forecast_tests(found, breaches, lower, upper, check_fraction("alpha", alpha))
