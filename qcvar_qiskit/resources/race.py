"""The accuracy at which a fault-tolerant run would be sooner than Monte Carlo."""

import timeit

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.results.costs import Race
from qcvar_qiskit.results.estimates import GradientResult
from qcvar_qiskit.risk.estimate import estimate_gradient
from qcvar_qiskit.risk.monte_carlo import draw_returns

_TIMED_SAMPLES = 2**15


def race(
    market: Market, gradient: GradientResult, seconds: float, sample_seconds: float | None
) -> Race:
    """Compare a gradient that takes ``seconds`` with Monte Carlo at the same bound on the error.

    The circuits' time is taken to grow as ``1 / epsilon``, which leaves out their wider registers
    and stronger code, and so favours them. Monte Carlo's grows as the square.
    """
    weights, alpha, epsilon = gradient.weights.to_numpy(), gradient.alpha, gradient.error
    pilot = estimate_gradient(
        market,
        gradient.weights,
        alpha=alpha,
        confidence=gradient.confidence,
        budget=int(5000 / (1 - alpha)),
        estimator="mc",
        seed=gradient.seed,
        reference=False,
    )
    sample_seconds = sample_seconds or _time_a_sample(market, weights, alpha)
    samples = pilot.queries * (pilot.error / epsilon) ** 2 if epsilon else 0.0
    classical = samples * sample_seconds
    measured = epsilon, seconds, classical, sample_seconds
    if not classical or seconds**2 / classical >= market.scenario_count * sample_seconds:
        return Race(*measured, None, None)
    return Race(*measured, epsilon * classical / seconds, seconds**2 / classical)


def _time_a_sample(market: Market, weights: Floats, alpha: float) -> float:
    rng = np.random.default_rng(0)

    def gradient() -> Floats:
        returns = draw_returns(market, _TIMED_SAMPLES, rng)
        losses = -returns @ weights
        return -returns[losses >= np.quantile(losses, alpha)].mean(axis=0)

    return min(timeit.repeat(gradient, number=1, repeat=3)) / _TIMED_SAMPLES
