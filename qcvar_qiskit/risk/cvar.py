"""CVaR from one amplitude, with its error budget."""

from dataclasses import replace

from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.plan import divisor_share
from qcvar_qiskit.risk.request import RiskRequest
from qcvar_qiskit.risk.scaled import estimate_scaled
from qcvar_qiskit.risk.search import TailSet, VarSearch

#: The share of epsilon that the payload may lose by leaving out the loss's low bits.
_TRUNCATION_SHARE = 0.02

#: Sampling gets this much of epsilon even if the other errors have used it all up.
_LEAST_SAMPLING_SHARE = 0.1


def estimate_cvar(
    search: VarSearch,
    tail: TailSet | None,
    misordered: float,
    request: RiskRequest,
    goal: Goal,
) -> tuple[Estimate, ErrorBudget]:
    """Estimate ``z + E[(L - z)+] / mass``."""
    encoding, target = search.encoding, search.target
    if tail is not None and request.tail == "conditional":
        threshold, mass = tail.tail.threshold, tail.mass
        span = (encoding.top - threshold) * encoding.unit
        over = under = (tail.mismatch + misordered) * span / target
    else:
        (threshold, over), under = search.best_threshold(), 0.0
        mass = Estimate(target, target, target)
    # A budget promises no accuracy, and leaves an error of a unit over it at the very least.
    finest = max(encoding.rounding, encoding.unit / (goal.budget or 1))
    tolerance = (_TRUNCATION_SHARE * goal.epsilon if goal.epsilon else finest) * target
    excess = search.circuits.excess(threshold, tolerance)
    rounding = encoding.rounding + excess.truncation / target
    value = low = high = 0.0
    if excess.scale:
        if goal.epsilon is not None:
            left = goal.epsilon - rounding - max(over, divisor_share(mass) * goal.epsilon)
            goal = replace(
                goal,
                epsilon=max(left, _LEAST_SAMPLING_SHARE * goal.epsilon) * target,
            )
        means = [replace(excess, truncation=0.0)]  # That is part of the rounding.
        (found,) = estimate_scaled(search.circuits, search.estimator, search.runner, means, [goal])
        value, low, high = found.value / mass.value, found.low / mass.high, found.high / mass.low
    base = encoding.loss(threshold)
    lower = max(base + low - over - encoding.rounding, search.var().low)
    upper = min(base + high + under + rounding, encoding.loss(encoding.top) + encoding.rounding)
    lower = min(lower, upper)
    estimate = Estimate(min(max(base + value, lower), upper), lower, upper)
    return estimate, ErrorBudget(rounding, over, max(high - value, value - low))
