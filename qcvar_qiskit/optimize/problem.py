"""An optimisation problem: a market, an objective, a measure of risk and the constraints."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError, QcvarError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.weights import by_asset
from qcvar_qiskit.notes import note
from qcvar_qiskit.optimize import linear
from qcvar_qiskit.optimize.feasible import FeasibleSet
from qcvar_qiskit.optimize.objectives import LeastCVaR, MaxRatio, Objective, RiskBudgets
from qcvar_qiskit.optimize.programs import INTEGER_GAP, minimise
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.measures.cvar import CVaR

#: Each asset's variance is raised by this share, and cash is given this share of a typical one,
#: so that the metric is never singular.
_RIDGE = 1e-6

#: Beside an idle portfolio, a best ratio is sought among those with this share of the most return.
_LEAST_RETURN_SHARE = 0.02

#: From a program's weights and their scale to its model of CVaR, and that model's conditions.
RiskModel = Callable[[cp.Expression, Any], tuple[cp.Expression, list[Any]]]


class Problem:
    """All that is known of an optimisation before any circuit runs.

    Args:
        market: With a benchmark's own series taken off its returns.
        levels: The weight of the CVaR at each level.
        alpha: The level at which VaR is reported.
        objective: Its cap and its risk-free return are losses and returns of the whole portfolio,
            in the market's unit. Its benchmark has been taken into ``market`` and ``feasible``.

    Attributes:
        unit: A typical asset's volatility times the weights' size, by which programs are scaled.
        no_risk: The volatility or CVaR below which a portfolio counts as riskless.
        scale: The units in which messages quote numbers.
    """

    def __init__(
        self,
        market: Market,
        levels: Mapping[float, float],
        alpha: float,
        objective: Objective,
        feasible: FeasibleSet,
        measure: Measure,
    ) -> None:
        self.market, self.levels, self.alpha = market, levels, alpha
        self.objective, self.feasible, self.measure = objective, feasible, measure
        self.scale = feasible.scale
        # Constant returns have a volatility of rounding errors.
        self._asset_unit = float(
            max(np.sqrt(np.mean(market.std**2)), 1e-3 * np.abs(market.mean).max()) or 1
        )
        self.unit = self._asset_unit * self.feasible.size
        self.no_risk = 1e-5 * self.unit
        self._risk_free = objective.risk_free if isinstance(objective, MaxRatio) else 0.0
        self._shares = self._budgets(objective) if isinstance(objective, RiskBudgets) else None
        self._idle: Floats | None = None
        if objective.is_ratio:
            self._check_ratio()

    def _budgets(self, objective: RiskBudgets) -> Floats:
        assets, held = self.market.assets, self.feasible.upper > 0
        shares = held.astype(float)
        if objective.shares is not None:
            shares = by_asset(assets, objective.shares, "risk budgets", 0.0)
        if (wrong := np.flatnonzero(np.where(held, shares <= 0, shares != 0))).size:
            raise InputError(
                f"{assets[wrong[0]]} has the risk budget {shares[wrong[0]]:g}. Give a share above "
                "zero to each asset that may be held, and to no other."
            )
        if self.feasible.support or self.feasible.total is None:
            raise InputError(
                "Risk budgets hold every asset, with weights of a fixed sum. Drop max_assets and "
                "min_position, and give total_weight."
            )
        if self.feasible.lower.min() < 0:
            raise InputError("Risk budgets are for long positions. Drop the negative min_weight.")
        return shares / shares.sum()

    @cached_property
    def _most_reward(self) -> float:
        return self.reward(self.feasible.most_return())

    def _check_ratio(self) -> None:
        feasible = self.feasible
        if self._shares is None and (most := self._most_reward) <= 0:
            risk_free = self.scale.loss * self._risk_free
            earned = risk_free + self.scale.loss * most
            raise InputError(
                f"No portfolio earns more than the risk-free return {risk_free:g}: the most is "
                f"{earned:.6g}. There is no best ratio; minimise CVaR instead."
            )
        safest = self.least_variance
        is_riskless = self.market.volatility(self.active(safest)) < self.no_risk
        is_idle = is_riskless and self._shares is None and not self._risk_free
        if is_idle and abs(self.reward(safest)) < 1e-5 * most:
            # Its ratio is 0 / 0, and the cuts' errors would swamp that of all weights near it.
            self._idle = safest
            feasible.limit_return(float(f"{_LEAST_RETURN_SHARE * most:.2g}"))
            del self.least_variance
        elif is_riskless and self._earns_without_risk(safest):
            raise self.unbounded(safest)

    def _earns_without_risk(self, riskless: Floats) -> bool:
        """Return whether weights with no volatility leave the ratio without a limit."""
        earned = self.feasible.net_return(riskless)
        if self._shares is not None:
            return bool(earned > -1e-13 * self.unit)
        # The empty portfolio earns a rounding error, which is no gain over a risk-free rate.
        return bool(earned > np.clip(self._risk_free, 0, self.no_risk))

    def at_full_size(self, weights: Floats) -> Floats:
        """Return the portfolio whose returns are the largest multiple of these weights' returns.

        Such multiples exist beside an idle portfolio, which has no risk and no return: empty, all
        cash, or the benchmark itself. Opposite positions in identical assets are idle too.
        """
        if self._idle is None:
            return weights
        # The same assets stay held, or a limit on their number would undo the scaling.
        feasible = self.around(weights).feasible
        larger, size = feasible.variable(), cp.Variable()
        variances, directions = np.linalg.eigh(self.market.covariance)
        rest = larger - self._idle - size * (weights - self._idle)
        conditions = [
            directions[:, variances > (self.no_risk / feasible.size) ** 2].T @ rest / feasible.size
            == 0,
            feasible.mean / self.unit @ rest == 0,
            (feasible.trading_cost(larger) - size * feasible.trading_cost(weights)) / self.unit
            <= 0,
        ]
        found = minimise(-size, conditions + feasible.conditions(larger))
        return weights if found is None else feasible.tidy(larger.value)

    def is_held_back(self, weights: Floats) -> bool:
        """Return whether full-size weights earn so little that a better ratio may be shut out."""
        return self._idle is not None and (
            self.reward(weights) < 1.5 * _LEAST_RETURN_SHARE * self._most_reward
        )

    def is_unbounded_at(self, weights: Floats, risk: float) -> bool:
        """Return whether weights with this risk would leave the objective's ratio with no limit."""
        return bool(self.objective.is_ratio and risk <= self.no_risk and self.reward(weights) > 0)

    def unbounded(self, weights: Floats) -> InputError:
        """Return the error for a ratio, where some weights have no positive CVaR."""
        largest = self.market.assets[int(np.abs(weights).argmax())]
        return InputError(
            f"A portfolio, most of it {largest}, has no {self.measure.name} above zero, so the "
            f"problem of {self.worded(self.objective.name)} is unbounded. Leave that asset out, "
            "or limit its weight."
        )

    def worded(self, text: str) -> str:
        """Return a text about CVaR with the name of the problem's own measure."""
        return text.replace(CVaR.name, self.measure.name)

    def for_least_cvar(self) -> "Problem":
        """Return the same problem with least CVaR as its objective."""
        other = copy.copy(self)
        other.objective, other._idle = LeastCVaR(), None
        return other

    def active(self, weights: Floats) -> Floats:
        """Return the weights whose loss is measured: those beyond the benchmark's."""
        return weights - self.feasible.benchmark

    def reward(self, weights: Floats) -> float:
        """Return what the objective weighs against risk."""
        if self._shares is None:
            return float(self.feasible.net_return(weights) - self._risk_free)
        return float(np.prod(np.maximum(weights, 0) ** self._shares))

    def reward_gradient(self, weights: Floats) -> Floats:
        """Return the gradient of :meth:`reward`."""
        if self._shares is None:
            return self.feasible.mean - self.cost_gradient(weights)
        return self.reward(weights) * self._shares / np.maximum(weights, 1e-12 * self.feasible.size)

    def cost_gradient(self, weights: Floats) -> Floats:
        """Return a subgradient of the cost of trading."""
        current = self.feasible.current
        return self.feasible.cost * (0 if current is None else np.sign(weights - current))

    def _reward(self, weights: cp.Expression, scale: Any) -> cp.Expression:
        return self.feasible.net_return(weights, scale) - self._risk_free * scale

    def _mean_weight_reaches(self, weights: cp.Expression, least: Any) -> Any:
        """Return the condition that the shares' geometric mean of the weights is high enough."""
        assert self._shares is not None
        held, size = np.flatnonzero(self._shares), self.feasible.size
        return (
            self._shares[held]
            @ cp.rel_entr(least / size * np.ones(len(held)), weights[held] / size)
            <= 0
        )

    def solve(self, objective: Objective, model: RiskModel) -> tuple[float, Floats, float] | None:
        """Return the least score under a model of CVaR, its weights, and the price of the cap.

        A ratio is made linear by scaling the weights until the reward is fixed. A few rough cuts
        may allow a risk below zero, which would scale without end, so that score has a floor.
        """
        if self.feasible.support:
            best = self._best_support(objective, model)
            if best is None or (found := self.around(best).solve(objective, model)) is None:
                return None
            return found[0] - INTEGER_GAP * abs(found[0]), *found[1:]
        if isinstance(model, linear.Planes) and self._is_linear(objective):
            rise, fall = objective.slopes(0.0, 0.0)
            costs = -fall * self.feasible.mean
            if lowest := linear.lowest(self.feasible, model, rise, costs, objective.cap):
                return objective.score(self.reward(lowest[0]), model.at(lowest[0])), *lowest
        weights = self.feasible.variable()
        scale: Any = cp.Variable(nonneg=True) if objective.is_ratio else 1.0
        risk, conditions = model(weights, scale)
        risk = (risk + self.feasible.trading_cost(weights, scale)) / self.unit
        conditions += self.feasible.conditions(weights, scale)
        score, size = cp.maximum(risk, -1), self.unit
        if not objective.is_ratio:
            score = objective.score(self._reward(weights, scale) / self.unit, risk)
        elif self._shares is None:
            typical = float(np.abs(self.feasible.size * self.feasible.mean - self._risk_free).max())
            conditions.append(self._reward(weights, scale) / typical >= 1)
            size /= typical
        else:
            conditions.append(self._mean_weight_reaches(weights, self.feasible.size))
            size /= self.feasible.size
        if objective.cap is not None:
            conditions.append(risk <= objective.cap / self.unit)
        if (least := minimise(score, conditions)) is None:
            return None
        price = 0.0 if objective.cap is None else float(conditions[-1].dual_value)
        unscaled = weights.value / (max(scale.value, 1e-300) if objective.is_ratio else 1)
        return least * size, unscaled, price

    def around(self, weights: Floats) -> "Problem":
        """Return the convex problem of the portfolios that have some weights' support."""
        if self.feasible.support is None:
            return self
        part = copy.copy(self)
        part.feasible = self.feasible.around(weights)
        return part

    def nearby(self, weights: Floats, model: RiskModel) -> Iterator["Problem"]:
        """Yield the problem of some weights' support, and of those that differ by one swap.

        Swaps come in the order of their modelled risk, before the weights are fitted again.
        """
        yield self.around(weights)
        support = self.feasible.support
        if support is None or not isinstance(model, linear.Planes):
            return
        swaps = sorted(support.swaps(weights), key=model.at)
        yield from map(self.around, filter(self.feasible.holds, swaps[: 2 * len(weights)]))

    def _best_support(self, objective: Objective, model: RiskModel) -> Floats | None:
        """Return weights that solve the mixed-integer program.

        A ratio ``r`` is the least once no weights have ``risk - r reward`` below zero, and any that
        have give a lower one (Dinkelbach, 1967).
        """
        weights, feasible = self.feasible.variable(), self.feasible
        risk, conditions = model(weights, 1.0)
        risk, reward = risk + feasible.trading_cost(weights), self._reward(weights, 1.0)
        conditions += feasible.all_conditions(weights)
        if objective.cap is not None:
            conditions.append((risk - objective.cap) / self.unit <= 0)
        if not objective.is_ratio:
            score = objective.score(reward, risk) / self.unit
            return None if minimise(score, conditions) is None else weights.value
        best = feasible.most_return()
        while (found := self.around(best).solve(objective, model)) and found[0] > 0:
            least = minimise((risk - found[0] * reward) / self.unit, conditions)
            if (
                least is None
                or least > -INTEGER_GAP * found[0] * self.reward(found[1]) / self.unit - 1e-7
            ):
                break
            if self.reward(weights.value) <= 0 or np.array_equal(
                feasible.around(best).upper, feasible.around(weights.value).upper
            ):
                break
            best = weights.value
        return best

    def nearest(
        self, centre: Floats, objective: Objective, model: RiskModel, level: float, reach: float
    ) -> Floats | None:
        """Return the weights nearest to some others whose modelled score is at most ``level``.

        Args:
            reach: About how far that is, in the covariance norm.
        """
        if isinstance(model, linear.Planes) and self._is_linear(objective):
            found = self._nearest_below_planes(centre, objective, model, level, reach)
            if found is not None:
                return self.feasible.tidy(found)
        move = self.feasible.variable()
        weights = centre + move
        risk, conditions = model(weights, 1.0)
        risk = risk + self.feasible.trading_cost(weights)
        if not objective.is_ratio:
            excess = objective.score(self._reward(weights, 1.0), risk) - level
        elif level < 0:
            excess = risk - level * self.reward(centre)
        elif self._shares is None:
            excess = risk - level * self._reward(weights, 1.0)
        else:
            reward = self.feasible.size * cp.Variable()
            conditions.append(self._mean_weight_reaches(weights, reward))
            excess = risk - level * reward
        conditions.append(excess / self.unit <= 0)
        if objective.cap is not None:
            conditions.append((risk - objective.cap) / self.unit <= 0)
        distance = self._squared_norm(move) / (reach * self.unit)
        if minimise(distance, conditions + self.feasible.conditions(weights)) is None:
            return None
        return self.feasible.tidy(centre + move.value)

    def _is_linear(self, objective: Objective) -> bool:
        return self.feasible.is_polyhedral and not objective.is_ratio

    def _nearest_below_planes(
        self,
        centre: Floats,
        objective: Objective,
        planes: linear.Planes,
        level: float,
        reach: float,
    ) -> Floats | None:
        (rise, fall), idle = objective.slopes(0.0, 0.0), self.reward(0 * centre)
        rows = rise * planes.slopes - fall * self.feasible.mean
        limits = level + fall * idle - rise * planes.constants
        if objective.cap is not None:
            distinct = slice(None if rise else 1)
            rows = np.vstack([rows[distinct], planes.slopes])
            limits = np.append(limits[distinct], objective.cap - planes.constants)
        return linear.nearest(self.feasible, centre, reach * self._moves, rows, limits)

    @cached_property
    def _moves(self) -> Floats:
        """A basis of the moves that keep the total weight, orthonormal in the covariance norm."""
        basis = null_space(np.full((1, len(self._metric)), float(self.feasible.total is not None)))
        variances, directions = np.linalg.eigh(basis.T @ self._metric @ basis)
        return basis @ directions / np.sqrt(np.maximum(variances, (_RIDGE * self._asset_unit) ** 2))

    def proximal(self, centre: Floats, gradient: Floats, size: float) -> Floats:
        """Return a gradient step in the covariance metric, projected in that metric."""
        move = self.feasible.variable()
        objective = (gradient @ move + self._squared_norm(move) / (2 * size)) / self.unit
        if minimise(objective, self.feasible.conditions(centre + move)) is None:
            return centre
        return self.feasible.tidy(centre + move.value)

    @cached_property
    def _metric(self) -> Floats:
        variances = np.maximum(self.market.std**2, _RIDGE * self._asset_unit**2)
        return self.market.covariance + np.diag(_RIDGE * variances)

    def _squared_norm(self, move: cp.Expression) -> cp.Expression:
        size = self.feasible.size
        return cp.quad_form(move / size, size**2 * self._metric, assume_PSD=True)

    def norm(self, move: Floats) -> float:
        """Return the covariance norm: about the volatility of a change of weights."""
        return float(np.sqrt(max(float(move @ self._metric @ move), 0)))

    def _safest(self, least_reward: float | None = None) -> Floats:
        weights = self.feasible.variable()
        conditions = self.feasible.conditions(weights)
        if least_reward is not None:
            conditions.append(self._reward(weights, 1.0) / least_reward >= 1)
        variance = self._squared_norm(weights - self.feasible.benchmark)
        # The solver's tolerance is on the variance, whose root has to be small beside cash.
        if minimise(variance / (0.01 * self.unit) ** 2, conditions) is None:
            return self.feasible.most_return()
        return self.feasible.tidy(weights.value)

    @cached_property
    def least_variance(self) -> Floats:
        """The feasible weights of least variance."""
        if not self.market.std.any():
            return self.feasible.project(np.zeros(len(self.market.assets)))
        return self._safest()

    def start(self, initial: Floats | None) -> Floats:
        """Return where a descent begins: near ``initial``, or else at the least variance."""
        weights = self.least_variance if initial is None else self.feasible.project(initial)
        if not self.objective.is_ratio or (initial is not None and self.reward(weights) > 0):
            return weights
        if initial is not None:
            cause = "earn no more than the risk-free return"
            if self._shares is not None:
                cause = "leave out an asset that has a risk budget"
            note(f"The initial weights {cause}, so the descent starts elsewhere.")
        if self._shares is None:
            half = self._most_reward / 2
            return weights if self.reward(weights) > half else self._safest(half)
        guess = self._shares / np.maximum(self.market.std, _RIDGE * self._asset_unit)
        weights = self.feasible.project((self.feasible.total or 1) * guess / guess.sum())
        if not self.reward(weights):
            free = self.feasible.variable()
            held = np.flatnonzero(self._shares)
            minimise(-cp.min(free[held]) / self.feasible.size, self.feasible.conditions(free))
            if not self.reward(weights := self.feasible.tidy(free.value)):
                raise InputError("The constraints keep an asset with a risk budget at zero weight.")
        return weights

    def solved(self, objective: Objective, model: RiskModel) -> tuple[float, Floats, float]:
        """Return what :meth:`solve` does, for a program that must have an optimum."""
        if (found := self.solve(objective, model)) is None:
            raise QcvarError("A program over the cuts failed. Relax the tightest constraint.")
        return found
