"""Conditional value at risk: the mean loss in the worst ``t = 1 - alpha`` of outcomes.

    CVaR = min over z of  z + E[(L - z)+] / t,  which is least at z = VaR.

That is Rockafellar and Uryasev's (2000) formula, and its subgradient is ``E[-r | tail]``. A tail is
flagged by a comparator, at any width of the loss, so CVaR has circuits and an error budget of its
own. The scheme is that of arXiv:2510.04736.
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.quantiles import tail_shares
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.plan import (
    CONDITIONAL_TERMS,
    THRESHOLD_SHARE,
    gradient_radius,
    plan_resolution,
)
from qcvar_qiskit.risk.request import CutEstimate, CutRequest, GradientEstimate, RiskEstimate

if TYPE_CHECKING:
    from qcvar_qiskit.risk.probe import Probe
    from qcvar_qiskit.risk.search import VarSearch
    from qcvar_qiskit.risk.tail_set import TailSet

#: The share of the failure probability that goes to the search. Tuned.
_SEARCH_FAILURE = 0.4

#: The share of what the search leaves of a budget that CVaR gets, if a gradient follows. Tuned.
_VALUE_BUDGET = 0.2

#: The search weighs the tail about so many times over, at the accuracy of its last step. That step
#: is also the deepest circuit, which sets the size of a fault-tolerant machine. Tuned.
_SEARCH_COST = 4.0

#: Sampling gets this share of epsilon even if the other errors have used it all up.
_LEAST_SAMPLING_SHARE = 0.2

#: The share of epsilon that the payload may lose by leaving out the loss's low bits.
_TRUNCATION_SHARE = 0.02

#: A compact circuit that may have misordered the scenarios at VaR gets so many more bits, once, if
#: it then has at most so many qubits. Aer takes a second for a Grover step of that width.
_MORE_BITS, _MOST_REFINED_QUBITS = 3, 21

#: Under a budget, a cut's rounding and threshold may lose this share of the volatility. Tuned.
_BUDGET_SLACK = 0.01

#: Where bits are cheap, a cut's losses are rounded to this share of their scale or less. One fixed
#: share lets all steps of a descent use one lookup.
_CUT_RESOLUTION = 5e-5


class CVaR(Measure):
    """Conditional value at risk, or expected shortfall."""

    name = "CVaR"
    is_tail_mean = True

    def of_losses(
        self, losses: Floats, probabilities: Floats, alpha: float
    ) -> tuple[float, Floats]:
        shares = tail_shares(losses, probabilities, alpha)[1]
        density = shares / (probabilities @ shares)
        return float(probabilities * density @ losses), density

    def of_normal(self, alpha: float) -> float:
        return NormalDist().pdf(NormalDist().inv_cdf(alpha)) / (1 - alpha)

    def estimate(self, probe: "Probe") -> RiskEstimate:
        request = probe.request
        resolution = plan_resolution(probe.inputs, probe.weights, request, probe.setup.construction)
        probe.encode(resolution)
        may_retry = (
            _may_misorder(probe)
            and request.budget is None
            and probe.circuits.num_qubits + _MORE_BITS <= _MOST_REFINED_QUBITS
        )
        failure = request.failure / (1 + may_retry)
        search, tail, misordered = _locate(probe, _SEARCH_FAILURE * failure)
        if may_retry and misordered:
            probe.encode(resolution / 2**_MORE_BITS)
            search, tail, misordered = _locate(probe, _SEARCH_FAILURE * failure)

        failure *= (1 - _SEARCH_FAILURE) / len(request.parts)
        value = errors = gradient = None
        if request.value:
            budget = probe.left and int(probe.left * (_VALUE_BUDGET if request.gradient else 1))
            accuracy = Accuracy(failure, request.value.epsilon, budget)
            value, errors = _value(probe, search, tail, misordered, accuracy)
        if request.gradient and tail:
            accuracy = Accuracy(failure, request.gradient.epsilon, probe.left)
            gradient = _gradient(probe, tail, misordered, accuracy)
        probe.remember(search, gradient.value if gradient else None)
        steps = tuple(search.steps)
        return RiskEstimate(search.var(), probe.spent, value, errors, gradient, steps).above_var()

    def cut(self, probe: "Probe", request: CutRequest) -> CutEstimate:
        """Return the cut of a flagged set.

        CVaR(v) is the greatest ``E_q[-r] @ v`` over all ``q`` with ``0 <= q <= p / t`` and mass 1.
        For a set of mass ``m``, ``q = p (1 + (1(set) - m) / D)`` is one if ``D`` is at least ``m``
        and ``t (1 - m) / (1 - t)``. So rounding and a rough threshold make a cut less tight, but
        never wrong.
        """
        accuracy, target = request.accuracy, 1 - request.alpha
        slack = _cut_slack(probe, request)
        probe.encode(_cut_resolution(probe, slack))
        search = _search(probe, _SEARCH_FAILURE * accuracy.failure)
        # An error in the mass rescales CVaR less the mean loss.
        epsilon = target * THRESHOLD_SHARE * min(slack / probe.scale, 1 / 2)
        tie_width = max(int(search.encoding.rounding / search.encoding.unit), 1)
        finder = probe.finder(search, None if accuracy.budget else epsilon, tie_width)
        tail = finder.fractional(THRESHOLD_SHARE / 2 * slack)

        mass = tail.flagged
        divisor = max(mass.high, target * (1 - mass.low) / (1 - target))
        rest = Accuracy((1 - _SEARCH_FAILURE) * accuracy.failure, accuracy.epsilon, probe.left)
        found = probe.deviation(tail.tail, mass, Estimate(divisor, divisor, divisor), rest, request)
        # Steps that go by the estimates alone are better served by the likeliest mass.
        deviation = found.value * (divisor / max(mass.value, target) if accuracy.budget else 1)
        gradient = deviation - probe.market.mean
        probe.remember(search, gradient)
        return CutEstimate(gradient, found.errors + np.abs(deviation - found.value))


def _search(probe: "Probe", failure: float) -> "VarSearch":
    budget = probe.request.budget
    return probe.search(failure, budget and int(probe.search_share * budget))


def _may_misorder(probe: "Probe") -> bool:
    circuits = probe.circuits
    return (
        probe.request.needs_tail
        and probe.inputs.has_heavy_scenarios
        and not circuits.orders_scenarios(probe.inputs)
        and circuits.encoding.rounding > 1e-9 * circuits.encoding.unit
    )


def _locate(probe: "Probe", failure: float) -> "tuple[VarSearch, TailSet | None, float]":
    """Search for VaR. Return the search, the tail if one is needed, and its misordered mass."""
    request, encoding = probe.request, probe.circuits.encoding
    search, tail, misordered = _search(probe, failure), None, 0.0
    # Equal losses may be rounded so many integers apart.
    noise = 2 * encoding.rounding / encoding.unit
    if request.needs_tail:
        # Where scenarios are put in order, losses a hundred roundings apart are still a true tie.
        tie_width = int(100 * noise) + 1 if probe.circuits.orders_scenarios(probe.inputs) else 1
        finder = probe.finder(search, _mass_accuracy(probe), tie_width)
        tail = finder.conditional() if request.conditional else finder.fractional()
        if _may_misorder(probe):
            misordered = finder.misordered_mass(tail.tail, request.conditional)
    if request.value:
        _narrow_for_value(probe, search, request.value.epsilon, noise)
    return search, tail, misordered


def _mass_accuracy(probe: "Probe") -> float | None:
    """Return the accuracy of a probability at which the tail's mismatch fits its share."""
    request, encoding = probe.request, probe.circuits.encoding
    if request.budget is not None:
        return None
    radius, span, ratios = (
        gradient_radius(probe.inputs, request),
        encoding.top * encoding.unit,
        [1.0],
    )
    if request.gradient and request.gradient.epsilon and radius:
        ratios.append(request.gradient.epsilon / radius)
    if request.conditional and request.value and request.value.epsilon and span:
        ratios.append(request.value.epsilon / span)
    share = THRESHOLD_SHARE / CONDITIONAL_TERMS
    if not request.conditional:
        # Costs A / x and B / (1 - x) are least in sum where x : 1 - x is as their roots.
        search, payloads = math.sqrt(_SEARCH_COST * radius), math.sqrt(probe.deviation_cost())
        share = min(
            max(search / (search + payloads or 1), THRESHOLD_SHARE / 2), 3 * THRESHOLD_SHARE
        )
    return min(ratios) * share * request.tail


