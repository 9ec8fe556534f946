"""The walk-forward backtest."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import (
    ClusterLike,
    PathLike,
    SeedLike,
)
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.checks import check_count, check_fraction, check_seed
from qcvar_qiskit.classical.optimum import best_weights
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MarketLike, Scenarios, as_market
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.estimates import OptimizationResult
from qcvar_qiskit.results.sweeps import BacktestResult, Holding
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
    market = as_market(market).invested()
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
    limits = constraints or Constraints()
    is_chained = limits.cost is not None or limits.max_turnover is not None
    aims = [windowed(objective, market, rows) for rows in windows]

    # The classical solutions come first, so that a window without one is named at no cost.
    relative = relative_returns(market, objective)
    measure = select_measure(options.get("measure", "cvar"))
    best = "linear program" if measure.is_tail_mean else "exact optimum"
    held: dict[str, list[Holding]] = {"estimated": [], best: [], "equal weights": []}
    before = None
    for i, start in enumerate(starts):
        try:
            problem = Problem(pasts[i], alpha, aims[i], following(limits, before), measure)
            before = best_weights(problem)
        except InputError as error:
            raise InputError(f"In the window that ends at {pasts[i].index[-1]}: {error}") from None
        rows = slice(start, start + step)
        held[best].append(exact_holding(problem, relative, rows, before, True))
        equal = np.full(len(market.assets), (problem.feasible.total or 1) / len(market.assets))
        held["equal weights"].append(exact_holding(problem, relative, rows, equal, False))

    options = {"alpha": alpha, "reference": False} | options
    children, results = child_options(len(pasts), seed, run_dir), list[OptimizationResult]()
    with workers.batches("Backtesting", len(pasts)) as run:
        for batch in ([i] for i in range(len(pasts))) if is_chained else [range(len(pasts))]:
            last = results[-1].weights.to_numpy() if results else None
            call = partial(
                minimize_cvar, constraints=constraints and following(limits, last), **options
            )
            results += run(
                [partial(call, pasts[i], objective=aims[i], **children[i]) for i in batch]
            )
    for start, result in zip(starts, results, strict=True):
        weights, forecasts = result.weights.to_numpy(), (result.var.value, result.cvar.value)
        rows = slice(start, start + step)
        held["estimated"].append(holding(relative, rows, weights, *forecasts, result.cost))
    labels = market.index[window + gap :]
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.strftime("%Y-%m-%dT%H:%M:%S")
    whole = {
        "market": market.describe(),
        "scenarios": market.scenario_count,
        "horizon": market.horizon,
    }
    return BacktestResult(
        **shared_fields(results) | whole | {"seed": seed, "epsilon": options.get("epsilon")},
        window=window,
        step=step,
        gap=gap,
        dates=tuple(map(str, labels)),
        strategies={
            name: performance(holdings, results[0].alpha, gap, measure)
            for name, holdings in held.items()
        },
        constraints=results[0].constraints,
    )
