"""Tests of forecasts of VaR and CVaR against the losses that followed.

A *breach* is a loss beyond its forecast of VaR. If the forecasts are right, each row is one with
the probability ``t = 1 - alpha``, whatever came before. Breaches are few, so the usual chi-squared
approximations are poor, and each p-value comes from the statistic's own law.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy
from scipy.stats import binom

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.results.sweeps import ForecastTests

#: So many histories of right forecasts give a statistic's law, always from the same seed.
_HISTORIES = 20_000

#: Basel's zones begin where right forecasts give so many breaches or fewer this often.
_YELLOW, _RED = 0.95, 0.9999


def forecast_tests(
    losses: Floats, is_breach: NDArray[np.bool_], var: Floats, cvar: Floats, alpha: float
) -> ForecastTests:
    """Return all tests, for independent rows in order of time."""
    rows, tail, rng = len(losses), 1 - alpha, np.random.default_rng(0)
    count = int(is_breach.sum())
    counts = np.arange(rows + 1)
    # Kupiec (1995): the likelihood ratio of the observed rate to the stated one.
    ratios = 2 * (_best_fit(counts, rows) - xlogy(counts, tail) - xlogy(rows - counts, alpha))
    kupiec = binom.pmf(counts, rows, tail)[ratios >= ratios[count] - 1e-9].sum()

    # Given their number, independent breaches lie in any rows alike.
    pairs, ends = int((is_breach[1:] & is_breach[:-1]).sum()), is_breach[[0, -1]].astype(int)
    clustering = _clustering(rows, count, pairs, *ends)
    shuffled = _clustering(rows, *_random_breaches(rows, np.full(_HISTORIES, count), rng))
    drawn = _random_breaches(rows, rng.binomial(rows, tail, _HISTORIES), rng)
    both = ratios[drawn[0]] + _clustering(rows, *drawn)

    statistic, p_value = _acerbi_szekely(losses * is_breach, var, cvar, tail, rng)
    return ForecastTests(
        rows=rows,
        breaches=count,
        expected=rows * tail,
        kupiec=min(float(kupiec), 1.0),
        independence=_p_value(shuffled, clustering),
        conditional_coverage=_p_value(both, ratios[count] + clustering),
        traffic_light=_traffic_light(count, rows, tail),
        acerbi_szekely=p_value,
        shortfall_statistic=statistic,
    )


def _traffic_light(breaches: int, rows: int, tail: float) -> str:
    """Return Basel's zone. No breach at all is green, however likely that is in so few rows."""
    probability = binom.cdf(breaches, rows, tail)
    if breaches == 0 or probability < _YELLOW:
        return "green"
    return "yellow" if probability < _RED else "red"


def _best_fit(hits: Any, rows: Any) -> Any:
    """Return the log-likelihood of so many hits at their own rate."""
    return xlogy(hits, hits) + xlogy(rows - hits, rows - hits) - xlogy(rows, rows)


def _clustering(rows: int, count: Any, pairs: Any, first: Any, last: Any) -> Any:
    """Return Christoffersen's (1998) ratio, for a rate that depends on the row before."""
    after, later = count - last, count - first
    apart = _best_fit(pairs, after) + _best_fit(later - pairs, rows - 1 - after)
    return 2 * (apart - _best_fit(later, rows - 1))


def _random_breaches(rows: int, counts: Any, rng: np.random.Generator) -> tuple[Any, ...]:
    """Return the counts, adjacent pairs and end rows of breaches that are placed at random."""
    # The rows without a breach leave gaps, and each run of breaches fills one. The number of runs
    # is hypergeometric, and the gaps that they fill are any alike.
    gaps, some = rows - counts + 1, np.maximum(counts, 1)
    runs = rng.hypergeometric(gaps, some - 1, some) * (counts > 0)
    first = (rng.random(len(counts)) * gaps < runs).astype(int)
    last = (rng.random(len(counts)) * (gaps - 1) < runs - first) | (gaps == 1)
    return counts, counts - runs, first, last.astype(int)


def _acerbi_szekely(
    breaches: Floats, var: Floats, cvar: Floats, tail: float, rng: np.random.Generator
) -> tuple[float | None, float | None]:
    """Return Acerbi and Szekely's (2014) second statistic, and how often it is so low.

    ``Z = 1 - sum(breach * loss / CVaR) / (rows * t)`` has the mean 0 if the forecasts are right.
    Its law needs that of a loss beyond VaR, which is taken as exponential with the forecast mean.

    Args:
        breaches: Each row's loss if it is a breach, and 0 otherwise.
    """
    if cvar.min() <= 0:
        return None, None
    size = len(breaches) * tail
    total = float((breaches / cvar).sum())
    histories = np.repeat(np.arange(_HISTORIES), rng.binomial(len(breaches), tail, _HISTORIES))
    shares = np.minimum(var / cvar, 1)[rng.integers(len(breaches), size=len(histories))]
    drawn = np.bincount(histories, shares + rng.exponential(1 - shares), _HISTORIES)
    return 1 - total / size, _p_value(drawn, total)


def _p_value(drawn: Any, observed: Any) -> float:
    return float((1 + (drawn >= observed - 1e-9).sum()) / (1 + len(drawn)))
