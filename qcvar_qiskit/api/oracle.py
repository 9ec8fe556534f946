"""The public oracle for CVaR and its subgradient."""

from dataclasses import replace

from qcvar_qiskit.aliases import EstimatorLike, SeedLike, TailName
from qcvar_qiskit.api.answers import gradient_request, gradient_result, risk_request, risk_result
from qcvar_qiskit.api.choosing import choose_oracle
from qcvar_qiskit.api.units.portfolios import resolve_portfolio
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.checks import check_accuracy, check_fraction
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.shares import PortfolioLike
from qcvar_qiskit.notes import Told, collected_notes, note
from qcvar_qiskit.results.estimates import GradientResult, RiskResult
from qcvar_qiskit.risk.measures.base import MeasureLike, select_measure
from qcvar_qiskit.runs.settings import Settings
from qcvar_qiskit.vocabulary import SearchName


class CVaROracle:
    """Estimates CVaR and its subgradient for one portfolio after another.

    It keeps the market's compiled blocks, starts each VaR search from the last one, gives every
    call shots of its own, and counts all queries. The arguments are those of
    :func:`estimate_risk`. With the estimator "exact" or "mc" it is the classical reference.
    The backend "auto" is always "ideal" here.

    Example:
        >>> oracle = CVaROracle(gaussian_model(3), seed=1)
        >>> step = oracle.gradient([0.5, 0.3, 0.2], epsilon=1e-3)
        >>> oracle.queries == step.queries
        True

    Attributes:
        market: As given.
        alpha: The CVaR level.
        seed: Repeats the same sequence of calls.
    """

    def __init__(
        self,
        market: MarketLike,
        alpha: float = 0.95,
        *,
        measure: MeasureLike = "cvar",
        estimator: EstimatorLike = None,
        backend: BackendLike = "auto",
        construction: str | None = None,
        search: SearchName = "guided",
        confidence: float | None = None,
        seed: SeedLike = None,
        reference: bool = True,
    ) -> None:
        market = as_market(market)
        self.market, self.alpha = market, check_fraction("alpha", alpha)
        with collected_notes() as notes:
            self._settings = Settings(
                None, None, confidence, estimator, backend, seed, construction, search
            )
            self._oracle = choose_oracle(market, select_measure(measure), self._settings)
        self._notes = [Told(text) for text in notes]
        self.seed: int = self._settings.seed
        self._reference = reference

    def __repr__(self) -> str:
        oracle = self._oracle
        return (
            f"<CVaROracle: {self.market.describe()}; alpha {self.alpha:g}; {oracle.estimator} on "
            f"{oracle.backend}; {self.queries:,} queries>"
        )

    @property
    def queries(self) -> int:
        """The queries of all calls so far."""
        return self._oracle.queries

    def risk(
        self,
        weights: PortfolioLike | None = None,
        *,
        epsilon: float | None = None,
        budget: int | None = None,
        gradient: bool = False,
        tail: TailName = "fractional",
    ) -> RiskResult:
        """Estimate VaR and CVaR, as :func:`estimate_risk` does."""
        with collected_notes():
            note(*self._notes)
            settings = self._at(epsilon, budget)
            portfolio, measure = resolve_portfolio(self.market, weights), self._oracle.measure
            request = risk_request(settings, measure, portfolio, self.alpha, tail, gradient)
            return risk_result(self._oracle, settings, portfolio, request, self._reference)

    def gradient(
        self,
        weights: PortfolioLike | None = None,
        *,
        epsilon: float | None = None,
        budget: int | None = None,
        tail: TailName = "fractional",
    ) -> GradientResult:
        """Estimate a subgradient, as :func:`estimate_gradient` does."""
        with collected_notes():
            note(*self._notes)
            settings = self._at(epsilon, budget)
            portfolio = resolve_portfolio(self.market, weights)
            request = gradient_request(settings, self._oracle.measure, self.alpha, tail)
            return gradient_result(self._oracle, settings, portfolio, request, self._reference)

    def _at(self, epsilon: float | None, budget: int | None) -> Settings:
        if epsilon is None and budget is None:
            return self._settings
        epsilon, budget = check_accuracy(epsilon, budget)
        return replace(self._settings, epsilon=epsilon, budget=budget, estimator=None)
