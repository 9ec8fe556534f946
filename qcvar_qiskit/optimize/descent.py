"""Projected stochastic subgradient descent, and mirror descent on the simplex."""

import math
from collections.abc import Callable

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.optimize.constraints import FeasibleSet

_FIRST_STEP = 0.25
_FIRST_MIRROR_STEP = 2.0


def descend(
    gradient: Callable[[int, Floats], Floats], feasible: FeasibleSet, iterations: int, mirror: bool
) -> Floats:
    """Take steps that shrink as ``1 / sqrt(t)``, and return the mean of the last half.

    Args:
        gradient: Takes the iteration, from 1, and the weights.
        feasible: The constraints.
        iterations: The number of gradients.
        mirror: Whether to take multiplicative steps.
    """
    weights = feasible.project(np.zeros(len(feasible.lower)))
    iterates = []
    for iteration in range(1, iterations + 1):
        direction = gradient(iteration, weights)
        noise = 1e-9 * float(np.linalg.norm(direction))
        direction = direction - direction.mean()
        # Returns are small, so steps are scaled by the gradient's size. Equal lengths also keep
        # the iterates centred on a kink that is steep on one side only.
        size = float(np.abs(direction).max() if mirror else np.linalg.norm(direction))
        if size > noise:
            step = direction / (size * math.sqrt(iteration))
            if mirror:
                weights = weights * np.exp(-_FIRST_MIRROR_STEP * step)
                weights /= weights.sum()
            else:
                weights = feasible.project(weights - _FIRST_STEP * step)
        iterates.append(weights)
    return np.mean(iterates[iterations // 2 :], axis=0)
