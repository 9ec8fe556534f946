"""What a request allows the circuits: how coarsely they round, and what they may leave out.

None of this enters an interval. The circuits report the errors that they really have.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.risk.request import Request

if TYPE_CHECKING:
    from qcvar_qiskit.circuits.construction import TailCircuits
    from qcvar_qiskit.circuits.inputs.base import Inputs

#: The share of epsilon for the threshold. Sampling gets whatever that and rounding leave. Tuned.
THRESHOLD_SHARE = 0.2

#: A cut gives that share of its slack to the threshold and rounding in halves, as much to the
#: tail's mass, and this rest to the payloads.
PAYLOAD_SHARE = 1 - 2 * THRESHOLD_SHARE

#: An error in a conditional tail's mass counts so many times: at both ends of its interval, in the
#: mismatch and in the divisor, and on both sides of the estimate.
CONDITIONAL_TERMS = 8

#: The share of an accuracy for rounded angles, where a construction rounds them. It trades queries
#: against T gates, and ``benchmarks/resources.py`` chose it.
ANGLE_SHARE = 0.4

#: Rounding, relative to the loss's scale, that orders all scenarios but for true ties.
_ORDERING_RESOLUTION = 1e-9

#: Under a budget ``N``, CVaR comes within about this over ``N sqrt(t)`` of the loss's scale, and a
#: gradient likewise by clocks, or else within that times its payloads. Tuned.
_ERROR_TIMES_QUERIES = 100

#: A loss is never rounded by more than this share of its scale, or the tail would be one value.
_COARSEST = 0.25

#: What is left out of a tail may cost this share of an accuracy, and be this share of its mass.
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_MASS = 1e-3, 1e-5


def plan_resolution(
    inputs: "Inputs", weights: Floats, request: Request, construction: "type[TailCircuits]"
) -> float:
    """Return the largest rounding error of a loss that a request for CVaR allows."""
    market, budget = inputs.market, request.budget
    if construction.orders_scenarios(inputs) and (
        request.needs_tail or budget is not None or not construction.rounding_share
    ):
        return _ORDERING_RESOLUTION * market.loss_scale(weights)
    # Where bits are dear, what sets their number is the range of each asset's part of the loss.
    scale = market.loss_scale(weights)
    if construction.widens_cheaply:
        scale = market.tail_guess(weights, request.alpha).scale / 2
    relative, allowed = budget_accuracy(request), [_COARSEST * scale]
    if request.value:
        share = max(construction.rounding_share, inputs.rounding_share)
        allowed.append(share * (request.value.epsilon or relative * scale))
    if request.gradient:
        # Rounding moves the gradient by about the same share of its size as it moves the loss.
        size = float(np.linalg.norm(market.std)) or 1.0
        payloads = 1 if construction.widens_cheaply else len(inputs.payloads)
        epsilon = request.gradient.epsilon or relative * payloads * size
        allowed.append(scale * epsilon / size / 2)
    # A budget promises no accuracy, so a large one need not widen the registers without end.
    return max(min(allowed), scale * construction.budget_resolution * (budget is not None))


def budget_accuracy(request: Request) -> float:
    """Return about the relative error that a request's budget buys; 0 without one."""
    return _ERROR_TIMES_QUERIES / ((request.budget or math.inf) * math.sqrt(request.tail))


def negligible_mass(inputs: "Inputs", request: Request) -> float:
    """Return a probability that is too small to matter to a request."""
    shares = [_NEGLIGIBLE_MASS, _NEGLIGIBLE_SHARE * _ERROR_TIMES_QUERIES / (request.budget or 1)]
    if inputs.radius:
        shares += [
            _NEGLIGIBLE_SHARE * p.epsilon / inputs.radius for p in request.parts if p.epsilon
        ]
    return request.tail * min(shares)


def gradient_radius(inputs: "Inputs", request: Request) -> float:
    """Return how far the gradient moves for each unit of misplaced mass, over the tail's."""
    epsilon = (request.gradient and request.gradient.epsilon) or 0.0
    # The bound grows as the misplaced set shrinks, so this takes the least that is likely.
    share = THRESHOLD_SHARE / 4 * epsilon / (inputs.radius or 1)
    return inputs.radius_of(share * request.tail)


def allowed_angle_error(inputs: "Inputs", weights: Floats, request: Request) -> float:
    """Return by how much rounded angles may move the root of a probability.

    An error ``e`` in the root of ``t`` is a relative error of ``2 e / sqrt(t)`` in ``t``.
    """
    # The finest relative accuracy of a probability that the request leads to.
    shares = [THRESHOLD_SHARE, THRESHOLD_SHARE * budget_accuracy(request) or 1]
    if request.value and request.value.epsilon:
        scale = inputs.market.tail_guess(weights, request.alpha).scale
        shares.append(request.value.epsilon / (2 * scale))
    if request.gradient and request.gradient.epsilon and inputs.radius:
        radius = gradient_radius(inputs, request)
        shares.append(1.5 * THRESHOLD_SHARE * request.gradient.epsilon / radius)
    finest = min(shares) / (CONDITIONAL_TERMS if request.conditional else 1)
    return ANGLE_SHARE * finest * math.sqrt(request.tail) / 2
