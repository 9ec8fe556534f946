"""Poses an optimisation on a portfolio of size 1, whatever units the user gave it in."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import WeightsLike
from qcvar_qiskit.api.units.benchmarks import benchmark_series
from qcvar_qiskit.api.units.portfolios import MOST_LEVERAGE, WeightUnit, position_worth, worth_of
from qcvar_qiskit.checks import Floats, check_fraction, check_number, check_positive
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.markets.shares import PortfolioLike, Shares
from qcvar_qiskit.markets.weights import asset_position, by_asset, per_asset
from qcvar_qiskit.notes import note
from qcvar_qiskit.optimize.constraints import Constraints, Unstated
from qcvar_qiskit.optimize.feasible import FeasibleSet
from qcvar_qiskit.optimize.objectives import LeastCVaR, MaxRatio, MaxReturn, Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.optimize.scale import Scale
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.vocabulary import DEFAULT_ALPHA

#: A number below this share of the amounts beside it was probably meant as a rate or a share.
_NEGLIGIBLE = 1e-3


class Units:
    """The units of one optimisation, and the way from them to a portfolio of size 1.

    The user's weights are ``scale.weight`` times the optimiser's, and their losses ``scale.loss``
    times. Rates, such as a cost or a benchmark's return, are the same for both.

    Attributes:
        market: Each asset's return for a unit of weight. For a market that was read with shares,
            these are its plain returns.
        total: What the user's weights sum to; ``None`` if that is free.
        capital: What the shares are worth together, if the market was read with shares.
        unit: What the user's weights are.
    """

    def __init__(self, market: Market, constraints: Constraints | None) -> None:
        if not isinstance(constraints, Constraints | None):
            raise InputError("constraints must be a Constraints(...) object.")
        self._constraints = constraints or Constraints()
        self._held = position_worth(market)
        self.capital = None if self._held is None else _capital_of(self._held)
        self.market = market.as_returns()
        self.total = _total_weight(self._constraints, market)
        size = abs(self.total) if self.total else 1.0

        meaning = None
        if self.capital is not None:
            self.unit = WeightUnit.SHARE_OF_CAPITAL
            meaning = f"shares of a capital of {self.capital:,.2f}"
        elif not market.fully_invested:
            self.unit, meaning = WeightUnit.MULTIPLE_OF_POSITION, "multiples of whole positions"
        elif (size if self.total else self._largest_bound()) > MOST_LEVERAGE:
            self.unit = WeightUnit.MONEY
        else:
            self.unit = WeightUnit.SHARE_OF_CAPITAL
        self.scale = Scale(size, size * (self.capital or 1.0), meaning)

    def loss_unit(self, weights: Floats) -> str:
        """Return what a result calls the unit of its losses, given its weights in user units."""
        if self.capital is not None or float(np.abs(weights).max()) > MOST_LEVERAGE:
            return "money"
        return self.unit.loss_unit if self.total or not self.market.fully_invested else "return"

    def problem(
        self,
        alpha: float | None,
        objective: Objective | None,
        measure: Measure,
        expected_returns: WeightsLike | None,
    ) -> Problem:
        """Return the optimisation, with all its portfolios and limits in the optimiser's units."""
        objective = checked_objective(objective)
        levels, alpha = resolve_levels(objective.levels, alpha)
        market, benchmark = self.relative_market(objective), self.benchmark(objective)
        excluded = None
        if isinstance(objective.benchmark, str):
            excluded = asset_position(market.assets, objective.benchmark)
        mean = market.mean + self._views(expected_returns)
        feasible = FeasibleSet(self._limits(), market, benchmark, excluded, mean, self.scale)
        if isinstance(objective, MaxReturn):
            objective = replace(objective, max_cvar=objective.max_cvar / self.scale.loss)
        if isinstance(objective, MaxRatio):
            objective = replace(objective, risk_free=self._risk_free(objective.risk_free))
        return Problem(market, levels, alpha, objective, feasible, measure)

    def weights(self, given: PortfolioLike, what: str) -> Floats:
        """Return a portfolio that stands beside the optimised one, in the optimiser's units."""
        if isinstance(given, Shares):
            return self._of_worth(worth_of(self.market, given), what)
        weights = by_asset(self.market.assets, given, what, 0.0)
        is_whole = abs(weights.sum() - 1) <= 1e-6
        is_far_from_one = abs(math.log(self.scale.weight)) > math.log(MOST_LEVERAGE)
        if is_whole and is_far_from_one and self.market.fully_invested:
            note(
                f"The {what} sum to 1, so they are taken as shares of the total weight, "
                f"{self.scale.weight:,.10g}."
            )
            return weights
        return weights / self.scale.weight

    def weights_of_money(self, amounts: pd.Series) -> pd.Series:
        """Return the user's weights for amounts of money, which may include cash."""
        return amounts / amounts.sum() if self.unit is WeightUnit.SHARE_OF_CAPITAL else amounts

    def benchmark(self, objective: Objective) -> Floats:
        """Return the benchmark's weight in each asset; zeros if it is no portfolio of them."""
        given, weights = objective.benchmark, np.zeros(len(self.market.assets))
        if isinstance(given, str):
            # One whole position is the user's weight 1. An asset takes all of the capital.
            size = 1.0 if self.market.fully_invested else 1 / self.scale.weight
            weights[asset_position(self.market.assets, given)] = size
        elif given is not None:
            weights = self._comparable(given, "benchmark's weights")
            is_alike = not self.total or abs(weights.sum() - np.sign(self.total)) < 0.01
            if self.market.fully_invested and not is_alike:
                note(
                    f"The benchmark's weights sum to {self.scale.weight * weights.sum():,.6g}, and "
                    f"the portfolio's to {self.total:,.6g}. They are used as given."
                )
        return weights

    def relative_market(self, objective: Objective) -> Market:
        """Return the market on which a portfolio earns its return less the benchmark's series."""
        market = self.market
        if objective.benchmark_returns is None:
            return market
        if self.total is None:
            raise InputError(
                "A benchmark's series needs weights of a fixed sum. Give total_weight."
            )
        if not isinstance(market, Scenarios) or not self.total or objective.benchmark is not None:
            raise InputError(
                "benchmark_returns needs a table of scenarios, weights with a sum other than zero, "
                "and no other benchmark. Make the series an asset, and name it as the benchmark."
            )
        series = benchmark_series(market, objective.benchmark_returns)
        series = series / self._benchmark_unit(series)
        relative = market.to_frame().sub(series * np.sign(self.total), axis=0)
        return market.with_frame(relative, market.probabilities)

    def _benchmark_unit(self, series: Floats) -> float:
        """Return 1 for a series of rates, and ``scale.loss`` for one of profits in money."""
        size = float(np.sqrt(np.mean(series**2)))
        usual = float(np.sqrt(np.mean(self.market.std**2 + self.market.mean**2)))
        if self.unit is WeightUnit.MULTIPLE_OF_POSITION:
            if 0 < np.abs(series).max() < 1 and size < usual / MOST_LEVERAGE**2:
                raise InputError(
                    "This market is in money, and benchmark_returns looks like rates. Multiply it "
                    "by the amount that the benchmark invests."
                )
            return self.scale.loss
        # Money is the nearer reading from the geometric mean of the two sizes on.
        if self.unit is WeightUnit.MONEY and size > usual * math.sqrt(self.scale.loss):
            note("benchmark_returns is too large for rates, so it is taken as profits in money.")
            return self.scale.loss
        if series.min() < -1:
            raise InputError(
                f"benchmark_returns has a return of {series.min():.0%}. Give fractions, such as "
                "0.01 for 1%."
            )
        return 1.0

    def _risk_free(self, given: float) -> float:
        """Return what the optimiser's portfolio would earn in a row without risk."""
        if not given or self.unit is WeightUnit.SHARE_OF_CAPITAL:
            return given
        largest_rate = float((self.market.std + np.abs(self.market.mean)).max())
        if self.unit is WeightUnit.MONEY and abs(given) <= largest_rate:
            if not self.total:
                raise InputError(
                    "risk_free is a rate, and weights in money with no fixed sum, or a sum of 0, "
                    "do not say what capital earns it. Give it as an amount of money for each row."
                )
            return given
        note(f"risk_free {given:g} is taken as an amount of money for each row, and not as a rate.")
        return given / self.scale.loss

    def _views(self, expected: WeightsLike | None) -> Floats:
        """Return by how much a user's expected returns exceed the market's means."""
        market = self.market
        if expected is None:
            return np.zeros(len(market.assets))
        given = by_asset(market.assets, expected, "expected_returns", np.nan)
        if np.isnan(given).any():
            missing = market.assets[int(np.isnan(given).argmax())]
            raise InputError(f"expected_returns lacks {missing}. Give one for each asset.")
        return given - market.mean

    def _of_worth(self, worth: Floats, what: str) -> Floats:
        """Return the optimiser's weights for some amounts of money."""
        if self.capital is not None or self.unit is WeightUnit.MONEY:
            return worth / self.scale.loss
        if worth.sum() <= 0:
            raise InputError(
                f"The shares of the {what} are worth {worth.sum():,.2f} together, which is no "
                "capital. Give weights."
            )
        return worth / worth.sum() / self.scale.weight

    def _comparable(self, given: PortfolioLike, what: str) -> Floats:
        """Return what :meth:`weights` does, unless the portfolio is plainly in another unit."""
        weights = self.weights(given, what)
        largest = self.scale.weight * float(np.abs(weights).max())
        reach = max(self.scale.weight, self._largest_bound() if not self.total else 0)
        is_foreign = self.unit is WeightUnit.SHARE_OF_CAPITAL and not isinstance(given, Shares)
        if is_foreign and largest > MOST_LEVERAGE * max(reach, 1):
            raise InputError(
                f"The {what} reach {largest:,.6g}, but weights are shares of the capital here. "
                "Divide them by the capital, or give numbers of shares as Shares(...)."
            )
        return weights

    def _largest_bound(self) -> float:
        """Return the largest finite limit on the size of the user's weights."""
        limits, assets = self._constraints, self.market.assets
        lower = per_asset(assets, limits.min_weight, "min_weight", 0.0)
        upper = per_asset(assets, limits.max_weight, "max_weight", np.inf)
        sizes = np.abs([*lower, *upper])
        if limits.max_gross is not None:
            sizes = np.minimum(sizes, check_number("max_gross", limits.max_gross))
        return float(sizes[np.isfinite(sizes)].max(initial=0))

    def _limits(self) -> Constraints:
        """Return the constraints in the optimiser's units."""
        given = self._constraints
        groups = [
            replace(
                group,
                min_weight=self._amount(f"min_weight of {group.name}", group.min_weight),
                max_weight=self._amount(f"max_weight of {group.name}", group.max_weight),
            )
            for group in given.groups
        ]
        linear = [
            replace(
                limit,
                at_least=self._amount(f"at_least of {limit.name}", limit.at_least),
                at_most=self._amount(f"at_most of {limit.name}", limit.at_most),
            )
            for limit in given.linear
        ]
        self._doubt_total_and_cost()
        return replace(
            given,
            total_weight=None if self.total is None else float(np.sign(self.total)),
            min_weight=self._bounds("min_weight", given.min_weight),
            max_weight=self._bounds("max_weight", given.max_weight),
            min_position=self._bounds("min_position", given.min_position),
            max_gross=self._amount("max_gross", given.max_gross),
            max_turnover=self._amount("max_turnover", given.max_turnover),
            groups=groups,
            linear=linear,
            min_return=self._min_return(),
            current=self._current(),
        )

    def _amount(self, what: str, given: Any) -> float | None:
        """Return a limit on a weight, or on a sum of weights, in the optimiser's units."""
        if given is None:
            return None
        amount = check_number(what, given)
        self._doubt_size(what, abs(amount))
        return amount / self.scale.weight

    def _bounds(self, what: str, given: Any) -> Any:
        """Return a limit on each weight likewise, in the form in which it was given."""
        if given is None or (isinstance(given, Real) and math.isinf(given)):
            return given
        if isinstance(given, Real):
            return self._amount(what, given)
        bounds = by_asset(self.market.assets, given, what, np.nan)
        named = dict(zip(self.market.assets, bounds / self.scale.weight, strict=True))
        self._doubt_size(what, float(np.nan_to_num(np.abs(bounds)).max()))
        return {name: bound for name, bound in named.items() if not np.isnan(bound)}

    def _doubt_size(self, what: str, size: float) -> None:
        total = self.scale.weight
        if self.unit is WeightUnit.MONEY and 0 < size <= min(MOST_LEVERAGE, _NEGLIGIBLE * total):
            note(
                f"The weights are amounts of money here, and so is {what}. For {size:g} of the "
                f"capital, give {size * total:,.10g}."
            )
        elif self.capital is not None and size > MOST_LEVERAGE * max(total, 1):
            note(
                f"With shares, the optimiser's weights are shares of the capital, and so is "
                f"{what}. It is {size:,.10g} times the capital."
            )

    def _doubt_total_and_cost(self) -> None:
        if self.capital is not None and self.scale.weight > MOST_LEVERAGE:
            note(
                f"With shares, total_weight is a multiple of their worth, {self.capital:,.2f}. To "
                "invest an amount of money, read the prices without shares."
            )
        if self.unit is WeightUnit.MULTIPLE_OF_POSITION and self._constraints.cost is not None:
            note(
                "A weight here multiplies a whole position, so cost is the money that trading one "
                "whole position costs, and not a rate."
            )

    def _min_return(self) -> float | None:
        if self._constraints.min_return is None:
            return None
        least = check_number("min_return", self._constraints.min_return)
        capital = self.scale.loss
        small = _NEGLIGIBLE * float(np.linalg.norm(self.market.mean))
        is_in_money = self.capital is not None or self.unit is WeightUnit.MONEY
        if is_in_money and abs(least) / capital < small < abs(least):
            note(
                f"Here min_return is in money, as CVaR is. For {least:.3%} of the capital, give "
                f"{least * capital:.4g}."
            )
        return least / capital

    def _current(self) -> Floats | None:
        if self._constraints.current is not None:
            return self._comparable(self._constraints.current, "current weights")
        return None if self._held is None else self._held / self.scale.loss


