"""Exact classical answers. They are shown beside estimates and never enter one.

On a table they are exact to the last digit. On a model they carry the error of its grid, and on a
large book that of a lattice of losses; both are reported.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.books import Distribution, all_scenarios, convolved
from qcvar_qiskit.grids.checks import Need
from qcvar_qiskit.grids.error import WINDOW, Discretisation
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.entropic import tilt_to_entropy
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.laws import even_scores
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.quantiles import Ranked
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget, ExactRisk, Histogram
from qcvar_qiskit.risk.gridded import GriddedOracle, widened
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.measures.cvar import CVaR
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import (
    CutEstimate,
    CutRequest,
    GradientEstimate,
    Request,
    RiskEstimate,
)
from qcvar_qiskit.vocabulary import DEFAULT_CONFIDENCE

#: Larger models are not listed, but convolved.
MOST_LISTED = 2**18

#: A continuous model's grid is refined until CVaR is good to this share of the tail's scale, and
#: VaR and the gradient to the second; or until it is as large as is allowed.
_CVAR_ACCURACY, _OTHER_ACCURACY = 3e-5, 1e-3


def book_of(market: Market) -> GridBook:
    """Return a discrete model as a book."""
    book = market.discrete
    assert isinstance(book, GridBook)
    return book


def is_normal(market: Market) -> bool:
    """Return whether a market is a continuous model of jointly normal returns."""
    return isinstance(market, Model) and market.is_normal and market.discrete is None


def is_listed(market: Market) -> bool:
    """Return whether a market has few enough scenarios to go through them one by one."""
    if isinstance(market, Scenarios):
        return True
    return market.discrete is not None and market.scenario_count <= MOST_LISTED


def listed(market: Market) -> tuple[Floats, Floats] | None:
    """Return all returns and their probabilities, unless there are too many."""
    if isinstance(market, Scenarios):
        return market.returns, market.probabilities
    return all_scenarios(book_of(market)) if is_listed(market) else None


class ExactOracle(Oracle):
    """Goes through all scenarios, or takes the normal law's closed forms. It costs no queries."""

    estimator = "exact"
    distribution: Distribution

    def estimate(self, weights: Floats, request: Request) -> RiskEstimate:
        if is_normal(self.market):
            return self._normal(weights, request.alpha)
        limit = self.measure.entropy_limit(request.alpha)
        if limit is not None and not is_listed(self.market):
            return self._entropic(weights, request, limit)
        found = self._distribution(weights, far=not self.measure.is_tail_mean)
        var, value, density = self._measured(found.losses, found.probabilities, request)
        answer = _answer(var, value, found.weighted_sum(density) if request.gradient else None)
        if found.noise is None or not (error := self._lattice_error(found, value, request)):
            return answer
        spread = abs(value + float(weights @ self.market.mean)) or 1.0
        slopes = error / spread * np.abs(answer.gradient.value if answer.gradient else 0 * weights)
        lattice = Discretisation(3 * found.noise, error, slopes, float(np.linalg.norm(slopes)))
        return widened(answer, lattice, request.tail)

    def _entropic(self, weights: Floats, request: Request, limit: float) -> RiskEstimate:
        """Return EVaR of a large book from its exponential moments. Only VaR needs a lattice."""
        tilt = tilt_to_entropy(book_of(self.market), weights, limit)
        found = self._distribution(weights, far=False)
        var = float(Ranked(found.losses, found.probabilities).var(request.tail))
        answer = _answer(var, tilt.loss, tilt.asset_losses if request.gradient else None)
        if not found.noise:
            return answer
        lattice = replace(Discretisation.none(len(weights)), var=3 * found.noise)
        return widened(answer, lattice, request.tail)

    def _lattice_error(self, found: Distribution, value: float, request: Request) -> float:
        """Return a bound on a convolution's error, by how much worse a worse one would do."""
        losses, probabilities, error = found.losses, found.probabilities, 0.0
        if found.noise:  # The lattice adds noise of mean zero, and here as much is added again.
            noisier = np.add.outer([-found.noise, found.noise], losses).ravel()
            error = 2 * abs(
                self._measured(noisier, np.tile(probabilities, 2) / 2, request)[1] - value
            )
            error += found.noise * request.conditional
        if not self.measure.is_tail_mean:  # It also drops what is rarer than about 1e-30.
            usual = probabilities * (probabilities > 1e-22 * probabilities.max())
            error += abs(self._measured(losses, usual, request)[1] - value)
        return error

    def _measured(
        self, losses: Floats, probabilities: Floats, request: Request
    ) -> tuple[float, float, Floats]:
        """Return VaR, the measure, and the density of the law under which that is the mean loss."""
        var, shares = Ranked(losses, probabilities).tail(request.tail, request.conditional)
        if not self.measure.is_tail_mean:
            return var, *self.measure.listed(losses, probabilities, request.alpha)
        density = shares / (probabilities @ shares)
        return var, float(probabilities * density @ losses), density

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        # A law that is allowed on a lattice is allowed on the book, so its cut has no error.
        return replace(super().cut(weights, request), errors=0 * weights)

    def _distribution(self, weights: Floats, far: bool) -> Distribution:
        if (table := listed(self.market)) is None:
            self.distribution = convolved(book_of(self.market), weights, far)
        else:
            returns, probabilities = table
            self.distribution = Distribution(
                -returns @ weights, probabilities, lambda s: -(probabilities * s) @ returns
            )
        return self.distribution

    def _normal(self, weights: Floats, alpha: float) -> RiskEstimate:
        market, (scores, probabilities) = self.market, even_scores(13, 5.0)
        score, spread = NormalDist().inv_cdf(alpha), market.volatility(weights)
        pull = market.covariance @ weights / spread if spread else 0 * weights
        gradient = self.measure.of_normal(alpha) * pull - market.mean
        mean = -float(weights @ market.mean)
        self.distribution = Distribution(mean + spread * scores, probabilities, lambda _: gradient)
        return _answer(mean + score * spread, float(weights @ gradient), gradient)


