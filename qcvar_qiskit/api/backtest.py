"""The walk-forward backtest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import (
    ClusterLike,
    PathLike,
    SeedLike,
    TableLike,
    WeightsLike,
)
from qcvar_qiskit.api.minimize import minimize_cvar, refuse_unused
from qcvar_qiskit.api.risk import estimate_risk
from qcvar_qiskit.checks import Floats, check_array, check_count, check_fraction, check_seed
from qcvar_qiskit.classical.exact import exact_risk
from qcvar_qiskit.classical.optimum import best_weights
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MarketLike, Scenarios, as_market
from qcvar_qiskit.markets.weights import resolve_weights
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.estimates import OptimizationResult, RiskResult
from qcvar_qiskit.results.sweeps import BacktestResult, ForecastTests, Holding
from qcvar_qiskit.risk.measures.base import select_measure
from qcvar_qiskit.runs.resuming import resumable
from qcvar_qiskit.runs.settings import backend_of
from qcvar_qiskit.runs.workers import Workers, child_options
from qcvar_qiskit.sweeps.walk_forward import (
    check_history,
    exact_holding,
    following,
    holding,
    performance,
    relative_returns,
    windowed,
)


@resumable
def backtest(
    market: MarketLike,
    *,
    weights: WeightsLike | None = None,
    window: int = 500,
    step: int = 125,
    alpha: float = 0.95,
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
        alpha: The CVaR level.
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
    market = as_market(market) if weights is not None else as_market(market).invested()
    window, step = check_count("window", window, least=2), check_count("step", step)
    alpha, seed = check_fraction("alpha", alpha), check_seed(seed)
    gap = check_history(market, window)
    assert isinstance(market, Scenarios)
    workers, frame = Workers(jobs, cluster, backend_of(options)), market.to_frame()
    starts = range(window + gap, len(frame), step)
    windows = [slice(start - gap - window, start - gap) for start in starts]
    pasts = [market.with_frame(frame.iloc[rows], None) for rows in windows]
    for past in pasts:  # Today's holdings are not those of the past.
        past.context = replace(market.context, positions=None, prices=None)
    walk = _Walk(market, pasts, windows, [slice(s, s + step) for s in starts], workers, alpha)
    children = child_options(len(pasts), seed, run_dir)
    results: Sequence[RiskResult | OptimizationResult]
    with collected_notes() as notes:
        if weights is None:
            held, results = _optimised(walk, objective, constraints, children, options)
        else:
            refuse_unused(options | {"objective": objective, "constraints": constraints}, False)
            held, results = _fixed(walk, resolve_weights(market, weights), children, options)
    measure, first = select_measure(options.get("measure", "cvar")), results[0]
    labels = market.index[window + gap :]
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.strftime("%Y-%m-%dT%H:%M:%S")
    whole = {
        "market": market.describe(),
        "scenarios": market.scenario_count,
        "horizon": market.horizon,
        "notes": tuple(dict.fromkeys([*map(str, notes), *(n for r in results for n in r.notes)])),
    }
    return BacktestResult(
        **shared_fields(results) | whole | {"seed": seed, "epsilon": options.get("epsilon")},
        window=window,
        step=step,
        gap=gap,
        dates=tuple(map(str, labels)),
        strategies={
            name: performance(holdings, first.alpha, gap, measure)
            for name, holdings in held.items()
        },
        constraints=getattr(first, "constraints", ("fixed weights",)),
    )


@dataclass(frozen=True)
class _Walk:
    """A history, with each window's table, its rows, and the rows that follow it."""

    market: Scenarios
    pasts: list[Scenarios]
    windows: list[slice]
    tests: list[slice]
    workers: Workers
    alpha: float


def _fixed(
    walk: _Walk, weights: Floats, children: list[dict[str, Any]], options: dict[str, Any]
) -> tuple[dict[str, list[Holding]], list[RiskResult]]:
    """Return one portfolio's estimated and exact forecasts."""
    call = partial(estimate_risk, **{"alpha": walk.alpha, "reference": False} | options)
    pairs, history = zip(walk.pasts, children, strict=True), relative_returns(walk.market, None)
    with walk.workers.batches("Backtesting", len(children)) as run:
        results = run([partial(call, past, weights, **child) for past, child in pairs])
    held: dict[str, list[Holding]] = {"estimated": [], "exact": []}
    measure, tail = select_measure(options.get("measure", "cvar")), results[0].tail
    for past, rows, found in zip(walk.pasts, walk.tests, results, strict=True):
        exact = exact_risk(past, weights, walk.alpha, tail, measure=measure)
        held["estimated"].append(
            holding(history, rows, weights, found.var.value, found.cvar.value, 0)
        )
        held["exact"].append(holding(history, rows, weights, exact.var, exact.cvar, 0))
    return held, results


def _optimised(
    walk: _Walk,
    objective: Objective | None,
    constraints: Constraints | None,
    children: list[dict[str, Any]],
    options: dict[str, Any],
) -> tuple[dict[str, list[Holding]], list[OptimizationResult]]:
    """Return the holdings of the estimated optimum, of the exact one, and of equal weights."""
    market, pasts, alpha = walk.market, walk.pasts, walk.alpha
    limits = constraints or Constraints()
    is_chained = limits.cost is not None or limits.max_turnover is not None
    aims = [windowed(objective, market, rows) for rows in walk.windows]

    # The classical solutions come first, so that a window without one is named at no cost.
    relative = relative_returns(market, objective)
    measure = select_measure(options.get("measure", "cvar"))
    best = "linear program" if measure.is_tail_mean else "exact optimum"
    held: dict[str, list[Holding]] = {"estimated": [], best: [], "equal weights": []}
    before = None
    for i, rows in enumerate(walk.tests):
        try:
            own, views = following(limits, before), options.get("expected_returns")
            problem = Problem(pasts[i], alpha, aims[i], own, measure, views)
            before = best_weights(problem)
        except InputError as error:
            raise InputError(f"In the window that ends at {pasts[i].index[-1]}: {error}") from None
        held[best].append(exact_holding(problem, relative, rows, before, True))
        equal = np.full(len(market.assets), (problem.feasible.total or 1) / len(market.assets))
        held["equal weights"].append(exact_holding(problem, relative, rows, equal, False))

    options = {"alpha": alpha, "reference": False} | options
    results = list[OptimizationResult]()
    with walk.workers.batches("Backtesting", len(pasts)) as run:
        for batch in ([i] for i in range(len(pasts))) if is_chained else [range(len(pasts))]:
            last = results[-1].weights.to_numpy() if results else None
            call = partial(
                minimize_cvar, constraints=constraints and following(limits, last), **options
            )
            results += run(
                [partial(call, pasts[i], objective=aims[i], **children[i]) for i in batch]
            )
    for rows, result in zip(walk.tests, results, strict=True):
        weights, forecasts = result.weights.to_numpy(), (result.var.value, result.cvar.value)
        held["estimated"].append(holding(relative, rows, weights, *forecasts, result.cost))
    return held, results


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
    return forecast_tests(found, lower, upper, check_fraction("alpha", alpha))
