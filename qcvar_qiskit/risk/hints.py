"""Where a VaR search starts. A hint saves queries; no interval rests on it."""

from dataclasses import dataclass

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market


@dataclass(frozen=True)
class Hint:
    """A guess of VaR, and of the density of the loss there."""

    loss: float
    density: float


@dataclass(frozen=True, eq=False)
class LastSearch:
    """What the last search at a level found, and the gradient that went with it."""

    weights: Floats
    found: Hint
    gradient: Floats | None

    def hint(self, market: Market, weights: Floats) -> Hint | None:
        """Return the guess for other weights: the same loss about the mean, rescaled."""
        before, now = market.volatility(self.weights), market.volatility(weights)
        if not (before and now):
            return None
        growth = now / before
        if self.gradient is not None:
            # The tail's own mean says more about the change than the covariance does.
            tail = self.gradient + market.mean
            if min(tail @ self.weights, tail @ weights) > 0:
                growth = float(tail @ weights / (tail @ self.weights))
        excess = self.found.loss + float(self.weights @ market.mean)
        return Hint(growth * excess - float(weights @ market.mean), self.found.density / growth)
