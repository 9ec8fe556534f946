"""The public call that minimises CVaR."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import pandas as pd

from qcvar_qiskit.aliases import EstimatorLike, PathLike, SeedLike, WeightsLike
from qcvar_qiskit.api.answers import on_grid_and_meant, warn_of_fixed_grid
from qcvar_qiskit.api.choosing import choose_oracle, shared_by_results
from qcvar_qiskit.api.optimum_notes import (
    HELD_BACK,
    budget_doubts,
    cap_in_words,
    risk_in_words,
    shortfall,
)
from qcvar_qiskit.backends.executed import Executed, logged_circuits
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.checks import Floats, check_count, check_fraction, check_positive
from qcvar_qiskit.classical.exact import exact_oracle
from qcvar_qiskit.classical.optimum import exact_point, is_cheap, solve
from qcvar_qiskit.classical.reference import reference_oracle
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.weights import by_asset, tidy
from qcvar_qiskit.notes import collected_notes, note, notes_so_far
from qcvar_qiskit.optimize.certificate import (
    Certificate,
    Effort,
    Tolerance,
    objective_value,
)
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.descent import Descent, most_steps
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.points import Point
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.optimize.steps import StepRule, select_rule
from qcvar_qiskit.reporting.progress import progress_bar
from qcvar_qiskit.results.estimates import OptimizationResult
from qcvar_qiskit.results.parts import Cut, ExactOptimum, Step
from qcvar_qiskit.risk.gridded import GriddedOracle
from qcvar_qiskit.risk.measures.base import MeasureLike, select_measure
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import Request
from qcvar_qiskit.runs.resuming import current_journal, resumable
from qcvar_qiskit.runs.settings import Settings
from qcvar_qiskit.vocabulary import SearchName

DEFAULT_TOLERANCE = 0.005

#: By default, an optimum below this share of a typical asset's volatility counts as that large.
_LEAST_SIZE = 1e-3

#: The most steps of a rule that averages, by default.
_AVERAGED_STEPS = 120

#: The arguments of ``minimize_cvar`` that an estimate for one portfolio does not take.
DESCENT_ARGUMENTS = frozenset(
    {"constraints", "iterations", "method", "callback", "objective", "initial"}
    | {"tolerance", "absolute_tolerance", "expected_returns"}
)


def refuse_unused(arguments: dict[str, Any], optimising: bool) -> None:
    """Refuse weights for an optimisation, and a descent's arguments for anything else."""
    given = {name for name, value in arguments.items() if value is not None}
    if optimising and "weights" in given:
        raise InputError("An optimisation finds its own weights. Drop them.")
    if not optimising and (unused := given & DESCENT_ARGUMENTS):
        raise InputError(f"{min(unused)} has no use without an optimisation. Drop it.")


#: A long descent runs a million circuits. Its result keeps this many of the last.
_KEPT_CIRCUITS = 1000


