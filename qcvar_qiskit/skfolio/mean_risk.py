"""skfolio's ``MeanRisk``, solved by amplitude estimation."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import EstimatorLike, TableLike, WeightsLike
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.checks import Floats, check_choice, check_count, check_fraction
from qcvar_qiskit.errors import InputError, import_extra
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.notes import warn_now
from qcvar_qiskit.optimize.constraints import Constraints, LinearLimit
from qcvar_qiskit.optimize.feasible import FeasibleSet
from qcvar_qiskit.optimize.objectives import LeastCVaR, MaxRatio, MaxReturn, MaxUtility, Objective
from qcvar_qiskit.results.estimates import OptimizationResult
from qcvar_qiskit.skfolio.linear import equation_limits, matrix_limits
from qcvar_qiskit.skfolio.sale import Sale

_optimization = import_extra("skfolio.optimization", "skfolio", "QuantumMeanRisk")
_Base: Any = _optimization.BaseOptimization

_FUNCTIONS = ["minimize_risk", "maximize_return", "maximize_utility", "maximize_ratio"]

#: Weights without bounds get these in turn, until the optimum lies well inside them.
_BOXES = (3.0, 30.0, 300.0)


class _Universe(NamedTuple):
    """What all portfolios of one fit share, for the assets that can be held.

    Attributes:
        market: Their returns after management fees.
        expected: Their expected returns, likewise.
        linear: The limits from ``linear_constraints`` and the inequalities.
        sale: Of the assets that were held and are not among them.
    """

    market: Scenarios
    expected: Floats
    linear: list[LinearLimit]
    sale: Sale


class QuantumMeanRisk(_Base):
    """skfolio's ``MeanRisk`` with CVaR as the risk measure, solved by :func:`minimize_cvar`.

    The arguments that it shares with ``MeanRisk`` mean the same. In particular ``budget`` is the
    sum of the weights, and ``max_turnover`` limits the trade in each asset. Any other argument of
    ``MeanRisk`` is refused by name, unless it has its default value.

    Args:
        objective_function: One of skfolio's ``ObjectiveFunction``, or its name in lower case; or an
            objective of this package, such as ``RiskBudgets()``.
        risk_measure: CVaR, which is the default here, or EVaR.
        cvar_beta: The level. At 1 the risk is the worst loss, as it is for ``evar_beta``.
        prior_estimator: A skfolio prior. Its scenarios, sample weights and expected returns are
            used.
        max_gross: The most that the sum of the weights' sizes may be.
        queries: The most queries per step; ``budget`` of :func:`minimize_cvar`.
        random_state: The seed.

    Attributes:
        weights_: Shape ``(assets,)``; with a list of several targets, a row for each. With
            ``raise_on_failure=False``, the row of a target that cannot be met is NaN.
        result_: The whole ``OptimizationResult``, with its certificate; or a list of them, with
            ``None`` for such a target.
    """

    def __init__(
        self,
        objective_function: Any = "minimize_risk",
        *,
        cvar_beta: float = 0.95,
        risk_aversion: float = 1.0,
        max_cvar: TableLike | None = None,
        min_return: TableLike | None = None,
        risk_free_rate: float = 0.0,
        prior_estimator: Any = None,
        min_weights: WeightsLike | None = 0.0,
        max_weights: WeightsLike | None = 1.0,
        budget: float | None = 1.0,
        max_gross: float | None = None,
        groups: Any = None,
        linear_constraints: Any = None,
        left_inequality: TableLike | None = None,
        right_inequality: TableLike | None = None,
        previous_weights: WeightsLike | None = None,
        transaction_costs: WeightsLike = 0.0,
        max_turnover: TableLike | None = None,
        risk_measure: Any = None,
        evar_beta: float = 0.95,
        max_evar: TableLike | None = None,
        efficient_frontier_size: int | None = None,
        min_budget: float | None = None,
        max_budget: float | None = None,
        max_short: float | None = None,
        max_long: float | None = None,
        cardinality: int | None = None,
        threshold_long: WeightsLike | None = None,
        threshold_short: WeightsLike | None = None,
        management_fees: WeightsLike = 0.0,
        tolerance: float | None = None,
        iterations: int | None = None,
        queries: int | None = None,
        confidence: float = 0.95,
        estimator: EstimatorLike = None,
        backend: BackendLike = "auto",
        random_state: int | None = None,
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        raise_on_failure: bool = True,
        **others: Any,
    ) -> None:
        known = inspect.signature(_optimization.MeanRisk).parameters
        for name, value in others.items():
            if name not in known:
                raise TypeError(f"QuantumMeanRisk has no argument {name!r}.")
            if not (np.ndim(value) == 0 and value == known[name].default):
                raise InputError(f"QuantumMeanRisk cannot honour {name}. Drop it, or use MeanRisk.")
        super().__init__(portfolio_params, fallback, previous_weights, raise_on_failure)
        self.objective_function = objective_function
        self.cvar_beta = cvar_beta
        self.risk_aversion = risk_aversion
        self.max_cvar = max_cvar
        self.min_return = min_return
        self.risk_free_rate = risk_free_rate
        self.prior_estimator = prior_estimator
        self.min_weights = min_weights
        self.max_weights = max_weights
        self.budget = budget
        self.max_gross = max_gross
        self.groups = groups
        self.linear_constraints = linear_constraints
        self.left_inequality = left_inequality
        self.right_inequality = right_inequality
        self.transaction_costs = transaction_costs
        self.max_turnover = max_turnover
        self.risk_measure = risk_measure
        self.evar_beta = evar_beta
        self.max_evar = max_evar
        self.efficient_frontier_size = efficient_frontier_size
        self.min_budget = min_budget
        self.max_budget = max_budget
        self.max_short = max_short
        self.max_long = max_long
        self.cardinality = cardinality
        self.threshold_long = threshold_long
        self.threshold_short = threshold_short
        self.management_fees = management_fees
        self.tolerance = tolerance
        self.iterations = iterations
        self.queries = queries
        self.confidence = confidence
        self.estimator = estimator
        self.backend = backend
        self.random_state = random_state

    def get_metadata_routing(self) -> Any:
        """Pass the arguments of ``fit`` that the prior requests, such as ``factors``, on to it."""
        from sklearn.utils import metadata_routing as routing

        mapping = routing.MethodMapping().add(caller="fit", callee="fit")
        router = routing.MetadataRouter(owner=type(self).__name__)
        return router.add(prior_estimator=self.prior_estimator, method_mapping=mapping)

    def fit(self, X: TableLike, y: TableLike | None = None, **fit_params: Any) -> Self:
        """Find the weights for returns of shape ``(observations, assets)``.

        ``y`` and ``fit_params`` go to the prior estimator.
        """
        from skfolio.prior import EmpiricalPrior
        from sklearn.base import clone
        from sklearn.utils.validation import validate_data

        self.result_: Any = None
        validate_data(self, X, skip_check_array=True)
        prior = EmpiricalPrior() if self.prior_estimator is None else clone(self.prior_estimator)
        self.prior_estimator_ = prior.fit(X, y, **fit_params)
        distribution = self.prior_estimator_.return_distribution_
        # Assets that the prior has no estimate for cannot be held.
        self.investable_mask_ = getattr(distribution, "investable_mask", None)
        if self.investable_mask_ is not None:
            distribution = distribution.investable_subset(slim=True)
        is_held = np.ones(self.n_features_in_, dtype=bool)
        if self.investable_mask_ is not None:
            is_held = np.asarray(self.investable_mask_)
        universe = self._universe(distribution, is_held)
        results = self._solved_for_each(universe, self._targets(universe))
        weights = np.zeros((len(results), self.n_features_in_))
        for row, result in zip(weights, results, strict=True):
            if result is None:
                row[:] = np.nan
            else:
                row[is_held] = result.weights.to_numpy()
        is_many = len(results) > 1
        self.result_ = results if is_many else results[0]
        self.weights_: Floats = weights if is_many else weights[0]
        return self

    def _universe(self, distribution: Any, is_held: Any) -> _Universe:
        """Return the problem's data, from the prior's distribution of the investable assets."""
        given_names = getattr(self, "feature_names_in_", None)
        names = np.arange(self.n_features_in_) if given_names is None else given_names
        fees = self._per_asset("management_fees", int(is_held.sum()), 0)
        frame = pd.DataFrame(np.nan_to_num(distribution.returns) - fees, columns=names[is_held])
        probabilities = distribution.sample_weight
        if self._is_worst_loss and probabilities is not None:
            # Any possible scenario may be the worst. With equal weights, none is costly to find.
            frame, probabilities = frame[probabilities > 0], None
        factors = getattr(distribution, "factor_model", None)
        linear = matrix_limits(self.left_inequality, self.right_inequality, is_held)
        linear += equation_limits(
            self.linear_constraints, self.groups, given_names, is_held, factors
        )
        sale = Sale.of(self.previous_weights, self.transaction_costs, names, names[is_held])
        return _Universe(Scenarios(frame, probabilities), distribution.mu - fees, linear, sale)

    def _solved_for_each(
        self, universe: _Universe, targets: list[Any]
    ) -> list[OptimizationResult | None]:
        """Return each target's optimum; or ``None`` where it has none, if that is allowed."""
        if len(targets) == 1:
            return [self._solved(universe, *targets[0])]
        results: list[OptimizationResult | None] = []
        errors: list[str | None] = []
        for number, target in enumerate(targets, 1):
            try:
                results.append(self._solved(universe, *target))
                errors.append(None)
            except InputError as error:
                if self.raise_on_failure:
                    raise
                warn_now(f"Target {number} of {len(targets)} has no portfolio. {error}")
                results.append(None)
                errors.append(str(error))
        if None not in errors:
            raise InputError(f"None of the {len(targets)} targets has a portfolio. {errors[-1]}")
        self.error_ = errors
        return results

    def _per_asset(self, name: str, count: int, missing: float) -> Any:
        return self._clean_input(getattr(self, name), count, missing, name)

    @property
    def _measure(self) -> str:
        given = "cvar" if self.risk_measure is None else self.risk_measure
        name = check_choice(
            "risk_measure", str(getattr(given, "name", given)).lower(), ["cvar", "evar"]
        )
        if getattr(self, other := "max_evar" if name == "cvar" else "max_cvar") is not None:
            raise InputError(f"{other} limits another measure than risk_measure. Drop one of them.")
        return name

    @property
    def _is_worst_loss(self) -> bool:
        return bool(getattr(self, f"{self._measure}_beta") == 1)

    def _risk(self, market: Scenarios) -> tuple[str, float]:
        """Return the name and the level of the risk measure."""
        if self._is_worst_loss:
            # A tail of one scenario's probability is the worst scenario.
            return "cvar", 1 - 1 / max(market.scenario_count, 2)
        name = f"{self._measure}_beta"
        return self._measure, check_fraction(f"{name}, unless it is 1,", getattr(self, name))

    def _targets(self, universe: _Universe) -> list[Any]:
        """Return the least return, the cap and the turnover of each portfolio that is asked for."""
        given = [self.min_return, getattr(self, f"max_{self._measure}"), self.max_turnover]
        if self.efficient_frontier_size is not None:
            if self._name != "minimize_risk" or any(np.ndim(x) for x in given):
                raise InputError(
                    "efficient_frontier_size needs minimize_risk, and no list of targets."
                )
            count = check_count("efficient_frontier_size", self.efficient_frontier_size, least=2)
            least = self._solved(universe, *given).mean_return
            most = self._solved(universe, *given, name="maximize_return")
            # As in skfolio, the frontier starts 1% above the least risk's return, and above zero.
            if most.mean_return <= 0:
                raise InputError("No portfolio has a positive return. Give a list as min_return.")
            first = min(1.01 * max(least, 0), most.mean_return)
            given[0] = np.linspace(first, most.mean_return, count)
        sizes = {np.size(x) for x in given if np.ndim(x)}
        if len(sizes) > 1:
            raise InputError("The lists of min_return, max_cvar and max_turnover differ in length.")
        if 0 in sizes:
            raise InputError("A list of targets is empty. Give at least one, or None.")
        columns = (np.broadcast_to(np.array(x, dtype=object), max(sizes, default=1)) for x in given)
        return [*zip(*columns, strict=True)]

    @property
    def _name(self) -> str:
        if isinstance(given := self.objective_function, Objective):
            return given.name
        return check_choice(
            "objective_function", str(getattr(given, "name", given)).lower(), _FUNCTIONS
        )

    def _solved(
        self,
        universe: _Universe,
        min_return: float | None,
        cap: float | None,
        turnover: float | None,
        *,
        name: str | None = None,
    ) -> OptimizationResult:
        """Return one optimum, within a box where the weights have no bounds of their own."""
        limits = replace(self._constraints(universe, turnover), min_return=min_return)
        try:
            _feasible_set(universe, limits)
        except InputError as error:
            if "unbounded" not in str(error):
                raise
        else:
            return self._optimum(universe, limits, cap, name or self._name)
        for box in _BOXES:
            lower = np.maximum(np.asarray(limits.min_weight), -box)
            upper = np.minimum(np.asarray(limits.max_weight), box)
            boxed = replace(limits, min_weight=lower, max_weight=upper)
            found = self._optimum(universe, boxed, cap, name or self._name)
            # The problem is convex, so bounds that do not bind change nothing.
            is_scale_free = self.budget is None and self._name == "maximize_ratio"
            if found.weights.abs().max() < 0.9 * box or is_scale_free:
                return found
        raise InputError("The best weights grow without limit. Give min_weights and max_weights.")

    def _optimum(
        self, universe: _Universe, limits: Constraints, cap: float | None, name: str
    ) -> OptimizationResult:
        measure, alpha = self._risk(universe.market)

        def best(objective: Objective) -> OptimizationResult:
            sale = universe.sale
            market, expected, constraints = sale.added_to(
                universe.market, universe.expected, limits
            )
            found = minimize_cvar(
                market,
                alpha=alpha,
                measure=measure,
                objective=sale.added_to_objective(objective),
                constraints=constraints,
                expected_returns=expected,
                tolerance=self.tolerance,
                iterations=self.iterations,
                budget=self.queries,
                confidence=self.confidence,
                estimator=self.estimator,
                backend=self.backend,
                seed=self.random_state,
                reference=False,
            )
            return sale.removed_from(found)

        if isinstance(self.objective_function, Objective):
            if cap is not None:
                raise InputError(
                    "With an objective of this package, give the cap as MaxReturn(cap)."
                )
            return best(self.objective_function)
        if name == "maximize_return":
            if cap is not None:
                return best(MaxReturn(cap))
            # Without a cap the most return is a linear program. The circuits only break its ties.
            feasible = _feasible_set(universe, limits)
            limits = replace(limits, min_return=float(feasible.net_return(feasible.most_return())))
            return best(LeastCVaR())
        objectives = {"maximize_utility": MaxUtility, "maximize_ratio": MaxRatio}
        # skfolio takes the rate off once, whatever the budget. MaxRatio has the budget earn it.
        rate = self.risk_free_rate / abs(self.budget or 1)
        argument = self.risk_aversion if name == "maximize_utility" else rate
        found = best(objectives[name](argument) if name in objectives else LeastCVaR())
        if cap is None or found.cvar.high <= cap:
            return found
        if name in objectives and (limits.max_assets or np.asarray(limits.min_position).any()):
            raise InputError(
                f"A cap that binds cannot go with cardinality in {name}. Use maximize_return."
            )
        # The best portfolio within a cap that binds lies on it, and has the most return there.
        return best(MaxReturn(cap))

    def _constraints(self, universe: _Universe, turnover: float | None) -> Constraints:
        count = len(universe.expected)
        current = self._clean_previous_weights(count)
        cost = self._per_asset("transaction_costs", count, 0)
        lower = -np.inf if self.min_weights is None else self._per_asset("min_weights", count, 0)
        upper = np.inf if self.max_weights is None else self._per_asset("max_weights", count, 1)
        if turnover is not None:
            lower, upper = (
                np.maximum(lower, current - turnover),
                np.minimum(upper, current + turnover),
            )
        least = self._per_asset("threshold_long", count, 0)
        if np.any(np.less(lower, 0) & (least != -self._per_asset("threshold_short", count, 0))):
            raise InputError(
                "With short positions, threshold_short has to be minus threshold_long."
            )
        linear = list(universe.linear)
        if self.min_budget is not None or self.max_budget is not None:
            if self.budget is not None:
                raise InputError(
                    "min_budget and max_budget take the place of budget. Give budget=None."
                )
            linear.append(
                LinearLimit("the budget", np.ones(count), self.min_budget, self.max_budget)
            )
        return Constraints(
            min_weight=lower,
            max_weight=upper,
            total_weight=self.budget,
            max_gross=self._most_gross(),
            linear=linear,
            current=current if np.any(cost) else None,
            cost=cost,
            max_assets=self.cardinality,
            min_position=least,
        )

    def _most_gross(self) -> float | None:
        """With a fixed sum, a limit on the long or the short side is one on both together."""
        limits = [] if self.max_gross is None else [self.max_gross]
        for name, sign in (("max_short", 1), ("max_long", -1)):
            if (most := getattr(self, name)) is not None:
                if self.budget is None:
                    raise InputError(f"{name} needs a budget. Give one, or use max_gross.")
                limits.append(2 * most + sign * self.budget)
        return min(limits, default=None)


def _feasible_set(universe: _Universe, limits: Constraints) -> FeasibleSet:
    """Return the portfolios within some limits. Their returns are after the cost of the sale."""
    market, expected, limits = universe.sale.added_to(universe.market, universe.expected, limits)
    return FeasibleSet(limits, market, mean=expected)
