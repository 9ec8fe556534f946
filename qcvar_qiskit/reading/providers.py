"""Scenarios from qiskit-finance's data providers."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.reading import load_scenarios

if TYPE_CHECKING:
    from qiskit_finance.data_providers import BaseDataProvider


def from_provider(provider: "BaseDataProvider", **options: Any) -> Scenarios:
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
    pairs = zip(vars(provider)["_tickers"], provider._data or (), strict=True)
    prices = pd.DataFrame({ticker: pd.Series(series) for ticker, series in pairs})
    return load_scenarios(prices, input="prices", **options)
