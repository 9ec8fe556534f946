"""The portfolios that some constraints allow, and the projection onto them."""

import copy
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

from qcvar_qiskit.checks import Floats, check_count
from qcvar_qiskit.errors import InputError, QcvarError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.weights import asset_position, by_asset, per_asset
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.programs import minimise
from qcvar_qiskit.optimize.scale import UNSCALED, Scale
from qcvar_qiskit.optimize.support import SupportLimits

#: An interior-point solver leaves about this much in an asset that it does not want.
_DUST = 2e-7


class FeasibleSet:
    """The weights with ``sum(w) = total``, ``lower <= w <= upper`` and ``rows @ w <= limits``.

    Gross exposure, turnover and the return after costs may be limited too. A set without any
    portfolio, or without bounds, is refused.

    Args:
        benchmark: Returns are those of the weights less these.
        excluded: The position of an asset that cannot be held.
        mean: Each asset's expected return, in place of the market's.
        scale: The units in which its descriptions and errors quote numbers.

    Attributes:
        descriptions: The constraints in words.
        size: That of a usual portfolio's weights together, by which programs are scaled.
        total: ``None`` if the sum is free.
        support: The limits on which assets are held, if there are any. :meth:`conditions` leaves
            them out.
    """

    def __init__(
        self,
        constraints: Constraints | None,
        market: Market,
        benchmark: Floats | None = None,
        excluded: int | None = None,
        mean: Floats | None = None,
        scale: Scale = UNSCALED,
    ) -> None:
        constraints, self.scale = constraints or Constraints(), scale
        count, self.mean = len(market.assets), market.mean if mean is None else mean
        self._unit = float(np.linalg.norm(self.mean)) or 1.0
        self.support: SupportLimits | None = None
        self.benchmark = np.zeros(count) if benchmark is None else benchmark
        self.total = constraints.total_weight
        self.rows, self.limits = np.zeros((0, count)), np.zeros(0)
        self._distances: list[tuple[Floats, float]] = []
        self._min_net_return: float | None = None
        self._take_trading(constraints, market)
        self._take_bounds(constraints, market, excluded)
        reach = float(np.abs([self.lower, self.upper]).max())
        neutral = 1.0 if 0.01 <= reach <= 100 else reach
        self.size = max(abs(self.total), 1e-6 * reach) if self.total else neutral
        self._unit *= self.size
        for group in constraints.groups:
            members = np.zeros(count)
            members[[asset_position(market.assets, name) for name in group.assets]] = 1
            self._limit(f"the weight of {group.name}", members, group.min_weight, -1)
            self._limit(f"the weight of {group.name}", members, group.max_weight, 1)
        for limit in constraints.linear:
            row = by_asset(market.assets, limit.coefficients, f"coefficients of {limit.name}", 0.0)
            self._limit(limit.name, row, limit.at_least, -1)
            self._limit(limit.name, row, limit.at_most, 1)
        self._limit_distance("the gross exposure", np.zeros(count), constraints.max_gross)
        self._limit_distance("the turnover", self.current, constraints.max_turnover)
        self.limit_return(constraints.min_return)
        self._limit_support(constraints, market)

    def _limit_support(self, constraints: Constraints, market: Market) -> None:
        count, words = len(self.lower), list[str]()
        least = per_asset(market.assets, constraints.min_position, "min_position", 0.0)
        most = (
            count
            if constraints.max_assets is None
            else check_count("max_assets", constraints.max_assets)
        )
        if least.min() < 0:
            raise InputError(
                "min_position is a size, also for short positions. Give it above zero."
            )
        words += [f"at most {most} assets"] * (most < count)
        words += [
            "least positions"
            if np.ptp(least)
            else f"positions of at least {self.scale.weight * least.max():g}"
        ] * bool(least.any())
        if not words:
            return
        self.support, weights = (
            SupportLimits(most, least, self.lower, self.upper, self.size),
            self.variable(),
        )
        if minimise(cp.Constant(0), self.all_conditions(weights)) is None:
            raise InputError(
                f"No portfolio has {' and '.join(words)} together with "
                f"{', '.join(self.descriptions)}. Relax one of them."
            )
        self.descriptions += tuple(words)

    def all_conditions(self, weights: cp.Expression) -> list[Any]:
        """Return :meth:`conditions`, and those on the support."""
        return self.conditions(weights) + (self.support.conditions(weights) if self.support else [])

    def around(self, weights: Floats) -> "FeasibleSet":
        """Return the convex part of the set that has some weights' support, or the nearest one."""
        if self.support is None:
            return self
        part = copy.copy(self)
        part.support = None
        if not self.holds(weights):
            nearest = self.variable()
            weights = self._solve(cp.norm1(nearest - weights) / self.size, nearest)
        part.lower, part.upper = self.support.bounds(weights)
        return part

    def holds(self, weights: Floats) -> bool:
        """Return whether some weights are feasible, but for a solver's tolerance."""
        convex = copy.copy(self)
        convex.support = None
        if self.support and not self.support.are_kept(weights):
            return False
        return bool(np.abs(convex.project(weights) - weights).max() < 1e-6 * self.size)

    def _take_trading(self, constraints: Constraints, market: Market) -> None:
        self.cost = per_asset(market.assets, constraints.cost, "cost", 0.0)
        if self.cost.min() < 0 or not np.isfinite(self.cost).all():
            raise InputError("A cost must be a finite number, not below zero; 0.001 is 10 bp.")
        self.current: Floats | None = None
        if constraints.current is not None:
            self.current = by_asset(market.assets, constraints.current, "current weights", 0.0)
        elif self.cost.any() or constraints.max_turnover is not None:
            raise InputError(
                "A cost and a limit on turnover need the weights that are held now. Give current "
                "(--current)."
            )

    def _take_bounds(self, constraints: Constraints, market: Market, excluded: int | None) -> None:
        lower = per_asset(market.assets, constraints.min_weight, "min_weight", 0.0)
        upper = per_asset(market.assets, constraints.max_weight, "max_weight", np.inf)
        self.descriptions = tuple(
            f"weights {sign} {self.scale.weight * bound[0]:g}"
            if np.all(bound == bound[0])
            else f"weights {sign} per-asset bounds"
            for sign, bound in ((">=", lower), ("<=", upper))
            if np.isfinite(bound).any()
        )
        total = "weights of any sum"
        if self.total is not None:
            total = f"weights that sum to {self.scale.weight * self.total:g}"
        if self.scale.meaning is not None:
            self.descriptions += (f"{total}, as {self.scale.meaning}",)
        elif self.total != 1 or self.scale.weight != 1:
            self.descriptions += (total,)
        if excluded is not None:
            lower[excluded] = upper[excluded] = 0
        _check_bounds(market, lower, upper, self.total, self.scale.weight)
        # The tighter the bounds, the less a cut's errors can add up to.
        if constraints.max_gross is not None:
            gross = max(constraints.max_gross, abs(self.total or 0))
            centre, reach = (0, gross) if self.total is None else (self.total / 2, gross / 2)
            lower = np.clip(centre - reach, lower, upper)
            upper = np.clip(centre + reach, lower, upper)
        if self.current is not None and constraints.max_turnover is not None:
            reach = max(constraints.max_turnover, 0)
            if self.total is None:
                upper = np.clip(self.current + reach, lower, upper)
            if self.total is None or not (np.isfinite(lower).all() or np.isfinite(upper).all()):
                lower = np.clip(self.current - reach, lower, upper)
        if self.total is not None and np.isfinite(lower).all():
            upper = np.minimum(upper, lower + max(self.total - lower.sum(), 0))
        if self.total is not None and np.isfinite(upper).all():
            lower = np.maximum(lower, upper - max(upper.sum() - self.total, 0))
        if not np.isfinite([lower, upper]).all():
            raise InputError(
                "The weights are unbounded, so there may be no optimum. Give min_weight, "
                "max_weight or max_gross."
            )
        if not (lower.any() or upper.any()):
            raise InputError(
                "Only the empty portfolio is allowed. Allow short positions with a min_weight "
                "below zero."
            )
        self.lower, self.upper = lower, upper

    def variable(self) -> cp.Expression:
        """Return the weights of a program, whose own variable is of order 1."""
        return self.size * cp.Variable(len(self.lower))

    def _admit(
        self, what: str, sign: int, limit: float, reachable: float, size: float, shown: float
    ) -> float:
        """Describe a limit and return it, unless the constraints so far rule it out.

        Args:
            sign: 1 for an upper limit, and -1 for a lower one.
            reachable: The best value that those constraints allow.
            size: A usual value of what is limited.
            shown: The factor by which the user's numbers differ from these.
        """
        description = f"{what} {'<=' if sign > 0 else '>='} {shown * limit:g}"
        if sign * (reachable - limit) > 1e-10 * size:
            raise InputError(
                f"No portfolio has {description} together with {', '.join(self.descriptions)}: the "
                f"{'least' if sign > 0 else 'most'} possible is {shown * reachable:.6g}. Relax one "
                "of them."
            )
        self.descriptions += (description,)
        return sign * max(sign * limit, sign * reachable)

    def _limit(
        self,
        what: str,
        row: Floats,
        limit: float | None,
        sign: int,
        offset: float = 0.0,
        is_return: bool = False,
    ) -> None:
        if limit is None:
            return
        norm = float(np.linalg.norm(row))
        shown = self.scale.loss if is_return else self.scale.weight
        reachable = float(row @ self.minimiser(sign * row)) - offset
        limit = self._admit(what, sign, limit, reachable, self.size * norm or 1, shown) + offset
        self.rows = np.vstack([self.rows, sign * row / (norm or 1)])
        self.limits = np.append(self.limits, sign * limit / (norm or 1))

    def _limit_distance(self, what: str, centre: Floats | None, limit: float | None) -> None:
        if limit is None or centre is None:
            return
        weights = self.variable()
        least = minimise(cp.norm1(weights - centre) / self.size, self.conditions(weights))
        reachable = np.inf if least is None else least * self.size
        limit = self._admit(what, 1, limit, reachable, self.size, self.scale.weight)
        self._distances.append((centre, limit))

    def limit_return(self, limit: float | None) -> None:
        """Allow no less than this mean return after costs."""
        if limit is None or not self.cost.any():
            offset = float(self.mean @ self.benchmark)
            self._limit("the mean return", self.mean, limit, -1, offset, is_return=True)
            return
        most = self.net_return(self.most_return())
        self._min_net_return = self._admit(
            "the return after costs", -1, limit, most, self._unit, self.scale.loss
        )

    @property
    def is_polyhedral(self) -> bool:
        """Whether bounds and ``rows`` are all the constraints, and trading is free."""
        return not (self._distances or self.cost.any())

    @property
    def is_simplex(self) -> bool:
        """Whether the only constraint is that no weight is negative."""
        has_limits = len(self.rows) or self._distances or self._min_net_return is not None
        is_long_only = not self.lower.any() and bool(np.all(self.upper >= 1))
        return (
            not (has_limits or self.support)
            and self.total == 1
            and (is_long_only or len(self.lower) == 1)
        )

    def trading_cost(self, weights: Any, scale: Any = 1.0) -> Any:
        """Return the cost of trading into some weights, or into a program's multiple of them."""
        if self.current is None or not self.cost.any():
            return 0.0
        # CVXPY multiplies the bounds of each term, and 0 times infinity makes a program unbounded.
        costly = np.flatnonzero(self.cost)
        trades = (weights - scale * self.current)[costly]
        return self.cost[costly] @ (
            cp.abs(trades) if isinstance(trades, cp.Expression) else abs(trades)
        )

    def net_return(self, weights: Any, scale: Any = 1.0) -> Any:
        """Return the mean return after costs, likewise."""
        return self.mean @ (weights - scale * self.benchmark) - self.trading_cost(weights, scale)

    def conditions(self, weights: cp.Expression, scale: Any = 1.0) -> list[Any]:
        """Return the constraints of a program, on ``scale`` times the weights."""
        surpluses = [weights - scale * self.lower, scale * self.upper - weights]
        surpluses += [scale * most - cp.norm1(weights - scale * at) for at, most in self._distances]
        if len(self.rows):
            surpluses.append(scale * self.limits - self.rows @ weights)
        conditions = [surplus / self.size >= 0 for surplus in surpluses]
        if self.total is not None:
            conditions.insert(0, (cp.sum(weights) - scale * self.total) / self.size == 0)
        if self._min_net_return is not None:
            surplus = self.net_return(weights, scale) - scale * self._min_net_return
            conditions.append(surplus / self._unit >= 0)
        return conditions

    def minimiser(self, costs: Floats) -> Floats:
        """Return the weights with the least ``costs @ w``."""
        weights = self.variable()
        return self._solve(costs / (self.size * np.abs(costs).max() or 1) @ weights, weights)

    def most_return(self) -> Floats:
        """Return the weights with the greatest mean return after costs."""
        weights = self.variable()
        return self._solve(-self.net_return(weights) / self._unit, weights)

    def _solve(self, objective: cp.Expression, weights: cp.Expression) -> Floats:
        if minimise(objective, self.all_conditions(weights)) is None:
            raise InputError(
                f"No portfolio has {', '.join(self.descriptions)} and the other limits. Relax one."
            )
        return weights.value

    def project(self, point: Floats) -> Floats:
        """Return the feasible weights nearest to a point."""
        if self.support:
            return self.around(point).project(point)
        nearest = self._project_on_rows(point)
        if self._keeps_sums(nearest):
            return nearest
        weights = self.variable()
        if (
            minimise(cp.sum_squares((weights - point) / self.size), self.conditions(weights))
            is None
        ):
            raise QcvarError("The projection on the constraints failed. Relax the tightest.")
        return self._project_on_rows(weights.value)

    def tidy(self, weights: Floats) -> Floats:
        """Return a solver's weights, with those next to a bound or to ``current`` put on it."""
        if self.support:
            return self.around(weights).tidy(weights)
        anchors = [self.lower, self.upper, *([] if self.current is None else [self.current])]
        tidied = weights
        for anchor in anchors:
            tidied = np.where(np.abs(weights - anchor) < _DUST * self.size, anchor, tidied)
        total = tidied.sum() if self.total is None else self.total
        if (free := np.all([tidied != anchor for anchor in anchors], axis=0)).any():
            tidied = tidied + free * (total - tidied.sum()) / free.sum()
        slack = [tidied - self.lower, self.upper - tidied, self.limits - self.rows @ tidied]
        is_whole = max(abs(tidied.sum() - total), -np.concatenate(slack).min()) < 1e-12 * self.size
        return tidied if is_whole and self._keeps_sums(tidied) else self.project(weights)

    def _keeps_sums(self, weights: Floats) -> bool:
        """Return whether the limits on sums of absolute values hold."""
        pairs = [
            (np.abs(weights - at).sum() / self.size, most / self.size)
            for at, most in self._distances
        ]
        if self._min_net_return is not None:
            pairs.append((self._min_net_return / self._unit, self.net_return(weights) / self._unit))
        return all(found <= most + 1e-9 for found, most in pairs)

    def _project_on_rows(self, point: Floats) -> Floats:
        nearest = self._project_on_bounds(point)
        if np.all(self.rows @ nearest <= self.limits):
            return nearest
        # The least-distance problem is dual to non-negative least squares (Lawson and Hanson).
        identity, sign = np.eye(len(point)), np.array([1, -1][: 2 * (self.total is not None)])
        rows = np.vstack([self.rows, identity, -identity, np.outer(sign, np.ones(len(point)))])
        limits = np.concatenate([self.limits, self.upper, -self.lower, sign * (self.total or 0)])
        limits += 1e-12 * self.size
        system = -np.vstack([rows.T, (limits - rows @ point) / self.size])
        unit = np.append(np.zeros(len(point)), 1)
        residual = system @ nnls(system, unit, maxiter=30 * len(limits))[0] - unit
        return np.clip(point - self.size * residual[:-1] / residual[-1], self.lower, self.upper)

    def _project_on_bounds(self, point: Floats) -> Floats:
        """Shift all weights alike so that, once clipped, they have the right sum."""
        if self.total is None:
            return np.clip(point, self.lower, self.upper)
        kinks = np.concatenate([self.lower - point, self.upper - point])
        order = np.argsort(kinks, kind="stable")
        slopes = np.cumsum(np.where(order < len(point), 1, -1))[:-1]
        sums = self.lower.sum() + np.append(0, np.cumsum(slopes * np.diff(kinks[order])))
        return np.clip(point + np.interp(self.total, sums, kinks[order]), self.lower, self.upper)


def _check_bounds(
    market: Market, lower: Floats, upper: Floats, total: float | None, shown: float
) -> None:
    """Refuse bounds that no weights of some sum can keep; ``shown`` is the user's unit."""
    if (crossed := np.flatnonzero(lower > upper)).size:
        raise InputError(f"min_weight is above max_weight for {market.assets[crossed[0]]}.")
    if total is None:
        return
    noise = 1e-12 * (abs(total) or 1)
    if lower.sum() > total + noise:
        raise InputError(
            f"The min_weight bounds sum to {shown * lower.sum():g}, above {shown * total:g}. Lower "
            "them."
        )
    if upper.sum() < total - noise:
        raise InputError(
            f"The max_weight bounds sum to {shown * upper.sum():g}, so no weights sum to "
            f"{shown * total:g}. With {len(upper)} assets, a common --max-weight must be at least "
            f"{shown * total / len(upper):.6g}."
        )
