"""The history that a backtest needs, and how a strategy did on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.exact import ExactOracle, exact_risk
from qcvar_qiskit.classical.optimum import exact_point
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.optimize.benchmarks import benchmark_series, benchmark_weights
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.results.sweeps import Holding, Performance
from qcvar_qiskit.risk.measures.base import Measure


def check_history(market: object, window: int) -> int:
    """Return how many rows overlap a window's last; refuse a market that is no long history."""
    if not isinstance(market, Scenarios) or np.ptp(market.probabilities) > 1e-15:
        raise InputError("A backtest needs a history: a table of equally likely rows, not a model.")
    if isinstance(market.index, pd.DatetimeIndex) and not market.index.is_monotonic_increasing:
        raise InputError("The rows are not in order of time. Sort them, oldest first.")
    gap = market.reading.horizon - 1 if market.reading and market.reading.overlap else 0
    if window + gap >= market.scenario_count:
        raise InputError(
            f"A window of {window} rows leaves none of the {market.scenario_count} to test on. "
            "Use a shorter window, or more rows."
        )
    return gap


def windowed(objective: Objective | None, market: Scenarios, rows: slice) -> Objective | None:
    """Return an objective with its benchmark's series cut to some rows."""
    if objective is None or objective.benchmark_returns is None:
        return objective
    return replace(objective, benchmark_returns=benchmark_series(market, objective)[rows])


def following(constraints: Constraints, before: Floats | None) -> Constraints:
    """Return a window's constraints, given the weights of the one before it."""
    if constraints.cost is None and constraints.max_turnover is None:
        return constraints
    if before is not None:
        return replace(constraints, current=before)
    is_free = constraints.current is None
    return replace(constraints, cost=None, max_turnover=None) if is_free else constraints


def relative_returns(market: Scenarios, objective: Objective | None) -> tuple[Scenarios, Floats]:
    """Return the market, and the benchmark's return in each of its rows; 0 without one."""
    if objective is not None and objective.benchmark_returns is not None:
        return market, benchmark_series(market, objective) * (market.context.capital or 1.0)
    return market, market.returns @ benchmark_weights(market, objective and objective.benchmark)


def holding(
    history: tuple[Scenarios, Floats],
    rows: slice,
    weights: Floats,
    var: float,
    cvar: float,
    cost: float,
) -> Holding:
    """Return what some weights lost over the rows for which they were held."""
    market, benchmark = history
    losses = benchmark[rows] - market.returns[rows] @ weights
    losses[0] += cost
    # The forecasts charged the cost to every row.
    return Holding(
        pd.Series(weights, market.assets), var - cost, cvar - cost, tuple(losses.tolist())
    )


def exact_holding(
    problem: Problem, history: tuple[Scenarios, Floats], rows: slice, weights: Floats, pays: bool
) -> Holding:
    """Return the holding of a classical strategy, with exact forecasts."""
    cvar, var = exact_point(ExactOracle(problem.market, problem.measure), problem, weights)
    cost = float(problem.feasible.trading_cost(weights))
    waived = 0.0 if pays else cost
    return holding(history, rows, weights, var.value - waived, cvar.value - waived, cost - waived)


def performance(
    holdings: Sequence[Holding], alpha: float, gap: int, measure: Measure
) -> Performance:
    """Return how a strategy did out of sample."""
    from scipy.stats import binomtest

    from qcvar_qiskit.sweeps.forecasts import forecast_tests

    losses = np.concatenate([held.losses for held in holdings])
    risk = exact_risk(Scenarios.of_returns(-losses), np.ones(1), alpha, measure=measure)
    breaches = np.array([loss > held.var for held in holdings for loss in held.losses])
    apart = breaches[:: gap + 1]
    weights = np.array([held.weights for held in holdings])
    moves = (
        np.abs(np.diff(weights, axis=0)).sum(axis=1) / 2 / (abs(weights[0].sum().round(12)) or 1)
    )
    var, cvar = np.array([(h.var, h.cvar) for h in holdings for _ in h.losses])[:: gap + 1].T
    tests = forecast_tests(losses[:: gap + 1], var, cvar, alpha)
    if not measure.is_tail_mean:  # Another measure is no mean of the breaches.
        tests = replace(tests, acerbi_szekely=None, shortfall_statistic=None)
    return Performance(
        cvar=risk.cvar,
        var=risk.var,
        mean_return=-float(losses.mean()),
        breaches=int(breaches.sum()),
        p_value=float(binomtest(int(apart.sum()), len(apart), 1 - alpha).pvalue),
        turnover=float(moves.mean()) if moves.size else 0.0,
        holdings=tuple(holdings),
        tests=tests,
    )
