"""Random awkward markets against their own enumerated losses.

``python -m benchmarks.awkward_risks``
"""

import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

import qcvar_qiskit as qcvar
from benchmarks.charts import print_table
from qcvar_qiskit.checks import Floats

SEEDS = 500


class Case(NamedTuple):
    """A market and weights, with each scenario's loss and probability worked out apart from it."""

    market: Any
    weights: Floats
    losses: Floats
    probabilities: Floats

    def cvar(self, alpha: float) -> float:
        """Return the mean of the worst losses."""
        order = np.argsort(-self.losses)
        mass = np.minimum(self.probabilities[order].cumsum(), 1 - alpha)
        return float(np.diff(mass, prepend=0) @ self.losses[order]) / (1 - alpha)


def _normal_points(count: int) -> tuple[Floats, Floats]:
    points = np.linspace(-9, 9, count)
    return points, norm.pdf(points) / norm.pdf(points).sum()


def table(rng: np.random.Generator) -> Case:
    """Return a table with ties, rare crashes, a huge gain or very unequal probabilities."""
    rows, count = int(rng.choice([2, 5, 20, 257, 5000])), int(rng.integers(1, 6))
    plain, is_first = 0.01 * rng.standard_t(3, (rows, count)), np.arange(rows)[:, None] == 0
    kinds = [
        plain.round(2),
        np.where(rng.random(plain.shape) < 0.02, -0.6, 0.001),
        np.where(is_first, -0.99, plain),
        np.where(is_first, 500, plain),
        0.01 + 1e-4 * plain,
    ]
    returns, weights = kinds[rng.integers(len(kinds))], rng.normal(0.5, 1, count)
    probabilities = (
        rng.dirichlet(np.full(rows, 0.1)) if rng.random() < 0.3 else np.ones(rows) / rows
    )
    return Case(qcvar.Scenarios(returns, probabilities), weights, -returns @ weights, probabilities)


def loans(rng: np.random.Generator) -> Case:
    """Return up to eight loans, whose sizes and pds differ by powers of ten."""
    count = int(rng.integers(1, 9))
    pd, rho = 10 ** rng.uniform(-5, -0.3, count), rng.choice([0, 0.05, 0.2, 0.5, 0.9], count)
    sizes = np.round(10 ** rng.uniform(0, rng.choice([0.1, 1, 6]), count))
    economy, economy_probabilities = _normal_points(3001)
    given = norm.cdf((norm.ppf(pd) - np.sqrt(rho) * economy[:, None]) / np.sqrt(1 - rho))[:, None]
    defaults = np.arange(2**count)[:, None] >> np.arange(count) & 1
    probabilities = economy_probabilities @ np.where(defaults, given, 1 - given).prod(axis=2)
    return Case(
        qcvar.CreditPortfolio(pd, rho, sizes), np.ones(count), defaults @ sizes, probabilities
    )


def option(rng: np.random.Generator) -> Case:
    """Return a stock and a put on it, bought or sold, up to five deviations from the money."""
    deviation, (scores, probabilities) = rng.uniform(0.005, 0.05), _normal_points(400_001)
    stock, strike = qcvar.FactorModel([0.0], [[deviation]]), 1 + deviation * rng.uniform(-5, 5)
    payoffs = np.maximum(strike - 1 - deviation * scores, 0)
    weights = np.array([rng.choice([0, 1, -1]), rng.choice([1, -1, -1000])], dtype=float)
    losses = -weights @ [deviation * scores, payoffs - probabilities @ payoffs]
    market = qcvar.with_options(stock, [qcvar.Option(stock.assets[0], "put", strike)])
    return Case(market, weights, losses, probabilities)


def methods(alpha: float) -> dict[str, dict[str, Any]]:
    """Return the options of each method that is tried."""
    samples = {"budget": int(30 / (1 - alpha))}
    return {
        "default": {},
        "default, small budget": {"budget": int(300 / (1 - alpha) ** 0.5)},
        **{name: {"estimator": name, **samples} for name in ("mc", "sobol", "importance")},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", qcvar.QcvarWarning)
    kinds, held = (table, loans, option), Counter[tuple[str, Any]]()
    for kind in kinds:
        for seed in range(SEEDS):
            rng = np.random.default_rng(seed)
            case, alpha = kind(rng), float(rng.choice([0.9, 0.99, 0.999]))
            truth = case.cvar(alpha)
            for name, options in methods(alpha).items():
                cvar = qcvar.estimate_risk(
                    case.market, case.weights, alpha=alpha, seed=seed, reference=False, **options
                ).cvar
                slack = 1e-6 * abs(truth) + 1e-12  # The enumeration's own error.
                held[name, kind] += cvar.low - slack <= truth <= cvar.high + slack
    print_table(
        [f"CVaR intervals that held, of {SEEDS}", *(kind.__name__ for kind in kinds)],
        [(name, *(held[name, kind] for kind in kinds)) for name in methods(0.9)],
    )
