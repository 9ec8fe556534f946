"""The walk-forward backtest."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import check_count, check_fraction, check_seed
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.optimize.constraints import Constraints, FeasibleSet
from qcvar_qiskit.optimize.minimize import minimize_cvar
from qcvar_qiskit.optimize.reference import least_cvar
from qcvar_qiskit.parallel import Workers, child_options
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.sweeps import BacktestResult, Holding, Performance
from qcvar_qiskit.risk.exact import exact_risk
from qcvar_qiskit.risk.resuming import resumable


@resumable
def backtest(
    market: Scenarios,
    *,
    window: int = 500,
    step: int = 125,
    alpha: float = 0.95,
    constraints: Constraints | None = None,
    seed: Any = None,
    jobs: int = 1,
    cluster: Any = None,
    run_dir: str | os.PathLike[str] | None = None,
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
    _check_history(market, window)
    workers, frame = Workers(jobs, cluster, options.get("backend")), market.to_frame()
    starts = range(window, len(frame), step)
    pasts = [Scenarios(frame.iloc[start - window : start]) for start in starts]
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
        strategies={name: _performance(holdings, alpha) for name, holdings in held.items()},
        constraints=results[0].constraints,
    )


def _check_history(market: Scenarios, window: int) -> None:
    if not isinstance(market, Scenarios) or np.ptp(market.probabilities) > 1e-15:
        raise InputError("A backtest needs a history: a table of equally likely rows, not a model.")
    if isinstance(market.index, pd.DatetimeIndex) and not market.index.is_monotonic_increasing:
        raise InputError("The rows are not in order of time. Sort them, oldest first.")
    if window >= market.scenario_count:
        raise InputError(
            f"A window of {window} rows leaves none of the {market.scenario_count} to test on. "
            "Use a shorter window, or more rows."
        )


def _performance(holdings: Sequence[Holding], alpha: float) -> Performance:
    from scipy.stats import binomtest

    losses = np.concatenate([holding.losses for holding in holdings])
    risk = exact_risk(Scenarios(-losses), np.ones(1), alpha)
    breaches = sum(loss > holding.var for holding in holdings for loss in holding.losses)
    moves = np.abs(np.diff([holding.weights for holding in holdings], axis=0)).sum(axis=1) / 2
    return Performance(
        cvar=risk.cvar,
        var=risk.var,
        mean_return=-float(losses.mean()),
        breaches=int(breaches),
        p_value=float(binomtest(int(breaches), len(losses), 1 - alpha).pvalue),
        turnover=float(moves.mean()) if moves.size else 0.0,
        holdings=tuple(holdings),
    )
