"""The subgradient of CVaR from the amplitudes of its payloads, with its error budget."""

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.inputs import Inputs
from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.plan import divisor_share
from qcvar_qiskit.risk.request import GradientEstimate
from qcvar_qiskit.risk.search import TailSet, VarSearch

#: A payload's amplitude is guessed as 0.4 + 0.33 of its most if its side of the variable raises the
#: loss, and 0.4 - 0.33 if it lowers it: about ten to one, as on daily stock returns.
_USUAL_SIDE, _LEAN = 0.4, 0.33

#: Sampling gets this much of epsilon even if the other errors have used it all up.
_LEAST_SAMPLING_SHARE = 0.3

#: The queries for a unit of error, of the search and of a payload, up to a common factor. The
#: search weighs the tail about three times over; a payload's amplitude is a part of the tail's.
_SEARCH_COST, _PAYLOAD_COST = 3.0, 0.7

#: Queries that every payload gets under a budget.
_LEAST_BUDGET = 4


def estimate_gradient(
    search: VarSearch, weights: Floats, tail: TailSet, misordered: float, goal: Goal
) -> GradientEstimate:
    """Estimate ``E[-r | tail]`` as the mean plus one pair of payloads per variable."""
    circuits, mass = search.circuits, tail.mass
    inputs = circuits.inputs
    payloads = inputs.payloads
    variables = np.array([payload.variable for payload in payloads], dtype=int)
    scales = np.array([payload.scale for payload in payloads])
    # With a conditional tail, a mismatch moves the divisor too.
    slack = (2 if tail.conditional else 1) / tail.target
    threshold_error, rounding_error = (
        part * slack * inputs.radius for part in (tail.mismatch, misordered)
    )

    def by_variable(parts: Floats) -> Floats:
        return np.bincount(variables, parts, len(inputs.names)).astype(float)

    def l2_bound(errors: Floats) -> float:
        return float(np.linalg.norm(inputs.to_gradient(by_variable(errors), absolute=True)))

    # Most of a tail lies on the side of each variable that raises the loss. The guess only
    # shares out the effort: an error goes as scale * sqrt(amplitude) / queries.
    lean = np.sign(inputs.exposures(weights))[variables] * np.sign(scales)
    costs = np.abs(scales) * inputs.leverage[variables] * np.sqrt(_USUAL_SIDE + _LEAN * lean)
    failure = goal.failure / max(len(payloads), 1)
    if goal.epsilon is not None and payloads:
        errors = np.cbrt(costs) / inputs.leverage[variables]
        left = goal.epsilon * (1 - divisor_share(mass)) - threshold_error - rounding_error
        errors *= max(left, _LEAST_SAMPLING_SHARE * goal.epsilon) * mass.low / l2_bound(errors)
        goals = [Goal(failure, float(epsilon)) for epsilon in errors / np.abs(scales)]
    else:
        spare = (goal.budget or 0) - _LEAST_BUDGET * len(payloads)
        shares = costs ** (2 / 3) / (costs ** (2 / 3)).sum()
        goals = [Goal(failure, budget=_LEAST_BUDGET + int(spare * share)) for share in shares]
    problems = [circuits.payload(tail.tail, payload) for payload in payloads]
    found = search.estimator.run(problems, goals, search.runner)

    value, low, high = np.array([(a.value, a.low, a.high) for a in found]).reshape(-1, 3).T
    value = value / mass.value
    errors = np.abs(scales) * np.maximum(high / mass.low - value, value - low / mass.high)
    gradient = inputs.to_gradient(by_variable(scales * value)) - inputs.market.mean
    widths = inputs.to_gradient(by_variable(errors), absolute=True)
    widths = widths + (tail.mismatch + misordered) * slack * inputs.reach
    budget = ErrorBudget(rounding_error, threshold_error, l2_bound(errors))
    error = budget.rounding + budget.threshold + budget.sampling
    return GradientEstimate(gradient, gradient - widths, gradient + widths, error, budget)


def mismatch_share(inputs: Inputs) -> float:
    """Return the share of epsilon that is best left for an error in the tail's mass.

    Costs ``A / x`` and ``B / (1 - x)`` are least in sum where ``x : 1 - x`` is as their roots.
    """
    sizes = np.array([abs(p.scale) * inputs.leverage[p.variable] for p in inputs.payloads])
    payloads = _PAYLOAD_COST * float((sizes ** (2 / 3)).sum()) ** 1.5
    search = _SEARCH_COST * inputs.radius
    return min(max(search**0.5 / ((search**0.5 + payloads**0.5) or 1), 0.1), 0.6)
