"""The portfolios that a descent has tried, and the best that can be made of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.optimize.objectives import Objective


@dataclass(eq=False)
class Point:
    """Weights with their exact reward and estimated risk.

    Attributes:
        margin: By how much the risk may well be higher.
        support: Names the convex part of the feasible set that it lies in.
    """

    weights: Floats
    reward: float
    risk: float
    margin: float
    support: int = 0

    def risk_with(self, caution: float) -> float:
        """Return the risk with this share of its margin."""
        return self.risk + caution * self.margin


def mixture(points: Sequence[Point], shares: Sequence[float] | None = None) -> Point:
    """Return a mean of points. By convexity its true reward is no less, and its risk no more."""
    numbers = np.average([[p.reward, p.risk, p.margin] for p in points], axis=0, weights=shares)
    weights = np.average([p.weights for p in points], axis=0, weights=shares)
    reward, risk, margin = numbers.tolist()
    return Point(weights, reward, risk, margin, points[-1].support)


def best_point(points: Sequence[Point], objective: Objective, caution: float) -> Point:
    """Return the point of least score. Under a cap, which one must keep, it may mix two."""
    if (cap := objective.cap) is None:
        return min(
            points, key=lambda point: objective.score(point.reward, point.risk_with(caution))
        )
    safe = [point for point in points if point.risk_with(1) <= cap]
    best = max(safe, key=lambda point: point.reward)
    if not (over := [p for p in points if p.risk_with(1) > cap and p.reward > best.reward]):
        return best
    (low, less), (high, more) = (
        np.array([(p.risk_with(1), p.reward) for p in side]).T for side in (safe, over)
    )
    shares = (cap - low[:, None]) / (high - low[:, None])
    rewards = less[:, None] + shares * (more - less[:, None])
    can_mix = np.equal.outer(*([point.support for point in side] for side in (safe, over)))
    if (rewards := np.where(can_mix, rewards, -np.inf)).max() < best.reward:
        return best
    i, j = np.unravel_index(rewards.argmax(), rewards.shape)
    return mixture([safe[i], over[j]], [1 - shares[i, j], shares[i, j]])


def least_price(points: Sequence[Point], best: Point, cap: float) -> float:
    """Return the reward that a unit more of the cap is seen to buy.

    Rough cuts may rule out no portfolio at all, and so put no price on the cap.
    """
    over = (point for point in points if point.risk_with(1) > cap)
    return max(((p.reward - best.reward) / (p.risk_with(1) - cap) for p in over), default=0.0)
