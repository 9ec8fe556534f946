"""The subgradient of CVaR from the amplitudes of its payloads, with its error budget."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import TailCircuits
from qcvar_qiskit.circuits.inputs.base import Payload
from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.plan import divisor_share
from qcvar_qiskit.risk.request import GradientEstimate
from qcvar_qiskit.risk.scaled import estimate_scaled
from qcvar_qiskit.risk.search import TailSet, VarSearch

#: A payload's amplitude is guessed as 0.4 + 0.33 of its most if its side of the variable raises the
#: loss, and 0.4 - 0.33 if it lowers it: about ten to one, as on daily stock returns.
_USUAL_SIDE, _LEAN = 0.4, 0.33

#: Sampling gets this much of epsilon even if the other errors have used it all up.
_LEAST_SAMPLING_SHARE = 0.3

#: The queries for a unit of error, of the search and of a payload, up to a common factor. The
#: search weighs the tail about three times over. A rotation's amplitude is a part of the tail's;
#: that of a payload in the loader a few times it.
_SEARCH_COST, _TURNED_COST, _LOADED_COST = 3.0, 0.7, 1.65

#: Queries that every payload gets under a budget.
_LEAST_BUDGET = 4


class TailSums:
    """Estimates ``E[(v - mean) 1(tail)]`` for every variable ``v``, from its payloads."""

    def __init__(self, search: VarSearch, weights: Floats, tail: TailSet) -> None:
        self._search, self._tail, self._inputs = search, tail, search.circuits.inputs
        payloads = search.circuits.payloads
        self.variables = np.array([payload.variable for payload in payloads], dtype=int)
        self._scales = np.array([payload.scale for payload in payloads])
        # Most of a tail lies on the side of each variable that raises the loss. The guess only
        # shares out the effort: an error goes as scale * sqrt(amplitude) / queries.
        lean = np.sign(self._inputs.exposures(weights))[self.variables] * np.sign(self._scales)
        self.costs = _costs(payloads) * np.sqrt(_USUAL_SIDE + _LEAN * lean)

    def by_asset(self, parts: Floats, absolute: bool = False) -> Floats:
        """Return what one number per payload comes to in each asset's loss."""
        sums = np.bincount(self.variables, parts, len(self._inputs.names)).astype(float)
        return self._inputs.to_gradient(sums, absolute)

    def l2_errors(self, total: float) -> Floats:
        """Return the cheapest errors of the payloads that come to an l2 error of ``total``."""
        leverage = self._inputs.leverage[self.variables]
        errors = np.cbrt(self.costs * leverage) / leverage
        return errors * total / (np.linalg.norm(self.by_asset(errors, absolute=True)) or 1)

    def estimate(self, goal: Goal, errors: Floats | None, mass: Estimate) -> tuple[Floats, Floats]:
        """Return the tail's sums over ``mass`` by asset, and each payload's error in them.

        Args:
            errors: What to aim at; without them, the goal's budget is spent.
        """
        payloads = self._search.circuits.payloads
        failure = goal.failure / max(len(payloads), 1)
        if errors is not None:
            goals = [Goal(failure, float(error)) for error in errors * mass.low]
        else:
            spare = (goal.budget or 0) - _LEAST_BUDGET * len(payloads)
            shares = (self.costs * self._inputs.leverage[self.variables]) ** (2 / 3)
            shares = spare * shares / shares.sum()
            goals = [Goal(failure, budget=_LEAST_BUDGET + int(share)) for share in shares]
        means = [self._search.circuits.moment(self._tail.tail, p) for p in payloads]
        found = estimate_scaled(
            self._search.circuits, self._search.estimator, self._search.runner, means, goals
        )
        value, low, high = np.array([(a.value, a.low, a.high) for a in found]).reshape(-1, 3).T
        value = value / mass.value
        errors = np.maximum(high / mass.low - value, value - low / mass.high)
        return self.by_asset(np.sign(self._scales) * value), errors


def estimate_gradient(
    search: VarSearch, weights: Floats, tail: TailSet, misordered: float, goal: Goal
) -> GradientEstimate:
    """Estimate ``E[-r | tail]`` as the mean loss plus the tail's sums over its mass."""
    inputs, sums = search.circuits.inputs, TailSums(search, weights, tail)
    # With a conditional tail, a mismatch moves the divisor too.
    slack = (2 if tail.conditional else 1) / tail.target
    threshold_error, rounding_error = (
        part * slack * inputs.radius_of(part / 2) for part in (tail.mismatch, misordered)
    )
    wanted = None
    if goal.epsilon is not None:
        left = goal.epsilon * (1 - divisor_share(tail.mass)) - threshold_error - rounding_error
        wanted = sums.l2_errors(max(left, _LEAST_SAMPLING_SHARE * goal.epsilon))
    deviation, errors = sums.estimate(goal, wanted, tail.mass)
    gradient, widths = (
        deviation + inputs.offset - inputs.market.mean,
        sums.by_asset(errors, absolute=True),
    )
    budget = ErrorBudget(rounding_error, threshold_error, float(np.linalg.norm(widths)))
    widths = widths + np.minimum(
        (tail.mismatch + misordered) * slack * inputs.reach, threshold_error + rounding_error
    )
    low, high = gradient - widths, gradient + widths
    if goal.budget is not None and tail.flagged and tail.flagged.value:
        # A set's own mean changes far less with its mass than its sum does.
        moved = np.clip(gradient + deviation * (tail.target / tail.flagged.value - 1), low, high)
        shift, gradient = float(np.linalg.norm(moved - gradient)), moved
        budget = replace(budget, threshold=threshold_error + shift)
    error = budget.rounding + budget.threshold + budget.sampling
    return GradientEstimate(gradient, low, high, error, budget)


def _costs(payloads: Sequence[Payload]) -> Floats:
    return np.array([abs(p.scale) * (_TURNED_COST if p.gate else _LOADED_COST) for p in payloads])


def mismatch_share(circuits: TailCircuits, radius: float) -> float:
    """Return the share of epsilon that is best left for an error in the tail's mass.

    Costs ``A / x`` and ``B / (1 - x)`` are least in sum where ``x : 1 - x`` is as their roots.
    """
    inputs, variables = circuits.inputs, [payload.variable for payload in circuits.payloads]
    sizes = _costs(circuits.payloads) * inputs.leverage[variables]
    payloads = float((sizes ** (2 / 3)).sum()) ** 1.5
    search = _SEARCH_COST * radius
    return min(max(search**0.5 / ((search**0.5 + payloads**0.5) or 1), 0.1), 0.6)
