"""Entropic value at risk (Ahmadi-Javid, 2012): the tightest bound on VaR that Chernoff's gives.

With ``k = ln(1 / (1 - alpha))`` it has two forms:

    EVaR = min over s > 0 of (ln E[exp(s L)] + k) / s = max of E_q[L] over q with KL(q | p) <= k.

Any slope ``s`` bounds it from above. The *tilted law* ``q_s``, in proportion to ``p exp(s L)``,
bounds it from below if its relative entropy is at most ``k``. Both meet where that entropy is
``k``, and ``E[-r]`` under that law is the gradient. So two means at each of a few slopes are all
that we need.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.grids.error import Discretisation
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.entropic import entropic_excess, is_credit_like
from qcvar_qiskit.markets.growth import beyond_reach, outgrows_exponentials
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.quantiles import Ranked
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.measures.base import Measure, Weighting
from qcvar_qiskit.risk.measures.cvar import CVaR
from qcvar_qiskit.risk.questions import OutOfQueriesError, Questions

#: Below this amplitude, even the deepest circuit, of 2^40 queries, has few digits left to give.
_FAINT = 1e-15

#: The search for the slope stops after so many, with the intervals that it then has.
_MOST_SLOPES = 40

#: A step changes the slope by at most this factor, and is measured this much more finely than the
#: last one missed. They steer only the cost.
_MOST_GROWTH, _REFINEMENT = 2.0, 16.0


@dataclass(frozen=True)
class _Tilt:
    """What is known of ``q_s``. With ``y = s (c - L)+``, it is in proportion to ``p exp(-y)``.

    Attributes:
        ceiling: ``c``, beyond which the loss hardly ever lies.
        mass: ``E[exp(-y)]``.
        depth: The mean of ``y`` under ``q_s``.
        beyond: The share that capping the loss at ``c`` may have taken off ``E[exp(s L)]``.
    """

    slope: float
    ceiling: float
    mass: Estimate
    depth: Estimate
    beyond: float

    @property
    def entropy(self) -> Estimate:
        """``KL(q_s | p) = -E_q[y] - ln E[exp(-y)]``."""
        value, high, low = (
            -depth - math.log(mass)
            for depth, mass in zip(vars(self.depth).values(), vars(self.mass).values(), strict=True)
        )
        return Estimate(value, low, high)

    def mean_loss(self, depth: float) -> float:
        """Return ``E_q[L]`` for one end of ``depth``."""
        return self.ceiling - depth / self.slope

    def upper_bound(self, limit: float) -> float:
        """Return Chernoff's bound at this slope."""
        return self.ceiling + (math.log(self.mass.high) + self.beyond + limit) / self.slope

    def shrinkage(self, limit: float) -> float:
        """Return a share ``a`` for which ``a q_s + (1 - a) p`` is allowed, as entropy is convex."""
        return limit / max(self.entropy.high, limit)


class EVaR(Measure):
    """Entropic value at risk. It lies between CVaR and the worst loss."""

    name = "EVaR"

    def of_losses(
        self, losses: Floats, probabilities: Floats, alpha: float
    ) -> tuple[float, Floats]:
        from scipy.optimize import brentq

        limit, possible = -math.log1p(-alpha), probabilities > 0
        worst, is_worst = Ranked(losses, probabilities).tail(0.0, conditional=True)
        if probabilities @ is_worst >= (1 - alpha) * (1 - 1e-9):  # The slope is infinite.
            return worst, is_worst / (probabilities @ is_worst)
        depths, masses = worst - losses[possible], probabilities[possible]
        depths = depths / (masses @ depths)

        def log_density(log_slope: float) -> Floats:
            logs = -math.exp(log_slope) * depths
            return logs - logsumexp(logs, b=masses)

        def surplus(log_slope: float) -> float:
            logs = log_density(log_slope)
            return float(masses * np.exp(logs) @ logs) - limit

        density = np.zeros(len(losses))
        density[possible] = np.exp(log_density(brentq(surplus, -40, 60, xtol=1e-13)))
        return float(probabilities * density @ losses), density

    def of_normal(self, alpha: float) -> float:
        return math.sqrt(-2 * math.log1p(-alpha))

    def risk_scale(self, market: Market, weights: Floats, alpha: float) -> float:
        # EVaR of safe loans can be thousands of times their CVaR.
        excess = entropic_excess(market, weights, self.entropy_limit(alpha))
        return max(super().risk_scale(market, weights, alpha), excess)

    def gradient_scale(self, market: Market, weights: Floats, alpha: float) -> float:
        usual = super().gradient_scale(market, weights, alpha)
        if not (is_credit_like(market) and weights.any()):
            return usual
        # EVaR is the weights times the gradient, which bounds the gradient's norm from below.
        return max(usual, self.risk_scale(market, weights, alpha) / float(np.linalg.norm(weights)))

    def out_of_reach(self, model: Model, weights: Floats, alpha: float) -> Discretisation:
        if cause := outgrows_exponentials(model.structure, weights):
            raise InputError(
                f"EVaR is infinite: through {cause}, the loss has a tail that is heavier than "
                "exponential, as under Student-t factors. Use CVaR, or cap the loss."
            )
        if (far := beyond_reach(model.structure, weights, -math.log1p(-alpha))) is None:
            return Discretisation.none(len(weights))
        # Heuristic: the ray stands for all directions, so it counts twice.
        share, moves = 2 * far.share, 2 * far.share * far.moves
        distance = float(np.linalg.norm(moves))
        return Discretisation(0.0, share / far.slope, moves, distance, unseen=min(share, 1.0))

    def entropy_limit(self, alpha: float) -> float:
        return -math.log1p(-alpha)

    def simplest(self, market: Market, alpha: float) -> Measure:
        # A tail that is thinner than any scenario makes both measures the worst loss.
        return CVaR() if 1 - alpha <= market.smallest_probability * (1 + 1e-9) else self

    def weigh(self, ask: Questions) -> Weighting:
        found = None
        tilts: list[_Tilt] = []
        try:
            for found in _ever_closer(ask, self.entropy_limit(ask.alpha), tilts):
                is_narrow = found.value.high - found.value.low <= 2 * ask.epsilon
                if is_narrow and found.distance <= ask.distance:
                    break
            else:
                assert found
                _check_resolved(ask, found.value, tilts)
        except OutOfQueriesError:
            if found is None:
                raise
        assert found
        return found


