"""VaR, CVaR and the gradient from weighted draws, with intervals. Any sampler may use it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.quantiles import Ranked
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget
from qcvar_qiskit.risk.request import GradientEstimate, Request, RiskEstimate
from qcvar_qiskit.sums import Integers

#: The mass of a wider set is less certain, which widens the set. So many passes find the fixed
#: point.
_PASSES = 3


@dataclass(frozen=True, eq=False)
class Sample:
    """The draws of one estimate. Those below ``floor`` may have been left out.

    Attributes:
        losses: Shape ``(draws,)``.
        returns: Shape ``(draws, assets)``, if a gradient is wanted.
        masses: The probability that each stands for.
        size: How many independent draws were made, those left out too.
        counts: How often each was drawn.
        replicates: If the draws are not independent, the independent batch of each, from 0;
            ``size`` is then the number of batches.
        ratios: The least and greatest factor by which all masses may be off.
        floor: The loss below which draws are missing, and the least loss of all.
    """

    losses: Floats
    returns: Floats | None
    masses: Floats
    size: int
    counts: Any = 1
    replicates: Integers | None = None
    ratios: tuple[float, float] = 1.0, 1.0
    floor: tuple[float, float] | None = None

    def error(self, shares: Floats, values: Floats, failure: float, unseen: Any = 0.0) -> Floats:
        """Return a bound on the error of ``(masses * shares) @ values``, column by column.

        Args:
            unseen: What values that are too rare to have been drawn may add.
        """
        at = np.flatnonzero(shares)
        terms = (self.masses * shares)[at, None] * values[at]
        single = terms / np.broadcast_to(self.counts, len(shares))[at, None]
        quantile = bound = -ndtri(failure / 2)
        if self.replicates is None:
            variance = (terms * single).sum(axis=0) - terms.sum(axis=0) ** 2 / self.size
        else:
            sums = np.zeros((self.size, terms.shape[1]))
            np.add.at(sums, self.replicates[at], terms)
            variance = self.size * sums.var(axis=0, ddof=1)
            quantile = -stdtrit(self.size - 1, failure / 2)
        # Bernstein's inequality adds 2 ln(1 / failure) / 3 times the largest term, for the skew.
        skew = np.maximum(bound**2 * np.abs(single).max(axis=0) / 3, unseen)
        return quantile * np.sqrt(np.maximum(variance, 0)) + skew

    def usual_mass(self, shares: Floats) -> float:
        """Return the probability that one of some draws usually stands for."""
        return float(np.median((self.masses / self.counts)[shares > 0]))


def _var_limits(market: Market, weights: Floats, alpha: float) -> tuple[float, float]:
    """Return the least and the greatest VaR that Cantelli's inequality allows."""
    mean, spread = -float(weights @ market.mean), market.volatility(weights)
    odds = math.sqrt(alpha / (1 - alpha))
    return mean - spread / odds, mean + spread * odds


