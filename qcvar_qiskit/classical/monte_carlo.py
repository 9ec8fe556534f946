"""The classical baselines. One draw is one query, and serves VaR, CVaR and all coordinates."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qcvar_qiskit.checks import Floats, check_budget
from qcvar_qiskit.classical.exact import MOST_LISTED, book_of, listed
from qcvar_qiskit.classical.proposals import BookProposal, Proposal, TableProposal
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.markets.tilting import row_tilt
from qcvar_qiskit.quantiles import Ranked
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import CutEstimate, CutRequest, Request, RiskEstimate
from qcvar_qiskit.risk.samples import Sample, from_sample

#: So many numbers are drawn at a time, and at most so many are drawn and kept.
_CHUNK_VALUES, _MOST_SAMPLED_VALUES, _MOST_KEPT_VALUES = 2**23, 2 * 10**10, 10**8

#: A step of a descent on a large model takes about this many, unless the user asks for more.
_MODEST_SAMPLES = 3 * 10**5

#: Sobol points come in at least so many independent scrambles, whose spread gives the intervals.
_REPLICATES = 16

#: Further dimensions gain nothing from Sobol points, and take independent numbers.
_MOST_SOBOL_DIMENSIONS = 128


class MonteCarloOracle(Oracle):
    """Draws independent scenarios from the market's own distribution."""

    estimator = "mc"
    is_tilted = is_scrambled = False

    def __init__(self, market: Market, measure: Measure, seed: int) -> None:
        super().__init__(market, measure)
        if not measure.is_tail_mean:
            raise InputError(
                f"The samplers estimate CVaR only. {measure.name} may rest on outcomes that no "
                'sample shows, so its interval would not hold. Use the estimator "exact".'
            )
        self._rng, self._queries = np.random.default_rng(seed), 0

    @property
    def queries(self) -> int:
        return self._queries

    def proposal(self, weights: Floats, alpha: float) -> Proposal:
        """Return what it draws from."""
        market = self.market
        if isinstance(market, Scenarios):
            tilt = row_tilt(market) if self.is_tilted else np.ones(market.scenario_count)
            return TableProposal(market.returns, market.probabilities, tilt, weights)
        if not self.is_scrambled and (table := listed(market)) is not None:
            return TableProposal(*table, np.ones(len(table[1])), weights)
        guess = market.tail_guess(weights, alpha)
        aim = (guess.var, (1 - alpha) / guess.density) if self.is_tilted else None
        return BookProposal(book_of(market), weights, aim)

    def estimate(self, weights: Floats, request: Request) -> RiskEstimate:
        """Answer from a sample of the budget's size, or from ever larger ones until one will do."""
        proposal, before = self.proposal(weights, request.alpha), self._queries
        rarity = (
            20 if self.is_tilted and isinstance(proposal, BookProposal) else 1 / (1 - request.alpha)
        )
        least = max(math.ceil(10 * rarity), 2 * _REPLICATES * self.is_scrambled)
        check_budget(request.budget, least)
        size = request.budget or 40 * least
        for _ in range(16):
            sample = self._sample(proposal, size, request)
            answer = from_sample(self.market, weights, sample, request, self._queries - before)
            if request.budget or (excess := answer.shortfall(request)) <= 1:
                break
            # Sobol points may gain faster than the root, so their number grows in stages.
            growth = 1.2 * excess**2
            if self.is_scrambled and growth > 12:
                growth = min(math.sqrt(growth), 16)
            size = min(math.ceil(growth * size), 2**60)
        return answer

    def cut(self, weights: Floats, request: CutRequest) -> CutEstimate:
        finest = self.finest_epsilon(weights, request.alpha)
        finest *= float(request.sizes @ self.market.std) / (self.market.volatility(weights) or 1)
        return super().cut(weights, replace(request, slack=max(request.slack, finest)))

    def finest_epsilon(self, weights: Floats, alpha: float) -> float:
        count, is_table = self.market.scenario_count, isinstance(self.market, Scenarios)
        if (is_table and self.market.equally_likely) or (
            count <= MOST_LISTED and not self.is_scrambled
        ):
            return 0.0  # Such a table is cheap to draw from.
        return 4 * self.market.volatility(weights) / math.sqrt(_MODEST_SAMPLES * (1 - alpha))

    def _uniforms(self, dimensions: int, size: int) -> Iterator[Floats]:
        """Yield one batch's numbers in chunks of shape ``(dimensions, draws)``."""
        chunk = min(1 << (_CHUNK_VALUES // dimensions).bit_length() - 1, 2**18)
        even = min(dimensions, _MOST_SOBOL_DIMENSIONS) * self.is_scrambled
        if even:
            from scipy.stats.qmc import Sobol

            points = Sobol(even, seed=self._rng)
        for start in range(0, size, chunk):
            uniforms = self._rng.random((dimensions, min(chunk, size - start)))
            if even:
                uniforms[:even] = points.random(uniforms.shape[1]).T
            yield uniforms

    def _sample(self, proposal: Proposal, size: int, request: Request) -> Sample:
        if isinstance(proposal, TableProposal) and not self.is_scrambled:
            self._queries += size
            counts = self._rng.multinomial(size, proposal.probabilities)
            rows = np.flatnonzero(counts)
            returns, counts = proposal.returns(rows[None]), counts[rows]
            return Sample(proposal.losses[rows], returns, counts / size, size, counts)
        each = 1 << (size // _REPLICATES).bit_length() - 1 if self.is_scrambled else size
        batches, target = size // each, 1 - request.alpha
        size, width = batches * each, len(self.market.assets) if request.gradient else 1
        if size * max(proposal.dimensions, 10) > _MOST_SAMPLED_VALUES:
            raise _too_many(size)
        self._queries += size
        # Only the worst losses so far are kept: more than the tail, by the error in its mass.
        parts, floor, drawn, kept = list[list[np.ndarray]](), -math.inf, 0, 0
        for batch in range(batches):
            for uniforms in self._uniforms(proposal.dimensions, each):
                losses, ratios, states = proposal.draw(uniforms)
                counts, drawn = np.ones(len(losses), dtype=np.int64), drawn + len(losses)
                if isinstance(proposal, TableProposal):
                    rows, at, counts = np.unique(states[0], return_index=True, return_counts=True)
                    losses, ratios, states = losses[at], ratios[at] * counts, rows[None]
                elif floor == -math.inf:
                    seen = [(losses, ratios), *((part[0], size * part[2]) for part in parts)]
                    every, weights = map(np.concatenate, zip(*seen, strict=True))
                    floor = _floor(every, weights / drawn, target)
                at = np.flatnonzero(losses >= floor)
                returns = proposal.returns(states[:, at]) if request.gradient else losses[at]
                parts.append([losses[at], returns, ratios[at] / size, counts[at], 0 * at + batch])
                if (kept := kept + len(at)) * width > _MOST_KEPT_VALUES:
                    raise _too_many(size)
        losses, returns, masses, counts, labels = map(np.concatenate, zip(*parts, strict=True))
        if self.is_scrambled:
            return Sample(losses, returns, masses, batches, counts, labels)
        return Sample(losses, returns, masses, size)


class SobolOracle(MonteCarloOracle):
    """Draws by scrambled Sobol points, the common factors and the largest positions first."""

    estimator = "sobol"
    is_scrambled = True


class ImportanceOracle(SobolOracle):
    """Draws by Sobol points from tilted probabilities, with the same help that the circuits get."""

    estimator = "importance"
    is_tilted = True


def _floor(losses: Floats, masses: Floats, target: float) -> float:
    """Return a loss that VaR exceeds by far more than the error of these draws."""
    ranked = Ranked(losses, masses)
    wider = masses * ranked.tail(1.5 * target, True)[1]
    mass = 1.2 * target + 8 * float(np.linalg.norm(wider))
    return (
        ranked.tail(mass)[0] if mass < masses.sum() and np.count_nonzero(wider) > 30 else -math.inf
    )


def _too_many(size: int) -> InputError:
    return InputError(
        f"Sampling would need {size:,} draws of this market, which are too many. "
        "Use a larger epsilon or a smaller budget."
    )