def checked_objective(objective: object) -> Objective:
    """Return the objective that an argument is; least CVaR for ``None``."""
    if objective is None:
        return LeastCVaR()
    if not isinstance(objective, Objective):
        raise InputError(
            "objective must be LeastCVaR(), MaxReturn(...), MaxUtility(...), MaxRatio() or "
            "RiskBudgets()."
        )
    return objective


def resolve_levels(
    given: Mapping[float, float] | None, alpha: float | None
) -> tuple[dict[float, float], float]:
    """Return the weight of the risk at each level, and the level at which VaR is reported."""
    if alpha is not None:
        alpha = check_fraction("alpha", alpha)
    if given is None:
        alpha = DEFAULT_ALPHA if alpha is None else alpha
        return {alpha: 1.0}, alpha
    if not isinstance(given, Mapping) or not given:
        raise InputError("Give levels as {alpha: weight}, such as {0.9: 0.5, 0.99: 0.5}.")
    levels = {
        check_fraction("A level", level): check_positive("A level's weight", weight)
        for level, weight in given.items()
    }
    total = sum(levels.values())
    if abs(total - 1) > 1e-9:
        raise InputError(f"The levels' weights sum to {total:g}, not 1. Divide them by their sum.")
    if alpha is None:
        alpha = DEFAULT_ALPHA if DEFAULT_ALPHA in levels else max(levels, key=levels.__getitem__)
    if alpha not in levels:
        raise InputError(f"alpha {alpha:g} is not one of the levels. Drop it, or add it to them.")
    return levels, alpha


def _capital_of(held: Floats) -> float:
    capital = float(held.sum())
    if capital <= 0:
        raise InputError(
            f"The shares are worth {capital:,.2f} together, which is no capital to invest. "
            "Drop --shares, and give --total-weight and --min-weight."
        )
    return capital


def _total_weight(constraints: Constraints, market: Market) -> float | None:
    """Return what the weights sum to. By default, a table of profits keeps its present size."""
    given = constraints.total_weight
    if isinstance(given, Unstated) and market.context.is_profits:
        return float(len(market.assets))
    return None if given is None else check_number("total_weight", given)