class SampleTail:
    """The tail of a sample, with intervals from the normal approximation.

    The tail's boundary is itself estimated. To first order that makes each draw count by its
    distance from the mean at VaR (Hong and Liu, 2009), which is how the errors are found.

    Attributes:
        var: The sample's own VaR, and its quantiles at the ends of the interval of the tail's mass.
    """

    def __init__(self, market: Market, weights: Floats, sample: Sample, request: Request) -> None:
        self._market, self._weights, self._sample, self._request = market, weights, sample, request
        self._failure = request.failure / (1 + len(request.parts))
        self._ranked, tail = Ranked(sample.losses, sample.masses), request.tail
        value, self._shares = self._ranked.tail(tail, request.conditional)
        margin = self._mass_error(value)
        most, least = (tail + margin) / sample.ratios[0], (tail - margin) / sample.ratios[1]
        low, self._outer = self._ranked.tail(most, True)
        high, self._inner = self._ranked.tail(max(least, 0), True)
        lowest, highest = _var_limits(market, weights, request.alpha)
        if self._undrawn(1) > max(tail, market.smallest_probability):  # The whole tail may be.
            high = max(high, highest)
        # Draws that were tilted too far do not reach down to VaR. The share of the tail that is
        # missing then lies anywhere from the least loss up to their floor.
        floor, lowest = sample.floor or (float(sample.losses.min()), min(lowest, low))
        drawn = float(sample.masses @ (sample.losses >= floor))
        self._missing = min(max(min(most, 1 - 1e-9) - drawn, 0) / tail, 1)
        self._rise = self._fall = 0.0
        if self._missing:
            self._rise, high = max(floor - low, 0), max(floor, high)
            low, self._fall = lowest, high - lowest
        self.var = Estimate(value, low, high)

    def _mass_error(self, var: float) -> float:
        """Return a bound on the error of the mass beyond a threshold near VaR."""
        sample, margin = self._sample, 0.0
        ones = np.ones((len(sample.losses), 1))
        for _ in range(_PASSES):
            wider = self._ranked.tail(self._request.tail + margin, True)[1]
            margin = float(sample.error(wider, ones, self._failure / 2)[0])
        self._usual = sample.usual_mass(wider)
        if (beyond := sample.losses > var).any():
            # Where one atom holds the other draws, the wider set is all of them, and looks certain.
            margin = max(
                margin, float(sample.error(beyond.astype(float), ones, self._failure / 2)[0])
            )
        return margin

    def _undrawn(self, sets: int) -> float:
        """Return the mass that each of some sets may have without being drawn.

        A set that ``n`` draws should reach is missed with the probability ``exp(-n)``.
        """
        return self._usual * math.log(2 * sets / self._failure)

    def _mean(self, values: Floats, unseen: Any) -> tuple[Floats, Floats]:
        """Return each column's mean in the tail, and a bound on its error."""
        sample, masses = self._sample, self._sample.masses

        def mean_of(shares: Floats) -> Floats:
            return (masses * shares) @ values / (masses @ shares)

        mean, mass = mean_of(self._shares), float(masses @ self._shares)
        failure, ends = self._failure / values.shape[1], [self._outer, self._inner]
        if self._request.conditional:
            error = sample.error(self._outer, values - mean, failure, unseen) / mass
            if (
                fewer := masses @ self._inner
            ) < mass / 2:  # The tail may leave out the atom at VaR.
                inner = sample.error(self._inner, values - mean_of(self._inner), failure, unseen)
                error = np.maximum(error, inner / fewer)
        else:
            at_var = mean_of(self._outer * (sample.losses <= self.var.high))
            error = sample.error(self._outer, values - at_var, failure, unseen) / mass
            ends = [self._ranked.tail(self._request.tail / ratio)[1] for ratio in sample.ratios]
        return mean, error + np.maximum(*(np.abs(mean_of(end) - mean) for end in ends))

    def cvar(self) -> tuple[Estimate, ErrorBudget]:
        """Return the mean loss in the tail."""
        rare = self._market.rare_excess(self._weights, self._undrawn(1), self._request.alpha)
        mean, error = (float(part[0]) for part in self._mean(self._sample.losses[:, None], rare))
        fall, rise = self._missing * self._fall, self._missing * self._rise
        return Estimate(mean, mean - error - fall, mean + error + rise), ErrorBudget(
            0.0, fall, error
        )

    def gradient(self, returns: Floats) -> GradientEstimate:
        """Return each asset's mean loss in the tail."""
        market, missing = self._market, self._missing
        rare = market.rare_moves(self._undrawn(len(self._weights)), self._request.alpha)
        means, errors = self._mean(-returns, rare)
        # By Cauchy and Schwarz, the mean over a mass m is within std / sqrt(m) of the whole's.
        unseen = (missing + missing**0.5) * market.std / self._request.tail**0.5
        unseen = np.minimum(unseen, missing * market.spans) if missing else unseen
        budget = ErrorBudget(0.0, float(np.linalg.norm(unseen)), float(np.linalg.norm(errors)))
        return GradientEstimate.around(means, errors + unseen, budget)


def from_sample(
    market: Market, weights: Floats, sample: Sample, request: Request, queries: int
) -> RiskEstimate:
    """Return the parts of a request about CVaR."""
    tail, returns = SampleTail(market, weights, sample, request), sample.returns
    cvar, errors = tail.cvar() if request.value else (None, None)
    gradient = tail.gradient(returns) if request.gradient and returns is not None else None
    return RiskEstimate(tail.var, queries, cvar, errors, gradient).above_var()
