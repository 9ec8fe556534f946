"""Fits the importance proposal to one portfolio's tail, by the cross-entropy method.

Each round draws from the proposal, and weights the draws by their part in the tail. The mixture is
then fitted to those by expectation and maximisation (Cappe and others, 2008). Where too few draws
reach the tail, a heavier one stands in for it until the next round.
"""

import math
from dataclasses import replace

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.grids.error import BATCHES, Question
from qcvar_qiskit.markets.laws import REACH
from qcvar_qiskit.markets.proposal import (
    BINS,
    PICKED,
    PLAIN,
    SHIFTED,
    WIDE,
    Proposal,
    Shift,
    bin_of,
)
from qcvar_qiskit.markets.structure import Structure
from qcvar_qiskit.quantiles import Ranked

#: A round has about so many scores, in at least and at most so many draws.
_ROUND_SCORES, _LEAST_DRAWS, _MOST_DRAWS = 2**19, 2**9, 2**12
_MOST_ROUNDS = 10

#: A tail is fitted once its draws count as this share of the round's, in effective sample size.
_LEAST_EFFECTIVE = 1 / 32

#: Up to so many idiosyncratic scores, each is tried often enough without a scan.
_FEW_SCORES = 8


class Pilot:
    """Draws a model's scores for one tail, and counts them.

    Attributes:
        proposal: As last fitted.
        draws: All that were made.
    """

    def __init__(self, structure: Structure, rng: np.random.Generator) -> None:
        self.structure, self.rng, self.draws = structure, rng, 0
        self.proposal = Proposal.neutral(len(structure.laws), structure.dimensions)
        size = power_of_two(_ROUND_SCORES / structure.dimensions)
        self._size = min(max(size, _LEAST_DRAWS), _MOST_DRAWS)

    def batches(self, size: int, proposal: Proposal | None = None) -> tuple[Floats, Floats]:
        """Return scores and masses of so many draws, in independent batches."""
        parts = [
            (proposal or self.proposal).draw(size // BATCHES, self.rng) for _ in range(BATCHES)
        ]
        self.draws += size
        return np.hstack([s for s, _ in parts]), np.hstack([m for _, m in parts]) / BATCHES

    def fit(self, question: Question) -> None:
        """Move the proposal to a question's tail."""
        exposures, reached = self.structure.exposures(question.weights), 0
        floor = self._least_picks(exposures)
        self.proposal = replace(self.proposal, picks=(self.proposal.picks + floor) / 2)
        for number in range(_MOST_ROUNDS):
            scores, masses = self.proposal.draw(self._size, self.rng)
            self.draws += self._size
            losses = self.structure.variables(scores) @ exposures
            parts, is_reached = _tail_parts(losses, masses, question.tail)
            if question.measure is not None:
                law = masses * question.measure(losses, masses / masses.sum(), question.alpha)[1]
                parts = parts + 2 * law / law.sum()
            scores, parts = scores[:, parts > 0], parts[parts > 0]
            if not number:
                self.proposal = _two_sided(self.proposal, scores, parts)
            for _ in range(2):
                self.proposal = refitted(self.proposal, scores, parts, floor)
            if (reached := reached + is_reached) == 2:
                return

    def _least_picks(self, exposures: Floats) -> Floats:
        """Return how often to try each score far out, whatever the rounds find.

        Idiosyncratic scores each move one part, so one scan tries them all together.
        """
        structure, factors = self.structure, len(self.structure.laws)
        picks = Proposal.neutral(factors, structure.dimensions).picks
        if len(structure.own_scores) <= _FEW_SCORES:
            return picks
        scores = self.rng.uniform(-REACH, REACH, (structure.dimensions, _LEAST_DRAWS // 2))
        scores[:factors] = self.rng.standard_normal((factors, scores.shape[1]))
        self.draws += scores.shape[1]
        sizes, start = np.full(picks.shape, 1e-300), 0
        for part, values in zip(structure.positions, structure.by_position(scores), strict=True):
            losses = values @ exposures[start : (start := start + values.shape[1])]
            if (place := structure.own_scores.get(part)) is not None:
                masses = np.exp(-(scores[place] ** 2) / 2)
                moves = np.abs(losses - masses @ losses / masses.sum())
                # A plain sample of this size seldom has a score beyond 3.
                far = masses * moves * (np.abs(scores[place]) > 3)
                sizes[place] += np.bincount(bin_of(scores[place]), far, BINS)
        own = picks[factors:]
        own += own.sum() / sizes[factors:].sum() * sizes[factors:]
        own /= 2
        return picks


def power_of_two(number: float) -> int:
    """Return the greatest power of two up to a number, and 1 for less."""
    return 1 << max(int(number), 1).bit_length() - 1


def _tail_parts(losses: Floats, masses: Floats, tail: float) -> tuple[Floats, bool]:
    """Return each draw's part in the tail's mass and excess, and whether it is the true tail."""
    ranked, least = Ranked(losses, masses), _LEAST_EFFECTIVE * len(losses)
    effective = ranked.beyond**2 / np.cumsum(masses[ranked.order] ** 2)
    is_enough = (effective >= least) & (ranked.beyond >= tail)
    mass = float(ranked.beyond[is_enough.argmax() if is_enough.any() else -1])
    is_reached = mass < 1.5 * tail or not is_enough.any()
    var, shares = ranked.tail(tail if is_reached else mass)
    parts = masses * shares
    excess = parts * np.maximum(losses - var, 0)
    return parts / parts.sum() + excess / (excess.sum() or 1), is_reached


def _two_sided(proposal: Proposal, scores: Floats, parts: Floats) -> Proposal:
    """Return the proposal with a shift to either half of the tail, cut across its longest axis."""
    leading = scores[proposal.order[: 2 * _FEW_SCORES]]
    moves = leading - (leading @ parts / parts.sum())[:, None]
    is_first = np.linalg.eigh(moves * parts @ moves.T)[1][:, -1] @ moves > 0
    is_first ^= parts @ is_first < parts.sum() / 2
    first, second = (
        _shift(scores, parts * side, proposal.factors) for side in (is_first, ~is_first)
    )
    return replace(proposal, shifts=(first, second))


def refitted(proposal: Proposal, scores: Floats, parts: Floats, floor: Floats) -> Proposal:
    """Return the proposal after one step of expectation and maximisation."""
    ratios = proposal.ratios(scores)
    owed = ratios / ratios.sum(axis=0) * parts
    picks, cells = np.zeros(floor.size), bin_of(scores) + BINS * np.arange(len(scores))[:, None]
    for law in PICKED:
        by_score = proposal.picked_ratios(scores, law)
        by_score *= owed[law] / np.maximum(by_score.sum(axis=0), 1e-300)
        picks += np.bincount(cells.ravel(), by_score.ravel(), floor.size)
    # What the unshifted laws have to cover goes to the second shift, which may so find a new side.
    first = _shift(scores, owed[SHIFTED[0]], proposal.factors)
    second = _shift(scores, owed[SHIFTED[1]] + owed[PLAIN] + owed[WIDE], proposal.factors)
    picks = picks.reshape(floor.shape) / (picks.sum() or 1) + floor / 2
    found = replace(proposal, shifts=(first, second), picks=picks / picks.sum())
    return found.with_shares(owed.sum(axis=1))


def _shift(scores: Floats, parts: Floats, factors: int) -> Shift:
    """Return the shifted law that fits some weighted scores."""
    weights = (parts + 1e-300) / (parts + 1e-300).sum()
    found = Shift(_shrunk(scores @ weights, float(weights @ weights), factors))
    # A proposal should be wider than its target, or the weights at its ends are wild.
    spread = 1.3 * math.sqrt(weights @ (found.direction @ scores - found.size) ** 2)
    return Shift(found.mean, min(max(spread, 0.6), 3))


def _shrunk(means: Floats, variance: float, factors: int) -> Floats:
    """Return means without their noise, which in many dimensions would spoil every weight.

    Those that stand out are kept. The others shrink by James and Stein's factor, the factors'
    and the idiosyncratic ones each by their own.
    """
    found = means.copy()
    for group in (found[:factors], found[factors:]):
        is_faint = group**2 < 2 * math.log(len(group) + 2) * variance
        if size := float(group[is_faint] @ group[is_faint]):
            group[is_faint] *= max(1 - is_faint.sum() * variance / size, 0)
    return found
