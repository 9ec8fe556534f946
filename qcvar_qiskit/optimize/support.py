"""Limits on which assets are held: on their number, and on the least size of a position.

The assets that a portfolio holds, long or short, are its *support*. These limits make the feasible
set a union of convex ones, one for each support, and a program over it a mixed-integer one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

from qcvar_qiskit.checks import Floats

#: A solver may leave this share of the weights' size in an asset that it does not hold.
_DUST = 3e-6


@dataclass(frozen=True, eq=False)
class SupportLimits:
    """At most ``most`` assets are held, each by ``least`` or more, within their bounds.

    Attributes:
        size: Of a usual portfolio's weights together.
    """

    most: int
    least: Floats
    lower: Floats
    upper: Floats
    size: float

    def conditions(self, weights: cp.Expression) -> list[Any]:
        """Return them for a program, with a binary variable for each side of each asset."""
        long = cp.Variable(len(self.lower), boolean=True)
        lowest, highest = cp.multiply(self.least, long), cp.multiply(self.upper.clip(0), long)
        held, conditions = long, []
        if self.lower.min() < 0:
            held = long + (short := cp.Variable(len(self.lower), boolean=True))
            lowest += cp.multiply(self.lower.clip(max=0), short)
            highest -= cp.multiply(self.least, short)
            conditions.append(held <= 1)
        between = [(weights - lowest) / self.size >= 0, (highest - weights) / self.size >= 0]
        return [*conditions, *between, cp.sum(held) <= self.most]

    def sides(self, weights: Floats) -> Floats:
        """Return 1 for each asset that is held long, -1 for short, and 0 for the others."""
        return np.sign(weights) * (np.abs(weights) > _DUST * self.size)

    def are_kept(self, weights: Floats) -> bool:
        """Return whether some weights keep the limits, but for a solver's tolerance."""
        held = self.sides(weights) != 0
        is_large = np.abs(weights) >= self.least - _DUST * self.size
        return bool(held.sum() <= self.most and is_large[held].all())

    def swaps(self, weights: Floats) -> Iterator[Floats]:
        """Yield the portfolios in which one position has moved whole to an asset not held."""
        is_held = self.sides(weights) != 0
        for old, new in product(np.flatnonzero(is_held), np.flatnonzero(~is_held)):
            swapped = weights.copy()
            swapped[[old, new]] = weights[[new, old]]
            yield swapped

    def bounds(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the bounds of the portfolios that have the support of some weights."""
        sides = self.sides(weights)
        lower = np.where((sides > 0) & (self.least > 0), self.least, -np.inf)
        upper = np.where((sides < 0) & (self.least > 0), -self.least, np.inf)
        lower, upper = np.maximum(lower, self.lower), np.minimum(upper, self.upper)
        return lower * np.abs(sides), upper * np.abs(sides)
