"""The public calls that answer several questions at once: for portfolios, or for levels.

Each question gets an equal share of the probability of failure, so all intervals hold together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qcvar_qiskit.aliases import PathLike, SeedLike
from qcvar_qiskit.api.answers import risk_request, risk_result
from qcvar_qiskit.api.choosing import choose_oracle
from qcvar_qiskit.api.options import check_options
from qcvar_qiskit.api.units.portfolios import Portfolio, resolve_portfolio
from qcvar_qiskit.checks import Floats, check_fraction
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.shares import PortfolioLike
from qcvar_qiskit.notes import collected_notes, notes_so_far
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.comparisons import ComparisonResult, LevelsResult, difference
from qcvar_qiskit.results.estimates import RiskResult
from qcvar_qiskit.risk.measures.base import select_measure
from qcvar_qiskit.runs.resuming import current_journal, resumable
from qcvar_qiskit.runs.settings import Settings

_SETTINGS: dict[str, Any] = dict.fromkeys(["epsilon", "budget", "estimator", "construction"])
_SETTINGS |= {"confidence": None, "backend": "auto", "search": "guided"}
_OTHERS = {"measure": "cvar", "tail": "fractional", "gradient": False, "reference": True}

#: By default a difference is refined once, to this share of itself, but by the second factor at
#: most.
_RELATIVE, _MOST_FINER = 0.02, 30


class _Asker:
    """Asks one oracle, with the options of :func:`estimate_risk`."""

    def __init__(self, market: Market, seed: SeedLike, options: Mapping[str, Any]) -> None:
        known = _SETTINGS | _OTHERS
        check_options(options, known)
        self._options: dict[str, Any] = known | dict(options)
        self.settings = Settings(seed=seed, **{name: self._options[name] for name in _SETTINGS})
        self._measure = select_measure(self._options["measure"])
        self.oracle = choose_oracle(market, self._measure, self.settings, current_journal.get())

    def risk(
        self, portfolio: Portfolio, alpha: float, share: float, epsilon: float | None
    ) -> RiskResult:
        """Return a result that takes a share of the budget and of the probability of failure."""
        whole, options = self.settings, self._options
        own = replace(
            whole,
            epsilon=epsilon,
            budget=whole.budget and max(int(share * whole.budget), 1),
            confidence=1 - share * (1 - whole.confidence),
            estimator=None,
        )
        with collected_notes():
            tail, gradient = options["tail"], options["gradient"]
            request = risk_request(own, self._measure, portfolio, alpha, tail, gradient)
            return risk_result(self.oracle, own, portfolio, request, options["reference"])

    def fields(self, results: Sequence[RiskResult], epsilon: float | None) -> dict[str, Any]:
        """Return the fields of the result that holds these."""
        executed = tuple(run for result in results for run in result.executed)
        spent = {"queries": self.oracle.queries, "grid_draws": self.oracle.grid_draws}
        own = self.settings.fields(epsilon=epsilon, notes=notes_so_far(), executed=executed)
        return shared_fields(results) | own | spent


@resumable
def compare_risk(
    market: MarketLike,
    portfolios: Mapping[str, PortfolioLike],
    *,
    alpha: float = 0.95,
    seed: SeedLike = None,
    run_dir: PathLike | None = None,
    **options: Any,
) -> ComparisonResult:
    """Estimate several portfolios' VaR and CVaR, and each one's difference from the first.

    Such a difference is a trade's incremental risk, or the worth of a hedge.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        portfolios: Two or more by name, each as its weights or as :class:`Shares`.
        alpha: The CVaR level.
        seed: An integer or a Generator.
        run_dir: As for :func:`estimate_risk`.
        options: As for :func:`estimate_risk`. ``epsilon`` is the half-width of each difference in
            CVaR, and ``budget`` is for all portfolios together. By default a small difference is
            estimated again, more finely.

    Example:
        >>> found = compare_risk(gaussian_model(2), {"now": [0, 1], "mixed": [0.5, 0.5]}, seed=1)
        >>> print(f"{found.differences['mixed']:.0%}")
        -2%
    """
    market = as_market(market)
    if not hasattr(portfolios, "items") or len(named := dict(portfolios.items())) < 2:
        raise InputError('Give two or more portfolios by name, as {"now": w, "hedged": v}.')
    with collected_notes():
        held = {str(name): resolve_portfolio(market, given) for name, given in named.items()}
        if len(held) < len(named):
            raise InputError("Two portfolios have the same name as text. Rename one.")
        vectors = {name: portfolio.weights for name, portfolio in held.items()}
        # An empty portfolio is the same in any unit.
        if len({portfolio.unit for portfolio in held.values() if portfolio.weights.any()}) > 1:
            raise InputError(
                "Some portfolios are in money, and others in shares of the capital. Give all in "
                "one unit."
            )
        unit = max(held.values(), key=lambda portfolio: portfolio.weights.any()).unit
        held = {name: replace(portfolio, unit=unit) for name, portfolio in held.items()}
        ask = _Asker(market, seed, options)
        settings, oracle = ask.settings, ask.oracle
        # Samplers, and backends that run every step, would take far longer for a finer answer.
        may_refine = settings.accuracy.is_open and oracle.backend == "ideal"
        share = 1 / len(vectors) / (1 + may_refine)

        def risks(epsilon: float | None) -> dict[str, RiskResult]:
            each = epsilon and epsilon / 2
            return {name: ask.risk(own, alpha, share, each) for name, own in held.items()}

        found = risks(epsilon := settings.epsilon)
        if may_refine and (finer := _finer(found, vectors)):
            found = risks(epsilon := finer)
        return ComparisonResult(**ask.fields([*found.values()], epsilon), risks=found)


def _finer(risks: Mapping[str, RiskResult], vectors: Mapping[str, Floats]) -> float | None:
    """Return the epsilon that the smallest difference deserves, if that is much finer."""
    (first, base), *others = risks.items()
    changed = [risk for name, risk in others if not np.array_equal(vectors[name], vectors[first])]
    if not changed or base.estimator == "amplified":
        return None
    changes = [difference(risk.cvar, base.cvar) for risk in changed]
    width = max(change.high - change.low for change in changes) / 2
    # A model's grid cannot be refined without end.
    finest = width / (_MOST_FINER if base.errors.discretisation is None else 4)
    wanted = max(_RELATIVE * min(abs(change.value) for change in changes), finest)
    return float(f"{wanted:.1g}") if 0 < wanted < width / 2 else None


@resumable
def estimate_levels(
    market: MarketLike,
    weights: PortfolioLike | None = None,
    *,
    alphas: Sequence[float],
    seed: SeedLike = None,
    run_dir: PathLike | None = None,
    **options: Any,
) -> LevelsResult:
    """Estimate one portfolio's VaR and CVaR at several levels, with intervals that hold together.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        weights: Equal by default.
        alphas: The levels.
        seed: An integer or a Generator.
        run_dir: As for :func:`estimate_risk`.
        options: As for :func:`estimate_risk`. ``budget`` is for all levels together.

    Example:
        >>> found = estimate_levels(gaussian_model(3), alphas=[0.975, 0.99], seed=1)
        >>> print(f"{found[0.975].cvar:.1%}, {found[0.99].cvar:.1%}")
        3.0%, 3.4%
    """
    market = as_market(market)
    levels = [check_fraction("alpha", alpha) for alpha in np.ravel(alphas).tolist()]
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"Give one or more levels, each once, not {levels}.")
    with collected_notes():
        held, ask = resolve_portfolio(market, weights), _Asker(market, seed, options)
        found = [ask.risk(held, alpha, 1 / len(levels), ask.settings.epsilon) for alpha in levels]
        return LevelsResult(**ask.fields(found, ask.settings.epsilon), levels=tuple(found))
