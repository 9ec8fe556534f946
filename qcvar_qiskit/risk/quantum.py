"""The quantum oracle: it plans the circuits, searches for VaR, and shares out the errors."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.checks import Floats, check_budget
from qcvar_qiskit.circuits.construction import TailCircuits
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.estimators.base import Estimator, Goal
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.notes import note
from qcvar_qiskit.risk.choice import least_sampling_budget, prefers_sampling, sampling_queries
from qcvar_qiskit.risk.cuts import cut_resolution, cut_tail, estimate_cut
from qcvar_qiskit.risk.cvar import estimate_cvar
from qcvar_qiskit.risk.gradient import estimate_gradient, mismatch_share
from qcvar_qiskit.risk.hints import Hint, LastSearch
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.plan import (
    THRESHOLD_SHARE,
    allowed_blur,
    gradient_radius,
    least_budget,
    negligible_mass,
    plan_resolution,
)
from qcvar_qiskit.risk.request import CutEstimate, CutRequest, RiskEstimate, RiskRequest
from qcvar_qiskit.risk.search import TailSet, VarSearch
from qcvar_qiskit.risk.tail_sampling import TailSampler

#: The share of the failure probability that goes to the VaR search.
_SEARCH_FAILURE = 0.4

#: The share of a budget that the search may use; what it leaves goes to the payloads.
_SEARCH_BUDGET = 0.45

#: The compact circuit is widened to order scenarios only up to this many qubits.
_MOST_REFINED_QUBITS = 21


#: Where every Grover step is really run, a cut takes by default so many queries a payload, over
#: the root of the tail's mass; and its rounding and threshold may lose this share of volatility.
_MODEST_QUERIES = 200
_ROUGH_CUT = 0.04

#: Tail sampling rounds a loss by this share of the mean excess.
_SAMPLING_ROUNDING = 0.02

#: Under a budget, CVaR gets this share of what the search leaves if a gradient follows.
_CVAR_BUDGET = 0.2


class QuantumOracle(Oracle):
    """Answers from the shots of circuits.

    It keeps the market's blocks, which simulators compile once, and where the last search ended.

    Args:
        inputs: The market's loaders and payloads.
        construction: Of the circuits.
        estimator: Turns shots into amplitudes.
        runner: Takes the shots, each job with its own random stream, and counts the queries.
        owns_backend: Whether nobody else uses the backend, so that it may keep its work.
        sampling: Whether to use tail sampling instead; ``None`` for where it is cheaper.
        is_guided: Whether the search starts from a guess and interpolates, or else just bisects.
    """

    def __init__(
        self,
        inputs: Inputs,
        construction: type[TailCircuits],
        estimator: Estimator,
        runner: Runner,
        owns_backend: bool = False,
        sampling: bool | None = False,
        is_guided: bool = True,
    ) -> None:
        super().__init__(inputs.market)
        self.estimator, self.backend = estimator.name, runner.backend.name
        self.construction, self.is_costly = construction.name, runner.backend.runs_every_step
        self.inputs, self.runner = inputs, runner
        self._construction, self._estimator = construction, estimator
        self._owns_backend, self._sampling, self._is_guided = owns_backend, sampling, is_guided
        self._last: dict[float, LastSearch] = {}

    @property
    def queries(self) -> int:
        return self.runner.queries

    @property
    def qubits(self) -> int:
        return self.runner.qubits

    def move_to(self, market: Market) -> None:
        super().move_to(market)
        self.inputs = inputs_of(market)

    def running(self, on_job: Callable[[int], None]) -> AbstractContextManager[None]:
        self.runner.on_job = on_job
        return nullcontext() if self._owns_backend else self.runner.backend.running()

    def estimate(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        before = self.runner.queries
        if not self._samples(weights, request):
            return self._estimate_amplitudes(weights, request)
        if (found := self._sample(weights, request)) is not None:
            return found
        if self._sampling:
            note(
                "Tail sampling was getting nowhere, as where one loss has most of the mass. "
                f"The estimator {self._estimator.name} took over."
            )
        self.estimator = self._estimator.name
        rest = replace(request, budget=self._left(request, before))
        found = self._estimate_amplitudes(weights, rest)
        return replace(found, queries=self.runner.queries - before)

    def _estimate_amplitudes(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        check_budget(request.budget, least_budget(self.inputs, request))
        before = self.runner.queries
        resolution = plan_resolution(self.inputs, weights, request, self._construction)
        circuits = self._circuits(weights, resolution, request)
        # A register that may have misordered the scenarios at VaR gets one more try, wider.
        may_retry = (
            self._may_misorder(circuits, request)
            and request.budget is None
            and circuits.num_qubits + 3 <= _MOST_REFINED_QUBITS
        )
        if may_retry:
            request = replace(request, failure=request.failure / 2)
        search, tail, misordered = self._locate(circuits, weights, request)
        if may_retry and misordered:
            circuits = self._circuits(weights, resolution / 8, request)
            search, tail, misordered = self._locate(circuits, weights, request)

        failure = request.failure * (1 - _SEARCH_FAILURE)
        failure /= request.wants_cvar + request.wants_gradient
        cvar = cvar_errors = gradient = None
        if request.wants_cvar:
            left = self._left(request, before)
            share = int(left * _CVAR_BUDGET) if left and request.wants_gradient else left
            goal = Goal(failure, request.cvar_epsilon, share)
            cvar, cvar_errors = estimate_cvar(search, tail, misordered, request, goal)
        if tail is not None and request.wants_gradient:
            goal = Goal(failure, request.gradient_epsilon, self._left(request, before))
            gradient = estimate_gradient(search, weights, tail, misordered, goal)
        self._remember(search, weights, request.alpha, gradient.value if gradient else None)
        queries = self.runner.queries - before
        return RiskEstimate(search.var(), queries, cvar, cvar_errors, gradient, tuple(search.steps))

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        market = self.market
        if not (spread := market.volatility(weights)) > 1e-12 * market.loss_scale(weights):
            return CutEstimate(-market.mean, 0 * weights)
        plain, accuracy, before = request.as_gradient(), request.accuracy, self.runner.queries
        if request.is_modest and self.is_costly and request.epsilon is request.budget is None:
            budget = _MODEST_QUERIES * (len(self.inputs.payloads) + 4) / (1 - request.alpha) ** 0.5
            budget = max(budget, least_budget(self.inputs, plain))
            plain = replace(plain, gradient_epsilon=None, budget=int(budget))
        # Tail sampling's cuts rest on the normal approximation, so only a budget brings them in.
        if (self._sampling or request.budget is not None) and self._samples(weights, plain):
            return super().cut(weights, request)
        check_budget(plain.budget, least_budget(self.inputs, plain))
        if plain.budget is not None:
            accuracy = _ROUGH_CUT * spread if self.is_costly else min(accuracy, 0.01 * spread)
        elif request.epsilon is not None:
            accuracy = request.epsilon * float(np.linalg.norm(weights))
        resolution = cut_resolution(self.inputs, weights, accuracy, self._construction)
        search = self._search(self._circuits(weights, resolution, plain), weights, plain)
        tail = cut_tail(search, accuracy, market.tail_guess(weights, request.alpha).scale)
        goal = Goal(
            plain.failure * (1 - _SEARCH_FAILURE), request.epsilon, self._left(plain, before)
        )
        found = estimate_cut(search, weights, tail, goal, request)
        self._remember(search, weights, request.alpha, found.gradient)
        return found

    def finest_epsilon(self, weights: Floats, alpha: float, is_modest: bool) -> float:
        if not (is_modest and self.is_costly):
            return 0.0
        modest = RiskRequest(alpha, 0.0).with_default_accuracy(self.market, weights, costly=True)
        return modest.cvar_epsilon or 0.0

    def _remember(
        self, search: VarSearch, weights: Floats, alpha: float, gradient: Floats | None
    ) -> None:
        if (found := search.found()) is not None:
            self._last[alpha] = LastSearch(weights.copy(), found, gradient)

    def _left(self, request: RiskRequest, before: int) -> int | None:
        """Return what is left of the budget of a request that began at ``before`` queries."""
        return None if request.budget is None else request.budget - self.runner.queries + before

    def _samples(self, weights: Floats, request: RiskRequest) -> bool:
        """Return whether tail sampling is to answer a request, and go by that name if so."""
        samples = self._sampling
        if samples is None:
            is_short = (request.budget or math.inf) < least_budget(self.inputs, request)
            samples = is_short or prefers_sampling(self.inputs, weights, request)
        self.estimator = "amplified" if samples else self._estimator.name
        return samples

    def _sample(self, weights: Floats, request: RiskRequest) -> RiskEstimate | None:
        check_budget(request.budget, least_sampling_budget(request.alpha))
        hint, market = self._hint(weights, request.alpha), self.market
        # Draws are priced exactly, so the loss register need only place the threshold.
        resolution = min(
            _SAMPLING_ROUNDING * (1 - request.alpha) / hint.density, market.loss_scale(weights)
        )
        circuits = self._circuits(weights, resolution * (4 if self.is_costly else 1), request)
        expected = sampling_queries(self.inputs, weights, request)
        least = least_budget(self.inputs, request)
        found = TailSampler(circuits, self.runner, weights, request, hint, expected, least).run()
        if found is None:
            return None
        slope = found.gradient.value if found.gradient else None
        self._last[request.alpha] = LastSearch(
            weights.copy(), Hint(found.var.value, hint.density), slope
        )
        return found

    def _hint(self, weights: Floats, alpha: float) -> Hint:
        last = self._last.get(alpha)
        hint = last.hint(self.market, weights) if last else None
        return hint or Hint(*self.market.tail_guess(weights, alpha)[:2])

    def _circuits(self, weights: Floats, resolution: float, request: RiskRequest) -> TailCircuits:
        resolution = max(resolution, self.inputs.finest_resolution(weights))
        circuits = self._construction(self.inputs, weights, resolution)
        blur = allowed_blur(self.inputs, weights, request)
        loss = self._hint(weights, request.alpha).loss if self._is_guided else None
        circuits.focus(loss, negligible_mass(self.inputs, request), blur)
        self.runner.backend.check_width(circuits.num_qubits)
        return circuits

    def _search(self, circuits: TailCircuits, weights: Floats, request: RiskRequest) -> VarSearch:
        failure = request.failure * _SEARCH_FAILURE
        search = VarSearch(circuits, self._estimator, self.runner, request.alpha, failure)
        if request.budget is not None:
            search.budget = int(_SEARCH_BUDGET * request.budget)
        if self._is_guided:
            search.hint = self._hint(weights, request.alpha)
        return search

    def _may_misorder(self, circuits: TailCircuits, request: RiskRequest) -> bool:
        return (
            request.needs_tail
            and self.inputs.has_heavy_scenarios
            and not circuits.orders_scenarios(self.inputs)
            and circuits.encoding.rounding > 1e-9 * circuits.encoding.unit
        )

    def _mass_accuracy(self, circuits: TailCircuits, request: RiskRequest) -> float | None:
        """Return the accuracy of a probability at which the tail's mismatch fits its share."""
        radius = gradient_radius(self.inputs, request)
        ratios, span = [], circuits.encoding.top * circuits.encoding.unit
        if request.wants_gradient and request.gradient_epsilon and radius:
            ratios.append(request.gradient_epsilon / radius)
        if request.tail == "conditional" and request.cvar_epsilon and span:
            ratios.append(request.cvar_epsilon / span)
        if request.budget is not None:
            return None
        # A conditional tail's mass is also the divisor, and both its ends count.
        share = (
            THRESHOLD_SHARE / 8
            if request.tail == "conditional"
            else mismatch_share(circuits, radius)
        )
        return min([*ratios, 1.0]) * share * (1 - request.alpha)

    def _locate(
        self, circuits: TailCircuits, weights: Floats, request: RiskRequest
    ) -> tuple[VarSearch, TailSet | None, float]:
        """Search for VaR. Return the search, the tail if one is needed, and its misordered mass."""
        search, encoding = self._search(circuits, weights, request), circuits.encoding
        conditional = request.tail == "conditional"
        noise = 2 * encoding.rounding / encoding.unit
        tail, misordered = None, 0.0
        if request.needs_tail:
            accuracy = self._mass_accuracy(circuits, request)
            ordered = circuits.orders_scenarios(self.inputs)
            tail = search.tail_set(accuracy, int(100 * noise) + 1 if ordered else 1, conditional)
            if self._may_misorder(circuits, request):
                misordered = search.misordered_mass(tail.tail, accuracy, conditional)
        if request.wants_cvar:
            scale = self.market.tail_guess(weights, request.alpha).scale / 2
            if (epsilon := request.cvar_epsilon) is None:
                # CVaR is flat in the threshold: a miss of d costs about d^2 over the mean excess.
                error = scale / ((request.budget or 1) * math.sqrt(search.target))
                search.floor = search.target * min(math.sqrt(error / scale), 0.2)
                search.narrow(int(max(noise, math.sqrt(error * scale) / encoding.unit)))
            else:
                search.floor = search.target * min(epsilon / (4 * scale), 0.1)
                # The value is the bracket's middle, so that may be nearly two epsilon wide.
                search.narrow(int(1.6 * epsilon / encoding.unit - noise) + 1)
                if not conditional:
                    search.reduce_bias(THRESHOLD_SHARE * epsilon)
        return search, tail, misordered
