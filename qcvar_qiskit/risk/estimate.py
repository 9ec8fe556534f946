"""The public calls for one portfolio: VaR and CVaR, and the subgradient."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.backends.select import predicted_aer_seconds
from qcvar_qiskit.checks import Floats, check_choice, check_fraction
from qcvar_qiskit.circuits.encoding import encode_terms
from qcvar_qiskit.circuits.inputs import Inputs, inputs_of
from qcvar_qiskit.circuits.tail_problem import loss_scale
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.weights import resolve_weights
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.reporting.progress import progress_bar
from qcvar_qiskit.results.estimates import GradientResult, RiskResult
from qcvar_qiskit.risk.exact import discretisation_error, exact_risk, loss_histogram
from qcvar_qiskit.risk.plan import plan_resolution
from qcvar_qiskit.risk.question import Answer, Question
from qcvar_qiskit.risk.resuming import resumable
from qcvar_qiskit.risk.run import MarketRun, Settings, warn_of_thin_tail


@resumable
def estimate_risk(
    market: Market,
    weights: Any = None,
    *,
    alpha: float = 0.95,
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: Any = None,
    backend: Any = "auto",
    construction: str | None = None,
    seed: Any = None,
    tail: str = "fractional",
    gradient: bool = False,
    reference: bool = True,
    run_dir: str | os.PathLike[str] | None = None,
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
        estimator: "iqae" (the default), "mlae", the classical "mc" and "exact", or an
            ``AmplitudeEstimator``.
        backend: "auto", "aer", "ideal", a backend of this package, an Aer ``NoiseModel``, or
            anything that :class:`DeviceBackend` takes.
        construction: "compact", "ripple", or the classically precomputed "shallow". By default
            the one that suits the backend.
        seed: An integer or a Generator.
        tail: "fractional", or "conditional" for the paper's literal ``E[. | L >= VaR]``.
        gradient: Whether to add the subgradient, and with it each asset's contribution.
        reference: Whether to compute the exact answer to show beside the estimate.
        run_dir: A folder for the run's journal. The same call with the same folder goes on from
            where an earlier one stopped, or returns its result.
    """
    settings = Settings(epsilon, budget, confidence, estimator, backend, seed, construction)
    question = _question(settings, alpha, tail, True, gradient)
    with collected_notes() as notes:
        answer, fields, slope, grid_error = _ask(market, weights, settings, question, reference)
    assert answer.cvar and answer.cvar_errors
    return RiskResult(
        **fields,
        cvar=answer.cvar,
        errors=replace(answer.cvar_errors, discretisation=grid_error),
        gradient=slope,
        losses=loss_histogram(market, fields["weights"].to_numpy()) if reference else None,
        notes=tuple(notes),
    )


@resumable
def estimate_gradient(
    market: Market,
    weights: Any = None,
    *,
    alpha: float = 0.95,
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: Any = None,
    backend: Any = "auto",
    construction: str | None = None,
    seed: Any = None,
    tail: str = "fractional",
    reference: bool = True,
    run_dir: str | os.PathLike[str] | None = None,
) -> GradientResult:
    """Estimate a subgradient of CVaR in the weights, and each asset's contribution to CVaR.

    The arguments are those of :func:`estimate_risk`, but ``epsilon`` is the l2 error.
    """
    settings = Settings(epsilon, budget, confidence, estimator, backend, seed, construction)
    question = _question(settings, alpha, tail, False, True)
    with collected_notes() as notes:
        slope = _ask(market, weights, settings, question, reference)[2]
    assert slope
    return replace(slope, notes=tuple(notes))


def _question(settings: Settings, alpha: float, tail: str, cvar: bool, gradient: bool) -> Question:
    return Question(
        check_fraction("alpha", alpha),
        1 - settings.confidence,
        check_choice("tail", tail, ["fractional", "conditional"]),
        cvar,
        gradient,
        settings.epsilon,
        settings.epsilon,
        settings.budget,
    )


