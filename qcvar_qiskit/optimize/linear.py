"""The two programs of a step, straight in SciPy, where all their conditions are linear.

That is the usual case, and CVXPY takes longer to pose such a program than a solver to solve it.
Both return ``None`` if in doubt, and leave the program to CVXPY.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog, nnls

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.optimize.feasible import FeasibleSet
from qcvar_qiskit.optimize.programs import HIGHS

#: A nearest point may break a condition by this share of the distance to it.
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Planes:
    """The model ``max(slopes @ w + constants)`` of a risk whose usual size is ``unit``."""

    slopes: Floats
    constants: Floats
    unit: float

    def at(self, weights: Floats) -> float:
        """Return its value."""
        return float((self.slopes @ weights + self.constants).max())

    def __call__(self, weights: cp.Expression, scale: Any) -> tuple[cp.Expression, list[Any]]:
        """Return it for CVXPY, with its conditions."""
        top, unit = cp.Variable(), self.unit
        return unit * top, [self.slopes / unit @ weights + scale * (self.constants / unit) <= top]


def lowest(
    feasible: FeasibleSet, planes: Planes, rise: float, costs: Floats, cap: float | None
) -> tuple[Floats, float] | None:
    """Return the weights of least ``rise * planes(w) + costs @ w``, and the price of a cap."""
    size, unit, count = feasible.size, planes.unit, len(costs)
    rows = np.zeros((len(planes.constants) + len(feasible.limits), count + 1))
    rows[:, :count] = np.vstack([planes.slopes * (size / unit), feasible.rows])
    rows[: len(planes.constants), count] = -1
    bounds = np.column_stack([feasible.lower, feasible.upper]) / size
    found = linprog(
        np.append(costs * (size / unit), rise),
        rows,
        np.append(-planes.constants / unit, feasible.limits / size),
        np.append(np.full(count, feasible.total is not None), 0.0)[None],
        [(feasible.total or 0) / size],
        np.vstack([bounds, [-np.inf, np.inf if cap is None else cap / unit]]),
        options={**HIGHS, "presolve": False},
    )
    return None if found.status else (size * found.x[:count], -float(found.upper.marginals[-1]))


def nearest(
    feasible: FeasibleSet, centre: Floats, basis: Floats, rows: Floats, limits: Floats
) -> Floats | None:
    """Return the feasible ``w = centre + basis @ x`` of least ``|x|`` with ``rows @ w <= limits``.

    A least-distance problem is dual to non-negative least squares (Lawson and Hanson, 1974).

    Args:
        basis: Its columns keep the total weight, and ``|x|`` should come out at about 1.
    """
    identity = np.eye(len(centre))
    rows = np.vstack([rows, feasible.rows, identity, -identity])
    room = np.concatenate([limits, feasible.limits, feasible.upper, -feasible.lower])
    room, rows = room - rows @ centre, rows @ basis
    sizes = np.maximum(np.hypot(np.linalg.norm(rows, axis=1), room), 1e-300)
    system, unit = -np.vstack([rows.T, room]) / sizes, np.append(np.zeros(basis.shape[1]), 1)
    try:
        residual = system @ nnls(system, unit)[0] - unit
    except RuntimeError:
        return None
    if abs(residual[-1]) < _TOLERANCE:  # The point is far off, if there is one.
        return None
    move = -residual[:-1] / residual[-1]
    return centre + basis @ move if ((rows @ move - room) / sizes).max() < _TOLERANCE else None
