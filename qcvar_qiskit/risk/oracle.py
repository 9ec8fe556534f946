"""The interface through which everything else learns of a portfolio's tail."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.risk.defaults import Defaults
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.request import CutEstimate, CutRequest, Request, RiskEstimate


class Oracle(ABC):
    """Estimates VaR, a risk measure and its subgradient for the portfolios of one market.

    Attributes:
        market: What it computes on.
        subject: The market as the user gave it, of which that may be a fixed grid.
        estimator: What results call the method.
        backend: Where it runs.
        construction: Of its circuits, if it has any.
        defaults: What a call aims at where the user has named no accuracy.
        grid_effort: The size of a model's last grid, as a share of the largest that is allowed.
    """

    estimator: str
    backend: str = "classical"
    construction: str | None = None
    grid_effort: float = 0.0

    def __init__(self, market: Market, measure: Measure) -> None:
        self.market = self.subject = market
        self.measure = measure
        self.defaults = Defaults(measure)

    @property
    def queries(self) -> int:
        """The queries spent so far."""
        return 0

    @property
    def grid(self) -> Market:
        """The discrete market that the last answer was about."""
        return self.market

    @property
    def grid_draws(self) -> int:
        """The classical draws so far that chose and checked a model's grids."""
        return 0

    @property
    def qubits(self) -> int:
        """The width of the widest circuit so far."""
        return 0

    @property
    def law(self) -> str | None:
        """That of the clocks' readings so far, if there were any."""
        return None

    @property
    def scenarios(self) -> int:
        """The number of scenarios that the last answer was about."""
        return self.grid.scenario_count

    def move_to(self, market: Market) -> None:
        """Go on with another grid of the same model."""
        self.market = market

    def running(self, on_job: Callable[[int], None]) -> AbstractContextManager[None]:
        """Return the context of one public call, in which ``on_job`` hears of the queries."""
        return nullcontext()

    @abstractmethod
    def estimate(self, weights: Floats, request: Request) -> RiskEstimate:
        """Return the parts that are requested, with intervals that hold together."""

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        """Return a cut that is nearly tight at some weights. The subgradient there is one."""
        return CutEstimate.of(self.estimate(weights, request.as_gradient()).gradient)

    def finest_epsilon(self, weights: Floats, alpha: float) -> float:
        """Return the finest accuracy of the measure to ask for, where the user has named none."""
        return 0.0
