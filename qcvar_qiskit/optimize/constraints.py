"""Portfolio constraints, and the exact projection onto them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import linprog, nnls

from qcvar_qiskit.aliases import WeightsLike
from qcvar_qiskit.checks import Floats, check_number
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.weights import asset_position, by_asset


@dataclass(frozen=True)
class Group:
    """Limits on the total weight of some assets."""

    name: str
    assets: Sequence[str]
    min_weight: float | None = None
    max_weight: float | None = None


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """Limits on weights that sum to 1.

    Attributes:
        min_weight: A number, a sequence, or a mapping by name. Below zero allows short positions.
        max_weight: Likewise; no limit by default.
        groups: Limits on groups of assets, which may overlap.
        min_return: The least mean return per scenario.
    """

    min_weight: WeightsLike | None = 0.0
    max_weight: WeightsLike | None = None
    groups: Sequence[Group] = ()
    min_return: float | None = None


class FeasibleSet:
    """The weights with ``sum(w) = 1``, ``lower <= w <= upper`` and ``rows @ w <= limits``.

    Attributes:
        descriptions: The constraints in words, those of the rows last.
    """

    def __init__(self, constraints: Constraints | None, market: Market) -> None:
        if not isinstance(constraints := constraints or Constraints(), Constraints):
            raise InputError("constraints must be a Constraints(...) object.")
        self.lower = _bounds(market, constraints.min_weight, "min_weight", 0.0)
        upper = _bounds(market, constraints.max_weight, "max_weight", np.inf)
        _check_bounds(market, self.lower, upper)
        self.upper = np.minimum(upper, self.lower + max(1 - self.lower.sum(), 0))
        self.descriptions = tuple(
            f"weights {sign} {bound[0]:g}"
            if np.all(bound == bound[0])
            else f"weights {sign} per-asset bounds"
            for sign, bound in ((">=", self.lower), ("<=", upper))
            if np.isfinite(bound).any()
        )
        self.rows, self.limits = np.zeros((0, len(upper))), np.zeros(0)
        for group in constraints.groups:
            members = np.zeros(len(upper))
            members[[asset_position(market.assets, name) for name in group.assets]] = 1
            self._limit(f"the weight of {group.name}", members, group.min_weight, -1)
            self._limit(f"the weight of {group.name}", members, group.max_weight, 1)
        self._limit("the mean return", market.mean, constraints.min_return, -1)

    def _limit(self, what: str, row: Floats, limit: float | None, sign: int) -> None:
        if limit is None:
            return
        limit = check_number(f"The limit on {what}", limit)
        description = f"{what} {'<=' if sign > 0 else '>='} {limit:g}"
        scale = sign / (float(np.linalg.norm(row)) or 1.0)
        reachable = float(row @ self.minimiser(scale * row))
        if scale * (reachable - limit) > 1e-11:
            raise InputError(
                f"No portfolio has {description} together with {', '.join(self.descriptions)}: the "
                f"{'least' if sign > 0 else 'most'} possible is {reachable:.6g}. Relax one of them."
            )
        self.rows = np.vstack([self.rows, scale * row])
        self.limits = np.append(self.limits, max(scale * limit, scale * reachable))
        self.descriptions += (description,)

    @property
    def is_simplex(self) -> bool:
        """Whether the only constraint is that no weight is negative."""
        return not len(self.rows) and not self.lower.any() and bool(np.all(self.upper >= 1))

    def minimiser(self, costs: Floats) -> Floats:
        """Return the weights with the least ``costs @ w``."""
        bounds = np.column_stack([self.lower, self.upper])
        costs = costs / (np.abs(costs).max() or 1)
        return linprog(costs, self.rows, self.limits, np.ones((1, len(costs))), [1], bounds).x

    def project(self, point: Floats) -> Floats:
        """Return the feasible weights nearest to a point."""
        nearest = self._project_on_bounds(point)
        if np.all(self.rows @ nearest <= self.limits):
            return nearest
        # The least-distance problem is dual to non-negative least squares (Lawson and Hanson).
        identity, ones = np.eye(len(point)), np.ones(len(point))
        rows = np.vstack([self.rows, identity, -identity, ones, -ones])
        limits = np.concatenate([self.limits, self.upper, -self.lower, [1, -1]]) + 1e-12
        system = -np.vstack([rows.T, limits - rows @ point])
        unit = np.append(np.zeros(len(point)), 1)
        residual = system @ nnls(system, unit, maxiter=30 * len(limits))[0] - unit
        return np.clip(point - residual[:-1] / residual[-1], self.lower, self.upper)

    def _project_on_bounds(self, point: Floats) -> Floats:
        """Shift all weights alike so that, once clipped, they sum to 1."""
        kinks = np.concatenate([self.lower - point, self.upper - point])
        order = np.argsort(kinks, kind="stable")
        slopes = np.cumsum(np.where(order < len(point), 1, -1))[:-1]
        sums = self.lower.sum() + np.append(0, np.cumsum(slopes * np.diff(kinks[order])))
        return np.clip(point + np.interp(1, sums, kinks[order]), self.lower, self.upper)


def _bounds(market: Market, given: Any, name: str, default: float) -> Floats:
    if given is None or isinstance(given, Real):
        return np.full(len(market.assets), default if given is None else check_number(name, given))
    return by_asset(market.assets, given, name, default)


def _check_bounds(market: Market, lower: Floats, upper: Floats) -> None:
    if (crossed := np.flatnonzero(lower > upper)).size:
        raise InputError(f"min_weight is above max_weight for {market.assets[crossed[0]]}.")
    if lower.sum() > 1 + 1e-12:
        raise InputError(f"The min_weight bounds sum to {lower.sum():g}, above 1. Lower them.")
    if upper.sum() < 1 - 1e-12:
        raise InputError(
            f"The max_weight bounds sum to {upper.sum():g}, so no weights sum to 1. With "
            f"{len(upper)} assets, a common --max-weight must be at least {1 / len(upper):.6g}."
        )
