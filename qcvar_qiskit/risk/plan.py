"""What a request allows: the rounding of a loss, and the least budget."""

import math

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import TailCircuits
from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.request import RiskRequest

#: The share of epsilon for the threshold. Sampling gets whatever that and rounding leave.
THRESHOLD_SHARE = 0.2

#: The share of an accuracy for rounded angles, where a construction rounds them.
BLUR_SHARE = 0.4

#: Rounding, relative to the loss's scale, that orders all scenarios but for true ties.
_ORDERING_RESOLUTION = 1e-9

#: A rough guide from the benchmarks: CVaR comes within this, over the budget and the root of the
#: tail's mass, of the loss's scale. A gradient's error is that times the number of payloads.
_ERROR_TIMES_QUERIES = 100

#: The fewest queries for the search, times the root of the tail's mass, and for a payload.
_LEAST_SEARCH_QUERIES = 60
_LEAST_PAYLOAD_QUERIES = 16


def plan_resolution(
    inputs: Inputs, weights: Floats, request: RiskRequest, construction: type[TailCircuits]
) -> float:
    """Return the largest rounding error of a loss that the request allows."""
    if construction.orders_scenarios(inputs) and (
        request.needs_tail or request.budget is not None or not construction.rounding_share
    ):
        return _ORDERING_RESOLUTION * inputs.market.loss_scale(weights)
    # Where bits are dear, what sets their number is the range of each asset's part of the loss.
    scale = inputs.market.loss_scale(weights)
    if construction.widens_cheaply:
        scale = inputs.market.tail_guess(weights, request.alpha).scale / 2
    relative = _ERROR_TIMES_QUERIES / ((request.budget or math.inf) * math.sqrt(1 - request.alpha))
    allowed = [0.25 * scale]
    if request.wants_cvar:
        allowed.append(
            max(construction.rounding_share, inputs.rounding_share)
            * (request.cvar_epsilon or relative * scale)
        )
    if request.wants_gradient:
        size = float(np.linalg.norm(inputs.market.std)) or 1.0
        epsilon = request.gradient_epsilon or relative * len(inputs.payloads) * size
        allowed.append(0.5 * scale * epsilon / size)
    # A budget promises no accuracy, so a large one need not widen the registers without end.
    return max(min(allowed), scale * construction.budget_resolution * (request.budget is not None))


def least_budget(inputs: Inputs, request: RiskRequest) -> int:
    """Return the fewest queries that give an answer."""
    payloads = len(inputs.payloads) if request.wants_gradient else 0
    search = _LEAST_SEARCH_QUERIES / math.sqrt(min(1 - request.alpha, request.alpha))
    parts = request.wants_cvar + request.wants_gradient
    return math.ceil(search * parts) + _LEAST_PAYLOAD_QUERIES * payloads


def divisor_share(mass: Estimate) -> float:
    """Return the share of epsilon that is set aside for a tail whose mass is itself estimated."""
    return THRESHOLD_SHARE if mass.high > mass.low else 0.0


def negligible_mass(inputs: Inputs, request: RiskRequest) -> float:
    """Return a mass of the tail that is too small to matter to a request."""
    shares = [1e-5, 0.1 / (request.budget or 1)]
    for epsilon in (request.cvar_epsilon, request.gradient_epsilon):
        shares += [1e-3 * epsilon / inputs.radius] if epsilon and inputs.radius else []
    return (1 - request.alpha) * min(shares)


def gradient_radius(inputs: Inputs, request: RiskRequest) -> float:
    """Return how far a mass that is misplaced in the tail moves the gradient, for each unit."""
    share = (request.gradient_epsilon or 0) / (inputs.radius or 1)
    return inputs.radius_of(0.05 * (1 - request.alpha) * share)


def allowed_blur(inputs: Inputs, weights: Floats, request: RiskRequest) -> float:
    """Return by how much rounded angles may move the root of a probability."""
    root, market = math.sqrt(1 - request.alpha), inputs.market
    # The finest accuracy of a probability that the request leads to, relative to the tail's.
    shares = [0.2, 20 / (root * request.budget) if request.budget else 1]
    if request.wants_cvar and request.cvar_epsilon:
        shares.append(request.cvar_epsilon / (2 * market.tail_guess(weights, request.alpha).scale))
    if request.wants_gradient and request.gradient_epsilon and inputs.radius:
        shares.append(0.3 * request.gradient_epsilon / gradient_radius(inputs, request))
    return BLUR_SHARE * min(shares) * root / 2 / (8 if request.tail == "conditional" else 1)
