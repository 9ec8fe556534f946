"""How far one run of a sweep is from the exact answer."""

from typing import Any

import numpy as np

from qcvar_qiskit.errors import InputError


def score(quantity: str, result: Any) -> tuple[float, bool]:
    """Return a run's error, and whether its intervals hold."""
    if (exact := result.exact) is None:
        raise InputError("The exact answer for this market is too costly. Use a smaller one.")
    if quantity == "optimum":
        if exact.optimum is None:
            raise InputError("The exact optimum of this market is too costly. Use a smaller one.")
        found, truth, slack = result.cvar, exact.cvar, exact.cvar_error + 1e-15
        error = abs((exact.value or exact.cvar) - (exact.best_value or exact.optimum))
        if result.lower_bound is not None and result.lower_bound > exact.optimum + slack:
            return error, False
    else:
        found = result if quantity == "gradient" else getattr(result, quantity)
        truth, slack = getattr(exact, quantity), getattr(exact, f"{quantity}_error") + 1e-15
        error = float(np.linalg.norm(found.value - truth))
    return error, bool(np.all((found.low <= truth + slack) & (truth - slack <= found.high)))
