"""The public call that minimises CVaR."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal

import pandas as pd

from qcvar_qiskit.aliases import EstimatorLike, PathLike, SeedLike, WeightsLike
from qcvar_qiskit.api.answers import on_grid_and_meant, warn_of_fixed_grid
from qcvar_qiskit.api.choosing import choose_oracle, shared_by_results, warn_of_unused
from qcvar_qiskit.api.optimum_notes import (
    HELD_BACK,
    budget_doubts,
    cap_in_words,
    contradiction,
    risk_in_words,
    shortfall,
)
from qcvar_qiskit.api.units.problems import Units
from qcvar_qiskit.api.units.results import RuleInUserUnits, in_user_units, scaled
from qcvar_qiskit.backends.executed import Executed, logged_circuits
from qcvar_qiskit.backends.select import BackendLike
from qcvar_qiskit.checks import Floats, check_count, check_fraction, check_positive
from qcvar_qiskit.classical.exact import exact_oracle
from qcvar_qiskit.classical.optimum import exact_point, is_cheap, is_one_program, solve
from qcvar_qiskit.classical.reference import reference_oracle
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.identity import digest
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.shares import PortfolioLike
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
from qcvar_qiskit.optimize.scale import Scale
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

#: A long descent runs a million circuits. Its result keeps this many of the last.
_KEPT_CIRCUITS = 1000


@resumable
def minimize_cvar(
    market: MarketLike,
    *,
    alpha: float | None = None,
    measure: MeasureLike = "cvar",
    objective: Objective | None = None,
    constraints: Constraints | None = None,
    expected_returns: WeightsLike | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
    initial: PortfolioLike | OptimizationResult | None = None,
    iterations: int | None = None,
    method: Literal["level", "sgd", "mirror"] | StepRule = "level",
    epsilon: float | None = None,
    budget: int | None = None,
    confidence: float | None = None,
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
        alpha: The CVaR level; 0.95 by default. If the objective has levels, it is the one of them
            at which VaR is reported.
        objective: :class:`LeastCVaR` by default.
        constraints: Long-only by default.
        expected_returns: Your own, for each asset and per scenario. They take the place of the
            market's means in objectives, in ``min_return`` and in ``mean_return``, but not in CVaR.
        tolerance: The gap to certify, relative to the optimum; 0.005 by default. Where every Grover
            step is really run, gradients stay rough unless a tolerance is given.
        absolute_tolerance: A gap in CVaR that is always enough, for an optimum near zero.
            By default it is ``tolerance`` times a thousandth of a typical asset's volatility.
        initial: Where to start; at the least variance by default. An earlier result on the same
            market brings its cuts too.
        iterations: Take exactly so many steps.
        method: "level" steps, which remember their cuts; the paper's projected "sgd"; "mirror"
            descent on the simplex; or a :class:`StepRule`.
        epsilon: The half-width for the final CVaR. Over the total weight, it is the l2 error of
            each gradient too. By default each is only as accurate as the gap calls for.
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
        units, chosen = Units(market, constraints), select_measure(measure)
        problem = units.problem(alpha, objective, chosen, expected_returns)
        rule = select_rule(method, problem.feasible)
        if isinstance(method, StepRule):
            rule = RuleInUserUnits(rule, units.scale)
        oracle = choose_oracle(problem.market, chosen, settings, current_journal.get())
        effort = _effort(problem, settings, oracle, rule, iterations, tolerance, absolute_tolerance)
        start, inherited, cuts_of = _start(problem, units, initial)
        note(*market.cautions(max(problem.levels)), *budget_doubts(units, constraints))
        history: list[Step] = []
        if settings.is_named("exact"):
            _warn_of_descent_settings(problem, settings, method, callback, iterations, initial)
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
                    step = _step(problem, iteration, point, queries, bound, along())
                    history.append(scaled(step, units.scale, problem.objective))
                    show(oracle.queries, iteration)
                    if callback:
                        callback(history[-1])

                proof = descent.run(start, listen)
            name, cuts, executed = rule.name, tuple(descent.bundle.cuts), tuple(log)
        _warn_of_proof(problem, proof, effort, settings, len(history), rule)
        weights, feasible = proof.weights, problem.feasible
        turnover = None
        if feasible.current is not None:
            turnover = float(abs(weights - feasible.current).sum())
        shared = shared_by_results(oracle, settings, problem.alpha)
        result = OptimizationResult(
            **shared | {"epsilon": proof.epsilon, "market": market.describe()},
            weights=pd.Series(weights, list(market.assets)),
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
            absolute_tolerance=effort.tolerance.absolute,
            objective=problem.worded(problem.objective.name),
            quantity=problem.worded(problem.objective.quantity),
            value=proof.value,
            bound=proof.bound,
            risk_measure=risk_in_words(problem),
            cost=float(feasible.trading_cost(weights)),
            turnover=turnover,
            cuts=cuts,
            executed=executed,
            cuts_of=cuts_of,
            notes=notes_so_far(),
        )
        return in_user_units(result, units, problem.objective)


def _effort(
    problem: Problem,
    settings: Settings,
    oracle: Oracle,
    rule: StepRule,
    iterations: int | None,
    tolerance: float | None,
    absolute: float | None,
) -> Effort:
    """Return how far the descent goes, in the optimiser's units."""
    relative = DEFAULT_TOLERANCE if tolerance is None else check_fraction("tolerance", tolerance)
    if relative < 1e-6:
        raise InputError(f"A tolerance of {relative:g} is beyond the solvers. Use at least 1e-6.")
    floor = relative * _LEAST_SIZE * problem.unit
    if absolute is not None:
        floor = check_positive("absolute_tolerance", absolute) / problem.scale.loss
    count = _AVERAGED_STEPS if rule.averages else most_steps(problem)
    count = oracle.defaults.most_steps or count
    count = count if iterations is None else check_count("iterations", iterations)
    accuracy = settings.accuracy
    if accuracy.epsilon is not None:
        accuracy = replace(accuracy, epsilon=accuracy.epsilon / problem.scale.loss)
    elif accuracy.budget is not None:  # The final estimate is paid out of the steps' budgets.
        accuracy = replace(accuracy, budget=accuracy.budget * count // (count + 1))
    elif tolerance is None and absolute is None:
        budgets = [oracle.defaults.step_budget(problem.market, alpha) for alpha in problem.levels]
        accuracy = replace(accuracy, budget=sum(filter(None, budgets)) or None)
    allowed = Tolerance(relative, max(floor, 1e-7 * problem.unit))
    return Effort(allowed, accuracy, count, is_fixed=iterations is not None)


def _start(
    problem: Problem, units: Units, initial: PortfolioLike | OptimizationResult | None
) -> tuple[Floats, tuple[Cut, ...], str]:
    """Return the first weights, the cuts that come with them, and what cuts are of here."""
    # A cut is a loss for each unit of weight, so the total weight does not matter to it.
    levels, unit = sorted(problem.levels.items()), units.capital
    cuts_of = digest(problem.market.fingerprint(), levels, unit, problem.measure)
    cuts: tuple[Cut, ...] = ()
    if isinstance(initial, OptimizationResult):
        if initial.cuts_of == cuts_of:
            inverse = Scale(1 / units.scale.weight, 1 / units.scale.loss)
            cuts = tuple(scaled(cut, inverse, problem.objective) for cut in initial.cuts)
        initial = initial.weights
    weights = None if initial is None else units.weights(initial, "initial weights")
    return problem.start(weights), cuts, cuts_of


def _warn_of_descent_settings(
    problem: Problem,
    settings: Settings,
    method: object,
    callback: object,
    iterations: int | None,
    initial: object,
) -> None:
    """Warn of the arguments of a descent that the classical solver has no use for."""
    is_given = {
        "method": method != "level",
        "callback": callback is not None,
        "epsilon": settings.epsilon is not None,
    }
    if is_one_program(problem):
        is_given["initial"] = initial is not None
        is_given["iterations"] = iterations is not None
    warn_of_unused(is_given, "the estimator exact, which solves the problem classically")


def _warn_of_proof(
    problem: Problem,
    proof: Certificate,
    effort: Effort,
    settings: Settings,
    steps: int,
    rule: StepRule,
) -> None:
    """Warn of a certificate that falls short, and of a fixed grid that moves its CVaR."""
    if proof.contradiction is not None:
        note(problem.worded(contradiction(problem, proof)))
    elif problem.is_held_back(proof.weights):
        note(HELD_BACK)
    elif not proof.converged:
        note(problem.worded(shortfall(problem, proof, effort, settings, steps, rule)))
    request, active = Request(problem.alpha, settings.accuracy), problem.active(proof.weights)
    both = on_grid_and_meant(problem.market, problem.measure, active, request)
    if both is not None:
        shown = problem.scale.loss
        on_grid, meant = (shown * risk.cvar for risk in both)
        warn_of_fixed_grid(on_grid, meant, proof.cvar.times(shown), problem.measure.name)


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
        objective.value_at(point.reward, point.risk),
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
