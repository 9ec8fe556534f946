"""A market given as a table with one row per scenario."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats, check_array, check_probabilities
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market


class Scenarios(Market):
    """A table of simple returns, one row per scenario and one column per asset.

    Args:
        returns: A DataFrame or 2-D array of shape ``(scenarios, assets)``.
        probabilities: One probability per row. Rows are equally likely by default.

    Attributes:
        returns: Read-only array of shape ``(scenarios, assets)``.
        probabilities: Read-only array of shape ``(scenarios,)``.
        index: The row labels, which are dates where the input had them.
    """

    def __init__(self, returns: Any, probabilities: Any = None) -> None:
        self.returns = check_array("returns", returns)
        frame = pd.DataFrame(returns)
        if self.returns.ndim != 2 or not self.returns.size:
            raise InputError("returns must be a table with at least one row and one column.")
        count = len(self.returns)
        self.assets = tuple(str(name) for name in frame.columns)
        self.index = frame.index
        self.probabilities = (
            np.full(count, 1 / count)
            if probabilities is None
            else check_probabilities(probabilities, count)
        )
        self.returns.flags.writeable = self.probabilities.flags.writeable = False

    @property
    def scenario_count(self) -> int:
        return len(self.returns)

    @cached_property
    def mean(self) -> Floats:
        return self.probabilities @ self.returns

    @cached_property
    def std(self) -> Floats:
        return np.sqrt(self.probabilities @ (self.returns - self.mean) ** 2)

    def describe(self) -> str:
        return f"{len(self.assets)} assets, {self.scenario_count} scenarios"

    def to_frame(self) -> pd.DataFrame:
        """Return the returns with their labels."""
        return pd.DataFrame(self.returns, index=self.index, columns=list(self.assets))
