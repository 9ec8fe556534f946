"""The windows of a backtest, and how a strategy did in the rows that followed them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.exact import exact_risk
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.results.sweeps import Holding, Performance
from qcvar_qiskit.risk.measures.base import Measure

#: Two losses that differ by less than this share of the usual loss are equal but for rounding.
_TIE = 1e-9


@dataclass(frozen=True)
class Window:
    """The rows that a portfolio is chosen from, and the later rows that it is tested on."""

    past: slice
    test: slice


@dataclass(frozen=True)
class Forecast:
    """A window's VaR and CVaR before costs.

    Attributes:
        cost: Of trading into its portfolio.
        cvar_error: How far the window's true CVaR may lie from ``cvar``.
    """

    var: float
    cvar: float
    cost: float = 0.0
    cvar_error: float = 0.0


def windows_of(market: object, length: int, step: int) -> tuple[list[Window], int]:
    """Return a history's windows, and how many rows after each share days with it.

    A market that is no history, or too short a one, is refused.
    """
    is_table = isinstance(market, Scenarios) and market.loader is None
    if not is_table or np.ptp(getattr(market, "probabilities", 0)) > 1e-15:
        raise InputError("A backtest needs a history: a table of equally likely rows, not a model.")
    assert isinstance(market, Scenarios)
    if market.reading and not market.reading.is_ordered:
        raise InputError(
            "A backtest needs rows in order of time, and the periods of this loss table are in no "
            "order. Give one row for every period, with a loss of 0 where there was none."
        )
    check_time_order(market.index)
    gap = market.periods_a_row - 1 if market.overlaps else 0
    if length + gap >= market.scenario_count:
        raise InputError(
            f"A window of {length} rows leaves none of the {market.scenario_count} to test on. "
            "Use a shorter window, or more rows."
        )
    starts = range(length + gap, market.scenario_count, step)
    return [Window(slice(s - gap - length, s - gap), slice(s, s + step)) for s in starts], gap


def check_time_order(labels: pd.Index) -> None:
    """Refuse rows whose labels are dates or periods that do not run from the oldest on."""
    if labels.inferred_type == "string":
        labels = pd.to_datetime(labels, format="ISO8601", errors="coerce")
    is_dated = labels.inferred_type in ("datetime64", "datetime", "date", "period")
    if is_dated and not labels.hasnans and not labels.is_monotonic_increasing:
        raise InputError("The rows are not in order of time. Sort them, oldest first.")


def is_chained(constraints: Constraints) -> bool:
    """Return whether each window's portfolio depends on the one before it."""
    return constraints.cost is not None or constraints.max_turnover is not None


def following(constraints: Constraints, before: Floats | None) -> Constraints:
    """Return a window's constraints, given the weights of the one before it."""
    if not is_chained(constraints):
        return constraints
    if before is not None:
        return replace(constraints, current=before)
    is_free = constraints.current is None
    return replace(constraints, cost=None, max_turnover=None) if is_free else constraints


def is_breach(losses: Floats, var: Floats | float) -> NDArray[np.bool_]:
    """Return which losses lie beyond their forecast of VaR. One that equals it does not."""
    return losses > var + _TIE * np.abs(losses).mean()


def holding(weights: pd.Series, losses: Floats, window: Window, forecast: Forecast) -> Holding:
    """Return what some weights lost over the rows for which they were held.

    A window's VaR is one of its own losses, which an estimate finds only to within its rounding. So
    a later loss that equals the window's loss nearest to the estimate equals VaR, and is no breach.

    Args:
        losses: Of those weights in every row of the history, before costs.
    """
    past, later = losses[window.past], losses[window.test].copy()
    later[0] += forecast.cost
    nearest = past[np.abs(past - forecast.var).argmin()]
    is_tie = np.abs(later - nearest) <= _TIE * np.abs(past).mean()
    breaches = is_breach(later, forecast.var) & ~is_tie
    return Holding(
        weights,
        forecast.var,
        forecast.cvar,
        tuple(later.tolist()),
        tuple(breaches.tolist()),
        forecast.cvar_error,
    )


def performance(
    holdings: Sequence[Holding],
    levels: Mapping[float, float],
    alpha: float,
    gap: int,
    measure: Measure,
    tail: str,
) -> Performance:
    """Return how a strategy did out of sample, by the same measure of risk that it forecast.

    Args:
        levels: The weight of the measure at each level.
        alpha: The level of VaR.
        gap: Only every ``gap + 1``-th row is tested, so that no two of them share a day.
    """
    from scipy.stats import binomtest

    from qcvar_qiskit.sweeps.forecasts import forecast_tests

    losses = np.concatenate([held.losses for held in holdings])
    breaches = np.concatenate([held.is_breach for held in holdings])
    outcome = Scenarios.of_returns(-losses)
    risks = {each: exact_risk(outcome, np.ones(1), each, tail, measure=measure) for each in levels}

    apart = slice(None, None, gap + 1)
    var, cvar = np.array([(held.var, held.cvar) for held in holdings for _ in held.losses]).T
    tests = forecast_tests(losses[apart], breaches[apart], var[apart], cvar[apart], alpha)
    if len(levels) > 1 or not measure.is_tail_mean:  # Such a risk is no mean of the breaches.
        tests = replace(tests, acerbi_szekely=None, shortfall_statistic=None)

    weights = np.array([held.weights for held in holdings])
    # A portfolio whose weights sum to 0 has no capital, so its long side stands for its size.
    gross = float(np.abs(weights[0]).sum())
    total = abs(float(weights[0].sum()))
    size = total if total > _TIE * gross else gross / 2
    moves = np.abs(np.diff(weights, axis=0)).sum(axis=1) / 2 / (size or 1)
    return Performance(
        cvar=sum(share * risks[each].cvar for each, share in levels.items()),
        var=risks[alpha].var,
        mean_return=-float(losses.mean()),
        breaches=int(breaches.sum()),
        p_value=float(binomtest(tests.breaches, tests.rows, 1 - alpha).pvalue),
        turnover=float(moves.mean()) if moves.size else 0.0,
        holdings=tuple(holdings),
        tests=tests,
    )
