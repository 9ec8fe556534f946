"""Benchmarks, as weights in the market's assets or as a series of their own."""

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.markets.weights import by_asset
from qcvar_qiskit.optimize.objectives import Objective


def benchmark_weights(market: Market, benchmark: object) -> Floats:
    """Return a benchmark's weight in each asset; zeros if there is none."""
    if benchmark is None:
        return np.zeros(len(market.assets))
    given = {benchmark: 1.0} if isinstance(benchmark, str) else benchmark
    return by_asset(market.assets, given, "benchmark", 0.0)


def benchmark_series(market: Scenarios, objective: Objective) -> Floats:
    """Return the benchmark's return in each row of a table, matched by label where it has them."""
    series = objective.benchmark_returns
    if isinstance(series, pd.DataFrame):
        series = series.squeeze(axis=1)
    if isinstance(series, pd.Series) and not isinstance(series.index, pd.RangeIndex):
        series = series if series.index.equals(market.index) else series.reindex(market.index)
    values = check_array("benchmark_returns, on the market's rows,", series)
    if values.shape != (market.scenario_count,):
        raise InputError(
            f"benchmark_returns has shape {values.shape}. Give one return for each of the "
            f"{market.scenario_count} scenarios."
        )
    return values


def less_benchmark(market: Market, objective: Objective, total: float) -> Market:
    """Return the table on which weights of this sum earn their return less the benchmark's."""
    if not isinstance(market, Scenarios) or not total or objective.benchmark is not None:
        raise InputError(
            "benchmark_returns needs a table of scenarios, weights with a sum other than zero, and "
            "no other benchmark. Make the series an asset, and name it as the benchmark."
        )
    series = benchmark_series(market, objective) * (market.context.capital or 1.0)
    return market.with_frame(market.to_frame().sub(series / total, axis=0), market.probabilities)
