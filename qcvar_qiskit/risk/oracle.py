"""The interface through which everything else learns of a portfolio's tail."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.risk.request import RiskEstimate, RiskRequest


class Oracle(ABC):
    """Estimates VaR, CVaR and the subgradient for the portfolios of one market.

    Attributes:
        estimator: What results call the method.
        backend: Where it runs.
        construction: Of its circuits, if it has any.
        is_costly: Whether every Grover step is really run, so that defaults must be modest.
    """

    estimator: str
    backend: str = "classical"
    construction: str | None = None
    is_costly: bool = False

    def __init__(self, market: Market) -> None:
        self.market = market

    @property
    def queries(self) -> int:
        """The queries spent so far."""
        return 0

    @property
    def qubits(self) -> int:
        """The width of the widest circuit so far."""
        return 0

    def running(self, on_job: Callable[[int], None]) -> AbstractContextManager[None]:
        """Return the context of one public call, in which ``on_job`` hears of the queries."""
        return nullcontext()

    @abstractmethod
    def estimate(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        """Return the parts that are requested, with intervals that hold together."""

    def step_gradient(self, weights: Floats, request: RiskRequest, progress: float) -> Floats:
        """Return the gradient for a step at ``progress``, from 0 to 1, of a descent."""
        if request.budget is None and request.gradient_epsilon is None:
            request = replace(
                request, budget=int(2e4 * (1 + 7 * progress**2) / (1 - request.alpha) ** 0.5)
            )
        found = self.estimate(weights, request).gradient
        assert found
        return found.value
