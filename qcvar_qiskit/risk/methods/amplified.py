"""Amplified sampling: amplify the flag, measure the scenario too, and use each hit for every asset.

Grover steps change the flagged states' total probability, but not their shares of it (Brassard and
others, 2002). So a hit is an exact draw from beyond the threshold, for order ``1 / sqrt(t)``
queries in place of ``1 / t``. The threshold moves in stages to a little below VaR. The hit counts
give the mass beyond it, and the priced draws give the rest.
"""

import math

from qcvar_qiskit.checks import Floats, check_budget
from qcvar_qiskit.circuits.construction import Tail, TailCircuits
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.quantiles import Ranked
from qcvar_qiskit.risk.draws import FIRST_SHOTS, Draws
from qcvar_qiskit.risk.hints import Hint, LastSearch
from qcvar_qiskit.risk.methods.amplitudes import Amplitudes
from qcvar_qiskit.risk.methods.base import SAMPLING_COST, Method
from qcvar_qiskit.risk.probe import Setup
from qcvar_qiskit.risk.request import CutRequest, Request, RiskEstimate
from qcvar_qiskit.risk.samples import Sample, from_sample

#: The share of the failure probability for the mass beyond the threshold.
_MASS_FAILURE = 0.2

#: The threshold aims at a mass that exceeds the tail's by this share, and by so many standard
#: errors of a count of all draws. The tail then lies within the draws. Tuned.
_MARGIN, _MARGIN_ERRORS = 0.04, 15.0

#: The sampler gives up at a threshold with so many times the mass that it aims at, or once it has
#: spent so many times the expected queries and is still far from its accuracy.
_CROWDED, _PATIENCE = 4.0, 3.0

#: The normal approximation is trusted from so many draws, and a rough mass from a tenth of them.
_LEAST_DRAWS = 200

#: At most so many returns are kept; by default the method is not picked beyond a fifth of them.
_MOST_VALUES, _MOST_THRESHOLDS = 5 * 10**7, 60

#: Draws are priced exactly, so the loss register only places the threshold. It is rounded by this
#: share of the mean excess. Tuned.
_ROUNDING = 0.01

#: The fewest queries, times the root of the tail's mass: a first batch of shots at a few depths.
_LEAST_QUERIES = 40


class AmplifiedSampling(Method):
    """Its error falls as the root of the queries, but one draw serves all assets."""

    name = "amplified"

    def refusal(self) -> str | None:
        backend = self.setup.runner.backend
        if not backend.measures_scenarios:
            return (
                f"Amplified sampling runs on aer and ideal, not on {backend.name}: noise would "
                "pass other scenarios off as draws from the tail. Use the estimator mlae."
            )
        if not self.measure.is_tail_mean:
            return f"amplified estimates CVaR only, not {self.measure.name}. Drop the estimator."
        return None

    def least_budget(self, request: Request) -> int:
        return math.ceil(_LEAST_QUERIES / math.sqrt(request.tail))

    def _queries(self, weights: Floats, request: Request) -> float:
        return SAMPLING_COST * self.precision(weights, request) ** 2 / math.sqrt(request.tail)

    def cost(self, weights: Floats, request: Request) -> float:
        queries = self._queries(weights, request)
        values = queries * math.sqrt(request.tail) * len(weights)
        return queries if self.setup.is_guided and values < _MOST_VALUES / 5 else math.inf

    def cut_cost(self, weights: Floats, request: CutRequest) -> float:
        # Its cuts rest on the normal approximation, so only a budget brings them in.
        return super().cut_cost(weights, request) if request.accuracy.budget else math.inf

    def estimate(self, weights: Floats, request: Request) -> RiskEstimate | None:
        check_budget(request.budget, self.least_budget(request))
        setup, hint = self.setup, self.setup.hint(weights, request.alpha)
        excess, most = request.tail / hint.density, setup.inputs.market.loss_scale(weights)
        resolution = setup.defaults.coarseness * min(_ROUNDING * excess, most)
        circuits = setup.circuits(weights, resolution, request)
        reserve = Amplitudes(setup, self.measure).least_budget(request)
        found = TailSampler(setup, circuits, request, self._queries(weights, request)).run(reserve)
        if found is not None:
            gradient = found.gradient.value if found.gradient else None
            hint = Hint(found.var.value, hint.density)
            setup.last[request.alpha] = LastSearch(weights.copy(), hint, gradient)
        return found


