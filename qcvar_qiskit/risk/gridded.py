"""An oracle for a continuous model, from any oracle for its grids."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.grids.checks import Need
from qcvar_qiskit.grids.chooser import GridChooser
from qcvar_qiskit.grids.error import Discretisation, Question
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import (
    CutEstimate,
    CutRequest,
    GradientEstimate,
    RiskEstimate,
    RiskRequest,
)

#: The share of an accuracy that the grid may take. VaR moves in steps, and may take the whole.
_GRID_SHARE = 0.2

#: The share of the failure probability for the check of the grid.
_GRID_FAILURE = 0.2

#: A budget promises no accuracy. The grid is then good to this share of the tail's scale, times
#: the root of 1e5 over the budget.
_BUDGET_ACCURACY = 2e-3


class GriddedOracle(Oracle):
    """Puts a model on a grid for each request, and widens the answer by the grid's error.

    Args:
        inner: Answers on each grid in turn.
        seed: Of the classical draws that choose and check the grids.
        effort: Scales the limits on their sizes.
    """

    market: Model

    def __init__(self, model: Model, inner: Oracle, seed: int, effort: float = 1.0) -> None:
        super().__init__(model)
        self._inner, self._effort = inner, effort
        self._rng = np.random.default_rng([seed, 1])
        self._choosers: dict[float, GridChooser] = {}
        self.estimator, self.backend = inner.estimator, inner.backend
        self.construction, self.is_costly = inner.construction, inner.is_costly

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
    def grid(self) -> Market:
        return self._inner.market

    def running(self, on_job: Callable[[int], None]) -> AbstractContextManager[None]:
        return self._inner.running(on_job)

    def finest_epsilon(self, weights: Floats, alpha: float, is_modest: bool) -> float:
        return self._inner.finest_epsilon(weights, alpha, is_modest)

    def _move(self, question: Question, need: Need) -> Discretisation:
        if question.alpha not in self._choosers:
            self._choosers[question.alpha] = GridChooser(self.market, self._rng, self._effort)
        grid = self._choosers[question.alpha].choose(question, need)
        self.grid_effort = grid.effort
        if grid.market is not self._inner.market:
            self._inner.move_to(grid.market)
        return grid.error

    def estimate(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        failure, conditional = _GRID_FAILURE * request.failure, request.tail == "conditional"
        question = Question(weights, request.alpha, failure, conditional)
        error = self._move(question, self._need(weights, request))
        inner = replace(
            request,
            failure=request.failure - failure,
            cvar_epsilon=_less(request.cvar_epsilon, error.cvar),
            gradient_epsilon=_less(request.gradient_epsilon, error.distance),
        )
        found = self._inner.estimate(weights, inner)
        self.estimator = self._inner.estimator
        return self._widened(found, error, 1 - request.alpha)

    def _need(self, weights: Floats, request: RiskRequest) -> Need:
        return need_of(self.market, weights, request, self.is_costly)

    def _widened(self, found: RiskEstimate, error: Discretisation, tail: float) -> RiskEstimate:
        return widened(found, error, tail)

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        accuracy = max(
            request.accuracy, self.finest_epsilon(weights, request.alpha, request.is_modest)
        )

        def need(error: Discretisation) -> float:
            return float(error.gradient @ request.sizes + error.cvar) / (2 * _GRID_SHARE * accuracy)

        failure, is_fixed = _GRID_FAILURE * request.failure, request.budget or request.epsilon
        error = self._move(
            Question(weights, request.alpha, failure, is_cut=True),
            self._need(weights, request.as_gradient()) if is_fixed else need,
        )
        found = self._inner.cut(weights, replace(request, failure=request.failure - failure))
        self.estimator = self._inner.estimator
        of_grid = found.of_grid + error.gradient
        return CutEstimate(found.gradient, found.errors + error.gradient, of_grid)


def need_of(market: Market, weights: Floats, request: RiskRequest, is_costly: bool) -> Need:
    """Return what a request asks of a grid."""
    cvar, gradient = request.cvar_epsilon, request.gradient_epsilon
    if request.budget is not None:
        share = min(_BUDGET_ACCURACY * math.sqrt(1e5 / request.budget), 0.05) / _GRID_SHARE
        cvar = share * market.tail_guess(weights, request.alpha).scale
        gradient = share * (float(np.linalg.norm(market.std)) or 1.0)
    steps = 4 if is_costly else 1

    def need(error: Discretisation) -> float:
        needs = [0.0]
        if request.wants_cvar and cvar:
            needs += [error.cvar / (_GRID_SHARE * cvar), error.var / (steps * cvar)]
        if request.wants_gradient and gradient:
            needs.append(error.distance / (_GRID_SHARE * gradient))
        return max(needs)

    return need


def widened(found: RiskEstimate, error: Discretisation, tail: float) -> RiskEstimate:
    """Return an answer about a grid as one about its model."""
    # A step of the search that was decided by less than the grid's error may be wrong in the model.
    margins = [max(s.probability.low - tail, tail - s.probability.high) for s in found.search]
    may_jump = any(0 < margin <= error.mass for margin in margins)
    found = replace(found, var=_wider(found.var, error.var + error.gap * may_jump))
    if found.cvar and found.cvar_errors:
        errors = replace(found.cvar_errors, discretisation=_plus(found.cvar_errors, error.cvar))
        found = replace(found, cvar=_wider(found.cvar, error.cvar), cvar_errors=errors)
    if slope := found.gradient:
        low, high = slope.low - error.gradient, slope.high + error.gradient
        errors = replace(slope.errors, discretisation=_plus(slope.errors, error.distance))
        slope = GradientEstimate(
            slope.value, low, high, float(slope.error + error.distance), errors
        )
    return replace(found, gradient=slope)


def _plus(errors: ErrorBudget, error: float) -> float:
    return float((errors.discretisation or 0.0) + error)


def _less(epsilon: float | None, error: float) -> float | None:
    """Return what the grid leaves of an accuracy; where that is little, a part of its own error."""
    return epsilon and float(max(epsilon - error, error / 4))


def _wider(estimate: Estimate, margin: float) -> Estimate:
    return Estimate(estimate.value, float(estimate.low - margin), float(estimate.high + margin))
