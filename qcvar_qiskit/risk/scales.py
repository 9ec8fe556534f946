"""The sizes of a portfolio's risk and of its gradient, of which default accuracies are shares."""

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market


class Scales:
    """Guesses from moments, which suit CVaR. No interval rests on them."""

    def risk_scale(self, market: Market, weights: Floats, alpha: float) -> float:
        """Return a guess of the risk measure less the mean loss."""
        return market.tail_guess(weights, alpha).scale

    def gradient_scale(self, market: Market, weights: Floats, alpha: float) -> float:
        """Return a guess of the norm of the gradient."""
        return float(np.linalg.norm(market.std)) or 1.0
