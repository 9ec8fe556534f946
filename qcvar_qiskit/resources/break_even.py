"""The accuracy at which a fault-tolerant run would be sooner than Monte Carlo."""

import timeit
from dataclasses import replace

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.results.costs import BreakEven
from qcvar_qiskit.results.estimates import GradientResult
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import RiskRequest

_PILOT_TAIL_SAMPLES = 5000
_TIMED_SAMPLES = 2**15


def break_even(
    baseline: Oracle, gradient: GradientResult, seconds: float, sample_seconds: float | None
) -> BreakEven:
    """Compare a gradient that takes ``seconds`` with a baseline's at the same bound on the error.

    The circuits' time is taken to grow as ``1 / epsilon``, which leaves out their wider registers
    and stronger code, and so favours them. The baseline's grows as the square.
    """
    alpha, epsilon = gradient.alpha, gradient.error
    weights, budget = gradient.weights.to_numpy(), int(_PILOT_TAIL_SAMPLES / (1 - alpha))
    request = RiskRequest(
        alpha, 1 - gradient.confidence, wants_cvar=False, wants_gradient=True, budget=budget
    )
    pilot = baseline.estimate(weights, request)
    assert pilot.gradient
    market = baseline.market
    sample_seconds = sample_seconds or _time_a_sample(baseline, weights, request)
    samples = pilot.queries * (pilot.gradient.error / epsilon) ** 2 if epsilon else 0.0
    classical = samples * sample_seconds
    measured = epsilon, seconds, classical, sample_seconds
    if not classical or seconds**2 / classical >= market.scenario_count * sample_seconds:
        return BreakEven(*measured, None, None)
    return BreakEven(*measured, epsilon * classical / seconds, seconds**2 / classical)


def _time_a_sample(baseline: Oracle, weights: Floats, request: RiskRequest) -> float:
    def gradient() -> None:
        baseline.estimate(weights, replace(request, budget=_TIMED_SAMPLES))

    return min(timeit.repeat(gradient, number=1, repeat=3)) / _TIMED_SAMPLES
