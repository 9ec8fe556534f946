"""Predicts whether tail sampling or amplitude estimation answers a request in fewer queries."""

import math

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.inputs import Inputs
from qcvar_qiskit.risk.request import RiskRequest

#: Tail sampling's error falls as the root of the queries, but serves all payloads at once. It is
#: ahead below so many queries, times the square of the circuits, over the root of the tail's mass.
_CROSSOVER = 7.0

#: The search counts as so many circuits; as fewer where a large book's loaders are tilted.
_SEARCH_CIRCUITS, _TILTED_SEARCH_CIRCUITS = 8, 3

#: By default it is not picked where it would keep more returns than this.
_MOST_PICKED_VALUES = 10**7

#: An interval's half-width is about this many of the tail's spreads, over the root of the draws.
_WIDTH = 4.0


def least_sampling_budget(alpha: float) -> int:
    """Return the fewest queries from which tail sampling gives an answer."""
    return math.ceil(40 / math.sqrt(1 - alpha))


def sampling_queries(inputs: Inputs, weights: Floats, request: RiskRequest) -> float:
    """Return about how many queries tail sampling would spend."""
    if request.budget is not None:
        return request.budget
    market, ratios = inputs.market, [5.0]
    scale = market.tail_guess(weights, request.alpha).scale
    if request.wants_cvar and request.cvar_epsilon:
        ratios.append(scale / 3 / request.cvar_epsilon)
    if request.wants_gradient and request.gradient_epsilon:
        wildness = max(scale / 2 / (market.volatility(weights) or scale), 1)
        ratios.append(1.3 * wildness * float(np.linalg.norm(market.std)) / request.gradient_epsilon)
    return (_WIDTH * max(ratios)) ** 2 * 1.4 / math.sqrt(1 - request.alpha)


def prefers_sampling(inputs: Inputs, weights: Floats, request: RiskRequest) -> bool:
    """Return whether tail sampling should be the cheaper."""
    queries, root = sampling_queries(inputs, weights, request), math.sqrt(1 - request.alpha)
    circuits = _SEARCH_CIRCUITS if inputs.has_heavy_scenarios else _TILTED_SEARCH_CIRCUITS
    circuits += request.wants_gradient * len(inputs.payloads)
    values = queries * root * len(inputs.market.assets)
    return queries < _CROSSOVER * circuits**2 / root and values < _MOST_PICKED_VALUES
