"""What a method is: one way in which circuits answer a request, which states its own cost."""

import math
from abc import ABC, abstractmethod

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.probe import Setup
from qcvar_qiskit.risk.request import CutEstimate, CutRequest, Request, RiskEstimate

#: Amplified sampling takes this many queries times the square of the precision, over the root of
#: the tail's mass: 1.4 for each draw, and 16 draws for a half-width of four standard errors. Tuned.
SAMPLING_COST = 22.4

#: No request counts as less precise than this.
_LEAST_PRECISION = 5.0


class Method(ABC):
    """Answers requests about a measure with the circuits of a setup."""

    def __init__(self, setup: Setup, measure: Measure) -> None:
        self.setup, self.measure = setup, measure

    @property
    @abstractmethod
    def name(self) -> str:
        """What results call it."""

    def refusal(self) -> str | None:
        """Return why it cannot serve this measure on this backend, with what to do instead."""
        return None

    @abstractmethod
    def least_budget(self, request: Request) -> int:
        """Return the fewest queries that give an answer."""

    @abstractmethod
    def cost(self, weights: Floats, request: Request) -> float:
        """Return the queries that it expects to take; infinity if it is not to be picked."""

    def cut_cost(self, weights: Floats, request: CutRequest) -> float:
        """Return the same for a cut."""
        return self.cost(weights, request.as_gradient())

    @abstractmethod
    def estimate(self, weights: Floats, request: Request) -> RiskEstimate | None:
        """Return the answer, or ``None`` if it gives up and leaves the rest to amplitudes."""

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate | None:
        """Return a cut, or ``None`` likewise."""
        found = self.estimate(weights, request.as_gradient())
        return CutEstimate.of(found.gradient) if found else None

    def precision(self, weights: Floats, request: Request) -> float:
        """Return the spread within the tail of what is asked for, over its epsilon.

        A budget counts as the precision that amplified sampling would reach with it.
        """
        market, ratios = self.setup.inputs.market, [_LEAST_PRECISION]
        if request.budget is not None:
            return math.sqrt(request.budget * math.sqrt(request.tail) / SAMPLING_COST)
        scale = market.tail_guess(weights, request.alpha).scale
        if request.value and request.value.epsilon:
            ratios.append(scale / 3 / request.value.epsilon)
        if request.gradient and request.gradient.epsilon:
            # A normal tail's mean is about two volatilities out. In a heavier one, returns are
            # wider.
            width = max(scale / (market.volatility(weights) or scale), 2) / 1.5
            ratios.append(width * float(np.linalg.norm(market.std)) / request.gradient.epsilon)
        return max(ratios)
