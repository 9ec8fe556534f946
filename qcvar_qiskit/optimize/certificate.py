"""How good a portfolio is certified to be, and how good it has to be."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.optimize.cuts import Bundle
from qcvar_qiskit.optimize.objectives import LeastCVaR, Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import Request

#: What a solver's own tolerance may add to a bound, relative to the assets' volatility.
_SOLVER_ERROR = 1e-8


@dataclass(frozen=True)
class Tolerance:
    """The gap that is allowed: a share of the optimum, or an amount in return units if more."""

    relative: float
    absolute: float

    def within(self, relative: float) -> "Tolerance":
        """Return this tolerance, or a stricter one."""
        return replace(self, relative=min(self.relative, relative))

    def of_risk(self, risk: float) -> float:
        """Return what it comes to for a CVaR."""
        return max(self.relative * abs(risk), self.absolute)

    def allowed(self, objective: Objective, bound: float, score: float, reward: float) -> float:
        """Return the gap allowed between a score and its bound, wherever the optimum lies."""
        size = min(abs(bound), abs(score)) if bound * score > 0 else 0.0
        floor = self.absolute / (reward if objective.is_ratio and reward > 0 else 1)
        return objective.strictness * max(self.relative * size, floor)


#: A cap counts as kept within this share of it.
CAP_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Effort:
    """How far a descent goes.

    Attributes:
        accuracy: The failure probability of the certificate. If it has an epsilon or a budget, that
            is for each step.
        iterations: The most steps.
        is_fixed: Whether to take them all.
    """

    tolerance: Tolerance
    accuracy: Accuracy
    iterations: int
    is_fixed: bool = False


@dataclass(frozen=True, eq=False)
class Certificate:
    """A portfolio's estimates, and the bounds that the cuts certify. All hold together.

    Attributes:
        lower_bound: No feasible portfolio has less CVaR.
        value: The objective at the weights.
        bound: No feasible portfolio has a better one.
        gap: From the worse end of ``value`` to ``bound``.
        keeps_cap: Whether the cap, if any, is certified to be kept.
        epsilon: What CVaR was estimated to, unless under a budget.
        contradiction: The least CVaR that the cuts allow at the weights, if ``cvar`` lies wholly
            below that. One of them is then wrong, and no bound is claimed.
    """

    weights: Floats
    cvar: Estimate
    var: Estimate
    lower_bound: float
    value: Estimate
    bound: float
    gap: float
    converged: bool
    keeps_cap: bool
    epsilon: float | None
    contradiction: float | None = None


def estimate_point(
    oracle: Oracle, problem: Problem, weights: Floats, accuracy: Accuracy
) -> tuple[Estimate, Estimate]:
    """Return the problem's risk at some weights, and VaR, both after costs."""
    each, cost = accuracy.split(len(problem.levels)), problem.feasible.trading_cost(weights)
    risk = np.full(3, float(cost))
    for alpha, share in problem.levels.items():
        found = oracle.estimate(problem.active(weights), Request(alpha, each))
        assert found.value
        risk += share * np.array([*vars(found.value).values()])
        if alpha == problem.alpha:
            var = Estimate(*(float(end + cost) for end in vars(found.var).values()))
    return Estimate(*risk.tolist()), var


def certify(
    oracle: Oracle,
    problem: Problem,
    bundle: Bundle,
    weights: Floats,
    bound: float | None,
    effort: Effort,
    accuracy: Accuracy,
) -> Certificate:
    """Estimate the risk of some weights afresh, and set it against the cuts.

    Args:
        bound: On the score, from the cuts; ``None`` if it has yet to be found.
    """
    objective = problem.objective
    cvar, var = estimate_point(oracle, problem, weights, accuracy)

    model, slack = bundle.model(1), _SOLVER_ERROR * problem.unit
    cap, reward = objective.cap, problem.reward(weights)
    keeps_cap = True
    if cap is not None:
        keeps_cap = cvar.high <= cap + effort.tolerance.within(CAP_TOLERANCE).of_risk(cap)
    value = objective_value(objective, reward, cvar)
    claimed = model.at(weights) + problem.feasible.trading_cost(weights)
    if claimed > cvar.high + slack:
        no_bound = objective.value(-math.inf)
        ends = -math.inf, value, no_bound, math.inf
        return Certificate(weights, cvar, var, *ends, False, keeps_cap, accuracy.epsilon, claimed)

    if bound is None:
        found = problem.solve(objective, model)
        bound = found[0] if found else -math.inf
    least = bound if isinstance(objective, LeastCVaR) else problem.solved(LeastCVaR(), model)[0]
    if problem.is_held_back(weights):
        bound = -math.inf
    # The cuts agree with the estimate, so only a solver's error or weights just beyond the cap can
    # put the bound above their score.
    worst = objective.score(reward, cvar.high)
    bound = min(bound, worst) - slack / (reward if objective.is_ratio and reward > 0 else 1)
    best = objective.value(bound)
    worst_value = objective.value(worst) if math.isfinite(worst) else value.low
    proof = Certificate(
        weights,
        cvar,
        var,
        min(least, cvar.high) - slack,
        value,
        best,
        abs(worst_value - best) if math.isfinite(best) else math.inf,
        False,
        keeps_cap,
        accuracy.epsilon,
    )
    return replace(proof, converged=is_converged(problem, proof, effort.tolerance))


def is_converged(problem: Problem, proof: Certificate, tolerance: Tolerance) -> bool:
    """Return whether a certificate meets a tolerance, which may be another than its run's."""
    objective, reward = problem.objective, problem.reward(proof.weights)
    if not (proof.keeps_cap and math.isfinite(proof.bound)):
        return False
    # Each objective's map from scores to values is its own inverse.
    worst, bound = objective.score(reward, proof.cvar.high), objective.value(proof.bound)
    return bool(worst - bound <= tolerance.allowed(objective, bound, worst, reward))


def objective_value(objective: Objective, reward: float, cvar: Estimate) -> Estimate:
    """Return the objective of a portfolio with this reward and risk."""
    value, *ends = (objective.value_at(reward, end) for end in vars(cvar).values())
    return Estimate(value, *sorted(ends))