@resumable
def minimize_cvar(
    market: MarketLike,
    *,
    alpha: float = 0.95,
    measure: MeasureLike = "cvar",
    objective: Objective | None = None,
    constraints: Constraints | None = None,
    expected_returns: WeightsLike | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
    initial: WeightsLike | OptimizationResult | None = None,
    iterations: int | None = None,
    method: Literal["level", "sgd", "mirror"] | StepRule = "level",
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float = 0.95,
    estimator: EstimatorLike = None,
    backend: BackendLike = "auto",
    construction: str | None = None,
    search: SearchName = "guided",
    seed: SeedLike = None,
    callback: Callable[[Step], object] | None = None,
    reference: bool = True,
    run_dir: PathLike | None = None,
) -> OptimizationResult:
    r"""Find the weights of least CVaR, or the best for another objective, and certify how good.

    By default it solves :math:`\min_w \mathrm{CVaR}(w)` over :math:`w \ge 0` that sum to 1, and
    returns weights of shape ``(assets,)``.

    Each gradient is a cut: a linear function that lies below CVaR everywhere. The least of all
    cuts together bounds the optimum, and the run stops once the gap to that bound meets the
    tolerance. One that ends short of it warns. The other arguments are those of
    :func:`estimate_risk`; the estimator "exact" solves the classical program instead.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        objective: :class:`LeastCVaR` by default.
        constraints: Long-only by default.
        expected_returns: Your own, for each asset and per scenario. They take the place of the
            market's means in objectives, in ``min_return`` and in ``mean_return``, but not in CVaR.
        tolerance: The gap to certify, relative to the optimum; 0.005 by default. Where every Grover
            step is really run, gradients stay rough unless a tolerance is given.
        absolute_tolerance: A gap in return units that is always enough, for an optimum near zero.
            By default it is ``tolerance`` times a thousandth of a typical asset's volatility.
        initial: Where to start; at the least variance by default. An earlier result on the same
            market brings its cuts too.
        iterations: Take exactly so many steps.
        method: "level" steps, which remember their cuts; the paper's projected "sgd"; "mirror"
            descent on the simplex; or a :class:`StepRule`.
        epsilon: The l2 error of each gradient, and the half-width for the final CVaR. By default
            each is only as accurate as the gap calls for.
        budget: The most queries per step. The final estimate is paid out of the steps' budgets.
        callback: Called with each ``Step``.

    Example:
        >>> best = minimize_cvar(gaussian_model(3), seed=1)
        >>> print(best.converged, best.weights.idxmax(), f"{best.cvar:.1%}")
        True A1 1.9%
    """
    market = as_market(market)
    with collected_notes():
        settings = Settings(
            epsilon, budget, confidence, estimator, backend, seed, construction, search
        )
        level, chosen = check_fraction("alpha", alpha), select_measure(measure)
        problem = Problem(market, level, objective, constraints, chosen, expected_returns)
        rule = select_rule(method, problem.feasible)
        oracle = choose_oracle(problem.market, chosen, settings, current_journal.get())
        effort = _effort(problem, settings, oracle, rule, iterations, tolerance, absolute_tolerance)
        start, inherited, cuts_of = _start(problem, initial)
        note(*market.cautions(max(problem.levels)), *budget_doubts(problem.market, constraints))
        history: list[Step] = []
        if settings.is_named("exact"):
            oracle = exact_oracle(problem.market, chosen, finest=effort.tolerance.relative / 2)
            name, cuts, proof = "exact", inherited, solve(oracle, problem, start, effort)
            executed: tuple[Executed, ...] = ()
        else:
            descent = Descent(oracle, problem, rule, effort, inherited)
            along = cache(lambda: reference_oracle(oracle) if reference else None)
            with (
                progress_bar("Descending", iterations) as show,
                oracle.running(lambda queries: show(queries, len(history))),
                logged_circuits(_KEPT_CIRCUITS) as log,
            ):

                def listen(iteration: int, point: Point, queries: int, bound: float) -> None:
                    history.append(_step(problem, iteration, point, queries, bound, along()))
                    show(oracle.queries, iteration)
                    if callback:
                        callback(history[-1])

                proof = descent.run(start, listen)
            name, cuts, executed = rule.name, tuple(descent.bundle.cuts), tuple(log)
        if problem.is_held_back(proof.weights):
            note(HELD_BACK)
        elif not proof.converged:
            note(problem.worded(shortfall(problem, proof, effort, settings, len(history), rule)))
        weights, feasible = proof.weights, problem.feasible
        request = Request(problem.alpha, settings.accuracy)
        if both := on_grid_and_meant(problem.market, chosen, problem.active(weights), request):
            warn_of_fixed_grid(both[0].cvar, both[1].cvar, proof.cvar, chosen.name)
        shared = shared_by_results(oracle, settings, problem.alpha, weights)
        return OptimizationResult(
            **shared | {"epsilon": proof.epsilon, "market": market.describe()},
            weights=pd.Series(tidy(weights), list(market.assets)),
            shares=_shares(problem.market, weights),
            cvar=proof.cvar,
            var=proof.var,
            mean_return=float(feasible.net_return(weights)),
            method=name,
            constraints=feasible.descriptions + cap_in_words(problem),
            history=tuple(history),
            exact=_check(oracle, problem, proof, effort, len(history)) if reference else None,
            lower_bound=proof.lower_bound,
            gap=proof.gap,
            converged=proof.converged,
            tolerance=effort.tolerance.relative,
            objective=problem.worded(problem.objective.name),
            quantity=problem.worded(problem.objective.quantity),
            value=proof.value,
            bound=proof.bound,
            risk_measure=risk_in_words(problem),
            cost=float(feasible.trading_cost(weights)),
            turnover=None
            if feasible.current is None
            else float(abs(weights - feasible.current).sum()),
            cuts=cuts,
            executed=executed,
            cuts_of=cuts_of,
            notes=notes_so_far(),
        )