def _answer(var: float, value: float, gradient: Floats | None) -> RiskEstimate:
    none, slope = (
        ErrorBudget(0.0, 0.0, 0.0),
        gradient is not None and GradientEstimate.exact(gradient),
    )
    return RiskEstimate(
        Estimate(var, var, var), 0, Estimate(value, value, value), none, slope or None
    )


class ExactModelOracle(GriddedOracle):
    """Goes through all scenarios of a fine grid. The draws that choose it are always the same.

    Args:
        finest: No cut has to be better than this share of the portfolio's volatility.
    """

    _inner: ExactOracle

    def __init__(self, model: Model, measure: Measure, effort: float, finest: float) -> None:
        super().__init__(model, ExactOracle(model, measure), 0, effort)
        self._finest = finest

    @property
    def distribution(self) -> Distribution:
        """Of the loss in the last answer."""
        return self._inner.distribution

    def finest_epsilon(self, weights: Floats, alpha: float) -> float:
        return self._finest * self.market.volatility(weights)

    def _need(self, weights: Floats, request: Request) -> Need:
        asked = super()._need(weights, request)
        scale = self.measure.risk_scale(self.market, weights, request.alpha)
        size = self.measure.gradient_scale(self.market, weights, request.alpha)

        def need(error: Discretisation) -> float:
            others = max(error.var / scale, bool(request.gradient) * error.distance / size)
            return max(
                asked(error), error.value / (_CVAR_ACCURACY * scale), others / _OTHER_ACCURACY
            )

        return need

    def _widened(
        self, found: RiskEstimate, error: Discretisation, request: Request
    ) -> RiskEstimate:
        tail, ranked = request.tail, Ranked(*self.distribution[:2])
        # A reference shows no interval for each asset, and is spared the work.
        is_shown = request.gradient is not None and not request.gradient.is_open
        if is_shown and self.measure.is_tail_mean and error.mass:
            more = self._atom_errors(ranked, tail, error.mass)
            error += Discretisation(0.0, 0.0, more, float(np.linalg.norm(more)))
        wide = widened(found, error, tail)
        low, high = ranked.var(np.array([tail + error.mass, tail - error.mass])).tolist()
        return replace(
            wide, var=Estimate(wide.var.value, min(wide.var.low, low), max(wide.var.high, high))
        )

    def _atom_errors(self, ranked: Ranked, tail: float, mass: float) -> Floats:
        """Return what a grid's check misses where the atoms at VaR differ from their neighbours.

        The check takes a surplus of mass off at the mean loss of a wide window round VaR. It really
        comes off at VaR itself, which adds the surplus over ``t`` times the two means' difference.
        """

        def density(least: float, most: float) -> Floats:
            band = ranked.tail(min(most, (1 + tail) / 2))[1] - ranked.tail(max(least, 0))[1]
            return band / (self.distribution.probabilities @ band or 1)

        difference = density(tail - mass, tail + mass) - density(*np.multiply(WINDOW, tail))
        return mass / tail * np.abs(self.distribution.weighted_sum(difference))


def exact_oracle(
    market: Market, measure: Measure, effort: float = 1.0, finest: float = 0.0
) -> ExactOracle | ExactModelOracle:
    """Return the exact oracle of any market; the other arguments are for a model's grids."""
    if market.discrete is not None or is_normal(market):
        return ExactOracle(market, measure)
    assert isinstance(market, Model)
    return ExactModelOracle(market, measure, effort, finest)


def exact_risk(
    market: Market,
    weights: Floats,
    alpha: float,
    tail: str = "fractional",
    effort: float = 1.0,
    measure: Measure | None = None,
) -> ExactRisk:
    """Return VaR, a measure (CVaR by default) and its subgradient for one portfolio."""
    request = Request.of(alpha, Accuracy(1 - DEFAULT_CONFIDENCE), True, True, tail == "conditional")
    oracle = exact_oracle(market, measure or CVaR(), effort)
    return as_reference(market, oracle.estimate(weights, request))


def as_reference(market: Market, found: RiskEstimate) -> ExactRisk:
    """Return an exact oracle's whole answer in the form that results show."""
    assert found.value and found.gradient
    gradient = pd.Series(found.gradient.value, list(market.assets))
    cvar, var = found.value.error_bound, found.var.error_bound
    return ExactRisk(found.var.value, found.value.value, gradient, cvar, var, found.gradient.error)


def histogram(found: Distribution) -> Histogram:
    """Return the histogram of the loss, less the far ends of a model."""
    losses, probabilities = found[:2]
    ends = np.quantile(losses, [1e-6, 1 - 1e-6], weights=probabilities, method="inverted_cdf")
    masses, edges = np.histogram(losses, 100, tuple(ends), weights=probabilities)
    return Histogram(tuple(edges.tolist()), tuple(masses.tolist()))
