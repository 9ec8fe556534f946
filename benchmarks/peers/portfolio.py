"""Optimisations on real prices beside skfolio, and how a gradient's cost grows."""

import resource
from collections.abc import Iterator
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import qcvar_qiskit as qcvar
from benchmarks.peers.row import Row, timed


def sp500() -> pd.DataFrame:
    """Return the daily returns of skfolio's 20 stocks."""
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna()


def _measured(function: str, returns: Any, options: dict[str, Any]) -> tuple[float, float, Any]:
    qcvar.minimize_cvar(qcvar.gaussian_model(2), tolerance=0.5)  # Imports are not to be timed.
    seconds, result = timed(getattr(qcvar, function), qcvar.Scenarios(returns), seed=1, **options)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, result


def alone(function: str, returns: Any, **options: Any) -> tuple[float, float, Any]:
    """Return the seconds, peak megabytes and result of a call in a process of its own."""
    # A spawned process would inherit this one's peak.
    with get_context("forkserver").Pool(1) as pool:
        return pool.apply(_measured, [function, returns, options])


def _against_skfolio(
    returns: pd.DataFrame, times: float | None, gap: float, **options: Any
) -> Iterator[Row]:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    ours, megabytes, best = alone("minimize_cvar", returns, **options)
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=best.alpha)
    theirs, _ = timed(model.fit, returns)
    yield Row("seconds", ours, theirs, times and times * theirs)
    least = qcvar.estimate_risk(
        qcvar.Scenarios(returns), model.weights_, alpha=best.alpha, estimator="exact"
    ).cvar.value
    start = qcvar.estimate_risk(
        returns, best.history[0].weights, alpha=best.alpha, estimator="exact"
    )
    yield Row("the start's CVaR above skfolio's, in %", 100 * (start.cvar / least - 1))
    yield Row("CVaR above skfolio's, in %", 100 * (best.exact.cvar / least - 1), most=gap)
    yield Row("certified gap, in %", 100 * best.gap / least)
    yield Row("steps", len(best.history))
    yield Row("queries", best.queries)
    yield Row("peak MB", megabytes, most=1024)


def optimize() -> Iterator[Row]:
    """20 assets and 8312 scenarios, to a certified 0.5%."""
    return _against_skfolio(sp500(), 6, 0.5)


def poor_start() -> Iterator[Row]:
    """The same, from everything in the most volatile stock."""
    return _against_skfolio(sp500(), None, 0.5, initial={sp500().std().idxmax(): 1.0})


def large() -> Iterator[Row]:
    """200 assets and 10,000 scenarios with five common factors, to a certified 0.5%."""
    rng = np.random.default_rng(0)
    common = rng.standard_t(4, (10_000, 5)) @ rng.uniform(0, 0.006, (5, 200))
    own = rng.standard_t(4, (10_000, 200)) * rng.uniform(0.005, 0.02, 200)
    return _against_skfolio(pd.DataFrame(common + own + 4e-4), None, 0.5)


def on_aer() -> Iterator[Row]:
    """3 assets and 64 scenarios, with every Grover step on Aer."""
    returns = sp500()[["AAPL", "JNJ", "XOM"]].tail(64)
    return _against_skfolio(returns, None, 2, alpha=0.9, backend="aer")


def scaling() -> Iterator[Row]:
    """One gradient at 5e-4 a coordinate, with ten times the scenarios or the assets."""
    rng = np.random.default_rng(0)

    def cost(rows: int, assets: int) -> np.ndarray:
        returns = 0.01 * (rng.standard_t(4, (rows, assets)) + rng.normal(size=(rows, 1)))
        return np.array(
            alone("estimate_gradient", returns, epsilon=5e-4 * assets**0.5, reference=False)[:2]
        )

    base = cost(8000, 20)
    for what, ratios in (
        ("scenarios", cost(80_000, 20) / base),
        ("assets", cost(8000, 200) / base),
    ):
        yield Row(f"time for ten times the {what}", ratios[0], most=12)
        yield Row(f"peak memory for ten times the {what}", ratios[1], most=12)