def _narrow_for_value(
    probe: "Probe", search: "VarSearch", epsilon: float | None, noise: float
) -> None:
    """Narrow the bracket until VaR has its accuracy, and the threshold costs CVaR little."""
    request, unit, excess = probe.request, search.encoding.unit, probe.scale / 2
    if epsilon is None:
        # CVaR is flat in the threshold: a miss of d costs about d^2 over the mean excess.
        miss = 1 / math.sqrt((request.budget or 1) * math.sqrt(request.tail))
        search.floor = search.target * min(miss, THRESHOLD_SHARE)
        search.narrow(int(max(noise, miss * excess / unit)))
        return
    # The mass falls by the share d / excess over a distance d.
    search.floor = search.target * min(epsilon / (4 * excess), THRESHOLD_SHARE / 2)
    # The value is the bracket's middle, so that may be nearly two epsilon wide.
    search.narrow(int(2 * (1 - THRESHOLD_SHARE) * epsilon / unit - noise) + 1)
    if not request.conditional:
        search.reduce_bias(THRESHOLD_SHARE * epsilon)


def _left_for_sampling(epsilon: float | None, mass: Estimate, *errors: float) -> float | None:
    """Return what some errors leave of epsilon, and a divisor that is itself estimated."""
    if epsilon is None:
        return None
    left = epsilon * (1 - THRESHOLD_SHARE * (mass.high > mass.low)) - sum(errors)
    return max(left, _LEAST_SAMPLING_SHARE * epsilon)


