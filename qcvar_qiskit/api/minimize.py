"""The public call that minimises CVaR."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from qcvar_qiskit.aliases import (
    ConstructionName,
    EstimatorLike,
    PathLike,
    SeedLike,
)
from qcvar_qiskit.api.choosing import choose_oracle, shared_by_results
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.checks import Floats, check_count, check_fraction
from qcvar_qiskit.classical.exact import exact_cvar
from qcvar_qiskit.classical.optimum import is_cheap, least_cvar
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market, check_market
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.optimize.constraints import Constraints, FeasibleSet
from qcvar_qiskit.optimize.descent import descend
from qcvar_qiskit.optimize.steps import StepRule, select_rule
from qcvar_qiskit.reporting.progress import progress_bar
from qcvar_qiskit.results.estimates import OptimizationResult
from qcvar_qiskit.results.parts import ExactOptimum, Step
from qcvar_qiskit.risk.request import RiskRequest
from qcvar_qiskit.runs.resuming import current_journal, resumable
from qcvar_qiskit.runs.settings import Settings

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
    method: Literal["sgd", "mirror"] | StepRule = "sgd",
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: EstimatorLike = None,
    backend: BackendLike = "auto",
    construction: ConstructionName | None = None,
    seed: SeedLike = None,
    callback: Callable[[Step], object] | None = None,
    reference: bool = True,
    run_dir: PathLike | None = None,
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
    feasible = FeasibleSet(constraints, check_market(market))
    rule = select_rule(method, feasible)
    oracle = choose_oracle(market, settings, current_journal.get())
    default_count = 24 if oracle.is_costly else 120
    count = default_count if iterations is None else check_count("iterations", iterations)
    step_budget = settings.budget and settings.budget * count // (count + 1)
    final = RiskRequest(
        alpha, 1 - settings.confidence, cvar_epsilon=settings.epsilon, budget=step_budget
    )
    request = replace(
        final, wants_cvar=False, wants_gradient=True, gradient_epsilon=final.cvar_epsilon
    )
    names, history = list(market.assets), list[Step]()

    with (
        collected_notes() as notes,
        progress_bar("Descending", count) as show,
        oracle.running(lambda queries: show(queries, len(history))),
    ):
        note(*market.cautions(alpha))

        def gradient(iteration: int, weights: Floats) -> Floats:
            before = oracle.queries
            found = oracle.step_gradient(weights, request, iteration / count)
            exact = exact_cvar(market, weights, alpha) if reference else None
            spent = oracle.queries - before
            step = Step(iteration, pd.Series(weights, names), float(weights @ found), spent, exact)
            history.append(step)
            show(oracle.queries, iteration)
            if callback:
                callback(step)
            return found

        if settings.is_named("exact"):
            name, weights = "exact", least_cvar(market, alpha, feasible)[1]
        else:
            name, weights = rule.name, descend(gradient, feasible, count, rule)
        final = final.with_default_accuracy(market, weights, oracle.is_costly)
        answer = oracle.estimate(weights, final)
    assert answer.cvar
    return OptimizationResult(
        **shared_by_results(oracle, settings, alpha) | {"epsilon": final.cvar_epsilon},
        weights=pd.Series(weights, names),
        cvar=answer.cvar,
        var=answer.var,
        mean_return=float(weights @ market.mean),
        method=name,
        constraints=feasible.descriptions,
        history=tuple(history),
        exact=_check(market, weights, alpha, feasible) if reference else None,
        notes=tuple(notes),
    )


def _check(market: Market, weights: Floats, alpha: float, feasible: FeasibleSet) -> ExactOptimum:
    cvar = exact_cvar(market, weights, alpha)
    if not is_cheap(market):
        return ExactOptimum(cvar, None, None)
    optimum, best = least_cvar(market, alpha, feasible)
    return ExactOptimum(cvar, optimum, pd.Series(best, list(market.assets)))
