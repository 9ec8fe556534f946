"""The public calls for one portfolio: VaR and CVaR, and the subgradient."""

from qcvar_qiskit.aliases import (
    ConstructionName,
    EstimatorLike,
    PathLike,
    SearchName,
    SeedLike,
    TailName,
    WeightsLike,
)
from qcvar_qiskit.api.answers import checked_request, gradient_result, risk_result
from qcvar_qiskit.api.choosing import choose_oracle
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.markets.base import Market, check_market
from qcvar_qiskit.markets.weights import resolve_weights
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.results.estimates import GradientResult, RiskResult
from qcvar_qiskit.runs.resuming import current_journal, resumable
from qcvar_qiskit.runs.settings import Settings


@resumable
def estimate_risk(
    market: Market,
    weights: WeightsLike | None = None,
    *,
    alpha: float = 0.95,
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: EstimatorLike = None,
    backend: BackendLike = "auto",
    construction: ConstructionName | None = None,
    search: SearchName = "guided",
    seed: SeedLike = None,
    tail: TailName = "fractional",
    gradient: bool = False,
    reference: bool = True,
    run_dir: PathLike | None = None,
) -> RiskResult:
    """Estimate VaR and CVaR, as positive losses.

    Args:
        market: A scenario table or a market model.
        weights: A sequence, or a mapping or Series matched by name. Equal by default.
        alpha: The CVaR level.
        epsilon: The half-width of the interval of CVaR, in return units. By default it follows
            the data's scale.
        budget: The most queries to spend, in place of ``epsilon``.
        confidence: The chance that all intervals of the result hold.
        estimator: "iqae", "mlae", tail sampling ("amplified"), or an ``AmplitudeEstimator``; or
            the classical "mc", "sobol", "importance" and "exact". By default the quantum method
            that should take the fewest queries, which the result names.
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
    """
    with collected_notes():
        settings = Settings(
            epsilon, budget, confidence, estimator, backend, seed, construction, search
        )
        request = checked_request(settings, alpha, tail, cvar=True, gradient=gradient)
        vector = resolve_weights(check_market(market), weights)
        oracle = choose_oracle(market, settings, current_journal.get(), (vector, request))
        return risk_result(oracle, settings, vector, request, reference)


@resumable
def estimate_gradient(
    market: Market,
    weights: WeightsLike | None = None,
    *,
    alpha: float = 0.95,
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: EstimatorLike = None,
    backend: BackendLike = "auto",
    construction: ConstructionName | None = None,
    search: SearchName = "guided",
    seed: SeedLike = None,
    tail: TailName = "fractional",
    reference: bool = True,
    run_dir: PathLike | None = None,
) -> GradientResult:
    """Estimate a subgradient of CVaR in the weights, and each asset's contribution to CVaR.

    The arguments are those of :func:`estimate_risk`, but ``epsilon`` is the l2 error.
    """
    with collected_notes():
        settings = Settings(
            epsilon, budget, confidence, estimator, backend, seed, construction, search
        )
        request = checked_request(settings, alpha, tail, cvar=False, gradient=True)
        vector = resolve_weights(check_market(market), weights)
        oracle = choose_oracle(market, settings, current_journal.get(), (vector, request))
        return gradient_result(oracle, settings, vector, request, reference)
