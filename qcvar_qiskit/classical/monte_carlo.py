"""Plain Monte Carlo. One sample is one query, and serves VaR, CVaR and all coordinates."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv, ndtri

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.classical.books import draw_states, returns_of
from qcvar_qiskit.classical.exact import MOST_LISTED, book_of, listed, tail_shares
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.results.parts import ErrorBudget, Estimate
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import (
    CutEstimate,
    CutRequest,
    GradientEstimate,
    RiskEstimate,
    RiskRequest,
)

#: A large model's returns are drawn so many at a time, and at most so many are drawn and kept.
_CHUNK_VALUES, _MOST_SAMPLED_VALUES, _MOST_KEPT_VALUES = 2**22, 2 * 10**10, 10**8

#: A step of a descent on such a model takes about this many, unless the user asks for more.
_MODEST_SAMPLES = 3 * 10**5


class MonteCarloOracle(Oracle):
    """Draws scenarios from the market's own distribution."""

    estimator = "mc"

    def __init__(self, market: Market, seed: int) -> None:
        super().__init__(market)
        self._rng, self._queries = np.random.default_rng(seed), 0

    @property
    def queries(self) -> int:
        return self._queries

    def estimate(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        found = _monte_carlo(self.market, weights, request, self._rng)
        self._queries += found.queries
        return found

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        finest = self.finest_epsilon(weights, request.alpha, True)
        finest *= float(request.sizes @ self.market.std) / (self.market.volatility(weights) or 1)
        return super().cut(weights, replace(request, accuracy=max(request.accuracy, finest)))

    def finest_epsilon(self, weights: Floats, alpha: float, is_modest: bool) -> float:
        if self.market.scenario_count <= MOST_LISTED or isinstance(self.market, Scenarios):
            return 0.0  # Any number of samples is one multinomial draw.
        return 4 * self.market.volatility(weights) / math.sqrt(_MODEST_SAMPLES * (1 - alpha))


def _monte_carlo(
    market: Market, weights: Floats, request: RiskRequest, rng: np.random.Generator
) -> RiskEstimate:
    """Answer from a sample of the budget's size, or from ever larger ones until one is enough."""
    least = math.ceil(10 / (1 - request.alpha))
    if request.budget is not None:
        if request.budget < least:
            raise InputError(
                f"A budget of {request.budget} samples is too small for an answer at alpha "
                f"{request.alpha:g}. Give at least {least}."
            )
        return _answer(market, weights, request, request.budget, request.budget, rng)
    size, spent = 40 * least, 0
    for _ in range(12):
        spent += size
        answer = _answer(market, weights, request, size, spent, rng)
        excess = 0.0
        if answer.cvar and request.cvar_epsilon:
            excess = (answer.cvar.high - answer.cvar.value) / request.cvar_epsilon
        if answer.gradient and request.gradient_epsilon:
            excess = max(excess, answer.gradient.error / request.gradient_epsilon)
        if excess <= 1:
            break
        size = min(math.ceil(1.2 * size * excess**2), 2**60)
    return answer


def _sample(
    market: Market, weights: Floats, alpha: float, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return sampled returns, and the share of the sample that each row stands for."""
    if (table := listed(market)) is not None:
        counts = rng.multinomial(size, table[1])
        return table[0][counts > 0], counts[counts > 0] / size
    # Only the worst losses are kept. The mildest of them stands for all others.
    width, kept = len(market.assets), min(math.ceil(1.2 * (1 - alpha) * size) + 200, size)
    if size * width > _MOST_SAMPLED_VALUES or kept * width > _MOST_KEPT_VALUES:
        raise InputError(
            f"Monte Carlo would need {size:,} samples of this model, which are too many. "
            "Use a larger epsilon or a smaller budget."
        )
    parts, floor, chunk = [], -math.inf, max(_CHUNK_VALUES // width, 1)
    for start in range(0, size, chunk):
        drawn = draw_returns(market, min(chunk, size - start), rng)
        parts.append(drawn[-drawn @ weights >= floor])
        if sum(map(len, parts)) > 2 * kept or start + chunk >= size:
            returns = np.vstack(parts)
            losses = -returns @ weights
            floor = np.partition(losses, -kept)[-kept]
            parts = [returns[losses >= floor]]
    (returns,) = parts
    shares = np.full(len(returns), 1 / size)
    shares[(returns @ weights).argmax()] += 1 - len(returns) / size
    return returns, shares


def draw_returns(market: Market, size: int, rng: np.random.Generator) -> Floats:
    """Return independent scenarios, shape ``(size, assets)``."""
    if isinstance(market, Scenarios):
        return rng.choice(market.returns, size, p=market.probabilities)
    book = book_of(market)
    return returns_of(book, draw_states(book, size, rng))[0]


def _answer(
    market: Market,
    weights: Floats,
    request: RiskRequest,
    size: int,
    queries: int,
    rng: np.random.Generator,
) -> RiskEstimate:
    returns, shares = _sample(market, weights, request.alpha, size, rng)
    losses, alpha = -returns @ weights, request.alpha
    conditional = request.tail == "conditional"
    failure = request.failure / (1 + request.wants_cvar + request.wants_gradient)
    value, in_tail = tail_shares(losses, shares, alpha, conditional)
    # VaR lies between the sample's quantiles at the ends of the binomial interval around alpha.
    levels = betaincinv(alpha * size, (1 - alpha) * size, [failure / 4, 1 - failure / 4])
    (low, outer), (high, inner) = (tail_shares(losses, shares, q, True) for q in levels)
    var = Estimate(value, low, high)
    mass = shares @ in_tail

    def tail_mean(values: Floats, count: int) -> tuple[Floats, Floats]:
        mean = (shares * in_tail) @ values / mass
        # The tail's boundary is itself sampled, so each row counts by its distance from there.
        boundary = shares * outer * (losses <= high)
        centre = mean if conditional else boundary @ values / boundary.sum()
        spread = (shares * outer) @ (values - centre) ** 2
        quantile = -ndtri(failure / (2 * count))
        # The second term allows for the skew of a thin tail, as in Bernstein's inequality.
        reach = np.abs(values - centre).max(axis=0)
        error = (quantile * np.sqrt(spread / size) + quantile**2 * reach / (3 * size)) / mass
        if conditional:
            ends = [(shares * end) @ values / (shares @ end) for end in (outer, inner)]
            error = error + np.maximum(*(np.abs(end - mean) for end in ends))
        return mean, error

    cvar = cvar_errors = gradient = None
    if request.wants_cvar:
        mean, error = (float(part[0]) for part in tail_mean(losses[:, None], 1))
        cvar, cvar_errors = Estimate(mean, mean - error, mean + error), ErrorBudget(0.0, 0.0, error)
    if request.wants_gradient:
        means, errors = tail_mean(-returns, len(weights))
        norm = float(np.linalg.norm(errors))
        gradient = GradientEstimate(
            means, means - errors, means + errors, norm, ErrorBudget(0.0, 0.0, norm)
        )
    return RiskEstimate(var, queries, cvar, cvar_errors, gradient)
