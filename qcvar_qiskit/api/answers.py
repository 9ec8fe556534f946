"""From an oracle's estimate to a result, with the classical reference beside it."""

from dataclasses import replace
from typing import Any

import pandas as pd

from qcvar_qiskit.api.choosing import shared_by_results
from qcvar_qiskit.checks import Floats, check_choice, check_fraction
from qcvar_qiskit.classical.exact import discretisation_error, exact_risk, loss_histogram
from qcvar_qiskit.notes import note, notes_so_far
from qcvar_qiskit.reporting.progress import progress_bar
from qcvar_qiskit.results.estimates import GradientResult, RiskResult
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import RiskEstimate, RiskRequest
from qcvar_qiskit.runs.settings import Settings


def checked_request(
    settings: Settings, alpha: float, tail: str, *, cvar: bool, gradient: bool
) -> RiskRequest:
    """Return the request that a call's arguments make."""
    return RiskRequest(
        check_fraction("alpha", alpha),
        1 - settings.confidence,
        check_choice("tail", tail, ["fractional", "conditional"]),
        cvar,
        gradient,
        settings.epsilon,
        settings.epsilon,
        settings.budget,
    )


def risk_result(
    oracle: Oracle, settings: Settings, weights: Floats, request: RiskRequest, reference: bool
) -> RiskResult:
    """Return VaR and CVaR, and the gradient if it is requested."""
    found, fields, gradient, grid_error = _ask(oracle, settings, weights, request, reference)
    assert found.cvar and found.cvar_errors
    return RiskResult(
        **fields,
        cvar=found.cvar,
        errors=replace(found.cvar_errors, discretisation=grid_error),
        gradient=gradient,
        losses=loss_histogram(oracle.market, weights) if reference else None,
    )


def gradient_result(
    oracle: Oracle, settings: Settings, weights: Floats, request: RiskRequest, reference: bool
) -> GradientResult:
    """Return the gradient alone."""
    gradient = _ask(oracle, settings, weights, request, reference)[2]
    assert gradient
    return gradient


def _ask(
    oracle: Oracle, settings: Settings, weights: Floats, request: RiskRequest, reference: bool
) -> tuple[RiskEstimate, dict[str, Any], GradientResult | None, float | None]:
    """Return the estimate, the shared fields, the gradient and CVaR's discretisation error."""
    market, alpha, before = oracle.market, request.alpha, oracle.queries
    note(*market.cautions(alpha))
    request = request.with_default_accuracy(market, weights, oracle.is_costly)
    with progress_bar("Estimating") as show, oracle.running(show):
        found = oracle.estimate(weights, request)
    _warn_if_short(found, request)

    exact = exact_risk(market, weights, alpha, request.tail) if reference else None
    grid_errors = None
    if exact and request.tail == "fractional":
        grid_errors = discretisation_error(market, weights, alpha, exact)
    names = list(market.assets)
    fields = shared_by_results(oracle, settings, alpha) | {
        "queries": oracle.queries - before,
        "epsilon": request.cvar_epsilon,
        "weights": pd.Series(weights, names),
        "var": found.var,
        "tail": request.tail,
        "search": found.search,
        "exact": exact,
        "notes": notes_so_far(),
    }
    gradient = None
    if request.wants_gradient and (slope := found.gradient):
        gradient = GradientResult(
            **fields | {"epsilon": request.gradient_epsilon},
            value=pd.Series(slope.value, names),
            low=pd.Series(slope.low, names),
            high=pd.Series(slope.high, names),
            error=slope.error,
            errors=replace(slope.errors, discretisation=grid_errors[1] if grid_errors else None),
        )
    return found, fields, gradient, grid_errors[0] if grid_errors else None


def _warn_if_short(found: RiskEstimate, request: RiskRequest) -> None:
    reached = [
        ("CVaR", found.cvar and (found.cvar.high - found.cvar.low) / 2, request.cvar_epsilon),
        ("The gradient", found.gradient and found.gradient.error, request.gradient_epsilon),
    ]
    for what, error, epsilon in reached:
        if error and epsilon and error > 1.001 * epsilon:
            note(
                f"{what} is known to {error:.2g}, not to epsilon {epsilon:g}: noise, a limit on "
                "depth or a near tie at VaR stopped the run short. The intervals allow for that."
            )