def with_default_accuracy(
    question: Question, market: Market, weights: Floats, costly: bool
) -> Question:
    """Give a question that has no accuracy and no budget one that follows the data's scale."""
    if question.budget is not None or question.cvar_epsilon is not None:
        return question
    scales = loss_scale(market, weights), float(np.linalg.norm(market.std)) or 1.0
    shares = (0.08, 0.2) if costly else (0.005, 0.02)
    cvar, gradient = (float(f"{a * b:.1g}") for a, b in zip(scales, shares, strict=True))
    return replace(question, cvar_epsilon=cvar, gradient_epsilon=gradient)


def _aer_seconds(inputs: Inputs, weights: Floats, question: Question, settings: Settings) -> float:
    """Predict the time on Aer of what ``ideal`` would be asked, for ``auto`` to choose by."""
    if inputs.num_qubits > 10 or settings.construction == "ripple":
        return math.inf
    question = with_default_accuracy(question, inputs.market, weights, costly=False)
    resolution = plan_resolution(inputs, weights, question, "compact")
    encoding, _ = encode_terms(*inputs.loss_terms(weights), resolution)
    if (question.wants_gradient or question.tail != "fractional") and encoding.rounding > 1e-12:
        return math.inf  # Only the ripple circuit is wide enough to order all scenarios.
    width = inputs.num_qubits + encoding.top.bit_length() + 2
    problems = 3 + question.wants_gradient * len(inputs.payloads)
    steps = (question.budget or 0) / 30 or problems * loss_scale(
        inputs.market, weights
    ) / resolution
    return predicted_aer_seconds(width, 10 * width, steps)


def _ask(
    market: Market, weights: Any, settings: Settings, question: Question, reference: bool
) -> tuple[Answer, dict[str, Any], GradientResult | None, float | None]:
    """Return the answer, the shared result fields, the gradient and CVaR's discretisation error."""
    inputs = inputs_of(market)
    vector = resolve_weights(market, weights)
    warn_of_thin_tail(market, question.alpha)
    run = MarketRun(inputs, settings, _aer_seconds(inputs, vector, question, settings))
    question = with_default_accuracy(question, market, vector, run.is_costly)
    with run.backend.running(), progress_bar("Estimating") as show:
        run.runner.on_job = show
        answer = run.answer(vector, question)
    _warn_if_short(answer, question)

    exact = exact_risk(market, vector, question.alpha, question.tail) if reference else None
    grid_errors = None
    if exact and question.tail == "fractional":
        grid_errors = discretisation_error(market, vector, question.alpha, exact)
    names = list(market.assets)
    fields = run.fields(question.alpha) | {
        "weights": pd.Series(vector, names),
        "var": answer.var,
        "tail": question.tail,
        "search": answer.search,
        "exact": exact,
    }
    slope = None
    if question.wants_gradient and (found := answer.gradient):
        slope = GradientResult(
            **fields | {"epsilon": question.gradient_epsilon},
            value=pd.Series(found.value, names),
            low=pd.Series(found.low, names),
            high=pd.Series(found.high, names),
            error=found.error,
            errors=replace(found.errors, discretisation=grid_errors[1] if grid_errors else None),
        )
    fields["epsilon"] = question.cvar_epsilon
    return answer, fields, slope, grid_errors[0] if grid_errors else None


def _warn_if_short(answer: Answer, question: Question) -> None:
    reached = [
        ("CVaR", answer.cvar and (answer.cvar.high - answer.cvar.low) / 2, question.cvar_epsilon),
        ("The gradient", answer.gradient and answer.gradient.error, question.gradient_epsilon),
    ]
    for what, error, epsilon in reached:
        if error and epsilon and error > 1.001 * epsilon:
            note(
                f"{what} is known to {error:.2g}, not to epsilon {epsilon:g}: noise, a limit on "
                "depth or a near tie at VaR stopped the run short. The intervals allow for that."
            )
