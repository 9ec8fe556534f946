"""Compares a result with the truth. Each check yields a sentence for each thing that is wrong."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import qcvar_qiskit as qcvar
from benchmarks.crossings.truth import Array, Mandate, Truth, risk, value_at_risk

Faults = Iterator[str]

#: What solvers and floating point may leave, as a share of the numbers' size.
_ROUNDING = 1e-5


def faults_of(result: Any, mandate: Mandate) -> list[str]:
    """Return all that is wrong with a result."""
    if result is None or isinstance(result, qcvar.DeviceCost | qcvar.ResourceResult):
        return []
    if "benchmark_returns" in mandate.given and mandate.truth.benchmark is None:
        return ["a benchmark's series was accepted for a market that has no rows"]
    check = {
        qcvar.RiskResult: _risk,
        qcvar.GradientResult: _gradient,
        qcvar.LevelsResult: _levels,
        qcvar.ComparisonResult: _comparison,
        qcvar.OptimizationResult: _optimum,
        qcvar.FrontierResult: _frontier,
        qcvar.BacktestResult: _backtest,
        qcvar.SweepResult: _sweep,
        qcvar.AmplitudeResult: _amplitude,
    }.get(type(result), _circuit)
    return list(check(result, mandate))


def _with(mandate: Mandate, **changes: Any) -> Mandate:
    return replace(mandate, given={**mandate.given, **changes})


def _spread(losses: Array, truth: Truth) -> float:
    return float(np.sqrt(truth.probabilities @ losses**2))


def _outside(name: str, found: Any, least: float, most: float, slack: float) -> Faults:
    """Yield a fault if a number, or an interval with its width on either side, misses a range."""
    low, high = (found.low, found.high) if isinstance(found, qcvar.Estimate) else (found, found)
    slack += high - low
    if not (low - slack <= most and least <= high + slack):
        yield f"{name} is {low:.6g} to {high:.6g}, and should be {least:.6g} to {most:.6g}"


def _off(name: str, found: Any, right: Any, slack: float) -> Faults:
    return _outside(name, found, float(right), float(right), slack)


def _allowed(truth: Truth, size: float) -> float:
    return (truth.slack + _ROUNDING) * size


def _var(found: Any, losses: Array, truth: Truth, alpha: float, slack: float) -> Faults:
    ends = (value_at_risk(losses, truth.probabilities, level) for level in _near(alpha, truth))
    return _outside("VaR", found, *map(float, ends), slack)


def _near(alpha: float, truth: Truth) -> tuple[float, float]:
    """Return two levels round alpha. At an atom, a small error in probability moves VaR far."""
    doubt = min(5 * truth.slack, 0.9) * (1 - alpha)
    return alpha - doubt, alpha + doubt


def _risk_range(losses: Array, mandate: Mandate) -> list[float]:
    """Return the least and the most that the risk may be. A conditional tail jumps as VaR does."""
    truth, (alpha, measure, tail) = mandate.truth, _settings(mandate)
    levels = _near(alpha, truth) if tail == "conditional" else (alpha, alpha)
    return [float(risk(losses, truth.probabilities, level, measure, tail)) for level in levels]


def _settings(mandate: Mandate) -> tuple[float, str, str]:
    given = mandate.given
    return given.get("alpha", 0.95), given.get("measure", "cvar"), given.get("tail", "fractional")


def _risk(result: Any, mandate: Mandate) -> Faults:
    truth = mandate.truth
    losses = truth.losses(truth.held(mandate.given.get("weights")))
    least, most = _risk_range(losses, mandate)
    slack = _allowed(truth, max(abs(most), _spread(losses, truth)))
    yield from _outside("the risk", result.cvar, least, most, slack)
    yield from _var(result.var, losses, truth, _settings(mandate)[0], slack)
    yield from _off("the mean loss", result.expected_loss, truth.probabilities @ losses, slack)
    is_money = truth.is_positions or np.abs(result.weights).max() > 10
    if result.unit != ("money" if is_money else "return"):
        yield f"the unit is {result.unit}"
    if result.gradient is not None:
        yield from _gradient(result.gradient, mandate)


def _gradient(result: Any, mandate: Mandate) -> Faults:
    """A subgradient gives the risk at its own weights, and no more than the risk at any others."""
    truth, (alpha, measure, tail) = mandate.truth, _settings(mandate)
    weights, slope = truth.held(mandate.given.get("weights")), truth.vector(result.value)
    moves = np.vstack([np.zeros(truth.count), np.eye(truth.count), -np.eye(truth.count)])
    others = weights + 0.2 * np.abs(weights).max() * moves
    losses = truth.losses(others)
    risks = risk(losses, truth.probabilities, alpha, measure, tail)
    slack = 3 * result.error * np.linalg.norm(others, axis=1)
    slack += _allowed(truth, max(abs(risks[0]), _spread(losses[0], truth)))
    ends = _risk_range(losses[0], mandate)
    yield from _outside("the sum of the contributions", slope @ weights, *ends, slack[0])
    if tail == "fractional" and (others @ slope > risks + slack).any():
        yield f"{slope} is no subgradient"


def _levels(result: Any, mandate: Mandate) -> Faults:
    for alpha, found in zip(mandate.given["alphas"], result.levels, strict=True):
        yield from _risk(found, _with(mandate, alpha=alpha))


def _comparison(result: Any, mandate: Mandate) -> Faults:
    for name, weights in mandate.given["portfolios"].items():
        yield from _risk(result.risks[name], _with(mandate, weights=weights))


def _tail_mean(found: Any, mandate: Mandate) -> Faults:
    """Check a circuit's payload, whose threshold is rounded by up to twice the resolution."""
    truth, given = mandate.truth, mandate.given
    weights = truth.held(given.get("weights"))
    losses = truth.losses(weights)
    sizes = np.sqrt(truth.probabilities @ truth.returns.to_numpy() ** 2)
    rounding = 3 * given.get("resolution", 0.02 * np.abs(weights) @ sizes)
    if "share" in given:  # The lowest loss of the tail counts in part.
        rounding += losses[losses >= given["threshold"] + rounding].min(initial=np.inf)
        rounding -= given["threshold"]
    excess = losses - given["threshold"] - np.array([[rounding], [-rounding]])
    least, most = (
        np.maximum(excess, 0) if "payload" in given else excess >= 0
    ) @ truth.probabilities
    return _outside("the payload", found, least, most, 3 * _allowed(truth, most))


