"""The settings that all public calls share, and the run that they lead to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.backends.select import select_backend
from qcvar_qiskit.checks import Floats, check_accuracy, check_choice, check_fraction, check_seed
from qcvar_qiskit.circuits.constructions import CONSTRUCTIONS
from qcvar_qiskit.circuits.inputs import Inputs
from qcvar_qiskit.estimators.select import select_estimator
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.notes import note
from qcvar_qiskit.results.parts import ErrorBudget, Estimate
from qcvar_qiskit.risk.exact import exact_risk
from qcvar_qiskit.risk.monte_carlo import monte_carlo
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.question import Answer, GradientAnswer, Question
from qcvar_qiskit.risk.resuming import current_journal


@dataclass
class Settings:
    """The checked arguments of a public call."""

    epsilon: Any
    budget: Any
    confidence: float
    estimator: Any
    backend: Any
    seed: Any
    construction: str | None = None

    def __post_init__(self) -> None:
        self.epsilon, self.budget = check_accuracy(self.epsilon, self.budget)
        self.confidence = check_fraction("confidence", self.confidence)
        self.seed = check_seed(self.seed)
        if self.construction is not None:
            check_choice("construction", self.construction, CONSTRUCTIONS)

    def is_named(self, *names: str) -> bool:
        """Return whether the estimator was given as one of these names."""
        return isinstance(self.estimator, str) and self.estimator in names

    def runner(self, backend: Backend) -> Runner:
        """Return the run on a backend, with the call's journal if it keeps one."""
        return Runner(backend, self.seed, current_journal.get())

    def fields(self, **more: Any) -> dict[str, Any]:
        """Return the fields of a result that repeat the settings."""
        names = ("seed", "confidence", "epsilon", "budget")
        return {name: getattr(self, name) for name in names} | more


class MarketRun:
    """Answers questions about one market with the chosen estimator, quantum or classical.

    Attributes:
        oracle: The quantum oracle; ``None`` for ``mc`` and ``exact``.
        queries: Spent so far.
    """

    def __init__(self, inputs: Inputs, settings: Settings, aer_seconds: float) -> None:
        self.market, self.settings = inputs.market, settings
        self.backend: Backend = select_backend(settings.backend, aer_seconds)
        self.runner = settings.runner(self.backend)
        self.oracle: Oracle | None = None
        self._rng = np.random.default_rng(settings.seed)
        if not settings.is_named("mc", "exact"):
            estimator = select_estimator(settings.estimator, self.backend)
            construction = settings.construction or self.backend.construction
            self.oracle = Oracle(inputs, construction, estimator, self.runner)

    @property
    def is_costly(self) -> bool:
        """Whether every Grover step is really run, so that default accuracies must be modest."""
        return self.oracle is not None and self.backend.runs_every_step

    def answer(self, weights: Floats, question: Question) -> Answer:
        """Return the estimator's answer."""
        if self.oracle:
            return self.oracle.answer(weights, question)
        if self.settings.is_named("mc"):
            answer = monte_carlo(self.market, weights, question, self._rng)
            self.runner.queries += answer.queries
            return answer
        exact = exact_risk(self.market, weights, question.alpha, question.tail)
        vector, none = exact.gradient.to_numpy(), ErrorBudget(0.0, 0.0, 0.0)
        var, cvar = (Estimate(value, value, value) for value in (exact.var, exact.cvar))
        return Answer(var, 0, cvar, none, GradientAnswer(vector, vector, vector, 0.0, none))

    def fields(self, alpha: float) -> dict[str, Any]:
        """Return the fields that all results about a market share."""
        oracle = self.oracle
        return self.settings.fields(
            queries=self.runner.queries,
            estimator=oracle.estimator.name if oracle else self.settings.estimator,
            backend=self.backend.name if oracle else "classical",
            construction=oracle.construction if oracle else None,
            qubits=self.runner.qubits,
            market=self.market.describe(),
            assets=self.market.assets,
            scenarios=self.market.scenario_count,
            alpha=alpha,
        )


def warn_of_thin_tail(market: Market, alpha: float) -> None:
    """Warn if the tail cannot hold even one scenario."""
    if isinstance(market, Scenarios):
        smallest = market.probabilities[market.probabilities > 0].min()
        if 1 - alpha < smallest * (1 - 1e-9):
            note(
                f"The tail of {1 - alpha:g} is thinner than one scenario ({smallest:.3g}), so VaR "
                "and CVaR are both the worst loss. Use more scenarios or a lower alpha."
            )