def _value(
    probe: "Probe",
    search: "VarSearch",
    tail: "TailSet | None",
    misordered: float,
    accuracy: Accuracy,
) -> tuple[Estimate, ErrorBudget]:
    """Estimate ``z + E[(L - z)+] / mass``. Rounding moves CVaR by no more than it moves a loss."""
    encoding, target = search.encoding, search.target
    (threshold, over), under = search.best_threshold(), 0.0
    mass, (least, most) = Estimate(target, target, target), encoding.tail_error(target)
    if tail is not None and probe.request.conditional:
        threshold, mass = tail.tail.threshold, tail.mass
        least, most = -encoding.rounding, encoding.rounding
        span = (encoding.top - threshold) * encoding.unit
        over = under = (tail.mismatch + misordered) * span / target
    # A budget promises no accuracy, and leaves an error of a unit over it at the very least.
    tolerance = max((most - least) / 2, encoding.unit / (accuracy.budget or 1))
    tolerance = _TRUNCATION_SHARE * accuracy.epsilon if accuracy.epsilon else tolerance
    excess = probe.circuits.excess(threshold, tolerance * target)
    rounding = (most - least) / 2 + excess.truncation / target
    value = low = high = 0.0
    if excess.scale:
        epsilon = _left_for_sampling(accuracy.epsilon, mass, rounding, over)
        accuracy = replace(accuracy, epsilon=epsilon and epsilon * target)
        found = probe.mean(replace(excess, truncation=0.0), accuracy)  # It is in the rounding.
        value, low, high = found.value / mass.value, found.low / mass.high, found.high / mass.low
    base = encoding.loss(threshold) + (least + most) / 2
    upper = min(base + high + under + rounding, encoding.loss(encoding.top) + encoding.rounding)
    lower = min(max(base + low - over - (most - least) / 2, search.var().low), upper)
    estimate = Estimate(min(max(base + value, lower), upper), lower, upper)
    return estimate, ErrorBudget(rounding, over, max(high - value, value - low))


def _gradient(
    probe: "Probe", tail: "TailSet", misordered: float, accuracy: Accuracy
) -> GradientEstimate:
    """Estimate ``E[-r | tail] = -mean + E[(mean - r) 1(tail)] / t``.

    A mass ``m`` that is flagged wrongly moves that by at most ``m / t`` times the distance of its
    own mean return from the market's. With a conditional tail it moves the divisor too.
    """
    inputs, target = probe.inputs, probe.request.tail
    leverage = (1 + probe.request.conditional) / target
    threshold, rounding = (
        mass * leverage * inputs.radius_of(mass / 2) for mass in (tail.mismatch, misordered)
    )
    epsilon = _left_for_sampling(accuracy.epsilon, tail.mass, threshold, rounding)
    found = probe.tail_deviation(tail, replace(accuracy, epsilon=epsilon))
    misplaced = (tail.mismatch + misordered) * leverage
    widths = found.errors + np.minimum(misplaced * inputs.reach, threshold + rounding)
    coarse = _coarse_rounding_errors(probe)
    errors = ErrorBudget(rounding + float(np.linalg.norm(coarse)), threshold, found.error)
    return GradientEstimate.around(found.value - probe.market.mean, widths + coarse, errors)


def _coarse_rounding_errors(probe: "Probe") -> Floats:
    """Return each asset's error from a loss that is rounded more coarsely than was planned.

    That happens where a book's range is too long for its register. Rounding moves the tail by its
    share of the loss's scale, and an asset's mean in the tail by about that share of its spread
    there. The spread is at most the asset's range, and at most ``std / sqrt(t)``.
    """
    request = replace(probe.request, value=None)
    planned = plan_resolution(probe.inputs, probe.weights, request, probe.setup.construction)
    share = max(probe.circuits.encoding.rounding - planned, 0) / (probe.scale or math.inf)
    spreads = np.minimum(probe.inputs.reach, probe.market.std / math.sqrt(request.tail))
    return min(share, 2) * spreads


def _cut_slack(probe: "Probe", request: CutRequest) -> float:
    """Return by how much a cut's set may fall short of CVaR."""
    if request.accuracy.epsilon is not None:
        return request.accuracy.epsilon * float(np.linalg.norm(probe.weights))
    if request.accuracy.budget is None:
        return request.slack
    coarseness = probe.setup.defaults.coarseness
    usual = coarseness * _BUDGET_SLACK * probe.market.volatility(probe.weights)
    return usual if coarseness > 1 else min(request.slack, usual)


def _cut_resolution(probe: "Probe", slack: float) -> float:
    """Return the rounding of a loss that costs a cut a small part of its slack."""
    if probe.setup.construction.orders_scenarios(probe.inputs):
        fine = _CUT_RESOLUTION * probe.market.loss_scale(probe.weights)
        return min(fine, THRESHOLD_SHARE / 2 * slack)
    # Rounding by e misplaces a share e / volatility of the tail, each part of it by about e.
    return math.sqrt(slack * probe.market.volatility(probe.weights)) / 2
