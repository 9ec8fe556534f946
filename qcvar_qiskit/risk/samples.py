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
from qcvar_qiskit.risk.request import GradientEstimate, RiskEstimate, RiskRequest
from qcvar_qiskit.sums import Integers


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
        # The second term allows for the skew of a thin tail, as in Bernstein's inequality.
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


def from_sample(
    market: Market, weights: Floats, sample: Sample, request: RiskRequest, queries: int
) -> RiskEstimate:
    """Return the sample's own VaR and tail means, with intervals from the normal approximation."""
    losses, masses, target = sample.losses, sample.masses, 1 - request.alpha
    conditional = request.tail == "conditional"
    failure = request.failure / (1 + request.wants_cvar + request.wants_gradient)
    ranked, ones = Ranked(losses, masses), np.ones((len(losses), 1))
    value, in_tail = ranked.tail(target, conditional)
    margin = 0.0
    for _ in range(3):  # The mass of a wider set is less certain, which widens the set.
        wider = ranked.tail(target + margin, True)[1]
        margin = float(sample.error(wider, ones, failure / 2)[0])
    usual = sample.usual_mass(wider)

    def undrawn(parts: int) -> float:
        """Return the mass of scenarios that may all have been missed."""
        return usual * math.log(2 * parts / failure)

    if (beyond := losses > value).any():
        # Where one atom holds the other draws, the wider set is all of them, and looks certain.
        margin = max(margin, float(sample.error(beyond.astype(float), ones, failure / 2)[0]))
    # VaR lies between the sample's quantiles at the ends of the interval of the tail's mass.
    most, least = (target + margin) / sample.ratios[0], (target - margin) / sample.ratios[1]
    (low, outer), (high, inner) = ranked.tail(most, True), ranked.tail(max(least, 0), True)
    lowest, highest = _var_limits(market, weights, request.alpha)
    if undrawn(1) > max(target, market.smallest_probability):  # The whole tail may be undrawn.
        high = max(high, highest)
    mass, fall, rise = float(masses @ in_tail), 0.0, 0.0
    # Draws that were tilted too far do not reach down to VaR either.
    floor, lowest = sample.floor or (float(losses.min()), min(lowest, low))
    missing = min(max(min(most, 1 - 1e-9) - float(masses @ (losses >= floor)), 0) / target, 1)
    if missing:  # What is missing lies anywhere from the least loss up to the floor.
        rise, high = max(floor - low, 0), max(floor, high)
        low, fall = lowest, high - lowest

    def tail_mean(values: Floats, unseen: Any) -> tuple[Floats, Floats]:
        def mean_of(shares: Floats) -> Floats:
            return (masses * shares) @ values / (masses @ shares)

        # The tail's boundary is itself sampled, so each draw counts by its distance from there.
        mean = mean_of(in_tail)
        centre = mean if conditional else mean_of(outer * (losses <= high))
        each, ends = failure / values.shape[1], [outer, inner]
        error = sample.error(outer, values - centre, each, unseen) / mass
        if not conditional:
            ends = [ranked.tail(target / ratio)[1] for ratio in sample.ratios]
        elif (fewer := masses @ inner) < mass / 2:  # The tail may leave out the atom at VaR.
            error = np.maximum(
                error, sample.error(inner, values - mean_of(inner), each, unseen) / fewer
            )
        return mean, error + np.maximum(*(np.abs(mean_of(end) - mean) for end in ends))

    cvar = cvar_errors = gradient = None
    if request.wants_cvar:
        rare = market.rare_excess(weights, undrawn(1), request.alpha)
        mean, error = (float(part[0]) for part in tail_mean(losses[:, None], rare))
        cvar = Estimate(mean, mean - error - missing * fall, mean + error + missing * rise)
        cvar_errors = ErrorBudget(0.0, missing * fall, error)
    if request.wants_gradient and sample.returns is not None:
        rare_moves = market.rare_moves(undrawn(len(weights)), request.alpha)
        means, errors = tail_mean(-sample.returns, rare_moves)
        # By Cauchy and Schwarz, the mean over a mass m is within std / sqrt(m) of the whole's.
        unseen = (missing + missing**0.5) * market.std / target**0.5
        unseen = np.minimum(unseen, missing * market.spans) if missing else unseen
        budget = ErrorBudget(0.0, float(np.linalg.norm(unseen)), float(np.linalg.norm(errors)))
        error, errors = budget.threshold + budget.sampling, errors + unseen
        gradient = GradientEstimate(means, means - errors, means + errors, error, budget)
    return RiskEstimate(Estimate(value, low, high), queries, cvar, cvar_errors, gradient)


def shortfall(found: RiskEstimate, request: RiskRequest) -> float:
    """Return the largest error of an answer, as a multiple of what was requested."""
    ratios = [0.0]
    if found.cvar and request.cvar_epsilon:
        ratios.append((found.cvar.value - found.cvar.low) / request.cvar_epsilon)
    if found.gradient and request.gradient_epsilon:
        ratios.append(found.gradient.error / request.gradient_epsilon)
    return max(ratios)
