"""From an oracle's estimate to a result, with the classical reference beside it."""

import math
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.api.choosing import shared_by_results
from qcvar_qiskit.api.units.portfolios import Portfolio
from qcvar_qiskit.backends.executed import logged_circuits
from qcvar_qiskit.checks import Floats, check_choice, check_fraction
from qcvar_qiskit.classical.exact import as_reference, exact_risk, histogram
from qcvar_qiskit.classical.reference import LEAST_EFFORT, reference_oracle, whole_request
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.loan_book import LoanBook
from qcvar_qiskit.notes import note, notes_so_far
from qcvar_qiskit.reporting.progress import progress_bar
from qcvar_qiskit.results.estimates import GradientResult, RiskResult
from qcvar_qiskit.results.loans import Loans
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget, ExactRisk
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.measures.cvar import CVaR
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import Request, RiskEstimate
from qcvar_qiskit.runs.settings import Settings

#: A fixed grid's error gets a warning from this share of an interval's half-width.
_NOTICEABLE = 0.2

#: An error of this share of CVaR less the mean loss is rough; for a gradient, so many times that.
_ROUGH, _GRADIENT_ROUGHNESS = 0.025, 4

_REMEDY = (
    "Leave qubits, n_z, z_max and approximation at their defaults, or use FactorModel, to have "
    "the grid chosen."
)


def risk_request(
    settings: Settings,
    measure: Measure,
    portfolio: Portfolio,
    alpha: float,
    tail: str,
    gradient: bool,
) -> Request:
    """Return the request for VaR and CVaR, and for the gradient too if that is wanted."""
    request = _checked_request(settings, measure, alpha, tail, value=True, gradient=gradient)
    if request.gradient is None or request.gradient.epsilon is None:
        return request
    # Epsilon is a loss, and the gradient a loss for each unit of weight.
    epsilon = request.gradient.epsilon / portfolio.size
    return replace(request, gradient=replace(request.gradient, epsilon=epsilon))


def gradient_request(settings: Settings, measure: Measure, alpha: float, tail: str) -> Request:
    """Return the request for the gradient alone."""
    return _checked_request(settings, measure, alpha, tail, value=False, gradient=True)


def _checked_request(
    settings: Settings, measure: Measure, alpha: float, tail: str, *, value: bool, gradient: bool
) -> Request:
    if np.ndim(alpha):
        raise InputError("For several levels at once, call estimate_levels(market, alphas=...).")
    conditional = check_choice("tail", tail, ["fractional", "conditional"]) == "conditional"
    if conditional and not measure.is_tail_mean:
        raise InputError(f"{measure.name} is no mean over a tail, so it has no atom. Drop tail.")
    return Request.of(
        check_fraction("alpha", alpha), settings.accuracy, value, gradient, conditional
    )


def risk_result(
    oracle: Oracle, settings: Settings, portfolio: Portfolio, request: Request, reference: bool
) -> RiskResult:
    """Return VaR and CVaR, and the gradient if it is requested."""
    found, fields, gradient, grid_error = _ask(oracle, settings, portfolio, request, reference)
    assert found.value and found.errors
    return RiskResult(
        **fields,
        cvar=found.value,
        errors=_with_grid(found.errors, grid_error),
        gradient=gradient,
        expected_loss=-float(portfolio.weights @ oracle.subject.mean),
    )


def gradient_result(
    oracle: Oracle, settings: Settings, portfolio: Portfolio, request: Request, reference: bool
) -> GradientResult:
    """Return the gradient alone."""
    gradient = _ask(oracle, settings, portfolio, request, reference)[2]
    assert gradient
    return gradient


