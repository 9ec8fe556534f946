"""The quantum oracle: it hands each request to the cheapest of its methods."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.notes import note
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.measures.cvar import CVaR
from qcvar_qiskit.risk.methods.amplitudes import Amplitudes
from qcvar_qiskit.risk.methods.base import Method
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.probe import Setup
from qcvar_qiskit.risk.request import (
    CutEstimate,
    CutRequest,
    GradientEstimate,
    Request,
    RiskEstimate,
)


class QuantumOracle(Oracle):
    """Answers from the shots of circuits.

    Args:
        methods: Those that it may choose among.
        construction: The name of the setup's.
        owns_backend: Whether nobody else uses the backend, so that it may keep its work.
    """

    def __init__(
        self,
        setup: Setup,
        measure: Measure,
        methods: Sequence[type[Method]],
        construction: str,
        owns_backend: bool = False,
    ) -> None:
        super().__init__(setup.inputs.market, measure)
        offered = [kind(setup, measure) for kind in methods]
        self._methods = [method for method in offered if method.refusal() is None]
        if not self._methods:
            raise InputError(str(offered[0].refusal()))
        self._setup, self._owns_backend, self._is_named = setup, owns_backend, len(methods) == 1
        self._amplitudes = Amplitudes(setup, measure)
        self.estimator, self.backend = self._methods[0].name, setup.runner.backend.name
        self.construction, self.defaults = construction, setup.defaults.with_scales(measure)

    @property
    def queries(self) -> int:
        return self._setup.runner.queries

    @property
    def qubits(self) -> int:
        return self._setup.runner.qubits

    @property
    def law(self) -> str | None:
        return self._setup.runner.law

    def move_to(self, market: Market) -> None:
        super().move_to(market)
        self._setup.inputs = inputs_of(market)

    def running(self, on_job: Callable[[int], None]) -> AbstractContextManager[None]:
        runner = self._setup.runner
        runner.on_job = on_job
        return nullcontext() if self._owns_backend else runner.backend.running()

    def _cheapest(self, request: Request, cost: Callable[[Method], float]) -> Method:
        """Return the cheapest method that the budget allows, or else the one that needs least."""
        budget = request.budget or math.inf
        costs = {method: 0.0 if self._is_named else cost(method) for method in self._methods}
        methods = [method for method in costs if costs[method] < math.inf]
        if allowed := [method for method in methods if method.least_budget(request) <= budget]:
            method = min(allowed, key=costs.__getitem__)
        else:
            method = min(methods, key=lambda method: method.least_budget(request))
        self.estimator = method.name
        return method

    def _take_over(self, budget: int | None, before: int) -> int | None:
        """Hand over from a method that gave up, and return what is left of a budget."""
        self.estimator = self._amplitudes.name
        if self._is_named:
            note(
                "Amplified sampling was getting nowhere, as where one loss has most of the mass. "
                f"The estimator {self.estimator} took over."
            )
        return budget and budget - (self.queries - before)

    def _foresee(self, weights: Floats, request: Request, times: int = 1) -> None:
        if (backend := self._setup.runner.backend).runs_every_step:
            backend.foresee(times * (request.budget or self._amplitudes.cost(weights, request)))

    def _is_constant(self, weights: Floats) -> bool:
        return not self.market.volatility(weights) > 1e-12 * self.market.loss_scale(weights)

    def estimate(self, weights: Floats, request: Request) -> RiskEstimate:
        before = self.queries
        if not self.measure.is_tail_mean and self._is_constant(weights):
            # Every measure of a constant is that constant, and the mean is one of its subgradients.
            cvar = Amplitudes(self._setup, CVaR()).estimate(weights, Request(0.5, request.parts[0]))
            gradient = GradientEstimate.exact(-self.market.mean) if request.gradient else None
            return replace(cvar, gradient=gradient)
        self._foresee(weights, request)
        method = self._cheapest(request, lambda method: method.cost(weights, request))
        if (found := method.estimate(weights, request)) is None:
            rest = request.with_budget(self._take_over(request.budget, before))
            found = self._amplitudes.estimate(weights, rest)
        return replace(found, queries=self.queries - before)

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        if self._is_constant(weights):
            return CutEstimate(-self.market.mean, 0 * weights)
        before, accuracy = self.queries, request.accuracy
        self._foresee(weights, request.as_gradient(), self.defaults.most_steps or 1)
        method = self._cheapest(request.as_gradient(), lambda m: m.cut_cost(weights, request))
        if (found := method.cut(weights, request)) is None:
            accuracy = replace(accuracy, budget=self._take_over(accuracy.budget, before))
            found = self._amplitudes.cut(weights, replace(request, accuracy=accuracy))
        return found
