"""What a result says in words of its problem, and of a run that fell short."""

import math

from qcvar_qiskit.api.units.problems import Units
from qcvar_qiskit.markets.credit import CreditPortfolio
from qcvar_qiskit.optimize.certificate import Certificate, Effort
from qcvar_qiskit.optimize.constraints import Constraints, Unstated
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.optimize.steps import StepRule
from qcvar_qiskit.runs.settings import Settings

HELD_BACK = (
    "This portfolio earns next to nothing even at full size, and one that earns less may have a "
    "better ratio. Give min_return, or leave out the assets that hedge each other."
)


def shortfall(
    problem: Problem,
    proof: Certificate,
    effort: Effort,
    settings: Settings,
    steps: int,
    rule: StepRule,
) -> str:
    """Return the warning of a run that has not converged, with what to raise."""
    remedies = []
    if not settings.accuracy.is_open:
        remedies.append("raise the budget" if settings.budget else "lower epsilon")
    elif effort.accuracy.budget:
        remedies.append("give a tolerance (on this backend gradients stay rough without one)")
    if steps == effort.iterations:
        remedies.append(f"raise iterations above {steps}")
        remedies += ['use the method "level"'] * rule.averages
    advice = ", or ".join(remedies or ["raise the tolerance: the estimates can get no finer"])
    cap, shown = problem.objective.cap, problem.scale.loss
    if cap is not None and not proof.keeps_cap:
        return (
            f"The CVaR cap of {shown * cap:g} is not certified to be kept: CVaR may be "
            f"{shown * proof.cvar.high:.6g}, and no portfolio has less than "
            f"{shown * proof.lower_bound:.6g}. Raise the cap, or {advice}."
        )
    if not math.isfinite(proof.gap):
        return (
            "Nothing is certified of the optimum: the cuts still allow a portfolio with no CVaR "
            f"above zero, whose ratio has no limit. Look for one with least CVaR, or {advice}."
        )
    share = f" ({proof.gap / abs(proof.value.value):.2%})" if proof.value.value else ""
    gap = proof.gap * problem.objective.value_unit(problem.scale)
    return (
        f"The result is certified only within {gap:.2g}{share} of the optimum, short of the "
        f"tolerance of {100 * effort.tolerance.relative:g}%. To certify more, {advice}."
    )


def contradiction(problem: Problem, proof: Certificate) -> str:
    """Return the warning of a run whose final estimate contradicts its cuts."""
    assert proof.contradiction is not None
    claimed, found = (problem.scale.loss * risk for risk in (proof.contradiction, proof.cvar.high))
    return (
        f"Nothing is certified of the optimum: the cuts put the CVaR of these weights at "
        f"{claimed:.6g} or more, and a fresh estimate at {found:.6g} or less. One of them is "
        "wrong. Run again without initial, and with another seed."
    )


def budget_doubts(units: Units, constraints: Constraints | None) -> list[str]:
    """Return a warning where the weights' sum was not given, and adds up unlike positions."""
    if not isinstance((constraints or Constraints()).total_weight, Unstated):
        return []
    market = units.market
    has_unlike_loans = isinstance(market, CreditPortfolio) and market.has_unlike_exposures
    if not (market.context.is_profits or has_unlike_loans):
        return []
    return [
        f"A weight here multiplies a whole position, and the weights sum to "
        f"{units.total:g}. That favours small positions. Give total_weight "
        "(--total-weight) to confirm it, with min_weight and max_weight for each one's limits."
    ]


def cap_in_words(problem: Problem) -> tuple[str, ...]:
    """Return a cap on CVaR as a constraint."""
    cap = problem.objective.cap
    return () if cap is None else (f"{problem.measure.name} <= {problem.scale.loss * cap:g}",)


def risk_in_words(problem: Problem) -> str | None:
    """Return how risk is measured, unless it is by one level and no benchmark."""
    objective, words = problem.objective, problem.measure.name
    if len(problem.levels) > 1:
        words = " + ".join(f"{w:g} x {words} at {alpha:g}" for alpha, w in problem.levels.items())
    if objective.benchmark is not None or objective.benchmark_returns is not None:
        name = objective.benchmark if isinstance(objective.benchmark, str) else "the benchmark"
        words += f" of the return less that of {name}"
    return None if words == problem.measure.name else words