def _ask(
    oracle: Oracle, settings: Settings, portfolio: Portfolio, request: Request, reference: bool
) -> tuple[RiskEstimate, dict[str, Any], GradientResult | None, float | None]:
    """Return the estimate, the shared fields, the gradient and CVaR's discretisation error."""
    market, alpha, before = oracle.subject, request.alpha, oracle.queries
    weights, drawn = portfolio.weights, oracle.grid_draws
    note(*market.cautions(alpha))
    is_default = request.parts[0].is_open
    request = oracle.defaults.completed(request, market, weights)
    is_exact, name = oracle.estimator == "exact", oracle.measure.name
    with (
        progress_bar("Estimating", request.budget) as show,
        oracle.running(lambda queries: show(queries, queries - before)),
        logged_circuits() as log,
    ):
        whole = whole_request(request)
        found = oracle.estimate(weights, whole if is_exact and reference else request)
    if is_default:
        request = _within_reach(request, found, market, weights)
    _warn_if_short(found, request, name)

    exact, losses = None, {"losses": None} if request.value else dict[str, Any]()
    if reference and (checker := reference_oracle(oracle)):
        free = whole_request(request).each(lambda part: Accuracy(part.failure))
        exact = as_reference(market, found if is_exact else checker.estimate(weights, free))
        losses = {key: histogram(checker.distribution) for key in losses}
        _warn_if_contradicted(found, exact, weights, name)
    grid_errors = _fixed_grid_errors(market, oracle.measure, weights, request, found)
    names = list(market.assets)
    fields = shared_by_results(oracle, settings, alpha) | {
        "unit": portfolio.unit.loss_unit,
        "queries": oracle.queries - before,
        "grid_draws": oracle.grid_draws - drawn,
        "epsilon": request.parts[0].epsilon,
        "weights": pd.Series(weights, names),
        "var": found.var,
        "tail": "conditional" if request.conditional else "fractional",
        "search": found.search,
        "executed": tuple(log),
        "exact": exact,
        "loans": _loans(market, weights, alpha),
        "notes": notes_so_far(),
    }
    gradient = None
    if request.gradient and (slope := found.gradient):
        gradient = GradientResult(
            **fields | {"epsilon": request.gradient.epsilon},
            value=pd.Series(slope.value, names),
            low=pd.Series(slope.low, names),
            high=pd.Series(slope.high, names),
            error=slope.error,
            errors=_with_grid(slope.errors, grid_errors[1] if grid_errors else None),
        )
    return found, fields | losses, gradient, grid_errors[0] if grid_errors else None


def _loans(market: Market, weights: Floats, alpha: float) -> Loans | None:
    if not isinstance(market, LoanBook) or (exposures := market.exposures) is None:
        return None
    sizes = (pd.Series(weights * x, list(market.assets)) for x in (exposures, -market.mean))
    labels = {str(name): tuple(column) for name, column in market.labels.items()}
    figures = market.formula_figures(weights, alpha)
    return Loans(next(sizes), next(sizes), labels, **figures._asdict())


def _with_grid(errors: ErrorBudget, error: float | None) -> ErrorBudget:
    return errors if error is None else replace(errors, discretisation=error)


def _fixed_grid_errors(
    market: Market, measure: Measure, weights: Floats, request: Request, found: RiskEstimate
) -> tuple[float, float] | None:
    """Return how far a fixed grid's CVaR and gradient are from the model's; warn if that counts.

    The figures are classical. They are reported, and enter no estimate or interval.
    """
    if (both := on_grid_and_meant(market, measure, weights, request)) is None:
        return None
    on_grid, truth = both
    shift, distance = (
        on_grid.cvar - truth.cvar,
        float(np.linalg.norm(on_grid.gradient - truth.gradient)),
    )
    if found.value:
        warn_of_fixed_grid(on_grid.cvar, truth.cvar, found.value, measure.name)
    if found.gradient and distance > max(
        _NOTICEABLE * found.gradient.error, 1e-4 * float(np.linalg.norm(truth.gradient))
    ):
        note(
            f"The gradient on this market's fixed grid is {distance:.2g} from the continuous "
            f"model's, which its intervals leave out. {_REMEDY}"
        )
    return shift, distance


#: The last question about each fixed grid, and its answers. Runs over many seeds repeat it.
_last_comparisons: WeakKeyDictionary[Market, tuple[Any, tuple[ExactRisk, ExactRisk]]]
_last_comparisons = WeakKeyDictionary()


