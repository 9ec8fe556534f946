"""From the optimiser's portfolio of size 1 back to the user's units."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.api.units.problems import Units
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.weights import tidy
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.scale import Scale
from qcvar_qiskit.optimize.steps import DescentState, StepRule
from qcvar_qiskit.results.estimates import OptimizationResult
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import Cut, ExactOptimum, Step

#: The fields of each part of a result that are weights, losses, gradients, or values of the
#: objective.
_DIMENSIONS: dict[type, dict[str, str]] = {
    OptimizationResult: {
        "weight": "weights turnover",
        "loss": "cvar var mean_return lower_bound cost epsilon absolute_tolerance",
        "value": "value bound gap",
    },
    ExactOptimum: {
        "weight": "weights",
        "loss": "cvar optimum cvar_error",
        "value": "value best_value gap",
    },
    Step: {"weight": "weights", "loss": "cvar exact_cvar", "value": "value bound"},
    Cut: {"gradient": "gradient errors"},
}


def in_user_units(
    result: OptimizationResult, units: Units, objective: Objective
) -> OptimizationResult:
    """Return the optimiser's result in the units that the user gave the problem in.

    Its history is in those units already, as a callback sees each step while the run goes on.
    """
    scale = units.scale
    result = scaled(result, scale, objective)
    weights = tidy(result.weights)
    shares = None
    if units.capital is not None and units.market.context.prices:
        shares = units.capital * weights / pd.Series(units.market.context.prices)[weights.index]
    return replace(
        result,
        weights=weights,
        shares=shares,
        unit=units.loss_unit(weights.to_numpy()),
        cuts=tuple(scaled(cut, scale, objective) for cut in result.cuts),
        exact=None if result.exact is None else scaled(result.exact, scale, objective),
    )


def scaled(part: Any, scale: Scale, objective: Objective) -> Any:
    """Return a result, a step, a cut or a classical check with its own numbers in other units."""
    factors = {
        "weight": scale.weight,
        "loss": scale.loss,
        "gradient": scale.loss / scale.weight,
        "value": objective.value_unit(scale),
    }
    changes = {}
    for dimension, names in _DIMENSIONS[type(part)].items():
        for name in names.split():
            changes[name] = _times(getattr(part, name), factors[dimension])
    return replace(part, **changes)


def _times(value: Any, factor: float) -> Any:
    if value is None:
        return None
    if isinstance(value, Estimate):
        return value.times(factor)
    if isinstance(value, tuple):
        return tuple(factor * item for item in value)
    return factor * value


class RuleInUserUnits(StepRule):
    """Shows a user's own step rule the weights and gradients in the user's units."""

    def __init__(self, rule: StepRule, scale: Scale) -> None:
        self._rule, self._scale = rule, scale
        self.name, self.averages = rule.name, rule.averages

    def step(self, state: DescentState) -> Floats:
        weight, loss = self._scale.weight, self._scale.loss
        shown = DescentState(
            iteration=state.iteration,
            weights=weight * state.weights,
            gradient=loss / weight * state.gradient,
            volatility=loss * state.volatility,
            project=lambda point: weight * state.project(point / weight),
            norm=lambda move: loss * state.norm(move / weight),
            gradient_step=lambda size: weight * state.gradient_step(size / loss),
            level_step=lambda share: weight * state.level_step(share),
        )
        return np.divide(self._rule.step(shown), weight)
