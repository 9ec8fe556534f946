"""The walk-forward backtest."""

from functools import partial
from typing import Any

import pandas as pd

from qcvar_qiskit.aliases import (
    ClusterLike,
    PathLike,
    SeedLike,
)
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.checks import check_count, check_fraction, check_seed
from qcvar_qiskit.classical.exact import exact_risk
from qcvar_qiskit.classical.optimum import least_cvar
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.optimize.constraints import Constraints, FeasibleSet
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.sweeps import BacktestResult, Holding
from qcvar_qiskit.runs.resuming import resumable
from qcvar_qiskit.runs.settings import backend_of
from qcvar_qiskit.runs.workers import Workers, child_options
from qcvar_qiskit.sweeps.walk_forward import check_history, performance


@resumable
def backtest(
    market: Scenarios,
    *,
    window: int = 500,
    step: int = 125,
    alpha: float = 0.95,
    constraints: Constraints | None = None,
    seed: SeedLike = None,
    jobs: int = 1,
    cluster: ClusterLike = None,
    run_dir: PathLike | None = None,
    **options: Any,
) -> BacktestResult:
    """Minimise CVaR on a moving window, and hold the weights over the rows that follow it.

    The linear program and equal weights are run beside it. Weights are kept constant within a
    step, and trading is free.

    Args:
        market: A table whose rows are in order of time.
        window: The rows that each portfolio is chosen from.
        step: The rows that it is held for.
        alpha: The CVaR level.
        constraints: Hold in every window, but not for equal weights.
        seed: An integer or a Generator; each window draws its own from it.
        jobs: Processes on this machine; -1 for one per core.
        cluster: A Dask ``Client``, or its scheduler's address, in place of ``jobs``.
        run_dir: As for :func:`estimate_risk`.
        options: As for :func:`minimize_cvar`.
    """
    window, step = check_count("window", window, least=2), check_count("step", step)
    alpha, seed = check_fraction("alpha", alpha), check_seed(seed)
    check_history(market, window)
    workers, frame = Workers(jobs, cluster, backend_of(options)), market.to_frame()
    starts = range(window, len(frame), step)
    pasts = [Scenarios.of_returns(frame.iloc[start - window : start]) for start in starts]
    feasible = []
    for past in pasts:
        try:
            feasible.append(FeasibleSet(constraints, past))
        except InputError as error:
            raise InputError(f"In the window that ends at {past.index[-1]}: {error}") from None
    options = {"alpha": alpha, "constraints": constraints, "reference": False} | options
    children = zip(pasts, child_options(len(pasts), seed, run_dir), strict=True)
    results = workers.run(
        "Backtesting", [partial(minimize_cvar, past, **options, **own) for past, own in children]
    )

    held: dict[str, list[Holding]] = {"estimated": [], "linear program": [], "equal weights": []}
    for start, past, limits, result in zip(starts, pasts, feasible, results, strict=True):
        choices = [(result.weights.to_numpy(), result.var.value, result.cvar.value)]
        for weights in (least_cvar(past, alpha, limits)[1], market.default_weights):
            risk = exact_risk(past, weights, alpha)
            choices.append((weights, risk.var, risk.cvar))
        for holdings, (weights, var, cvar) in zip(held.values(), choices, strict=True):
            losses = tuple((-market.returns[start : start + step] @ weights).tolist())
            holdings.append(Holding(pd.Series(weights, frame.columns), var, cvar, losses))
    labels = market.index[window:]
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.strftime("%Y-%m-%dT%H:%M:%S")
    whole = {"market": market.describe(), "scenarios": market.scenario_count}
    return BacktestResult(
        **shared_fields(results) | whole | {"seed": seed, "epsilon": options.get("epsilon")},
        window=window,
        step=step,
        dates=tuple(map(str, labels)),
        strategies={name: performance(holdings, alpha) for name, holdings in held.items()},
        constraints=results[0].constraints,
    )
