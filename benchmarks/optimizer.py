"""The optimiser's long checks: ``python -m benchmarks.optimizer [mixed|bound|aer ...]``."""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import qcvar_qiskit as qcvar
from benchmarks.charts import print_table
from benchmarks.peers.portfolio import sp500
from benchmarks.peers.row import timed


def above(best: qcvar.OptimizationResult) -> float:
    """Return by how many percent the result's exact CVaR exceeds the least."""
    assert best.exact and best.exact.optimum
    return 100 * (best.exact.cvar - best.exact.optimum) / abs(best.exact.optimum)


def portfolios() -> Iterator[tuple[str, pd.DataFrame, qcvar.Constraints]]:
    """Yield tables whose assets differ in risk a hundredfold, or hedge one another."""
    rng, stocks, long_only = np.random.default_rng(0), sp500().tail(1000), qcvar.Constraints()
    five, bill = stocks.iloc[:, :5], rng.normal(8e-5, 2e-4, 1000)
    payoffs = pd.concat({"put": -five, "call": five}, axis=1).sub(0.02).clip(lower=0)
    options = (payoffs - payoffs.mean()).set_axis(list(map(" ".join, payoffs)), axis=1)
    hedge = rng.normal(-stocks.mean(axis=1), 3e-4)
    copies = np.tile(stocks, 6) * rng.uniform(0.5, 1.5, 120) + 0.01 * rng.standard_t(4, (1000, 120))
    yield "20 stocks and a bill", stocks.assign(bill=bill), long_only
    yield "5 stocks and cash", five.assign(cash=1e-4), long_only
    yield "20 stocks and their inverse fund", stocks.assign(inverse=hedge), long_only
    yield "5 stocks and 10 options", five.join(options), long_only
    yield (
        "5 stocks and a bill, with shorts",
        five.assign(bill=bill),
        qcvar.Constraints(min_weight=-0.2),
    )
    box = qcvar.Constraints(min_weight=-0.1, max_weight=0.1)
    yield "120 assets, long and short", pd.DataFrame(copies), box


def mixed() -> None:
    """Default runs on those tables."""
    rows = []
    for name, returns, limits in portfolios():
        seconds, best = timed(
            qcvar.minimize_cvar, qcvar.Scenarios(returns), constraints=limits, seed=1
        )
        rows.append(
            (name, above(best), best.converged, len(best.history), float(best.queries), seconds)
        )
    print_table(
        ["portfolio", "% above the least", "converged", "steps", "queries", "seconds"], rows
    )


def bound() -> None:
    """How often the lower bound holds, on small tables with ties and short positions."""
    rows = []
    for name, options in {
        "default": {},
        "3 rough steps": {"budget": 3000, "iterations": 3},
    }.items():
        held = 0
        for seed in range(200):
            rng = np.random.default_rng(seed)
            returns = 0.01 * (rng.standard_t(4, (30, 3)) + rng.normal(size=(30, 1)))
            market = qcvar.Scenarios(returns.round(2 if seed % 2 else 9))
            limits = qcvar.Constraints(min_weight=-0.3 * (seed % 4 > 1))
            best = qcvar.minimize_cvar(market, alpha=0.8, constraints=limits, seed=seed, **options)
            held += best.lower_bound <= best.exact.optimum
        rows.append((name, held))
    print_table(["settings", "bounds that held, of 200"], rows)


def aer() -> None:
    """Three stocks and 64 days with every Grover step on Aer, on ten seeds."""
    market = qcvar.Scenarios(sp500()[["AAPL", "JNJ", "XOM"]].tail(64))
    runs = [timed(qcvar.minimize_cvar, market, alpha=0.9, backend="aer", seed=s) for s in range(10)]
    rows = [(b.seed, above(b), 100 * b.gap / b.cvar.value, seconds) for seconds, b in runs]
    print_table(["seed", "% above the least", "certified gap in %", "seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qcvar.QcvarWarning)
    for part in sys.argv[1:] or ["mixed", "bound", "aer"]:
        {"mixed": mixed, "bound": bound, "aer": aer}[part]()
