"""Markets from qiskit-finance's distribution circuits and data providers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import check_array, check_count
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.reading import load_scenarios
from qcvar_qiskit.markets.registers import RegisterModel, Source, Variable, asset_names
from qcvar_qiskit.markets.scenarios import Scenarios

_MOST_SOURCE_QUBITS = 18


def check_source_width(qubits: int) -> None:
    """Refuse a register whose states are too many to list."""
    if qubits > _MOST_SOURCE_QUBITS:
        raise InputError(
            f"One joint register would have {qubits} qubits; the limit is {_MOST_SOURCE_QUBITS}. "
            "Use fewer assets, obligors or qubits, or a factor model."
        )


def from_distribution(
    circuit: Any, *, assets: Sequence[str] | None = None, spot: Any = None
) -> RegisterModel:
    """Return the market whose loader is a ``NormalDistribution`` or ``LogNormalDistribution``.

    Args:
        circuit: Of one or several dimensions, one asset each.
        assets: The names.
        spot: Today's prices, if the circuit's values are prices and not returns.
    """
    if not (hasattr(circuit, "values") and hasattr(circuit, "probabilities")):
        raise InputError("Give a NormalDistribution or LogNormalDistribution of qiskit-finance.")
    check_source_width(circuit.num_qubits)
    grids = [np.unique(axis) for axis in np.reshape(circuit.values, (2**circuit.num_qubits, -1)).T]
    names = asset_names(assets, len(grids))
    # The circuit lists its grid with the last dimension varying fastest, so on the lowest qubits.
    variables, end = [], circuit.num_qubits
    for name, grid in zip(names, grids, strict=True):
        start = end - (len(grid).bit_length() - 1)
        variables.append(Variable(name, tuple(range(start, end)), grid[0], grid[1] - grid[0]))
        end = start
    prices = np.ones(len(names)) if spot is None else np.atleast_1d(check_array("spot", spot))
    if prices.shape not in ((1,), (len(names),)) or prices.min() <= 0:
        raise InputError(f"spot must be one price above zero, or {len(names)} of them.")
    intercept = np.full(len(names), 0.0 if spot is None else -1.0)
    source = Source("distribution", np.array(circuit.probabilities), tuple(variables), circuit)
    return RegisterModel(names, [source], intercept, np.eye(len(names)) / prices)


def fit_distribution(table: Scenarios, log: bool, qubits: int) -> RegisterModel:
    """Return a joint normal or log-normal circuit with a table's moments, out to 3.5 deviations."""
    from qiskit_finance.circuit.library import LogNormalDistribution, NormalDistribution

    count = len(table.assets)
    check_source_width(count * check_count("qubits", qubits))
    values = np.log1p(table.returns) if log else table.returns
    mean = table.probabilities @ values
    covariance = np.atleast_2d(np.cov(values.T, aweights=table.probabilities, ddof=0))
    if np.linalg.matrix_rank(covariance) < count:
        raise InputError("A constant or repeated asset has no density. Use --model factor.")
    ends = mean[:, None] + 3.5 * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
    bounds = [tuple(pair) for pair in (np.exp(ends) if log else ends)]
    arguments: tuple[Any, ...] = ([qubits] * count, mean, covariance, bounds)
    if count == 1:
        arguments = (qubits, mean[0], covariance[0, 0], bounds[0])
    circuit = (LogNormalDistribution if log else NormalDistribution)(*arguments)
    return from_distribution(circuit, assets=table.assets, spot=1 if log else None)


def from_provider(provider: Any, **options: Any) -> Scenarios:
    """Return the scenarios of a qiskit-finance data provider's prices, running it if need be.

    Args:
        provider: Such as ``RandomDataProvider``.
        options: As for :func:`load_scenarios`.
    """
    if not hasattr(provider, "get_period_return_mean_vector"):
        raise InputError("Give a data provider of qiskit-finance, such as RandomDataProvider.")
    # Providers offer their prices through no public attribute.
    if not provider._data:
        provider.run()
    pairs = zip(provider._tickers, provider._data, strict=True)
    prices = pd.DataFrame({ticker: pd.Series(series) for ticker, series in pairs})
    return load_scenarios(prices, input="prices", **options)
