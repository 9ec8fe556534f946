"""An oracle for a continuous model, from any oracle for its grids."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.grids import Allowance, GridChooser, Need
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import (
    CutEstimate,
    CutRequest,
    GradientEstimate,
    RiskEstimate,
    RiskRequest,
)

#: The share of an accuracy that the grid may take. VaR moves in steps, and may take this many
#: times the whole.
_GRID_SHARE, _VAR_SHARE = 0.15, 1.0

#: A budget promises no accuracy. The grid is then good to this share of the tail's scale, times
#: the root of 1e5 over the budget.
_BUDGET_ACCURACY = 2e-3


class GriddedOracle(Oracle):
    """Puts a model on a grid for each request, and widens the answer by the grid's allowance."""

    def __init__(self, model: Model, inner: Oracle) -> None:
        super().__init__(model)
        self._inner, self._chooser = inner, GridChooser(model)
        self.estimator, self.backend = inner.estimator, inner.backend
        self.construction, self.is_costly = inner.construction, inner.is_costly

    @property
    def queries(self) -> int:
        return self._inner.queries

    @property
    def qubits(self) -> int:
        return self._inner.qubits

    @property
    def scenarios(self) -> int:
        return self._inner.scenarios

    def running(self, on_job: Callable[[int], None]) -> AbstractContextManager[None]:
        return self._inner.running(on_job)

    def finest_epsilon(self, weights: Floats, alpha: float, is_modest: bool) -> float:
        return self._inner.finest_epsilon(weights, alpha, is_modest)

    def _move(self, weights: Floats, alpha: float, need: Need) -> Allowance:
        book, allowance = self._chooser.choose(weights, alpha, need)
        if book is not self._inner.market:
            self._inner.move_to(book)
        return allowance

    def estimate(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        need = need_of(self.market, weights, request, self.is_costly)
        allowance = self._move(weights, request.alpha, need)
        distance = float(np.linalg.norm(allowance.gradient))
        inner = replace(
            request,
            cvar_epsilon=_less(request.cvar_epsilon, allowance.cvar),
            gradient_epsilon=_less(request.gradient_epsilon, distance),
        )
        found = self._inner.estimate(weights, inner)
        self.estimator = self._inner.estimator
        found = replace(found, var=_wider(found.var, allowance.var))
        if found.cvar and found.cvar_errors:
            margin = allowance.cvar + allowance.var * (request.tail == "conditional")
            errors = replace(found.cvar_errors, discretisation=margin)
            found = replace(found, cvar=_wider(found.cvar, margin), cvar_errors=errors)
        if slope := found.gradient:
            low, high = slope.low - allowance.gradient, slope.high + allowance.gradient
            errors = replace(slope.errors, discretisation=distance)
            slope = GradientEstimate(slope.value, low, high, slope.error + distance, errors)
        return replace(found, gradient=slope)

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        accuracy = max(
            request.accuracy, self.finest_epsilon(weights, request.alpha, request.is_modest)
        )

        def need(allowance: Allowance) -> float:
            return float(allowance.gradient @ request.sizes + allowance.cvar) / (
                2 * _GRID_SHARE * accuracy
            )

        if request.budget is not None or request.epsilon is not None:
            allowance = self._move(
                weights,
                request.alpha,
                need_of(self.market, weights, request.as_gradient(), self.is_costly),
            )
        else:
            allowance = self._move(weights, request.alpha, need)
        found = self._inner.cut(weights, request)
        self.estimator = self._inner.estimator
        return CutEstimate(found.gradient, found.errors + allowance.gradient, allowance.gradient)


def need_of(market: Market, weights: Floats, request: RiskRequest, is_costly: bool) -> Need:
    """Return what a request asks of a grid."""
    cvar, gradient = request.cvar_epsilon, request.gradient_epsilon
    if request.budget is not None:
        share = min(_BUDGET_ACCURACY * math.sqrt(1e5 / request.budget), 0.05) / _GRID_SHARE
        cvar = share * market.tail_guess(weights, request.alpha).scale
        gradient = share * float(np.linalg.norm(market.std))
    steps = _VAR_SHARE * (4 if is_costly else 1)

    def need(allowance: Allowance) -> float:
        needs = [0.0]
        if request.wants_cvar and cvar:
            needs += [allowance.cvar / (_GRID_SHARE * cvar), allowance.var / (steps * cvar)]
        if request.wants_gradient and gradient:
            needs.append(float(np.linalg.norm(allowance.gradient)) / (_GRID_SHARE * gradient))
        return max(needs)

    return need


def _less(epsilon: float | None, allowance: float) -> float | None:
    return epsilon and max(epsilon - allowance, epsilon / 2)


def _wider(estimate: Estimate, margin: float) -> Estimate:
    return Estimate(estimate.value, estimate.low - margin, estimate.high + margin)
