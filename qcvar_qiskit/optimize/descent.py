"""Projected stochastic subgradient descent, and mirror descent on the simplex."""

from collections.abc import Callable

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.optimize.constraints import FeasibleSet
from qcvar_qiskit.optimize.steps import DescentState, StepRule


def descend(
    gradient: Callable[[int, Floats], Floats],
    feasible: FeasibleSet,
    iterations: int,
    rule: StepRule,
) -> Floats:
    """Take the rule's steps, and return the mean of the last half."""
    weights = feasible.project(np.zeros(len(feasible.lower)))
    iterates = []
    for iteration in range(1, iterations + 1):
        state = DescentState(iteration, weights, gradient(iteration, weights), feasible.project)
        weights = feasible.project(rule.step(state))
        iterates.append(weights)
    return np.mean(iterates[iterations // 2 :], axis=0)
