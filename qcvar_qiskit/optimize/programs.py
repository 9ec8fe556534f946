"""The small convex programs of a descent, by CVXPY."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

#: A mixed-integer program is solved to this share of its value.
INTEGER_GAP = 1e-6

#: These programs are small, so plain branching is several times sooner than HiGHS's heuristics.
_BRANCHING = {
    "mip_rel_gap": INTEGER_GAP,
    "presolve": False,
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 1,
}

_CLARABEL = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def minimise(objective: Any, conditions: Sequence[Any]) -> float | None:
    """Return the least value and set the variables; ``None`` if the solvers find no optimum."""
    problem = cp.Problem(cp.Minimize(objective), list(conditions))
    attempts: list[dict[str, Any]] = [
        {"solver": cp.CLARABEL, **_CLARABEL},
        {"solver": cp.CLARABEL, "max_step_fraction": 0.8},
    ]
    if problem.is_mixed_integer():
        attempts = [{"solver": cp.SCIPY, "scipy_options": dict(_BRANCHING)}]
    elif problem.is_qp() and objective.is_pwl():
        # The simplex method ends on a vertex, where unused assets weigh exactly nothing.
        attempts.insert(0, {"solver": cp.SCIPY, "scipy_options": {"method": "highs", **HIGHS}})
    for options in attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(**options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return float(problem.value)
        if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            break
    return None
