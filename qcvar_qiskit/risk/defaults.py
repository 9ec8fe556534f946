"""What a call aims at where the user has named no accuracy. That depends on the backend's speed."""

import math
from copy import copy
from dataclasses import replace

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.risk.request import Request
from qcvar_qiskit.risk.scales import Scales


class Defaults:
    """For oracles whose time hardly grows with the accuracy.

    Attributes:
        value_share: The default epsilon, as a share of :meth:`scale`.
        gradient_share: The same for a gradient, as a share of the measure's ``gradient_scale``.
        coarseness: Multiplies each rounding that a request leaves free.
        most_steps: Of a descent, if they are limited more than usual.
        settling_steps: So many steps are averaged once a descent's gap is lost in noise.
    """

    value_share, gradient_share = 0.0025, 0.02
    coarseness = 1.0
    most_steps: int | None = None
    settling_steps = 12

    def __init__(self, scales: Scales | None = None) -> None:
        self._scales = scales or Scales()

    def with_scales(self, scales: Scales) -> "Defaults":
        """Return the same defaults, as shares of another measure's scales."""
        found = copy(self)
        found._scales = scales
        return found

    def scale(self, market: Market, weights: Floats, alpha: float) -> float:
        """Return the size of a portfolio's tail."""
        return self._scales.risk_scale(market, weights, alpha)

    def completed(self, request: Request, market: Market, weights: Floats) -> Request:
        """Return a request with an epsilon, to one digit, for each part that is open."""

        def fill(part: Accuracy | None, epsilon: float) -> Accuracy | None:
            return part and replace(part, epsilon=float(f"{epsilon:.1g}"))

        if not request.parts[0].is_open:
            return request
        size = self._scales.gradient_scale(market, weights, request.alpha)
        value = fill(request.value, self.value_share * self.scale(market, weights, request.alpha))
        return replace(
            request, value=value, gradient=fill(request.gradient, self.gradient_share * size)
        )

    def step_budget(self, market: Market, alpha: float) -> int | None:
        """Return the queries for each step of a descent that was given no tolerance."""
        return None


class RoughDefaults(Defaults):
    """For backends that really run every Grover step, and on which each qubit doubles the time.

    With these a small problem takes Aer seconds, as in ``tests/optimize/test_minimize.py``.
    """

    value_share, gradient_share = 0.08, 0.2
    coarseness = 4.0
    most_steps = 24
    settling_steps = 20

    def scale(self, market: Market, weights: Floats, alpha: float) -> float:
        return market.loss_scale(weights)  # The loss's range is what sets the register's width.

    def step_budget(self, market: Market, alpha: float) -> int:
        circuits = 2 * len(market.assets) + 4  # Two payloads an asset, and the search.
        return int(200 * circuits / math.sqrt(min(1 - alpha, alpha)))
