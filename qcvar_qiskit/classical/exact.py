"""Exact classical answers. They are shown beside estimates and never enter one."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.books import Distribution, all_scenarios, convolved
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.laws import even_scores
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.registers import RegisterModel
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget, ExactRisk, Histogram
from qcvar_qiskit.risk.grids import GridChooser
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import GradientEstimate, RiskEstimate, RiskRequest
from qcvar_qiskit.risk.samples import tail_shares

#: Larger models are not listed, but convolved.
MOST_LISTED = 2**18

#: A continuous model's grid is refined until CVaR is good to this share of the tail's scale, and
#: VaR and the gradient to the second; or until it is as large as is allowed.
_CVAR_ACCURACY, _OTHER_ACCURACY = 3e-5, 1e-3


def book_of(market: Market) -> GridBook:
    """Return a discrete model as a book."""
    discrete = market.discrete
    assert isinstance(discrete, GridBook | RegisterModel)
    return discrete if isinstance(discrete, GridBook) else discrete.book


def is_normal(market: Market) -> bool:
    """Return whether a market is a continuous model of jointly normal returns."""
    return isinstance(market, Model) and market.is_normal and market.discrete is None


def listed(market: Market) -> tuple[Floats, Floats] | None:
    """Return all returns and their probabilities, unless there are too many."""
    if isinstance(market, Scenarios):
        return market.returns, market.probabilities
    if market.discrete is None or market.scenario_count > MOST_LISTED:
        return None
    return all_scenarios(book_of(market))


def _distribution(market: Market, weights: Floats, alpha: float) -> Distribution:
    if market.discrete is None:
        assert isinstance(market, Model)
        scale, size = (
            market.tail_guess(weights, alpha).scale,
            float(np.linalg.norm(market.std)) or 1,
        )
        market = GridChooser(market).choose(
            weights,
            alpha,
            lambda found: max(
                found.cvar / (_CVAR_ACCURACY * scale),
                found.var / (_OTHER_ACCURACY * scale),
                float(np.linalg.norm(found.gradient)) / (_OTHER_ACCURACY * size),
            ),
        )[0]
    if (table := listed(market)) is None:
        return convolved(book_of(market), weights)
    returns, probabilities = table
    return Distribution(
        -returns @ weights, probabilities, lambda shares: -(probabilities * shares) @ returns
    )


def _cvar(found: Distribution, alpha: float, tail: str) -> tuple[float, float, Floats, float]:
    var, shares = tail_shares(found.losses, found.probabilities, alpha, tail == "conditional")
    mass = float(found.probabilities @ shares)
    return var, float((found.probabilities * shares) @ found.losses / mass), shares, mass


def exact_cvar(market: Market, weights: Floats, alpha: float) -> float:
    """Return the CVaR of one portfolio."""
    if is_normal(market):
        return _normal_risk(market, weights, alpha).cvar
    return _cvar(_distribution(market, weights, alpha), alpha, "fractional")[1]


def exact_risk(
    market: Market, weights: Floats, alpha: float, tail: str = "fractional"
) -> ExactRisk:
    """Return VaR, CVaR and a subgradient of one portfolio."""
    return exact_picture(market, weights, alpha, tail)[0]


def exact_picture(
    market: Market, weights: Floats, alpha: float, tail: str
) -> tuple[ExactRisk, Callable[[], Histogram]]:
    """Return those, and what makes the histogram of the loss, less the far ends of a model."""
    if is_normal(market):
        scores, chances = even_scores(13, 5.0)
        losses = market.volatility(weights) * scores - weights @ market.mean
        return _normal_risk(market, weights, alpha), partial(_histogram, losses, chances)
    found = _distribution(market, weights, alpha)
    var, cvar, shares, mass = _cvar(found, alpha, tail)
    gradient = pd.Series(found.tail_sum(shares) / mass, list(market.assets))
    return ExactRisk(var, cvar, gradient), partial(_histogram, found.losses, found.probabilities)


def _histogram(losses: Floats, probabilities: Floats) -> Histogram:
    ends = np.quantile(losses, [1e-6, 1 - 1e-6], weights=probabilities, method="inverted_cdf")
    masses, edges = np.histogram(losses, 100, tuple(ends), weights=probabilities)
    return Histogram(tuple(edges.tolist()), tuple(masses.tolist()))


def _normal_risk(market: Market, weights: Floats, alpha: float) -> ExactRisk:
    score, spread = NormalDist().inv_cdf(alpha), market.volatility(weights)
    pull = market.covariance @ weights / spread if spread else 0 * weights
    gradient = NormalDist().pdf(score) / (1 - alpha) * pull - market.mean
    var = score * spread - float(weights @ market.mean)
    return ExactRisk(var, float(weights @ gradient), pd.Series(gradient, list(market.assets)))


class ExactOracle(Oracle):
    """Goes through all scenarios. That costs no queries, and leaves no error."""

    estimator = "exact"

    def estimate(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        exact = exact_risk(self.market, weights, request.alpha, request.tail)
        vector, none = exact.gradient.to_numpy(), ErrorBudget(0.0, 0.0, 0.0)
        var, cvar = (Estimate(value, value, value) for value in (exact.var, exact.cvar))
        return RiskEstimate(var, 0, cvar, none, GradientEstimate(vector, vector, vector, 0.0, none))
