"""The public call that minimises CVaR."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from qcvar_qiskit.checks import Floats, check_choice, check_count, check_fraction
from qcvar_qiskit.circuits.inputs import Inputs, inputs_of
from qcvar_qiskit.circuits.tail_problem import loss_scale
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.optimize.constraints import Constraints, FeasibleSet
from qcvar_qiskit.optimize.descent import descend
from qcvar_qiskit.optimize.reference import is_cheap, least_cvar
from qcvar_qiskit.reporting.progress import progress_bar
from qcvar_qiskit.results.estimates import OptimizationResult
from qcvar_qiskit.results.parts import ExactOptimum, Step
from qcvar_qiskit.risk.estimate import with_default_accuracy
from qcvar_qiskit.risk.exact import exact_cvar
from qcvar_qiskit.risk.plan import least_budget, lists_scenarios
from qcvar_qiskit.risk.question import Question
from qcvar_qiskit.risk.resuming import resumable
from qcvar_qiskit.risk.run import MarketRun, Settings, warn_of_thin_tail

#: A descent averages its gradients, so one of them may fail more often than a result may.
_STEP_FAILURE = 0.5

#: The arguments of ``minimize_cvar`` that an estimate for one portfolio does not take.
DESCENT_ARGUMENTS = frozenset({"constraints", "iterations", "method", "callback"})


def refuse_unused(arguments: dict[str, Any], optimising: bool) -> None:
    """Refuse weights for an optimisation, and a descent's arguments for anything else."""
    given = {name for name, value in arguments.items() if value is not None}
    if optimising and "weights" in given:
        raise InputError("An optimisation finds its own weights. Drop them.")
    if not optimising and (unused := given & DESCENT_ARGUMENTS):
        raise InputError(f"{min(unused)} has no use without an optimisation. Drop it.")


@resumable
def minimize_cvar(
    market: Market,
    *,
    alpha: float = 0.95,
    constraints: Constraints | None = None,
    iterations: int | None = None,
    method: str = "sgd",
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: Any = None,
    backend: Any = "auto",
    construction: str | None = None,
    seed: Any = None,
    callback: Callable[[Step], object] | None = None,
    reference: bool = True,
    run_dir: str | os.PathLike[str] | None = None,
) -> OptimizationResult:
    """Find the weights of least CVaR by stochastic subgradient descent on estimated gradients.

    The other arguments are those of :func:`estimate_risk`. The estimator "exact" solves the
    linear program instead.

    Args:
        market: A scenario table or a market model.
        constraints: Long-only by default.
        iterations: By default 120, and 24 where every Grover step is really run.
        method: "sgd" for projected steps, or "mirror" for mirror descent on the simplex.
        epsilon: The l2 error of each gradient, and the half-width for the final CVaR. By default
            gradients start coarse and grow finer.
        budget: The most queries per step. The final estimate is paid out of the steps' budgets.
        callback: Called with each ``Step``.
    """
    settings = Settings(epsilon, budget, confidence, estimator, backend, seed, construction)
    alpha = check_fraction("alpha", alpha)
    inputs = inputs_of(market)
    feasible = FeasibleSet(constraints, market)
    mirror = check_choice("method", method, ["sgd", "mirror"]) == "mirror"
    if mirror and not feasible.is_simplex:
        raise InputError('Mirror descent takes no constraints but long-only. Use method "sgd".')
    run = MarketRun(inputs, settings, aer_seconds=math.inf)
    default_count = 24 if run.is_costly else 120
    count = default_count if iterations is None else check_count("iterations", iterations)
    step_budget = settings.budget and settings.budget * count // (count + 1)
    final = Question(
        alpha, 1 - settings.confidence, cvar_epsilon=settings.epsilon, budget=step_budget
    )
    names, history = list(market.assets), list[Step]()

    with (
        collected_notes() as notes,
        run.backend.running(),
        progress_bar("Descending", count) as show,
    ):
        warn_of_thin_tail(market, alpha)
        run.runner.on_job = lambda queries: show(queries, len(history))

        def gradient(iteration: int, weights: Floats) -> Floats:
            before = run.runner.queries
            found = _step_gradient(run, inputs, weights, final, iteration / count)
            exact = exact_cvar(market, weights, alpha) if reference else None
            spent = run.runner.queries - before
            step = Step(iteration, pd.Series(weights, names), float(weights @ found), spent, exact)
            history.append(step)
            show(run.runner.queries, iteration)
            if callback:
                callback(step)
            return found

        if settings.is_named("exact"):
            method, weights = "exact", least_cvar(market, alpha, feasible)[1]
        else:
            weights = descend(gradient, feasible, count, mirror)
        final = with_default_accuracy(final, market, weights, run.is_costly)
        answer = run.answer(weights, final)
    assert answer.cvar
    return OptimizationResult(
        **run.fields(alpha) | {"epsilon": final.cvar_epsilon},
        weights=pd.Series(weights, names),
        cvar=answer.cvar,
        var=answer.var,
        mean_return=float(weights @ market.mean),
        method=method,
        constraints=feasible.descriptions,
        history=tuple(history),
        exact=_check(market, weights, alpha, feasible) if reference else None,
        notes=tuple(notes),
    )


def _step_gradient(
    run: MarketRun, inputs: Inputs, weights: Floats, final: Question, progress: float
) -> Floats:
    """Return the gradient for a step at ``progress``, from 0 to 1, of the descent."""
    question = replace(
        final, wants_cvar=False, wants_gradient=True, gradient_epsilon=final.cvar_epsilon
    )
    if final.budget is None and final.cvar_epsilon is None:
        per_payload = 150 if run.is_costly else 300 + 2000 * progress**2
        budget = int(per_payload * (len(inputs.payloads) + 4) / math.sqrt(1 - final.alpha))
        budget = max(budget, least_budget(inputs, question))
        question = replace(question, failure=_STEP_FAILURE, budget=budget)
    if run.oracle is None:
        found = run.answer(weights, question).gradient
        assert found
        return found.value
    # Near the optimum several scenarios tie at VaR, and any of their subgradients will do.
    share = 1e-4 if lists_scenarios(inputs) else 5e-3
    share = 0.1 if run.oracle.construction == "compact" else share
    resolution = share * loss_scale(inputs.market, weights)
    if final.cvar_epsilon:
        resolution = min(resolution, 0.5 * final.cvar_epsilon)
    return run.oracle.descent_gradient(weights, question, resolution)


def _check(market: Market, weights: Floats, alpha: float, feasible: FeasibleSet) -> ExactOptimum:
    cvar = exact_cvar(market, weights, alpha)
    if not is_cheap(market):
        return ExactOptimum(cvar, None, None)
    optimum, best = least_cvar(market, alpha, feasible)
    return ExactOptimum(cvar, optimum, pd.Series(best, list(market.assets)))
