"""Step rules: from the weights and their gradient to the next weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcvar_qiskit.checks import Floats, check_choice
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.optimize.feasible import FeasibleSet

#: A level step aims to close this share of the gap. On 120 assets 0.5 takes 180 steps, 0.3 230.
_LEVEL_SHARE = 0.5

#: The first step's size over the portfolio's volatility. For normal returns Newton's step has
#: about 0.5; half of that is safe where the tail makes CVaR more curved.
_FIRST_STEP = 0.25

#: A mirror step changes no weight by more than this factor's logarithm.
_MOST_GROWTH = 3.0


@dataclass(frozen=True, eq=False)
class DescentState:
    """What a step rule may look at. Arrays have the shape ``(assets,)``.

    Attributes:
        iteration: From 1.
        weights: Where the last gradient was estimated.
        gradient: That subgradient of the objective, scaled to units of CVaR.
        volatility: That of the portfolio, or of a fair move if it has next to none.
        project: Returns the feasible weights nearest to a point.
        norm: Returns the covariance norm of a change of weights, ``sqrt(d @ covariance @ d)``.
        gradient_step: Given a size ``s``, returns the feasible ``w`` with the least
            ``gradient @ w + norm(w - weights)**2 / (2 s)``.
        level_step: Given a share of the gap, returns the weights nearest to the best so far at
            which the cuts promise to close that share.
    """

    iteration: int
    weights: Floats
    gradient: Floats
    volatility: float
    project: Callable[[Floats], Floats]
    norm: Callable[[Floats], float]
    gradient_step: Callable[[float], Floats]
    level_step: Callable[[float], Floats]


class StepRule(ABC):
    """Chooses where the next gradient is estimated. A subclass supplies :meth:`step`.

    Attributes:
        name: What results call the method.
        averages: Whether the answer is the mean of the last half of the iterates, not the best.
    """

    name: str = "custom"
    averages: bool = True

    def __repr__(self) -> str:
        return self.name

    @abstractmethod
    def step(self, state: DescentState) -> Floats:
        """Return the next weights. They are projected on the constraints afterwards."""


class LevelSteps(StepRule):
    """The level method of Lemarechal, Nemirovskii and Nesterov, from the best point."""

    name, averages = "level", False

    def step(self, state: DescentState) -> Floats:
        return state.level_step(_LEVEL_SHARE)


class ProjectedSteps(StepRule):
    """The paper's projected subgradient steps, which shrink as ``1 / sqrt(t)``."""

    name = "sgd"

    def step(self, state: DescentState) -> Floats:
        return state.gradient_step(_FIRST_STEP * state.volatility / math.sqrt(state.iteration))


class MirrorSteps(ProjectedSteps):
    """Multiplicative steps on the simplex, as long in the covariance norm as projected ones."""

    name = "mirror"

    def step(self, state: DescentState) -> Floats:
        length = state.norm(super().step(state) - state.weights)
        direction = state.gradient - state.weights @ state.gradient
        # A weight of zero could never grow, so each gets a trace that risks next to nothing.
        risks = np.array([state.norm(unit) for unit in np.eye(len(direction))])
        trace = 0.01 * state.volatility / (np.maximum(risks, state.volatility) * len(risks))
        weights = np.maximum(state.weights, trace * (direction < 0))

        def moved(size: float) -> Floats:
            grown = weights * np.exp(np.clip(-size * direction, -_MOST_GROWTH, _MOST_GROWTH))
            return grown / grown.sum()

        sizes = np.geomspace(1e-4, 1e2, 60) / (np.abs(direction).max() or 1)
        short = [size for size in sizes if state.norm(moved(size) - state.weights) <= length]
        return moved(max(short, default=0.0))


class SettlingSteps(ProjectedSteps):
    """Projected steps that each promise no more than the estimates' own noise.

    Near the optimum, rough cuts cannot tell which point is best, but their directions still
    average out. These steps take over there, and their mean is the answer.

    Args:
        after: The iteration at which they took over.
        noise: Of a cut's value.
    """

    def __init__(self, after: int, noise: float) -> None:
        self.after, self._noise = after, noise

    def step(self, state: DescentState) -> Floats:
        count = state.iteration - self.after + 1
        move = super().step(replace(state, iteration=count)) - state.weights
        promised = max(-float(state.gradient @ move), 1e-300)
        return state.weights + move * min(self._noise / (promised * math.sqrt(count)), 1)


_BY_NAME = {rule.name: rule for rule in (LevelSteps(), ProjectedSteps(), MirrorSteps())}


def select_rule(method: object, feasible: FeasibleSet) -> StepRule:
    """Return the rule that ``method`` names or is."""
    if feasible.support and method != "level":
        raise InputError('max_assets and min_position need the method "level". Drop method.')
    if isinstance(method, StepRule):
        return method
    if check_choice("method", method, _BY_NAME) == "mirror" and not feasible.is_simplex:
        raise InputError('Mirror descent takes no constraints but long-only. Use method "level".')
    return _BY_NAME[str(method)]
