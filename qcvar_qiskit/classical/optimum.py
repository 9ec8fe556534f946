"""The classical optimum, as the reference for the optimiser."""

from dataclasses import replace
from typing import Any

import cvxpy as cp

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.exact import ExactOracle, is_listed, is_normal, listed
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.optimize.certificate import (
    Certificate,
    Effort,
    Tolerance,
    estimate_point,
    is_converged,
    objective_value,
)
from qcvar_qiskit.optimize.descent import Descent, most_steps
from qcvar_qiskit.optimize.objectives import LeastCVaR, Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.optimize.steps import LevelSteps
from qcvar_qiskit.quantiles import tail_shares
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.vocabulary import DEFAULT_CONFIDENCE

#: The program starts from the scenarios of a tail this many times as heavy.
_FIRST_TAIL = 2.0

#: A model too large to list, and any measure but CVaR, is solved by level steps on its exact
#: gradients, to this gap.
_MODEL_TOLERANCE = 1e-4


def is_cheap(market: Market) -> bool:
    """Return whether the optimum takes a few seconds at most."""
    if (table := listed(market)) is None:
        return len(market.assets) <= (100 if is_normal(market) else 10)
    return table[0].size <= 10**6


def is_one_program(problem: Problem) -> bool:
    """Return whether a linear program over all scenarios solves a problem, with no steps."""
    return problem.measure.is_tail_mean and is_listed(problem.market)


def exact_point(oracle: Oracle, problem: Problem, weights: Floats) -> tuple[Estimate, Estimate]:
    """Return the problem's own measure of risk at some weights, and VaR, both after costs."""
    return estimate_point(oracle, problem, weights, Accuracy(1 - DEFAULT_CONFIDENCE))


def _listed_risk(problem: Problem, weights: Floats) -> float:
    return exact_point(ExactOracle(problem.market, problem.measure), problem, weights)[0].value


def solve(oracle: Oracle, problem: Problem, start: Floats, effort: Effort) -> Certificate:
    """Return the optimum by an exact oracle, with what has been shown of it.

    Args:
        effort: Its tolerance decides ``converged``, and its iterations limit a model's steps.
    """
    objective = problem.objective
    if not is_one_program(problem):
        tolerance = effort.tolerance.within(_MODEL_TOLERANCE)
        finer = Effort(
            replace(tolerance, absolute=1e-7 * problem.unit),
            Accuracy(effort.accuracy.failure),
            effort.iterations,
        )
        found = Descent(oracle, problem, LevelSteps(), finer).run(start, lambda *_: None)
        return replace(
            found, converged=is_converged(problem, found, effort.tolerance), epsilon=None
        )
    weights = best_weights(problem)
    cvar, var = exact_point(oracle, problem, weights)
    value, least = objective_value(objective, problem.reward(weights), cvar), cvar.value
    if not isinstance(objective, LeastCVaR):
        least = _listed_risk(problem, best_weights(problem.for_least_cvar()))
    return Certificate(weights, cvar, var, least, value, value.value, 0.0, True, True, None)


def best_weights(problem: Problem) -> Floats:
    """Return the weights that solve a problem whose scenarios can be listed."""
    if not problem.measure.is_tail_mean:
        steps = most_steps(problem)
        effort = Effort(Tolerance(_MODEL_TOLERANCE, 0), Accuracy(1 - DEFAULT_CONFIDENCE), steps)
        oracle = ExactOracle(problem.market, problem.measure)
        return solve(oracle, problem, problem.start(None), effort).weights
    table = listed(problem.market)
    assert table is not None
    if (weights := _scenario_program(problem, problem.objective, *table)) is None:
        least = _scenario_program(problem, LeastCVaR(), *table)
        assert least is not None
        if problem.objective.cap is None:
            raise problem.unbounded(least)
        shown = problem.scale.loss
        raise InputError(
            f"No portfolio keeps the CVaR cap of {shown * problem.objective.cap:g}: the least CVaR "
            f"is {shown * _listed_risk(problem, least):.6g}. Raise the cap."
        )
    weights = problem.at_full_size(weights)
    if problem.is_unbounded_at(weights, _listed_risk(problem, weights)):
        raise problem.unbounded(weights)
    return weights


def _scenario_program(
    problem: Problem, objective: Objective, returns: Floats, probabilities: Floats
) -> Floats | None:
    """Solve Rockafellar and Uryasev's program on ever more scenarios, until none is missing."""

    def in_tail(weights: Floats, heavier: float) -> dict[float, Any]:
        losses = -returns @ problem.active(weights)
        return {
            alpha: tail_shares(losses, probabilities, 1 - min(heavier * (1 - alpha), 1), True)[1]
            > 0
            for alpha in problem.levels
        }

    def risk(weights: cp.Expression, scale: Any) -> tuple[cp.Expression, list[Any]]:
        active, total, conditions = weights - scale * problem.feasible.benchmark, 0, []
        for alpha, rows in used.items():
            var, excess = cp.Variable(), cp.Variable(int(rows.sum()), nonneg=True)
            conditions.append(-returns[rows] / problem.unit @ active - var <= excess)
            total += problem.levels[alpha] * (var + probabilities[rows] @ excess / (1 - alpha))
        return problem.unit * total, conditions

    used = in_tail(problem.start(None), _FIRST_TAIL)
    for _ in range(len(returns)):
        if (found := problem.solve(objective, risk)) is None:
            if objective.cap is not None or all(rows.all() for rows in used.values()):
                return None
            used = {alpha: rows | True for alpha, rows in used.items()}
            continue
        weights = problem.feasible.tidy(found[1])
        if not any((rows & ~used[alpha]).any() for alpha, rows in in_tail(weights, 1).items()):
            break
        used = {alpha: rows | used[alpha] for alpha, rows in in_tail(weights, 1.2).items()}
    return weights
