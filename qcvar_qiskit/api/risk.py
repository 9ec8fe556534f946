"""The public calls for one portfolio: VaR and CVaR, and the subgradient."""

from qcvar_qiskit.aliases import EstimatorLike, PathLike, SeedLike, TailName
from qcvar_qiskit.api.answers import gradient_request, gradient_result, risk_request, risk_result
from qcvar_qiskit.api.choosing import choose_oracle
from qcvar_qiskit.api.units.portfolios import resolve_portfolio
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.shares import PortfolioLike
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.results.estimates import GradientResult, RiskResult
from qcvar_qiskit.risk.measures.base import MeasureLike, select_measure
from qcvar_qiskit.runs.resuming import current_journal, resumable
from qcvar_qiskit.runs.settings import Settings
from qcvar_qiskit.vocabulary import SearchName


@resumable
def estimate_risk(
    market: MarketLike,
    weights: PortfolioLike | None = None,
    *,
    alpha: float = 0.95,
    measure: MeasureLike = "cvar",
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float | None = None,
    estimator: EstimatorLike = None,
    backend: BackendLike = "auto",
    construction: str | None = None,
    search: SearchName = "guided",
    seed: SeedLike = None,
    tail: TailName = "fractional",
    gradient: bool = False,
    reference: bool = True,
    run_dir: PathLike | None = None,
) -> RiskResult:
    r"""Estimate VaR and CVaR, as positive losses.

    With the loss :math:`L = -w \cdot r`, VaR is the least :math:`z` with
    :math:`P(L \le z) \ge \alpha`, and CVaR is :math:`z + E[(L - z)^+] / (1 - \alpha)` there. Both
    are in the market's own unit, over one scenario: 0.03 is a loss of 3% of the capital.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        weights: Shape ``(assets,)``, a mapping or Series matched by name, or :class:`Shares`.
            Equal by default.
        alpha: The CVaR level.
        measure: "cvar", entropic VaR ("evar"), or a :class:`Measure`. Another measure takes the
            place of CVaR throughout, in the result's ``cvar`` too.
        epsilon: The half-width of the interval of CVaR, in return units. By default it follows
            the data's scale.
        budget: The most queries to spend, in place of ``epsilon``.
        confidence: The probability that all intervals of the result hold; 0.95 by default.
        estimator: "phase", "iqae", "mlae", "joint", "amplified", textbook "qae", or
            an ``AmplitudeEstimator``; or the classical "mc", "sobol", "importance" and "exact". By
            default the quantum method that should take the fewest queries, of those whose law the
            backend has exactly. The result names it.
        backend: "auto", "aer", "ideal", a backend of this package, an Aer ``NoiseModel``, or
            anything that :class:`DeviceBackend` takes.
        construction: "compact", "ripple", "fault-tolerant", or the classically precomputed
            "shallow". By default the one that suits the backend.
        search: "guided" starts from a guess of VaR and tilts a large book's loaders toward it;
            "bisection" is the paper's plain search, on plain loaders.
        seed: An integer or a Generator.
        tail: "fractional", or "conditional" for the paper's literal ``E[. | L >= VaR]``.
        gradient: Whether to add the subgradient, and with it each asset's contribution.
        reference: Whether to compute the exact answer to show beside the estimate.
        run_dir: A folder for the run's journal. The same call with the same folder goes on from
            where an earlier one stopped, or returns its result.

    Example:
        >>> risk = estimate_risk(gaussian_model(3), [0.5, 0.3, 0.2], epsilon=1e-5, seed=1)
        >>> print(f"{risk.cvar:.1%}")
        2.3%
    """
    market = as_market(market)
    with collected_notes():
        settings = Settings(
            epsilon, budget, confidence, estimator, backend, seed, construction, search
        )
        chosen = select_measure(measure)
        portfolio = resolve_portfolio(market, weights)
        request = risk_request(settings, chosen, portfolio, alpha, tail, gradient)
        only = portfolio.weights, request
        oracle = choose_oracle(market, chosen, settings, current_journal.get(), only)
        return risk_result(oracle, settings, portfolio, request, reference)


@resumable
def estimate_gradient(
    market: MarketLike,
    weights: PortfolioLike | None = None,
    *,
    alpha: float = 0.95,
    measure: MeasureLike = "cvar",
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float | None = None,
    estimator: EstimatorLike = None,
    backend: BackendLike = "auto",
    construction: str | None = None,
    search: SearchName = "guided",
    seed: SeedLike = None,
    tail: TailName = "fractional",
    reference: bool = True,
    run_dir: PathLike | None = None,
) -> GradientResult:
    r"""Estimate a subgradient of CVaR in the weights, and each asset's contribution to CVaR.

    That is :math:`g = E[-r \mid \text{tail}]`, shape ``(assets,)``, in the market's unit for each
    unit of weight. The contributions :math:`w_j g_j` add up to CVaR. The arguments are those of
    :func:`estimate_risk`, but ``epsilon`` is the l2 error.

    Example:
        >>> slope = estimate_gradient(gaussian_model(3), [0.5, 0.3, 0.2], epsilon=1e-4, seed=1)
        >>> print(f"{slope.contributions['value'].sum():.1%}")
        2.3%
    """
    market = as_market(market)
    with collected_notes():
        settings = Settings(
            epsilon, budget, confidence, estimator, backend, seed, construction, search
        )
        chosen = select_measure(measure)
        portfolio = resolve_portfolio(market, weights)
        request = gradient_request(settings, chosen, alpha, tail)
        only = portfolio.weights, request
        oracle = choose_oracle(market, chosen, settings, current_journal.get(), only)
        return gradient_result(oracle, settings, portfolio, request, reference)
