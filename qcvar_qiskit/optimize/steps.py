"""Step rules: from the weights and their gradient to the next weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcvar_qiskit.checks import Floats, check_choice
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.optimize.constraints import FeasibleSet


@dataclass(frozen=True, eq=False)
class DescentState:
    """What a step rule may look at.

    Attributes:
        iteration: From 1.
        weights: Shape ``(assets,)``.
        gradient: The estimated subgradient of the objective there.
        project: Returns the feasible weights nearest to a point.
    """

    iteration: int
    weights: Floats
    gradient: Floats
    project: Callable[[Floats], Floats]


class StepRule(ABC):
    """Chooses where the next gradient is estimated. A subclass supplies :meth:`step`.

    Attributes:
        name: What results call the method.
    """

    name = "custom"

    @abstractmethod
    def step(self, state: DescentState) -> Floats:
        """Return the next weights. They are projected on the constraints afterwards."""


def _direction(state: DescentState, order: float) -> Floats:
    direction = state.gradient - state.gradient.mean()
    size = float(np.linalg.norm(direction, order))
    if size <= 1e-9 * float(np.linalg.norm(state.gradient)):
        return 0 * direction
    return direction / (size * math.sqrt(state.iteration))


class ProjectedSteps(StepRule):
    name = "sgd"

    def step(self, state: DescentState) -> Floats:
        return state.weights - 0.25 * _direction(state, 2)


class MirrorSteps(StepRule):
    name = "mirror"

    def step(self, state: DescentState) -> Floats:
        weights = state.weights * np.exp(-2 * _direction(state, np.inf))
        return weights / weights.sum()


def select_rule(method: object, feasible: FeasibleSet) -> StepRule:
    """Return the rule that ``method`` names or is."""
    if isinstance(method, StepRule):
        return method
    if check_choice("method", method, ["sgd", "mirror"]) == "sgd":
        return ProjectedSteps()
    if not feasible.is_simplex:
        raise InputError('Mirror descent takes no constraints but long-only. Use method "sgd".')
    return MirrorSteps()
