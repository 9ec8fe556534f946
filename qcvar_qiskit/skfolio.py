"""A scikit-learn estimator that follows skfolio's conventions. It needs the extra ``skfolio``."""

from typing import Any, Self

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import EstimatorLike, TableLike, WeightsLike
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.checks import check_array, check_choice
from qcvar_qiskit.errors import InputError, import_extra
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.optimize.constraints import Constraints, LinearLimit
from qcvar_qiskit.optimize.objectives import LeastCVaR, MaxRatio, MaxReturn, MaxUtility, Objective

_optimization = import_extra("skfolio.optimization", "skfolio", "QuantumMeanRisk")
_Base: Any = _optimization.BaseOptimization

__all__ = ["QuantumMeanRisk"]

_FUNCTIONS = ["minimize_risk", "maximize_return", "maximize_utility", "maximize_ratio"]


class QuantumMeanRisk(_Base):
    """skfolio's ``MeanRisk`` with CVaR as the risk measure, solved by :func:`minimize_cvar`.

    Arguments that ``MeanRisk`` has too mean the same. In particular ``budget`` is the sum of the
    weights, and ``max_turnover`` limits the trade in each asset.

    Args:
        objective_function: One of skfolio's ``ObjectiveFunction``, or its name in lower case; or an
            objective of this package, such as ``RiskBudgets()``.
        prior_estimator: A skfolio prior, whose scenarios and sample weights are used.
        max_gross: The most that the sum of the weights' sizes may be.
        queries: The most queries per step; ``budget`` of :func:`minimize_cvar`.
        random_state: The seed.

    Attributes:
        weights_: Shape ``(assets,)``.
        result_: The whole ``OptimizationResult``, with its certificate.
    """

    def __init__(
        self,
        objective_function: Any = "minimize_risk",
        *,
        cvar_beta: float = 0.95,
        risk_aversion: float = 1.0,
        max_cvar: float | None = None,
        min_return: float | None = None,
        risk_free_rate: float = 0.0,
        prior_estimator: Any = None,
        min_weights: WeightsLike | None = 0.0,
        max_weights: WeightsLike | None = 1.0,
        budget: float = 1.0,
        max_gross: float | None = None,
        groups: Any = None,
        linear_constraints: Any = None,
        left_inequality: TableLike | None = None,
        right_inequality: TableLike | None = None,
        previous_weights: WeightsLike | None = None,
        transaction_costs: WeightsLike = 0.0,
        max_turnover: float | None = None,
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
    ) -> None:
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
        self.tolerance = tolerance
        self.iterations = iterations
        self.queries = queries
        self.confidence = confidence
        self.estimator = estimator
        self.backend = backend
        self.random_state = random_state

    def fit(self, X: TableLike, y: TableLike | None = None) -> Self:
        """Find the weights for returns of shape ``(observations, assets)``.

        ``y`` goes to the prior estimator, as the returns of its factors.
        """
        from sklearn.base import clone
        from sklearn.utils.validation import validate_data

        returns, probabilities = validate_data(self, X), None
        if self.prior_estimator is not None:
            self.prior_estimator_ = clone(self.prior_estimator).fit(X, y)
            distribution = self.prior_estimator_.return_distribution_
            returns, probabilities = distribution.returns, distribution.sample_weight
        frame = pd.DataFrame(returns, columns=getattr(self, "feature_names_in_", None))
        self.result_ = minimize_cvar(
            Scenarios(frame, probabilities),
            alpha=self.cvar_beta,
            objective=self._objective(),
            constraints=self._constraints(frame.shape[1]),
            tolerance=self.tolerance,
            iterations=self.iterations,
            budget=self.queries,
            confidence=self.confidence,
            estimator=self.estimator,
            backend=self.backend,
            seed=self.random_state,
            reference=False,
        )
        self.weights_ = self.result_.weights.to_numpy(copy=True)
        return self

    def _objective(self) -> Objective:
        if isinstance(given := self.objective_function, Objective):
            name = given.name
        else:
            name = str(getattr(given, "name", given)).lower()
            check_choice("objective_function", name, _FUNCTIONS)
        if (name == "maximize_return") != (self.max_cvar is not None):
            raise InputError("max_cvar and maximize_return go together. Give both, or neither.")
        if isinstance(given, Objective):
            return given
        if self.max_cvar is not None:
            return MaxReturn(self.max_cvar)
        if name == "maximize_utility":
            return MaxUtility(self.risk_aversion)
        return MaxRatio(self.risk_free_rate) if name == "maximize_ratio" else LeastCVaR()

    def _constraints(self, count: int) -> Constraints:
        def per_asset(name: str, missing: float) -> Any:
            return self._clean_input(getattr(self, name), count, missing, name)

        current, cost = self._clean_previous_weights(count), per_asset("transaction_costs", 0)
        lower = -np.inf if self.min_weights is None else per_asset("min_weights", 0)
        upper = np.inf if self.max_weights is None else per_asset("max_weights", 1)
        if self.max_turnover is not None:
            lower = np.maximum(lower, current - self.max_turnover)
            upper = np.minimum(upper, current + self.max_turnover)
        return Constraints(
            min_weight=lower,
            max_weight=upper,
            min_return=self.min_return,
            total_weight=self.budget,
            max_gross=self.max_gross,
            linear=self._linear_limits(count),
            current=current if np.any(cost) else None,
            cost=cost,
        )

    def _linear_limits(self, count: int) -> list[LinearLimit]:
        from skfolio.utils.equations import equations_to_matrix
        from skfolio.utils.tools import input_to_array

        limits: list[tuple[Any, Any, Any]] = []
        if self.left_inequality is not None or self.right_inequality is not None:
            rows = np.atleast_2d(check_array("left_inequality", self.left_inequality))
            ends = np.atleast_1d(check_array("right_inequality", self.right_inequality))
            limits += [(row, None, end) for row, end in zip(rows, ends, strict=True)]
        if self.linear_constraints is not None:
            names = getattr(self, "feature_names_in_", None)
            groups = (
                [names]
                if self.groups is None
                else input_to_array(
                    items=self.groups,
                    n_assets=count,
                    fill_value="",
                    dim=2,
                    assets_names=names,
                    name="groups",
                )
            )
            equal, values, rows, ends = equations_to_matrix(
                np.asarray(groups), self.linear_constraints, raise_if_group_missing=True
            )
            limits += [(row, end, end) for row, end in zip(equal, values, strict=True)]
            limits += [(row, None, end) for row, end in zip(rows, ends, strict=True)]
        return [LinearLimit(f"linear constraint {i + 1}", *limit) for i, limit in enumerate(limits)]
