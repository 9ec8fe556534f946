"""One amplitude at a time (Brassard and others, 2002): the search, the value, and each payload.

An amplitude ``a`` is estimated to ``epsilon`` in order ``sqrt(a) / epsilon`` queries. A gradient
has two payloads for each of ``d`` variables, each to ``epsilon / sqrt(d)``, so it costs order
``d^1.5``.
"""

import math
from dataclasses import astuple
from typing import ClassVar

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats, check_budget
from qcvar_qiskit.circuits.construction import Region
from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.methods.base import Method
from qcvar_qiskit.risk.plan import PAYLOAD_SHARE
from qcvar_qiskit.risk.probe import Deviation, Probe
from qcvar_qiskit.risk.request import CutEstimate, CutRequest, Request, RiskEstimate
from qcvar_qiskit.risk.tail_set import TailSet

#: A payload's amplitude is guessed as this many times larger if its side of the variable raises the
#: loss than if it lowers it. Tuned.
_LEAN = 10.0

#: The fewest queries for the search, times the root of the tail's mass, and for a payload.
_LEAST_SEARCH_QUERIES, _LEAST_PAYLOAD_QUERIES = 60, 16

#: The search counts as so many circuits; as fewer where a large book's loaders are tilted. Tuned.
_SEARCH_CIRCUITS, _TILTED_SEARCH_CIRCUITS = 8, 3

#: The queries of one circuit, over the precision and times the root of the tail's mass. Tuned.
_CIRCUIT_COST = 12.5


class AmplitudeProbe(Probe):
    """Estimates each payload of a gradient by itself."""

    def _costs(self) -> Floats:
        return np.array([abs(payload.scale) for payload in self.circuits.payloads])

    def _variables(self) -> np.ndarray:
        return np.array([payload.variable for payload in self.circuits.payloads], dtype=int)

    def deviation_cost(self) -> float:
        # The least sum of cost / error, for a given l2 norm of the errors.
        sizes = self._costs() * self.inputs.leverage[self._variables()]
        return float((sizes ** (2 / 3)).sum()) ** 1.5

    def _by_asset(self, parts: Floats, absolute: bool = False) -> Floats:
        """Return what one number for each payload comes to in each asset's loss."""
        sums = np.bincount(self._variables(), parts, len(self.inputs.names)).astype(float)
        return self.inputs.to_gradient(sums, absolute)

    def _goals(self, accuracy: Accuracy, divisor: float, cut: CutRequest | None) -> list[Goal]:
        """Share out the effort. An error goes as ``scale * sqrt(amplitude) / queries``."""
        inputs, variables, payloads = self.inputs, self._variables(), self.circuits.payloads
        signs = np.sign(inputs.exposures(self.weights)[variables] * [p.scale for p in payloads])
        costs, leverage = self._costs() * _LEAN ** (signs / 4), inputs.leverage[variables]
        failure = accuracy.failure / len(payloads)
        if accuracy.budget is not None:
            least = _LEAST_PAYLOAD_QUERIES // 4
            shares = (costs * leverage) ** (2 / 3)
            shares *= (accuracy.budget - least * len(payloads)) / shares.sum()
            return [Goal(failure, budget=least + int(share)) for share in shares]
        if accuracy.epsilon is not None:
            errors = np.cbrt(costs * leverage) / leverage
            errors *= accuracy.epsilon / (np.linalg.norm(self._by_asset(errors, True)) or 1)
        else:  # The least sum of cost / error, for a given sum of importance * error.
            assert cut
            importance = self.importance(cut, variables, costs)
            errors = np.sqrt(costs / importance)
            errors *= PAYLOAD_SHARE * cut.slack / (importance @ errors)
        return [Goal(failure, error) for error in (errors * divisor).tolist()]

    def deviation(
        self,
        region: Region,
        mass: Estimate,
        divisor: Estimate,
        accuracy: Accuracy,
        cut: CutRequest | None = None,
    ) -> Deviation:
        payloads, offset = self.circuits.payloads, self.inputs.offset
        goals = self._goals(accuracy, divisor.low, cut) if payloads else []
        found = self.means([self.circuits.moment(region, p) for p in payloads], goals)
        value, low, high = np.array([*((a.value, a.low, a.high) for a in found), astuple(mass)]).T
        value = value / divisor.value
        errors = np.maximum(high / divisor.low - value, value - low / divisor.high)
        # Payloads measure from a centre, which is ``offset`` from the mean.
        signs = np.array([np.sign(payload.scale) for payload in payloads])
        widths = self._by_asset(errors[:-1], True) + np.abs(offset) * errors[-1]
        deviation = self._by_asset(signs * value[:-1]) + offset * value[-1]
        return Deviation(deviation, widths, float(np.linalg.norm(widths)))

    def tail_deviation(self, tail: TailSet, accuracy: Accuracy) -> Deviation:
        exact = Estimate(*[tail.mass.value] * 3)
        found = self.deviation(tail.tail, exact, tail.mass, accuracy)
        if accuracy.budget is None or not tail.flagged.value:
            return found
        # A set's own mean changes far less with its mass than its sum does.
        shift = (found.value - self.inputs.offset) * (tail.mass.value / tail.flagged.value - 1)
        error = found.error + float(np.linalg.norm(shift))
        return Deviation(found.value + shift, found.errors + np.abs(shift), error)


class Amplitudes(Method):
    """Leaves it to the measure what to ask, and answers with the setup's estimator."""

    probe: ClassVar[type[Probe]] = AmplitudeProbe

    @property
    def name(self) -> str:
        return self.setup.estimator.name

    def refusal(self) -> str | None:
        if self.measure.is_tail_mean or self.setup.construction.takes_profiles:
            return None
        return (
            f"This construction has circuits for CVaR only: {self.measure.name} would look up an "
            'angle for each value of the loss. Use the construction "ripple".'
        )

    def least_budget(self, request: Request) -> int:
        payloads = len(self.setup.inputs.payloads) if request.gradient else 0
        return self._least_search(request) + _LEAST_PAYLOAD_QUERIES * payloads

    def _least_search(self, request: Request) -> int:
        search = _LEAST_SEARCH_QUERIES / math.sqrt(min(request.tail, request.alpha))
        return math.ceil(search * len(request.parts))

    def _circuits(self, request: Request) -> float:
        """Return the cost of a gradient, in circuits."""
        return len(self.setup.inputs.payloads)

    def cost(self, weights: Floats, request: Request) -> float:
        is_small = self.setup.inputs.has_heavy_scenarios
        circuits = _SEARCH_CIRCUITS if is_small else _TILTED_SEARCH_CIRCUITS
        total = circuits + (self._circuits(request) if request.gradient else 0)
        return _CIRCUIT_COST * total * self.precision(weights, request) / math.sqrt(request.tail)

    def estimate(self, weights: Floats, request: Request) -> RiskEstimate:
        check_budget(request.budget, self.least_budget(request))
        measure = self.measure.simplest(self.setup.inputs.market, request.alpha)
        return measure.estimate(self.probe(self.setup, weights, request))

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        plain = request.as_gradient()
        check_budget(plain.budget, self.least_budget(plain))
        measure = self.measure.simplest(self.setup.inputs.market, request.alpha)
        return measure.cut(self.probe(self.setup, weights, plain), request)