def _circuit(problem: Any, mandate: Mandate) -> Faults:
    return _tail_mean(problem.post_processing(qcvar.IdealBackend().probability(problem)), mandate)


def _amplitude(result: Any, mandate: Mandate) -> Faults:
    plain = qcvar.Estimate(result.value, result.low, result.high)
    return _tail_mean(result.processed or plain, mandate)


def _limits(weights: Array, mandate: Mandate) -> Faults:
    for name, excess in mandate.excesses(weights).items():
        if excess > _ROUNDING:
            yield f"the weights {weights} break {name}"


def _optimum(result: Any, mandate: Mandate) -> Faults:
    truth, given = mandate.truth, mandate.given
    weights = truth.vector(result.weights)
    right, cost = float(mandate.risk(weights)), float(mandate.cost(weights))
    slack = _allowed(truth, max(abs(right), mandate.usual_loss))
    mean, mean_slack = (
        float(mandate.mean_return(weights)),
        slack / 10 + _ROUNDING * mandate.usual_loss,
    )
    yield from _limits(weights, mandate)
    yield from _off("the risk", result.cvar, right, slack)
    yield from _off("the cost", result.cost, cost, mean_slack)
    yield from _off("the mean return", result.mean_return, mean, mean_slack)
    if result.alpha not in mandate.levels or result.alpha != given.get("alpha", result.alpha):
        yield f"alpha is {result.alpha}"
    yield from _var(result.var, mandate.losses(weights) + cost, truth, result.alpha, slack)
    if mean < given.get("min_return", -np.inf) - mean_slack:
        yield f"the mean return {mean:.6g} is below its floor"
    kind, number = given.get("objective", ("least", None))
    if kind == "return" and result.converged and right > number + slack:
        yield f"the risk {right:.6g} is above its cap"
    if not (result.converged or result.notes):
        yield "it fell short without a warning"
    if kind in ("ratio", "budgets") and right < 10 * slack:
        return  # A ratio to a risk of about zero has no digits to compare.
    value = float(mandate.value(weights))
    value_slack = 2 * slack * (abs(value) / right if kind in ("ratio", "budgets") else 1)
    value_slack += mean_slack / right if kind == "ratio" else 0
    yield from _off("the objective's value", result.value, value, value_slack)
    best = mandate.best_value(
        weights, slack if kind == "return" else mean_slack, np.random.default_rng(0)
    )
    if mandate.sense * (result.bound - best) > value_slack + result.value.high - result.value.low:
        yield f"the bound {result.bound:.6g} is beaten by a portfolio with {best:.6g}"
    if result.shares is not None:
        worth = truth.vector(result.shares) @ truth.vector(truth.prices)
        yield from _off(
            "the shares' worth", worth, mandate.capital * weights.sum(), 1e-6 * mandate.invested
        )


