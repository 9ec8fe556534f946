"""The forced sale of what was held, and can be held no longer.

Its cost is the same for every portfolio, yet it moves the optimum: it counts against a floor on
the return and a cap on the risk, and on both sides of their ratio. The optimiser is told of it as
one more asset, which earns nothing, is held now, and must end with a weight of zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.optimize.constraints import Constraints, LinearLimit
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.results.estimates import OptimizationResult

_SOLD = "(sold)"


@dataclass(frozen=True)
class Sale:
    """The sale of all assets of ``previous_weights`` that are outside the investable universe.

    Attributes:
        turnover: The sum of the sizes of their weights.
        cost: Of selling them all.
    """

    turnover: float = 0.0
    cost: float = 0.0

    @classmethod
    def of(cls, previous_weights: Any, costs: Any, names: Any, investable: Any) -> Self:
        """Return the sale that skfolio's arguments imply.

        Args:
            previous_weights: One number, one for each of ``names``, or a mapping by name.
            costs: Of trading a unit of weight, likewise. A mapping's other assets cost nothing.
            names: The columns of the returns.
            investable: Those of them that can be held.
        """
        kept = set(investable)
        previous = _by_name(previous_weights, names)
        gone = [name for name, weight in previous.items() if name not in kept and weight != 0]
        if not gone or costs is None:
            return cls()
        sizes = np.abs(check_array("previous_weights", [previous[name] for name in gone]))
        if isinstance(costs, Mapping):
            rates = dict.fromkeys(gone, 0.0) | dict(costs)
        else:
            rates = _by_name(costs, names if np.ndim(costs) else gone)
        for name in gone:
            if name not in rates:
                raise InputError(
                    f"{name} of previous_weights has to be sold, and transaction_costs has no "
                    "entry for it. Give one cost for all assets, or a dict by name."
                )
        each = check_array("transaction_costs", [rates[name] for name in gone])
        return cls(float(sizes.sum()), float(sizes @ each))

    def added_to(
        self, market: Scenarios, expected: Floats, limits: Constraints
    ) -> tuple[Scenarios, Floats, Constraints]:
        """Return a problem's market, expected returns and limits, with the sale as a last asset."""
        if not self.cost:
            return market, expected, limits
        count = len(market.assets)

        def extended(given: Any, last: float = 0.0) -> Floats:
            return np.append(np.broadcast_to(given, count), last)

        linear = [replace(row, coefficients=extended(row.coefficients)) for row in limits.linear]
        lower: Any = limits.min_weight
        upper: Any = limits.max_weight
        if np.isfinite(lower).all():
            lower = extended(lower)
        else:
            # The lack of a lower bound can only be stated for all assets at once.
            linear.append(LinearLimit("the weight of what is sold", extended(0, 1), at_least=0))
        limits = replace(
            limits,
            min_weight=lower,
            max_weight=extended(upper) if np.isfinite(upper).all() else {_SOLD: 0.0},
            linear=linear,
            current=extended(0 if limits.current is None else limits.current, self.turnover),
            cost=extended(limits.cost, self.cost / self.turnover),
            min_position=extended(limits.min_position),
        )
        frame = market.to_frame().assign(**{_SOLD: 0.0})
        return Scenarios(frame, market.probabilities), extended(expected), limits

    def added_to_objective(self, objective: Objective) -> Objective:
        """Return an objective whose lists of one number for each asset have one for the sale."""
        if not self.cost:
            return objective
        changes: dict[str, Any] = {}
        for name in ("benchmark", "shares"):
            given: Any = getattr(objective, name, None)
            if _is_by_position(given):
                changes[name] = np.append(given, 0.0)
        return replace(objective, **changes)

    def removed_from(self, result: OptimizationResult) -> OptimizationResult:
        """Return a result with the user's assets only. Its cost and turnover keep the sale."""
        if not self.cost:
            return result
        return replace(
            result,
            assets=result.assets[:-1],
            weights=result.weights.drop(_SOLD),
            history=tuple(
                replace(step, weights=step.weights.drop(_SOLD)) for step in result.history
            ),
            cuts=(),
        )


def _by_name(given: Any, names: Any) -> dict[Any, Any]:
    """Return numbers by asset. A list that is not one for each name says nothing of any."""
    if isinstance(given, Mapping):
        return dict(given)
    if given is None or np.shape(given) not in ((), (len(names),)):
        return {}
    return dict(zip(names, np.broadcast_to(given, len(names)), strict=True))


def _is_by_position(given: Any) -> bool:
    """Return whether an argument lists a number for each asset, without their names."""
    if isinstance(given, pd.Series):
        return isinstance(given.index, pd.RangeIndex)
    return np.ndim(given) == 1
