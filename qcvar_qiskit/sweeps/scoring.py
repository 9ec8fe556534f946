"""How far one run of a sweep is from the exact answer."""

from typing import Any

import numpy as np

from qcvar_qiskit.errors import InputError


def score(quantity: str, result: Any) -> tuple[float, bool]:
    """Return a run's error, and whether its intervals hold."""
    exact = result.exact
    if quantity == "optimum":
        if exact.optimum is None:
            raise InputError("The exact optimum of this market is too costly. Use a smaller one.")
        found, truth = result.cvar, exact.cvar
        error = abs((exact.value or exact.cvar) - (exact.best_value or exact.optimum))
        if result.lower_bound is not None and result.lower_bound > exact.optimum + 1e-15:
            return error, False
    else:
        found = result if quantity == "gradient" else getattr(result, quantity)
        truth = getattr(exact, quantity)
        error = float(np.linalg.norm(found.value - truth))
    return error, bool(np.all((found.low <= truth + 1e-15) & (truth - 1e-15 <= found.high)))