def _frontier(result: Any, mandate: Mandate) -> Faults:
    kind = mandate.given.get("objective", ("least",))[0]
    own_place = len(result.points) - 1 if kind == "return" else 0
    for place, (target, point) in enumerate(zip(result.targets, result.points, strict=True)):
        if place == own_place:
            yield from _optimum(point, mandate)
        elif place == 0:
            yield from _optimum(point, _with(mandate, objective=("least", None)))
        else:
            yield from _optimum(point, _with(mandate, objective=("least", None), min_return=target))


def _rows(mandate: Mandate, rows: slice) -> Mandate:
    truth = mandate.truth
    returns = truth.returns.iloc[rows]
    benchmark = None if truth.benchmark is None else truth.benchmark.iloc[rows]
    probabilities = np.full(len(returns), 1 / len(returns))
    part = replace(truth, returns=returns, probabilities=probabilities, benchmark=benchmark)
    return replace(mandate, truth=part)


def _backtest(result: Any, mandate: Mandate) -> Faults:
    gap, given = mandate.truth.gap, mandate.given
    if gap is None:
        yield "a market that is no history was backtested"
        return
    starts = range(given["window"] + gap, len(mandate.rates), given["step"])
    for name, performance in result.strategies.items():
        now = mandate
        for start, holding in zip(starts, performance.holdings, strict=True):
            past = _rows(now, slice(start - gap - given["window"], start - gap))
            later = _rows(now, slice(start, start + given["step"]))
            for fault in _window(name, holding, past, later, result.alpha):
                yield f"{name}, from row {start}: {fault}"
            now = _with(now, current=holding.weights)
        breaches = sum(sum(holding.breaches) for holding in performance.holdings)
        yield from _off(f"{name}'s count of breaches", performance.breaches, breaches, 0)


def _window(name: str, holding: Any, past: Mandate, later: Mandate, alpha: float) -> Faults:
    truth, cost = past.truth, 0.0
    if past.given["is_descent"]:
        weights = truth.vector(holding.weights)
        before, after = past.losses(weights), later.losses(weights)
        right = float(past.risk(weights) - past.cost(weights))
        if name != "equal weights":
            cost = float(past.cost(weights))
            yield from _limits(weights, past)
        usual = past.usual_loss
    else:
        weights = truth.held(past.given["weights"])
        before, after = truth.losses(weights), later.truth.losses(weights)
        right = float(risk(before, truth.probabilities, *_settings(past)))
        usual = _spread(before, truth)
    after[0] += cost
    tiny = _ROUNDING * usual
    slack = 3 * holding.cvar_error + 100 * tiny
    var = float(value_at_risk(before, truth.probabilities, alpha))
    yield from _off("the forecast of the risk", holding.cvar, right, slack)
    if name != "estimated":
        yield from _off("the forecast of VaR", holding.var, var, slack)
    if np.abs(after - holding.losses).max() > tiny:
        yield "the losses are not those of its weights"
    breaches = np.array(holding.breaches)
    # An estimate stands for the loss of the window that it is nearest to.
    meant = before[np.abs(before - holding.var).argmin()]
    ends = var, meant, holding.var
    if breaches[(after < min(ends) - tiny) | (np.abs(after - meant) < 1e-9 * tiny)].any():
        yield "a loss that does not exceed VaR counts as a breach"
    if not breaches[after > max(ends) + tiny].all():
        yield "a loss beyond VaR does not count as a breach"
    if name in ("linear program", "exact optimum") and right > 0.01 * usual:
        value = float(past.value(weights))
        best = past.best_value(weights, tiny, np.random.default_rng(0))
        kind = past.given.get("objective", ("least",))[0]
        size = abs(value) if kind in ("ratio", "budgets") else usual
        if past.sense * (value - best) > 0.02 * size:
            yield f"its value {value:.6g} is beaten by a portfolio with {best:.6g}"


def _sweep(result: Any, mandate: Mandate) -> Faults:
    given = mandate.given
    settings = given.get("budgets") or given.get("epsilons") or [1e4, 1e5, 1e6]
    count = given["seeds"] * len(given["estimators"]) * len(settings)
    yield from _off("the number of trials", len(result.trials), count, 0)
    if 2 * sum(trial.held for trial in result.trials) < count:
        yield "most intervals missed"