def on_grid_and_meant(
    market: Market, measure: Measure, weights: Floats, request: Request
) -> tuple[ExactRisk, ExactRisk] | None:
    """Return the exact answers on a grid that the user fixed, and in its continuous model."""
    if (meant := market.continuous) is None:
        return None
    tail = "conditional" if request.conditional else "fractional"
    asked = weights, request.alpha, tail, 8 * LEAST_EFFORT, measure
    # A user's measure may hold anything, so its answers are not kept.
    key = (weights.tobytes(), request.alpha, tail) if type(measure) is CVaR else None
    try:
        if key is None or _last_comparisons.get(market, [None])[0] != key:
            _last_comparisons[market] = key, (exact_risk(market, *asked), exact_risk(meant, *asked))
        return _last_comparisons[market][1]
    except InputError as error:
        note(f"This result is about the fixed grid alone. In the continuous model, {error}")
        return None


def warn_of_fixed_grid(on_grid: float, truth: float, cvar: Estimate, name: str) -> None:
    """Warn if a fixed grid moves CVaR by a noticeable part of its interval."""
    if abs(on_grid - truth) > max(_NOTICEABLE * (cvar.high - cvar.low) / 2, 1e-4 * abs(truth)):
        share = f" ({on_grid / truth - 1:+.2%})" if truth else ""
        note(
            f"{name} on this market's fixed grid is {on_grid:.6g}, and {truth:.6g} in the "
            f"continuous model: off by {on_grid - truth:.2g}{share}, which the interval leaves "
            f"out. {_REMEDY}"
        )


def _warn_if_contradicted(
    found: RiskEstimate, exact: ExactRisk, weights: Floats, name: str
) -> None:
    """Warn if the reference lies further outside CVaR's interval than bad luck would put it."""
    if found.value:
        low, high = found.value.low, found.value.high
    else:  # The contributions add up to CVaR.
        assert found.gradient
        low, high = np.sort([weights * found.gradient.low, weights * found.gradient.high], 0).sum(1)
    slack = (
        (high - low) / 2 + exact.cvar_error + 1e-4 * abs(exact.cvar) + 1e-12 * abs(weights).sum()
    )
    if max(low - exact.cvar, exact.cvar - high) > slack:
        note(
            f"The classical {name}, {exact.cvar:.6g}, lies far outside the interval [{low:.6g}, "
            f"{high:.6g}]. Do not rely on either. A shot may have been unlucky, so try another "
            "seed. If this comes again, check the backend's noise, or the model."
        )


def _within_reach(
    request: Request, found: RiskEstimate, market: Market, weights: Floats
) -> Request:
    """Return a default request with the epsilon that a model's finest grid allows, if that is fair.

    The user asked for no accuracy, so only a really rough answer is worth a warning.
    """

    def reached(part: Accuracy | None, error: float, parts: ErrorBudget, size: float) -> Any:
        is_fair = (parts.discretisation or 0) > error / 5 and error < _ROUGH * size
        if not (part and part.epsilon and is_fair and error > part.epsilon):
            return part
        step = 10.0 ** math.floor(math.log10(error))
        return replace(part, epsilon=float(f"{math.ceil(error / step) * step:.1g}"))

    value, gradient = request.value, request.gradient
    if found.value and found.errors:
        error, size = (found.value.high - found.value.low) / 2, found.value + weights @ market.mean
        value = reached(value, error, found.errors, size)
    if slope := found.gradient:
        size = _GRADIENT_ROUGHNESS * float(np.linalg.norm(slope.value + market.mean))
        gradient = reached(gradient, slope.error, slope.errors, size)
    return replace(request, value=value, gradient=gradient)


def _warn_if_short(found: RiskEstimate, request: Request, name: str) -> None:
    reached = []
    if request.value and found.value and found.errors:
        error = (found.value.high - found.value.low) / 2
        reached.append((name, error, found.errors, request.value.epsilon))
    if request.gradient and (slope := found.gradient):
        reached.append(("The gradient", slope.error, slope.errors, request.gradient.epsilon))
    for what, error, parts, epsilon in reached:
        if epsilon and error > 1.001 * epsilon:
            cause = "noise, a limit on depth or size, or a near tie at VaR stopped the run short"
            if (grid := parts.discretisation or 0) > error / 2:
                cause = f"the finest grid that fits leaves a discretisation error of {grid:.2g}"
            note(
                f"{what} is known to {error:.2g}, not to epsilon {epsilon:g}: {cause}. The "
                "intervals allow for that."
            )
