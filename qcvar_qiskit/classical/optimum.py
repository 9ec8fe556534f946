"""The classical optimum, as the reference for the optimiser."""

from typing import Any

import cvxpy as cp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.exact import ExactOracle, exact_cvar, is_normal, listed
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.optimize.certificate import Effort, Tolerance
from qcvar_qiskit.optimize.descent import Descent
from qcvar_qiskit.optimize.objectives import LeastCVaR, Objective
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.optimize.steps import LevelSteps
from qcvar_qiskit.risk.samples import tail_shares

#: The program starts from the scenarios of a tail this many times as heavy.
_FIRST_TAIL = 2.0

#: A model too large to list is solved by level steps on its exact gradients, to this gap.
MODEL_TOLERANCE = 1e-4


def is_cheap(market: Market) -> bool:
    """Return whether the optimum takes a few seconds at most."""
    if (table := listed(market)) is None:
        return len(market.assets) <= (100 if is_normal(market) else 10)
    return table[0].size <= 10**6


def exact_risk_of(problem: Problem, weights: Floats) -> float:
    """Return the problem's own measure of risk at some weights, after costs."""
    active, levels = problem.active(weights), problem.levels.items()
    risk = sum(share * exact_cvar(problem.market, active, alpha) for alpha, share in levels)
    return float(risk + problem.feasible.trading_cost(weights))


def best_weights(problem: Problem) -> Floats:
    """Return the weights that solve a problem."""
    if (table := listed(problem.market)) is None:
        tolerance = Tolerance(MODEL_TOLERANCE, 1e-7 * problem.unit)
        effort = Effort(tolerance, 0.05, 50 + 5 * len(problem.market.assets))
        descent = Descent(ExactOracle(problem.market), problem, LevelSteps(), effort)
        return descent.run(problem.start(None), lambda *_: None).weights
    if (weights := _scenario_program(problem, problem.objective, *table)) is None:
        least = _scenario_program(problem, LeastCVaR(), *table)
        assert least is not None
        if problem.objective.cap is None:
            raise problem.unbounded(least)
        raise InputError(
            f"No portfolio keeps the CVaR cap of {problem.objective.cap:g}: the least CVaR is "
            f"{exact_risk_of(problem, least):.6g}. Raise the cap."
        )
    weights = problem.at_full_size(weights)
    if problem.is_unbounded_at(weights, exact_risk_of(problem, weights)):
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
