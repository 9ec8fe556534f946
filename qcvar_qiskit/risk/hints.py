"""Where a VaR search starts. A hint saves queries; no interval rests on it."""

from dataclasses import dataclass

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market

#: A change of weights is small if the spread of its loss is below this share of the portfolio's.
#: Tuned.
_SMALL_CHANGE = 0.3


@dataclass(frozen=True)
class Hint:
    """A guess of VaR, and of the density of the loss there.

    Attributes:
        is_measured: Whether it comes from a search at nearby weights.
    """

    loss: float
    density: float
    is_measured: bool = False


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
        is_small = market.volatility(weights - self.weights) < _SMALL_CHANGE * now
        if self.gradient is not None and is_small:
            # The tail's own mean says more about a small change than the covariance does.
            tail = self.gradient + market.mean
            if min(tail @ self.weights, tail @ weights) > 0:
                growth = float(tail @ weights / (tail @ self.weights))
        excess = self.found.loss + float(self.weights @ market.mean)
        return Hint(
            growth * excess - float(weights @ market.mean), self.found.density / growth, is_small
        )
