"""A benchmark's own series, matched to the rows of a market and to their horizon."""

from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios


def benchmark_series(market: Scenarios, given: Any) -> Floats:
    """Return a benchmark's return in each row of a table, matched by label where it has them.

    Args:
        given: A Series, a DataFrame of one column, an array, or a market of one asset.
    """
    if isinstance(given, Scenarios):
        return _on_rows(market, _of_market(market, given))
    if isinstance(given, pd.DataFrame):
        given = given.squeeze(axis=1)
    values = _on_rows(market, given)
    if Scenarios.of_returns(values).price_like() is not None and market.fully_invested:
        raise InputError(
            "benchmark_returns looks like prices, and not like returns such as 0.01 for 1%. Give "
            "load_scenarios(prices), read as the market was."
        )
    _check_horizon(market, given, values)
    return values


def _of_market(market: Scenarios, benchmark: Scenarios) -> pd.Series:
    if len(benchmark.assets) != 1:
        raise InputError(
            f"benchmark_returns has {len(benchmark.assets)} assets. Choose one with assets=."
        )
    # Only overlapping windows may lie closer together than the market's rows.
    most_steps = market.periods_a_row if benchmark.overlaps and not market.overlaps else 1
    is_finer = _steps_between_rows(benchmark.index, market) > most_steps
    if benchmark.periods_a_row != market.periods_a_row or is_finer:
        raise InputError(
            f"The market's returns are over {market.horizon}, and the benchmark's over "
            f"{benchmark.horizon}. Read both at the same frequency, and with the same horizon."
        )
    returns = benchmark.as_returns()
    return returns.to_frame().squeeze(axis=1)


def _on_rows(market: Scenarios, series: Any) -> Floats:
    has_labels = isinstance(series, pd.Series) and not isinstance(series.index, pd.RangeIndex)
    if has_labels and not series.index.equals(market.index):
        if series.index.has_duplicates:
            twice = series.index[series.index.duplicated()][0]
            raise InputError(f"benchmark_returns has the label {twice} twice. Keep one.")
        series = series.reindex(market.index)
    values = check_array("benchmark_returns, on the market's rows,", series)
    if values.shape != (market.scenario_count,):
        raise InputError(
            f"benchmark_returns has shape {values.shape}. Give one return for each of the "
            f"{market.scenario_count} scenarios."
        )
    return values


def _steps_between_rows(index: pd.Index, market: Scenarios) -> int:
    """Return how many of some dates usually lie from one row of a market to the next."""
    if not (isinstance(index, pd.DatetimeIndex) and isinstance(market.index, pd.DatetimeIndex)):
        return 1
    places = np.flatnonzero(index.sort_values().isin(market.index))
    return int(np.median(np.diff(places))) if len(places) > 1 else 1


def _check_horizon(market: Scenarios, given: Any, values: Floats) -> None:
    """Refuse a series whose returns span less time than the market's rows do.

    Returns over ``k`` steps that are listed at every step share ``k - 1`` steps with the next one,
    so their autocorrelation is about ``(k - 1) / k``. That of single steps is about 0. We ask for
    half of the former.
    """
    steps = 1
    if isinstance(given, pd.Series):
        steps = _steps_between_rows(given.index, market)
    if steps > 1:
        values = given.sort_index().dropna().to_numpy(dtype=float)
    if market.overlaps:
        steps *= market.periods_a_row
    moves = values - values.mean()
    variation = float(moves @ moves)
    is_constant = variation <= 1e-18 * float(values @ values)
    if steps == 1 or is_constant:
        return
    if float(moves[1:] @ moves[:-1]) / variation < (steps - 1) / steps / 2:
        raise InputError(
            f"Each row of the market spans {market.horizon}, or {steps} steps of "
            "benchmark_returns, which looks like returns over one step. Give it over the same "
            "horizon, best as load_scenarios(the benchmark's prices, horizon=...)."
        )
