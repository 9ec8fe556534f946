"""The classical optimum, as the reference for the optimiser."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, minimize

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.exact import exact_cvar, exact_risk, listed
from qcvar_qiskit.errors import QcvarError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.optimize.constraints import FeasibleSet


def is_cheap(market: Market) -> bool:
    """Return whether the optimum takes a few seconds at most."""
    if (table := listed(market)) is None:
        return len(market.assets) <= 30
    return table[0].size <= 10**6


def least_cvar(market: Market, alpha: float, feasible: FeasibleSet) -> tuple[float, Floats]:
    """Return the least CVaR and its weights."""
    if (table := listed(market)) is not None:
        weights = _linear_program(*table, alpha, feasible)
    else:

        def objective(point: Floats) -> tuple[float, Floats]:
            risk = exact_risk(market, point, alpha)
            return risk.cvar, risk.gradient.to_numpy()

        weights = smooth_minimum(objective, feasible)
    return exact_cvar(market, weights, alpha), weights


def _linear_program(
    returns: Floats, probabilities: Floats, alpha: float, feasible: FeasibleSet
) -> Floats:
    """Solve the dual of the Rockafellar-Uryasev program, which has a row per asset only."""
    count, assets = returns.shape
    identity = sparse.eye_array(assets)
    scaled = returns / (np.abs(returns).mean() or 1)
    balance = sparse.hstack([scaled.T, np.ones((assets, 1)), identity, -identity, -feasible.rows.T])
    others = balance.shape[1] - count
    solution = linprog(
        np.concatenate([np.zeros(count), [-1], -feasible.lower, feasible.upper, feasible.limits]),
        A_eq=sparse.vstack([balance, np.append(np.ones(count), np.zeros(others))[None]]),
        b_eq=np.append(np.zeros(assets), 1),
        bounds=[(0, p / (1 - alpha)) for p in probabilities]
        + [(None, None)]
        + [(0, None)] * (others - 1),
    )
    if not solution.success:
        raise QcvarError(f"The linear program failed: {solution.message}")
    return feasible.project(-solution.eqlin.marginals[:assets])


def smooth_minimum(
    objective: Callable[[Floats], tuple[float, Floats]], feasible: FeasibleSet
) -> Floats:
    """Minimise a function that returns its value and gradient and has no large kinks."""
    start = feasible.project(np.zeros(len(feasible.lower)))
    scale = float(np.linalg.norm(objective(start)[1])) or 1.0
    constraints = [LinearConstraint(np.ones(len(start)), 1, 1)]
    if len(feasible.rows):
        constraints.append(LinearConstraint(feasible.rows, ub=feasible.limits))
    solution = minimize(
        lambda point: tuple(part / scale for part in objective(point)),
        start,
        jac=True,
        method="SLSQP",
        bounds=list(zip(feasible.lower, feasible.upper, strict=True)),
        constraints=constraints,
        options={"ftol": 1e-6, "maxiter": 60},
    )
    return feasible.project(solution.x)
