"""What every market offers, whatever holds its scenarios."""

from abc import ABC, abstractmethod

import numpy as np

from qcvar_qiskit.checks import Floats


class Market(ABC):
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
