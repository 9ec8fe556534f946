"""What every market offers, whatever holds its scenarios."""

import hashlib
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.reporting.display import Displayed
from qcvar_qiskit.storage import Stored


class Market(Stored, Displayed, ABC):
    """A discrete distribution of asset returns. The loss of weights ``w`` is ``-w @ r``.

    Attributes:
        assets: The asset names, in column order.
    """

    assets: tuple[str, ...]

    #: Whether weights are shares of one unit of capital, and so should sum to 1.
    fully_invested: bool = True

    @property
    @abstractmethod
    def scenario_count(self) -> int:
        """The number of scenarios."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """Each asset's mean return, shape ``(assets,)``."""

    @property
    @abstractmethod
    def std(self) -> Floats:
        """Each asset's standard deviation, shape ``(assets,)``."""

    @property
    @abstractmethod
    def covariance(self) -> Floats:
        """The covariance of the returns, shape ``(assets, assets)``."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the market's numbers as a table."""

    @abstractmethod
    def _arrays(self) -> list[Floats]:
        """Return the numbers that make up the distribution."""

    def fingerprint(self) -> str:
        """Return the SHA-256 of the names and the distribution."""
        digest = hashlib.sha256(repr(self.assets).encode())
        for array in self._arrays():
            digest.update(array.astype("<f8").tobytes())
        return digest.hexdigest()

    @abstractmethod
    def describe(self) -> str:
        """Return one line that says what the market is."""

    @property
    def default_weights(self) -> Floats:
        """The weights used when none are given."""
        count = len(self.assets)
        return np.full(count, 1 / count if self.fully_invested else 1.0)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"
