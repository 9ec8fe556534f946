"""The history that a backtest needs, and how a strategy did on it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qcvar_qiskit.classical.exact import exact_risk
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.results.sweeps import Holding, Performance


def check_history(market: Scenarios, window: int) -> None:
    """Refuse a market that is no history, or too short for the window."""
    if not isinstance(market, Scenarios) or np.ptp(market.probabilities) > 1e-15:
        raise InputError("A backtest needs a history: a table of equally likely rows, not a model.")
    if isinstance(market.index, pd.DatetimeIndex) and not market.index.is_monotonic_increasing:
        raise InputError("The rows are not in order of time. Sort them, oldest first.")
    if window >= market.scenario_count:
        raise InputError(
            f"A window of {window} rows leaves none of the {market.scenario_count} to test on. "
            "Use a shorter window, or more rows."
        )


def performance(holdings: Sequence[Holding], alpha: float) -> Performance:
    """Return how a strategy did out of sample."""
    from scipy.stats import binomtest

    losses = np.concatenate([holding.losses for holding in holdings])
    risk = exact_risk(Scenarios.of_returns(-losses), np.ones(1), alpha)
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
