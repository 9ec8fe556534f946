"""A cut from the shots of any flagged set.

CVaR(v) is the greatest ``E_q[-r] @ v`` over all ``q`` with ``0 <= q <= p / t`` and mass 1, where
``t = 1 - alpha``. For a set of mass ``m``, ``q = p (1 + (1(set) - m) / M)`` is one if ``M`` is at
least ``m`` and ``t (1 - m) / (1 - t)``. So rounding and a rough threshold make a cut less tight,
but never wrong.
"""

import math

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import TailCircuits
from qcvar_qiskit.circuits.inputs import Inputs
from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.gradient import TailSums
from qcvar_qiskit.risk.request import CutEstimate, CutRequest
from qcvar_qiskit.risk.search import TailSet, VarSearch

#: The shares of a cut's accuracy for the threshold, the tail's mass and the payloads.
_THRESHOLD_SHARE, _MASS_SHARE, _PAYLOAD_SHARE = 0.1, 0.25, 0.65

#: Where bits are cheap, losses are rounded to this share of their scale or less. One fixed share
#: lets all steps of a descent use one lookup.
_FINE_RESOLUTION = 5e-5

#: Each payload counts as at least this share of the mean, so that no asset goes unmeasured.
_LEAST_IMPORTANCE = 0.02


def cut_resolution(
    inputs: Inputs, weights: Floats, accuracy: float, construction: type[TailCircuits]
) -> float:
    """Return the rounding of a loss that costs a cut a small part of its accuracy."""
    if construction.orders_scenarios(inputs):
        return min(_FINE_RESOLUTION * inputs.market.loss_scale(weights), 0.1 * accuracy)
    # Rounding by r misplaces a share r / volatility of the tail, each part of it by about r.
    return 0.5 * math.sqrt(accuracy * inputs.market.volatility(weights))


def cut_tail(search: VarSearch, accuracy: float, scale: float) -> TailSet:
    """Find a set whose mass is known well, and whose mean loss is near CVaR.

    Args:
        scale: About CVaR less the mean loss, which an error in the mass rescales.
    """
    target = search.target
    mass_accuracy = target * min(_MASS_SHARE * accuracy / (1.25 * scale), 0.1)
    tie_width = max(int(search.encoding.rounding / search.encoding.unit), 1)
    return search.tail_set(
        None if search.budget is not None else mass_accuracy,
        tie_width,
        conditional=False,
        slack=_THRESHOLD_SHARE * accuracy,
    )


def estimate_cut(
    search: VarSearch, weights: Floats, tail: TailSet, goal: Goal, request: CutRequest
) -> CutEstimate:
    """Estimate the cut of a flagged set: to the goal's epsilon or budget, or else the request's."""
    inputs, sums, target = search.circuits.inputs, TailSums(search, weights, tail), tail.target
    flagged = tail.flagged or tail.mass
    divisor = max(flagged.high, target * (1 - flagged.low) / (1 - target))
    wanted = None
    if goal.epsilon is not None:
        wanted = sums.l2_errors(goal.epsilon)
    elif goal.budget is None:
        # The least sum of cost / error, for a given sum of importance * error.
        importance = inputs.importance(request.sizes)[sums.variables]
        floor = _LEAST_IMPORTANCE * np.mean(importance * sums.costs) / sums.costs
        importance = np.maximum(importance, floor) + 1e-300
        wanted = np.sqrt(sums.costs / importance)
        wanted *= _PAYLOAD_SHARE * request.accuracy / (importance @ wanted)
    deviation, errors = sums.estimate(goal, wanted, Estimate(divisor, divisor, divisor))
    mean, offset = inputs.market.mean, inputs.offset / divisor
    deviation = deviation + offset * flagged.value
    # Steps that go by the estimates alone are better served by the likeliest mass.
    gradient = deviation * (divisor / max(flagged.value, target) if goal.budget else 1)
    widths = sums.by_asset(errors, absolute=True) + np.abs(gradient - deviation)
    widths += np.abs(offset) * max(flagged.high - flagged.value, flagged.value - flagged.low)
    return CutEstimate(gradient - mean, widths)