class Thresholds:
    """Moves the threshold until the mass beyond it is a little more than the tail's.

    Args:
        expected: About how many queries the request takes.

    Attributes:
        aim: That mass.
    """

    def __init__(self, circuits: TailCircuits, hint: Hint, tail: float, expected: float) -> None:
        self._encoding, self._weights = circuits.encoding, circuits.weights
        self._hint, self._tail = hint, tail
        error = 1 / math.sqrt(expected * math.sqrt(tail))
        # Losses within the rounding error of the threshold may or may not be flagged.
        self._least = tail + min(2 * self._encoding.rounding * hint.density, tail)
        self.aim = self._least + tail * (_MARGIN + min(_MARGIN_ERRORS * error, 1.5))
        self._low, self._high, self._moves = -1, self._encoding.top + 1, 0

    def first(self) -> int:
        """Return the threshold that the hint suggests."""
        return self._toward_aim(self._hint.loss, self._tail)

    def next(self, draws: Draws, threshold: int, progress: float) -> int:
        """Return the threshold to go on with, once this share of the queries is spent."""
        mass, low, high = draws.rough_mass()
        # The more has been spent here, the less another threshold is worth.
        needed = self._least + (self.aim - self._least) * max(1 - 2 * progress, 0)
        if threshold and high < needed:
            self._high, self._low = threshold, self._low if self._low < threshold else -1
            return self._toward_aim(self._encoding.loss(threshold), max(mass, high / 2))
        may_raise = self._moves < _MOST_THRESHOLDS
        surplus = 1 + 2 * _MARGIN + 3 * progress
        if may_raise and low > self.aim * surplus and len(draws) >= _LEAST_DRAWS // 20:
            # An upper limit from a few unlucky shots gives way once the threshold is up against it.
            self._low = threshold
            self._high = self._high if threshold + 1 < self._high else self._encoding.top + 1
            aim = self.aim * (1 + 1 / math.sqrt(len(draws) * self.aim / mass))
            if aim * math.sqrt(surplus) < mass:
                ranked = Ranked(-draws.returns @ self._weights, draws.masses())
                return self._below(ranked.tail(aim)[0])
        return threshold

    def _toward_aim(self, loss: float, mass: float) -> int:
        """Return the threshold with the right mass, if the tail beyond a loss is exponential."""
        # Each move that falls short is followed by a longer one.
        fall = math.log((1 + _MARGIN) * self.aim / mass) * 1.5 ** max(self._moves - 2, 0)
        return self._below(loss - fall * self._tail / self._hint.density)

    def _below(self, loss: float) -> int:
        """Return the threshold that flags a loss however it is rounded, within what is known."""
        encoding, self._moves = self._encoding, self._moves + 1
        threshold = math.floor((loss - encoding.rounding - encoding.origin) / encoding.unit + 1e-9)
        return min(max(threshold, self._low, 0), self._high - 1)


class TailSampler:
    """Answers one request.

    Args:
        expected: About how many queries that takes.
    """

    def __init__(
        self, setup: Setup, circuits: TailCircuits, request: Request, expected: float
    ) -> None:
        self._runner, self._circuits, self._request = setup.runner, circuits, request
        self._start, self._expected = setup.runner.queries, expected
        hint = setup.hint(circuits.weights, request.alpha)
        self._thresholds = Thresholds(circuits, hint, request.tail, expected)

    @property
    def _spent(self) -> int:
        return self._runner.queries - self._start

    def _draws(self, threshold: int) -> Draws:
        failure = _MASS_FAILURE * self._request.failure
        return Draws(self._circuits, Tail(threshold), self._runner, failure)

    def run(self, reserve: int) -> RiskEstimate | None:
        """Return the estimate, or ``None`` where draws are a waste, as on an atom at VaR.

        Args:
            reserve: The least budget with which amplitude estimation could take over.
        """
        budget, threshold = self._request.budget or math.inf, self._thresholds.first()
        draws, shots, best = self._draws(threshold), FIRST_SHOTS, None
        while draws.take(shots, budget - self._spent):
            if len(draws) and (best is None or self._use(draws) >= self._use(best[0])):
                best = draws, threshold
            progress = self._spent / self._expected
            if (other := self._thresholds.next(draws, threshold, progress)) != threshold:
                draws, shots, threshold = self._draws(other), FIRST_SHOTS, other
                continue
            if self._is_crowded(draws) and budget - self._spent >= reserve:
                return None
            shots = max(FIRST_SHOTS, draws.shots // 2 * bool(len(draws)))
            if budget == math.inf and len(draws) >= _LEAST_DRAWS:
                excess = (found := self._answer(draws, threshold)).shortfall(self._request)
                if excess <= 1 or draws.returns.size > _MOST_VALUES:
                    return found
                if excess > 2 and progress > _PATIENCE:
                    return None
                shots = int(draws.shots * min(max(excess**2 - 1, _MARGIN), 1))
        if best is None:
            raise InputError(
                f"No shot of a budget of {budget} reached the tail. Give {4 * budget}."
            )
        return self._answer(*best)

    def _is_crowded(self, draws: Draws) -> bool:
        """Return whether the threshold can rise no further, though most draws miss the tail."""
        is_known = len(draws) >= _LEAST_DRAWS // 10
        return is_known and draws.rough_mass()[1] > _CROWDED * self._thresholds.aim

    def _use(self, draws: Draws) -> float:
        """Return the draws that lie in the tail; far fewer if they do not reach down to VaR."""
        share = draws.rough_mass()[0] / self._request.tail
        return len(draws) * (1 / share if share > 1 else share**2 / 10)

    def _answer(self, draws: Draws, threshold: int) -> RiskEstimate:
        circuits, encoding = self._circuits, self._circuits.encoding
        # Every loss from here up is flagged, however it is rounded.
        sure = encoding.loss(threshold - 1) + encoding.rounding + 1e-6 * encoding.unit
        sample = Sample(
            -draws.returns @ circuits.weights,
            draws.returns,
            draws.masses(),
            len(draws),
            ratios=draws.ratios(self._request.tail),
            floor=(sure, encoding.loss(0) - encoding.rounding) if threshold else None,
        )
        rest = self._request.with_failure(1 - _MASS_FAILURE)
        return from_sample(circuits.inputs.market, circuits.weights, sample, rest, self._spent)