def _effort(
    problem: Problem,
    settings: Settings,
    oracle: Oracle,
    rule: StepRule,
    iterations: int | None,
    tolerance: float | None,
    absolute: float | None,
) -> Effort:
    relative = DEFAULT_TOLERANCE if tolerance is None else check_fraction("tolerance", tolerance)
    if relative < 1e-6:
        raise InputError(f"A tolerance of {relative:g} is beyond the solvers. Use at least 1e-6.")
    floor = relative * _LEAST_SIZE * problem.unit
    floor = floor if absolute is None else check_positive("absolute_tolerance", absolute)
    count = _AVERAGED_STEPS if rule.averages else most_steps(problem)
    count = oracle.defaults.most_steps or count
    count = count if iterations is None else check_count("iterations", iterations)
    accuracy = settings.accuracy
    if accuracy.budget is not None:  # The final estimate is paid out of the steps' budgets.
        accuracy = replace(accuracy, budget=accuracy.budget * count // (count + 1))
    elif accuracy.is_open and tolerance is None and absolute is None:
        budgets = [oracle.defaults.step_budget(problem.market, alpha) for alpha in problem.levels]
        accuracy = replace(accuracy, budget=sum(filter(None, budgets)) or None)
    allowed = Tolerance(relative, max(floor, 1e-7 * problem.unit))
    return Effort(allowed, accuracy, count, is_fixed=iterations is not None)


def _shares(market: Market, weights: Floats) -> pd.Series | None:
    """Return the number of each asset's shares to hold, if the market was read with shares."""
    prices, capital = market.context.prices, market.context.capital
    if not (prices and capital):
        return None
    return capital * tidy(weights) / pd.Series(prices)[list(market.assets)]


def _start(
    problem: Problem, initial: WeightsLike | OptimizationResult | None
) -> tuple[Floats, tuple[Cut, ...], str]:
    """Return the first weights, the cuts that come with them, and what cuts are of here."""
    market = problem.market
    cuts_of = f"{market.fingerprint()} {sorted(problem.levels.items())}"
    # Cuts of a model from before its grids were checked against it are not taken over.
    cuts_of += " checked" * (market.discrete is None)
    cuts_of += f" {problem.measure!r}" * (not problem.measure.is_tail_mean)
    cuts: tuple[Cut, ...] = ()
    if isinstance(initial, OptimizationResult):
        cuts, initial = initial.cuts if initial.cuts_of == cuts_of else (), initial.weights
    weights = None if initial is None else by_asset(market.assets, initial, "initial weights", 0.0)
    return problem.start(weights), cuts, cuts_of


def _step(
    problem: Problem, iteration: int, point: Point, queries: int, bound: float, exact: Oracle | None
) -> Step:
    objective = problem.objective
    return Step(
        iteration,
        pd.Series(point.weights, list(problem.market.assets)),
        point.risk,
        queries,
        exact_point(exact, problem, point.weights)[0].value if exact else None,
        objective.value(objective.score(point.reward, point.risk)),
        objective.value(bound),
    )


def _check(
    oracle: Oracle, problem: Problem, proof: Certificate, effort: Effort, steps: int
) -> ExactOptimum | None:
    """Return the exact figures of a run's weights, and the optimum's where that is cheap."""
    if (checker := reference_oracle(oracle, effort.tolerance.relative / 2)) is None:
        return None
    best, cvar = proof, proof.cvar
    if checker is not oracle:
        cvar = exact_point(checker, problem, proof.weights)[0]
    value = objective_value(problem.objective, problem.reward(proof.weights), cvar).value
    found = ExactOptimum(cvar.value, None, None, value, None, cvar.high - cvar.value)
    if checker is not oracle:
        if not is_cheap(problem.market):
            return found
        # Steps on a model's grid cost as much as the run's own.
        most = 2 * steps + 10 if isinstance(checker, GriddedOracle) else most_steps(problem)
        try:
            best = solve(checker, problem, proof.weights, replace(effort, iterations=most))
        except InputError as error:  # A cap just out of reach, which the shots could not rule out.
            note(str(error))
            return found
    weights = pd.Series(best.weights, problem.market.assets)
    return replace(
        found, optimum=best.cvar.value, weights=weights, best_value=best.value.value, gap=best.gap
    )