def _check_resolved(ask: Questions, value: Estimate, tilts: list[_Tilt]) -> None:
    """Refuse a search that met the limit on depth while its lower bound still said little."""
    is_open = value.high - value.low > max(value.low - ask.mean_loss, 2 * ask.epsilon)
    if is_open and min(tilt.mass.value for tilt in tilts) < _FAINT:
        raise InputError(
            "This portfolio's large losses are so rare that the amplitudes for its EVaR are below "
            '1e-15, too small to measure. Use the estimator "exact", or CVaR.'
        )


def _ever_closer(ask: Questions, limit: float, tilts: list[_Tilt]) -> Iterator[Weighting]:
    """Yield the bounds after each step of Newton's method for the best slope.

    Args:
        tilts: Receives each one that is measured.
    """
    # An exponential tail has about twice this slope. One that is too steep is far dearer to
    # measure.
    slope = ask.memory.get("slope", limit / 2) / ask.scale
    rate, tolerance = ask.memory.get("rate", 2 * limit), limit / _REFINEMENT
    for number in range(_MOST_SLOPES):
        while not (tilt := _measure(ask, slope, tolerance, tilts[-1] if tilts else None)):
            if tilts and slope < 1.01 * max(known.slope for known in tilts):
                return
            slope = math.sqrt(slope * tilts[-1].slope) if tilts else slope / _MOST_GROWTH
        tilts.append(tilt)
        rate = _rate(tilts, rate)
        ask.memory |= {"slope": min(slope * ask.scale, 10 * limit), "rate": max(rate, 1.0)}
        yield _conclude(ask, tilts, limit)
        if slope * ask.rounding > 1:  # A steeper function would only measure the rounding.
            return
        # An error of e in the entropy costs the value e / s, and the law about e / sqrt(rate).
        finest = min(slope * ask.epsilon, ask.distance * math.sqrt(rate)) / 3 / 1.1**number
        miss = tilt.entropy.value - limit
        tolerance = min(max(abs(miss) / _REFINEMENT, finest), limit / _REFINEMENT)
        aim = tolerance * (2 * _side(tilts, limit) if math.isfinite(ask.distance) else -1)
        slope = _within_bracket(slope, (aim - miss) / rate, tilts, limit)


def _weight(slope: float, ceiling: float, losses: Floats) -> Floats:
    return np.exp(-slope * np.maximum(ceiling - losses, 0))


def _measure(ask: Questions, slope: float, tolerance: float, last: _Tilt | None) -> _Tilt | None:
    """Estimate a tilted law to about ``tolerance`` in its entropy, if the shots can show it."""
    beyond = tolerance / _REFINEMENT
    ceiling = ask.ceiling(slope, beyond)
    weight, guess, depth = partial(_weight, slope, ceiling), None, 1.0
    if last is not None and abs(math.log(slope / last.slope)) < 0.3:
        depth = slope * max(ceiling - last.mean_loss(last.depth.value), 0)
        guess = last.mass.low * math.exp(min(last.depth.value - depth, 0))
    mass = ask.mean(weight, tolerance / (2 * (1 + depth)), guess=guess)
    if not mass.low:
        return None
    sums = ask.mean(
        lambda losses: slope * np.maximum(ceiling - losses, 0) * weight(losses),
        absolute=tolerance / 2 * mass.low,
    )
    ratio = Estimate(sums.value / mass.value, sums.low / mass.high, sums.high / mass.low)
    return _Tilt(slope, ceiling, mass, ratio, beyond)


