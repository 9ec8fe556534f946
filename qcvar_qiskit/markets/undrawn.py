"""What scenarios of a small total mass may add to a mean, if no draw has met them."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats


def largest_jumps(positions: Iterable[tuple[Floats, Floats]], mass: float, alpha: float) -> float:
    """Return the excess of a mass that holds the largest jumps of single positions.

    Args:
        positions: The losses of each, and their probabilities.
    """
    jumps, masses = [], []
    for losses, probabilities in positions:
        order = np.argsort(-losses)
        falling, beyond = losses[order], probabilities[order].cumsum()
        # A jump counts from just below the position's own VaR: from there up, draws are common.
        edge = falling[min(int(np.searchsorted(beyond, 1 - alpha)), len(losses) - 1)]
        base = losses[losses < edge].max(initial=falling[-1])
        jumps.append(losses[losses > base] - base)
        masses.append(probabilities[losses > base])
    sizes = np.concatenate(jumps)
    order = np.argsort(-sizes)
    taken = np.diff(np.minimum(np.concatenate(masses)[order].cumsum(), mass), prepend=0)
    return float(taken @ sizes[order])


def sub_gaussian_spread(values: Floats, probabilities: Floats) -> float:
    """Return the least ``s`` with ``E[exp(u (v - mean))] <= exp(s^2 u^2 / 2)`` for all ``u``."""
    moves = values - probabilities @ values
    slopes = np.outer([1, -1], np.geomspace(0.01, 1e4, 200)).ravel() / (np.ptp(moves) or 1)
    logs = logsumexp(np.outer(slopes, moves), axis=1, b=probabilities)
    # Neighbouring slopes are 7% apart, and the ratio is flat at its peak.
    return 1.01 * math.sqrt(max((2 * logs / slopes**2).max(), 0))


def sub_gaussian_reach(mass: float) -> float:
    """Return how many such spreads the mean over a set of this mass may lie from the whole's.

    By Donsker and Varadhan's inequality that is ``sqrt(2 ln(1 / mass))``.
    """
    return math.sqrt(-2 * math.log(min(max(mass, 1e-300), 1 / math.e)))
