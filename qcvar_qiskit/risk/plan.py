"""What a question allows: the rounding of a loss, and the least budget."""

import math

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.inputs import Inputs, TableInputs
from qcvar_qiskit.circuits.tail_problem import loss_scale
from qcvar_qiskit.risk.question import Question

#: Shares of epsilon. Sampling gets whatever rounding and the threshold leave.
_ROUNDING_SHARE = {"compact": 0.4, "ripple": 0.2, "shallow": 0.2}
THRESHOLD_SHARE = 0.2

#: Rounding, relative to the loss's scale, that orders all scenarios but for true ties.
_ORDERING_RESOLUTION = 1e-9


def lists_scenarios(inputs: Inputs) -> bool:
    """Return whether single scenarios weigh enough for their order to move the gradient."""
    return isinstance(inputs, TableInputs) or inputs.market.scenario_count <= 2**16


def plan_resolution(
    inputs: Inputs, weights: Floats, question: Question, construction: str
) -> float:
    """Return the largest rounding error of a loss that the question allows."""
    scale = loss_scale(inputs.market, weights)
    ordering = question.wants_gradient or question.tail == "conditional"
    if construction == "shallow" or (
        ordering and construction == "ripple" and lists_scenarios(inputs)
    ):
        return _ORDERING_RESOLUTION * scale
    # A rough guide: CVaR comes within 100 / (budget sqrt(t)) of the scale, and a gradient within
    # that times the number of payloads.
    relative = 100 / ((question.budget or math.inf) * math.sqrt(1 - question.alpha))
    allowed = []
    if question.wants_cvar:
        allowed.append(_ROUNDING_SHARE[construction] * (question.cvar_epsilon or relative * scale))
    if question.wants_gradient:
        size = float(np.linalg.norm(inputs.market.std)) or 1.0
        epsilon = question.gradient_epsilon or relative * len(inputs.payloads) * size
        allowed.append(0.5 * scale * epsilon / size)
    resolution = min(*allowed, 0.25 * scale)
    if question.budget is not None:
        # No accuracy was promised, so a large budget need not widen the registers without end.
        resolution = max(resolution, scale * {"compact": 4e-3, "ripple": 2e-4}[construction])
        if construction == "ripple" and lists_scenarios(inputs):
            resolution = _ORDERING_RESOLUTION * scale
    return resolution


def least_budget(inputs: Inputs, question: Question) -> int:
    """Return the fewest queries that give an answer."""
    payloads = len(inputs.payloads) if question.wants_gradient else 0
    search = 60 / math.sqrt(min(1 - question.alpha, question.alpha))
    return math.ceil(search * (question.wants_cvar + question.wants_gradient)) + 16 * payloads
