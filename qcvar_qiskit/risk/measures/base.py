"""What a risk measure is, and how its value, gradient and cut come from a few means.

A coherent measure is the greatest ``E_q[L]`` over a convex set of laws ``q`` that holds the
market's own law ``p`` (Artzner and others, 1999). Write the best one as

    dq / dp = 1 + (f(L) - E[f(L)]) / D.

Then the gradient is ``E_q[-r] = -mean + E[(mean - r) f(L)] / D``. A larger ``D`` moves ``q`` toward
``p``, so it stays in the set, and still gives a cut.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats, check_array, check_choice
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.grids.error import Discretisation
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.laws import REACH, even_scores
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.registry import MEASURES
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.questions import OutOfQueriesError, Questions
from qcvar_qiskit.risk.request import CutEstimate, CutRequest, GradientEstimate, RiskEstimate
from qcvar_qiskit.risk.scales import Scales

if TYPE_CHECKING:
    from qcvar_qiskit.risk.probe import Deviation, Probe

#: The shares of an accuracy for rounding and for the measure's own questions, where a gradient's
#: payloads need the rest. Errors that are larger than planned are reported as they are.
_ROUNDING_SHARE, _QUESTIONS_SHARE = 0.1, 0.2

#: Under a budget the questions are asked again, this much finer, for as long as it lasts.
_REFINEMENT = 3

#: A simulator holds a second distribution of the loss for the far tail, in every row of a book. So
#: the longest loss register is this many times shorter than CVaR's. It steers only the cost.
_SIMULATION_COST = 4


@dataclass(frozen=True, eq=False)
class Weighting:
    """A measure's value, and the law ``dq / dp = 1 + (f(L) - E[f(L)]) / D`` that attains it.

    Attributes:
        value: Of the measure.
        function: ``f``, from an array of losses to numbers from zero up.
        divisor: ``D``. With its upper end, ``q`` must be one of the laws that the measure allows.
        distance: A bound on the total variation between that law and the best one, apart from the
            error in ``D``.
    """

    value: Estimate
    function: Callable[[Floats], Floats]
    divisor: Estimate
    distance: float = 0.0


class Measure(Scales, ABC):
    """A coherent risk measure that depends only on the law of the loss.

    A subclass supplies :meth:`of_losses` and :meth:`weigh`.

    Attributes:
        name: What results call it.
        is_tail_mean: Whether it is the mean beyond VaR, which samplers can estimate.
    """

    name: str = "risk"
    is_tail_mean: bool = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"

    @abstractmethod
    def of_losses(
        self, losses: Floats, probabilities: Floats, alpha: float
    ) -> tuple[float, Floats]:
        """Return the measure of listed losses, and ``dq / dp`` for each. This is classical."""

    def weigh(self, ask: Questions) -> Weighting:
        """Return the measure from the answers of circuits, to the accuracy that ``ask`` states."""
        raise InputError(f'{self.name} has no method weigh. Add one, or use the estimator "exact".')

    def out_of_reach(self, model: Model, weights: Floats, alpha: float) -> Discretisation:
        """Return a bound on what outcomes too rare for any grid add, or raise an ``InputError``."""
        return Discretisation.none(len(weights))

    def entropy_limit(self, alpha: float) -> float | None:
        """Return ``k`` if the measure is the greatest ``E_q[L]`` with ``KL(q | p) <= k``.

        It then depends only on exponential moments, by which a credit book's grid is checked.
        """
        return None

    def simplest(self, market: Market, alpha: float) -> "Measure":
        """Return a cheaper measure that is equal to this one on a market, or else this one."""
        return self

    def listed(self, losses: Floats, probabilities: Floats, alpha: float) -> tuple[float, Floats]:
        """Return what :meth:`of_losses` does, having checked that it is a law and its mean."""
        value, density = self.of_losses(losses, probabilities, alpha)
        law = probabilities * check_array(f"The density of {self.name}", density)
        size = float(np.abs(law) @ np.abs(losses))
        if (
            law.min() < -1e-9
            or abs(law.sum() - 1) > 1e-6
            or abs(law @ losses - value) > 1e-6 * size
        ):
            raise InputError(
                f"of_losses of {self.name} must return the value and a density q / p from zero up, "
                "with mean 1, under which the mean loss is that value. Mend it."
            )
        return float(value), np.asarray(density, dtype=float)

    def of_normal(self, alpha: float) -> float:
        """Return the measure of a standard normal loss."""
        return self.listed(*even_scores(16, 2 * REACH), alpha)[0]

    def estimate(self, probe: "Probe") -> RiskEstimate:
        """Return the parts of a probe's request."""
        request, radius = probe.request, probe.inputs.radius or 1.0
        epsilon = distance = math.inf
        if request.value and request.value.epsilon:
            epsilon = request.value.epsilon
        if request.gradient and request.gradient.epsilon:
            distance = _QUESTIONS_SHARE * request.gradient.epsilon / (2 * radius)
        parts = len(request.parts) + 1
        failure, budget = request.failure / parts, request.budget and request.budget // 2
        ask, found = self._weighed(probe, epsilon, distance, failure, budget)
        value = errors = gradient = None
        search = probe.search(failure, probe.left and probe.left // (2 * parts))
        if request.value:
            # A book's rounding is bounded by Chernoff's inequality, but for a probability of 1e-8.
            # EVaR may rest on rarer outcomes. It is subadditive, though, and the EVaR of the
            # rounding error is that same bound at a probability of 1 - alpha.
            value, margin = found.value, ask.rounding
            errors = ErrorBudget(margin, 0.0, value.error_bound)
            value = Estimate(value.value, value.low - margin, value.high + margin)
            search.floor = search.target * min(ask.epsilon / probe.scale, 1) / 4
            search.narrow(int(ask.epsilon / search.encoding.unit))
        if request.gradient:
            gradient = _gradient(probe, ask, found, failure)
        return RiskEstimate(search.var(), probe.spent, value, errors, gradient, tuple(search.steps))

    def cut(self, probe: "Probe", request: CutRequest) -> CutEstimate:
        """Return a cut that is nearly tight at the probe's weights."""
        accuracy, slack = request.accuracy.split(2), request.slack
        if accuracy.epsilon is not None:
            slack = accuracy.epsilon * float(np.linalg.norm(probe.weights))
        epsilon = math.inf if accuracy.budget else _QUESTIONS_SHARE * slack
        ask, found = self._weighed(probe, epsilon, math.inf, accuracy.failure, accuracy.budget)
        most = found.divisor.high
        deviation = _deviation(probe, ask, found, Estimate(most, most, most), accuracy, request)
        return CutEstimate(deviation.value - probe.market.mean, deviation.errors)

    def _weighed(
        self, probe: "Probe", epsilon: float, distance: float, failure: float, budget: int | None
    ) -> tuple[Questions, Weighting]:
        """Build the circuits and ask: once, or under a budget ever more finely."""
        scale = self.risk_scale(probe.market, probe.weights, probe.request.alpha)
        construction = probe.setup.construction
        epsilon = min(epsilon, distance * scale, scale / 4)
        share = _ROUNDING_SHARE if construction.widens_cheaply else construction.rounding_share
        resolution = share * epsilon
        if budget is not None:
            resolution = scale * max(construction.budget_resolution, 1 / math.sqrt(budget) / 10)
        affordable = _SIMULATION_COST * probe.inputs.finest_resolution(probe.weights)
        rounding = max(resolution / (1 + construction.widens_cheaply), affordable)
        probe.encode(rounding, tilts=False)
        ask = Questions(probe, scale, resolution, failure, budget and budget * 3 // 4)
        ask.epsilon, ask.distance = max(epsilon - ask.rounding, epsilon / 4), distance
        if budget is None:
            return ask, self.weigh(ask)
        answers: list[Weighting] = []
        try:
            while not answers or ask.epsilon > ask.rounding / _REFINEMENT:
                ask.distance = ask.epsilon / scale if probe.request.gradient else math.inf
                answers.append(self.weigh(ask))
                if (_REFINEMENT + 1) * probe.spent > budget:
                    break
                ask.epsilon /= _REFINEMENT
        except OutOfQueriesError:
            if not answers:
                raise InputError(
                    f"A budget of {probe.request.budget:,} is too small for {self.name} here. Give "
                    "ten times as much, or an epsilon."
                ) from None
        return ask, min(answers, key=lambda found: found.value.high - found.value.low)


def _deviation(
    probe: "Probe",
    ask: Questions,
    found: Weighting,
    divisor: Estimate,
    accuracy: Accuracy,
    cut: CutRequest | None = None,
) -> "Deviation":
    profile, most = ask.loaded(found.function)
    divisor = Estimate(*(end / (most or 1) for end in vars(divisor).values()))
    half = accuracy.failure / 2
    # The flagged mass is at most D, and matters as much as D does.
    wanted = divisor.value * ask.epsilon / ask.scale
    accuracy_of_mass = Accuracy(half, min(wanted, 0.5), probe.left and probe.left // 8)
    mass = probe.mean(probe.circuits.mass(profile), accuracy_of_mass)
    return probe.deviation(
        profile, mass, divisor, Accuracy(half, accuracy.epsilon, probe.left), cut
    )


def _gradient(probe: "Probe", ask: Questions, found: Weighting, failure: float) -> GradientEstimate:
    inputs, wanted = probe.inputs, probe.request.gradient
    assert wanted
    if found.divisor.low <= 0:
        raise InputError("The shots do not show the law of the gradient. Raise the budget.")
    # A law that is off by d in total variation has a mean that is off by at most 2 d radius.
    # Rounding moves f, and with it D and the measure's own parameters by as much again.
    moved = 2 * ask.sensitivity(found.function, found.divisor.low)
    rounding, threshold = (2 * min(d, 1) * inputs.radius for d in (moved, found.distance))
    epsilon = wanted.epsilon and max(wanted.epsilon - rounding - threshold, wanted.epsilon / 4)
    accuracy = Accuracy(failure, epsilon and (1 - _QUESTIONS_SHARE) * epsilon)
    deviation = _deviation(probe, ask, found, found.divisor, accuracy)
    widths = deviation.errors + 2 * min(moved + found.distance, 1) * inputs.reach
    errors = ErrorBudget(rounding, threshold, deviation.error)
    return GradientEstimate.around(deviation.value - probe.market.mean, widths, errors)


def select_measure(spec: object) -> Measure:
    """Return the measure that ``spec`` names or is."""
    if isinstance(spec, Measure):
        return spec
    return MEASURES[check_choice("measure", spec, MEASURES)]()


#: "cvar", "evar", or a measure of one's own.
MeasureLike: TypeAlias = str | Measure