def _bracket(tilts: list[_Tilt], limit: float) -> tuple[_Tilt | None, _Tilt | None]:
    """Return the tilts that are known to be nearest below and above the best slope."""
    below = [tilt for tilt in tilts if tilt.entropy.high <= limit]
    above = [tilt for tilt in tilts if tilt.entropy.low > limit]
    return (
        max(below, key=lambda tilt: tilt.slope, default=None),
        min(above, key=lambda tilt: tilt.slope, default=None),
    )


def _conclude(ask: Questions, tilts: list[_Tilt], limit: float) -> Weighting:
    def lower_bound(tilt: _Tilt) -> float:
        excess = tilt.mean_loss(tilt.depth.high) - ask.mean_loss
        return ask.mean_loss + tilt.shrinkage(limit) * excess

    best, least = max(tilts, key=lower_bound), min(tilts, key=lambda t: t.upper_bound(limit))
    distance, (below, above) = 1.0, _bracket(tilts, limit)
    high = least.upper_bound(limit)
    low = min(max(lower_bound(best), ask.mean_loss), high)
    if math.isfinite(ask.distance) and below and above and below.slope < above.slope:
        # Between two tilts, 4 TV^2 <= KL both ways = (difference in s) (difference in E_q[L]).
        best = best if below.slope <= best.slope <= above.slope else below
        rise = above.mean_loss(above.depth.low) - below.mean_loss(below.depth.high)
        distance = math.sqrt((above.slope - below.slope) * max(rise, 0)) / 2 + above.beyond
    elif math.isfinite(ask.distance) and below and high - low <= 2 * ask.epsilon:
        best, distance = _on_worst_loss(ask, below)
    divisor = replace(best.mass, high=best.mass.high / best.shrinkage(limit))
    weight = partial(_weight, best.slope, best.ceiling)
    # Chernoff's bound is flat in the slope, so it is far nearer to EVaR than the lower one.
    value = min(max(high - math.log(least.mass.high / least.mass.value) / least.slope, low), high)
    return Weighting(Estimate(value, low, high), weight, divisor, distance)


def _on_worst_loss(ask: Questions, tilt: _Tilt) -> tuple[_Tilt, float]:
    """Return a tilt with its distance from all steeper ones: its mass off the worst loss."""
    if tilt.depth.value > 1:
        return tilt, 1.0
    mass = ask.mean(partial(_weight, tilt.slope, tilt.ceiling), ask.distance / 8, 0, tilt.mass.low)
    worst = ask.ceiling(1 / (ask.rounding or 1e-9 * ask.volatility), tilt.beyond) - 3 * ask.rounding
    weight = partial(_weight, tilt.slope, tilt.ceiling)
    top = ask.mean(
        lambda loss: weight(loss) * (loss >= worst), absolute=ask.distance / 8 * mass.low
    )
    return replace(tilt, mass=mass), 1 - top.low / mass.high


def _rate(tilts: list[_Tilt], known: float) -> float:
    """Return the rise of the entropy with ``ln s``, if the last two tilts show it."""
    if len(tilts) < 2:
        return known
    first, last = (tilt.entropy for tilt in tilts[-2:])
    noise, rise = first.high - first.low + last.high - last.low, last.value - first.value
    step = math.log(tilts[-1].slope / tilts[-2].slope)
    if abs(rise) > noise and rise * step > 0:
        return rise / step
    return min(known, noise / abs(step)) if step and noise else known


def _side(tilts: list[_Tilt], limit: float) -> int:
    """Return on which side of the best slope the bracket is the looser."""
    below, above = _bracket(tilts, limit)
    if below is None or above is None:
        return -1 if below is None else 1
    return -1 if limit - below.entropy.low > above.entropy.high - limit else 1


def _within_bracket(slope: float, step: float, tilts: list[_Tilt], limit: float) -> float:
    """Return the slope after a Newton step in ``ln s``; a bisection if that leaves the bracket."""
    most = math.log(_MOST_GROWTH)
    slope *= math.exp(min(max(step, -most), most))
    below, above = _bracket(tilts, limit)
    if below and above and not below.slope <= slope <= above.slope:
        return math.sqrt(below.slope * above.slope)
    return slope
