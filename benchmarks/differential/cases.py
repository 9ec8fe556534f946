"""Asks the package about a model at random entry points, and judges each answer."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import qcvar_qiskit as qcvar
from benchmarks.differential.entropic import Entropic
from benchmarks.differential.models import ALL_FAMILIES, Array, Model
from benchmarks.differential.simulation import Simulation, Truth

ENTRY_POINTS = ["estimate_risk", "estimate_gradient", "CVaROracle", "minimize_cvar"]
ESTIMATORS = [None, "iqae", "mlae", "phase", "joint", "amplified"]
ESTIMATORS += ["mc", "sobol", "importance", "exact"]

#: Samplers estimate CVaR only.
EVAR_ESTIMATORS = [None, None, "iqae", "mlae", "phase", "exact", "exact"]

#: Most own losses have an infinite EVaR, and no simulation can tell which.
EVAR_FAMILIES = [name for name in ALL_FAMILIES if name != "own_losses"]

#: EVaR "rests on" outcomes that have at least this share of the tilted distribution.
_LEAST_RARE = 1e-3

#: The optimiser is tried on models of up to so many assets.
_MOST_OPTIMISED = 8


@dataclass
class Outcome:
    """One call.

    Attributes:
        miss: The furthest that the truth lies outside an interval, in widths of that interval.
        width: Of CVaR's interval, or twice the gradient's error, relative to their size.
        refusal: The error's message, if the call was refused.
        is_unfounded: Whether the truth does not bear that message out.
    """

    family: str
    number: int
    entry: str
    options: dict[str, Any]
    seconds: float
    miss: float = 0.0
    what: str = ""
    width: float = np.nan
    warned: bool = False
    refusal: str | None = None
    is_unfounded: bool = False


def _outside(low: Any, high: Any, least: Any, most: Any) -> float:
    """Return how far apart two intervals lie, in widths of the first."""
    slack = 1e-9 * (np.abs(least) + np.abs(most)) + 1e-13
    apart = np.maximum(np.maximum(least - high, low - most) - slack, 0)
    return float(np.max(apart / np.maximum(high - low, 1e-300)))


def misses_of(result: Any, truth: Truth) -> Iterator[tuple[float, str]]:
    """Yield how far the truth lies outside each interval of a result."""
    yield _outside(result.var.low, result.var.high, *truth.var), "VaR"
    if hasattr(result, "cvar"):
        yield _outside(result.cvar.low, result.cvar.high, *truth.cvar), "CVaR"
    if (
        slope := result if result.kind == "gradient" else getattr(result, "gradient", None)
    ) is None:
        return
    low, high, weights = (part.to_numpy() for part in (slope.low, slope.high, slope.weights))
    yield _outside(low, high, truth.gradient - truth.errors, truth.gradient + truth.errors), "asset"
    distance = max(np.linalg.norm(slope.value - truth.gradient) - truth.distance, 0)
    yield _outside(-slope.error, slope.error, distance, distance), "l2"
    yield _outside(*np.sort([weights * low, weights * high], 0).sum(axis=1), *truth.cvar), "sum"


def _options(rng: np.random.Generator, entry: str, model: Model, truth: Truth) -> dict[str, Any]:
    estimator = ESTIMATORS[rng.integers(len(ESTIMATORS))]
    options: dict[str, Any] = {"estimator": estimator, "seed": int(rng.integers(2**31))}
    size = np.linalg.norm(truth.gradient) if entry != "estimate_risk" else abs(truth.cvar[1])
    # Samplers take the square of the accuracy, so they get easier requests.
    is_slow = estimator in ("mc", "sobol", "amplified", "importance")
    draws = model.dimensions / (1 - model.alpha) ** (1 if estimator in ("mc", "sobol") else 0.5)
    is_vast = is_slow and (draws > 1000 or entry == "minimize_cvar")
    match rng.integers(3 - is_vast - (is_slow and entry != "estimate_risk")):
        case 0:
            budget = 10 ** rng.uniform(3, 3.7 if is_vast else 4.5) / (1 - model.alpha) ** 0.5
            options["budget"] = int(budget)
        case 1 if size > 0:
            finest = -1.3 if is_vast else -1.7 if is_slow else -2.7
            options["epsilon"] = float(size * 10 ** rng.uniform(finest, -1))
    if entry == "minimize_cvar" and (is_slow or estimator == "exact"):
        options["iterations"] = 8  # A bound has to hold after any number of steps.
    return options


def _evar_options(rng: np.random.Generator, entry: str, truth: Truth) -> dict[str, Any]:
    estimator = EVAR_ESTIMATORS[rng.integers(len(EVAR_ESTIMATORS))]
    options = {"measure": "evar", "estimator": estimator, "seed": int(rng.integers(2**31))}
    size = np.linalg.norm(truth.gradient) if entry != "estimate_risk" else abs(truth.cvar[1])
    match rng.integers(4):
        case 0:
            options["budget"] = int(10 ** rng.uniform(7, 11))
        case 1 | 2 if 0 < size < np.inf:
            options["epsilon"] = float(size * 10 ** rng.uniform(-2.7, -1))
    if entry == "minimize_cvar":
        options["iterations"] = 4
    return options


def _is_founded(refusal: str, truth: Truth) -> bool:
    """Return whether the truth bears out the reason for a refusal."""
    if "EVaR is infinite" in refusal:
        return truth.cvar[0] == np.inf
    if "outcomes rarer than 1 in 1e13" in refusal and "infinite" not in refusal:
        return truth.rare >= _LEAST_RARE
    if "below 1e-15, too small to measure" in refusal:
        return truth.amplitude < 1e-15
    return False


def _ask(
    entry: str, market: Any, model: Model, options: dict[str, Any], rng: np.random.Generator
) -> list[tuple[Any, Array]]:
    """Return each result of a call, with the weights that it is about."""
    shared = options | {"alpha": model.alpha, "reference": False}
    if entry == "minimize_cvar":
        best = qcvar.minimize_cvar(market, constraints=qcvar.Constraints(total_weight=1), **shared)
        return [(best, best.weights.to_numpy())]
    if entry != "CVaROracle":
        return [(getattr(qcvar, entry)(market, model.weights, **shared), model.weights)]
    accuracy = {name: shared.pop(name) for name in ("epsilon", "budget") if name in shared}
    oracle = qcvar.CVaROracle(market, **shared)
    # The second portfolio finds a grid that was made for another.
    other = model.weights * rng.lognormal(0, rng.choice([0.1, 1]), len(model.weights))
    first = oracle.gradient(other, **accuracy)
    return [(first, other), (oracle.risk(model.weights, **accuracy), model.weights)]


def run_model(
    family: str, number: int, calls: int, size: float = 1.0, evar: bool = False
) -> list[Outcome]:
    """Draw one model of a family, and make some calls. ``size`` scales models and simulations."""
    rng = np.random.default_rng([number, [*ALL_FAMILIES].index(family)])
    model = ALL_FAMILIES[family](rng, size)
    simulation: Simulation | Entropic = Simulation(model, rng, 2**25 * size**2)
    if evar:
        simulation = Entropic(model, simulation, rng)
    truth, market, outcomes = simulation.truth(model.weights), model.build(), []
    for call in range(calls):
        rng = np.random.default_rng([number, call, [*ALL_FAMILIES].index(family)])
        may_optimise = 1 < len(model.weights) <= _MOST_OPTIMISED
        entry = ENTRY_POINTS[(number + call) % (3 + may_optimise)]
        options = _evar_options(rng, entry, truth) if evar else _options(rng, entry, model, truth)
        start = time.process_time()
        outcomes.append(outcome := Outcome(family, number, entry, options, 0.0))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", qcvar.QcvarWarning)
                results = _ask(entry, market, model, options, rng)
        except qcvar.InputError as error:
            outcome.refusal = str(error)
            outcome.is_unfounded = not _is_founded(outcome.refusal, truth)
            continue
        finally:
            outcome.seconds = time.process_time() - start
        misses = []
        for result, weights in results:
            known = truth if weights is model.weights else simulation.truth(weights)
            misses += misses_of(result, known)
        if entry == "minimize_cvar":
            least = min(known.cvar[1], simulation.truth(simulation.best_weights(weights)).cvar[1])
            beyond = max(result.lower_bound - least - 1e-9 * abs(least), 0)
            misses.append((beyond / max(result.gap, 1e-300), "bound"))
        outcome.miss, outcome.what = max(misses)
        outcome.warned = any("The weights sum" not in text for text in result.notes)
        if result.kind == "gradient":
            outcome.width = 2 * result.error / (np.linalg.norm(result.value) or np.nan)
        else:
            outcome.width = (result.cvar.high - result.cvar.low) / (
                abs(result.cvar.value) or np.nan
            )
    return outcomes
