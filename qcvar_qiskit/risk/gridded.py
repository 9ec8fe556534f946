"""An oracle for a continuous model, from any oracle for its grids."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.grids.checks import Need
from qcvar_qiskit.grids.chooser import GridChooser
from qcvar_qiskit.grids.entropic import with_unseen_defaults
from qcvar_qiskit.grids.error import Discretisation, Question
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.entropic import is_credit_like
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import (
    CutEstimate,
    CutRequest,
    GradientEstimate,
    Request,
    RiskEstimate,
)
from qcvar_qiskit.risk.scales import Scales

#: The share of an accuracy that the grid may take. VaR moves in steps, and may take the whole.
_GRID_SHARE = 0.2

#: The share of the failure probability for the check of the grid.
_GRID_FAILURE = 0.2

#: Where the grid uses up an accuracy, the circuits may err by this share of its bound. Its real
#: error is usually far below that bound, and theirs should not spoil the estimate.
_BESIDE_GRID = 1 / 6

#: A budget promises no accuracy. The grid is then as for an epsilon of this share of the tail's
#: scale, over the root of the budget, which is about what sampling would reach.
_BUDGET_ACCURACY = 3.0


class GriddedOracle(Oracle):
    """Puts a model on a grid for each request, and widens the answer by the grid's error.

    Args:
        inner: Answers on each grid in turn.
        seed: Of the classical draws that choose and check the grids.
        effort: Scales the limits on their sizes.
    """

    market: Model

    def __init__(self, model: Model, inner: Oracle, seed: int, effort: float = 1.0) -> None:
        super().__init__(model, inner.measure)
        self._inner, self._effort = inner, effort
        self._rng = np.random.default_rng([seed, 1])
        self._choosers: dict[float, GridChooser] = {}
        self.estimator, self.backend = inner.estimator, inner.backend
        self.construction, self.defaults = inner.construction, inner.defaults

    @property
    def queries(self) -> int:
        return self._inner.queries

    @property
    def grid_draws(self) -> int:
        return sum(chooser.draws for chooser in self._choosers.values())

    @property
    def qubits(self) -> int:
        return self._inner.qubits

    @property
    def law(self) -> str | None:
        return self._inner.law

    @property
    def grid(self) -> Market:
        return self._inner.market

    def running(self, on_job: Callable[[int], None]) -> AbstractContextManager[None]:
        return self._inner.running(on_job)

    def finest_epsilon(self, weights: Floats, alpha: float) -> float:
        return self._inner.finest_epsilon(weights, alpha)

    def _question(
        self,
        weights: Floats,
        alpha: float,
        failure: float,
        *,
        conditional: bool = False,
        is_cut: bool = False,
    ) -> Question:
        question = Question(weights, alpha, _GRID_FAILURE * failure, conditional, is_cut)
        if self.measure.is_tail_mean:
            return question
        limit = self.measure.entropy_limit(alpha)
        if limit is not None and is_credit_like(self.market):
            return replace(question, entropy_limit=limit)
        return replace(question, measure=self.measure.listed)

    def _move(self, question: Question, need: Need) -> Discretisation:
        by_moments = question.entropy_limit is not None
        unseen = Discretisation.none(len(question.weights))
        if not by_moments:  # The checks by moments look beyond their grid themselves.
            unseen = self.measure.out_of_reach(self.market, question.weights, question.alpha)
            unseen.check_reach()
        if question.alpha not in self._choosers:
            self._choosers[question.alpha] = GridChooser(
                self.market, self._rng, self._effort, self.measure.is_tail_mean, by_moments
            )
        grid = self._choosers[question.alpha].choose(question, need)
        error = grid.error
        error.check_reach()
        limit = self.measure.entropy_limit(question.alpha)
        if limit is not None and not by_moments:
            error = with_unseen_defaults(error, self.market.structure, grid.market, question, limit)
        self.grid_effort = grid.effort
        if grid.market is not self._inner.market:
            self._inner.move_to(grid.market)
        return error + unseen

    def estimate(self, weights: Floats, request: Request) -> RiskEstimate:
        conditional = request.conditional
        question = self._question(weights, request.alpha, request.failure, conditional=conditional)
        error = self._move(question, self._need(weights, request))
        inner = request.with_failure(1 - _GRID_FAILURE)
        inner = replace(
            inner,
            value=_less(inner.value, error.value),
            gradient=_less(inner.gradient, error.distance),
        )
        found = self._inner.estimate(weights, inner)
        self.estimator = self._inner.estimator
        return self._widened(found, error, request)

    def _need(self, weights: Floats, request: Request) -> Need:
        return need_of(self.market, weights, request, self.defaults.coarseness, self.measure)

    def _widened(
        self, found: RiskEstimate, error: Discretisation, request: Request
    ) -> RiskEstimate:
        return widened(found, error, request.tail)

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        accuracy, slack = request.accuracy, self.finest_epsilon(weights, request.alpha)
        slack = max(request.slack, slack)

        def need(error: Discretisation) -> float:
            return float(error.gradient @ request.sizes + error.value) / (2 * _GRID_SHARE * slack)

        error = self._move(
            self._question(weights, request.alpha, accuracy.failure, is_cut=True),
            need if accuracy.is_open else self._need(weights, request.as_gradient()),
        )
        accuracy = replace(accuracy, failure=(1 - _GRID_FAILURE) * accuracy.failure)
        found = self._inner.cut(weights, replace(request, accuracy=accuracy))
        self.estimator = self._inner.estimator
        discretisation = found.discretisation + error.gradient
        return CutEstimate(found.gradient, found.errors + error.gradient, discretisation)


def need_of(
    market: Market,
    weights: Floats,
    request: Request,
    coarseness: float = 1.0,
    scales: Scales | None = None,
) -> Need:
    """Return what a request asks of a grid. A budget is turned into shares of ``scales``."""
    scales = scales or Scales()
    value, gradient = (part and part.epsilon for part in (request.value, request.gradient))
    if request.budget is not None:
        share = min(coarseness * _BUDGET_ACCURACY / math.sqrt(request.budget), _GRID_SHARE)
        if request.value:
            value = share * scales.risk_scale(market, weights, request.alpha)
        if request.gradient:
            gradient = share * scales.gradient_scale(market, weights, request.alpha)

    def need(error: Discretisation) -> float:
        needs = [0.0]
        if value:
            needs += [error.value / (_GRID_SHARE * value), error.var / (coarseness * value)]
        if gradient:
            needs.append(error.distance / (_GRID_SHARE * gradient))
        return max(needs)

    return need


def widened(found: RiskEstimate, error: Discretisation, tail: float) -> RiskEstimate:
    """Return an answer about a grid as one about its model."""
    # A step of the search that was decided by less than the grid's error may be wrong in the model.
    margins = [max(s.probability.low - tail, tail - s.probability.high) for s in found.search]
    may_jump = any(0 < margin <= error.mass for margin in margins)
    found = replace(found, var=_wider(found.var, error.var + error.gap * may_jump))
    if found.value and found.errors:
        errors = replace(found.errors, discretisation=_plus(found.errors, error.value))
        found = replace(found, value=_wider(found.value, error.value), errors=errors)
    if slope := found.gradient:
        low, high = slope.low - error.gradient, slope.high + error.gradient
        errors = replace(slope.errors, discretisation=_plus(slope.errors, error.distance))
        slope = GradientEstimate(
            slope.value, low, high, float(slope.error + error.distance), errors
        )
    return replace(found, gradient=slope)


def _plus(errors: ErrorBudget, error: float) -> float:
    return float((errors.discretisation or 0.0) + error)


def _less(accuracy: Accuracy | None, error: float) -> Accuracy | None:
    """Return what the grid leaves of an accuracy; where that is little, a part of its own error."""
    if accuracy is None or accuracy.epsilon is None:
        return accuracy
    return replace(accuracy, epsilon=float(max(accuracy.epsilon - error, _BESIDE_GRID * error)))


def _wider(estimate: Estimate, margin: float) -> Estimate:
    return Estimate(estimate.value, float(estimate.low - margin), float(estimate.high + margin))
