"""Where a VaR search starts. A hint saves queries; no interval rests on it."""

from dataclasses import dataclass

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market

#: VaR is taken to move by this share of the spread of the change in the loss, beyond its forecast.
_DRIFT = 0.3


@dataclass(frozen=True)
class Hint:
    """A guess of VaR, how far off it may be, and the density of the loss there if that is known."""

    loss: float
    reach: float
    density: float | None = None


@dataclass(frozen=True, eq=False)
class LastSearch:
    """What the last search at a level found, and the gradient that went with it."""

    weights: Floats
    threshold: float
    density: float | None
    gradient: Floats | None

    def hint(self, market: Market, weights: Floats) -> Hint | None:
        """Return the guess for other weights, which is exact if the returns are normal."""
        before, now = market.volatility(self.weights), market.volatility(weights)
        if not (before and now):
            return None
        change = weights - self.weights
        excess = self.threshold + float(self.weights @ market.mean)
        growth = now / before
        drift = _DRIFT * market.volatility(change)
        if self.gradient is not None and drift < 0.1 * now:
            # The tail's own mean says more about a small change than the covariance does.
            tail = self.gradient + market.mean
            if tail @ self.weights > 0:
                growth = float(tail @ weights / (tail @ self.weights))
        loss = growth * excess - float(weights @ market.mean)
        return Hint(
            loss, float(np.minimum(drift, _DRIFT * now)), self.density and self.density / growth
        )
