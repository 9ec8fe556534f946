"""The checks of a credit book's grid for entropic VaR, by exponential moments.

EVaR of safe loans rests on many defaults at once, which draws of the positions all but never show.
So the positions are integrated out, and only the factors are put on a grid or drawn. The checks
pass on differences between grids, and no grid's own answer. VaR keeps the checks that CVaR has.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.grids.checks import Check, Need
from qcvar_qiskit.grids.error import BATCHES, FAR_TAIL, Discretisation, Question, SampledTail
from qcvar_qiskit.grids.factor_table import FactorTable
from qcvar_qiskit.grids.pilot import Pilot, refitted
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.entropic import TiltedBook, tilt_book, tilt_to_entropy
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.laws import NORMAL, REACH
from qcvar_qiskit.markets.proposal import Proposal, Shift, normalised
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.markets.structure import Qubits, Structure

#: A grid is compared with one that has one more qubit on each axis, and at least so many. Those
#: reach ten deviations.
FINER_QUBITS = 6

#: A far-reaching product takes up to so many more qubits an axis, while it has so few entries.
_MORE_QUBITS, _CHEAP_ENTRIES = 2, 2**22

#: Heuristic: if the finer grid has at most half the error, the error is at most twice the
#: difference. A factor's error falls exponentially with the points, an LGD's about as their square.
_DIFFERENCE_MARGIN = 2.0

#: Heuristic: one ray stands for all directions, so what lies far out on it counts so many times.
_RAY_MARGIN = 2.0

#: The last score of a ray, and the number of its points.
_RAY_END, _RAY_POINTS = 1000.0, 256

#: The finest grids end just beyond this score.
_GRID_REACH = 22.0

#: The proposal is fitted in so many rounds of so many draws.
_ROUNDS, _ROUND_DRAWS = 4, 2**11

#: Its shifts start at this distance and with this spread, so that they span all scores to REACH.
_FIRST_DISTANCE, _FIRST_SPREAD = 5.0, 2.0

#: The qubits of a random LGD wherever only the factors are in question.
_LGD_QUBITS = 3

#: The most rows of the tables whose spread is measured.
_MOST_CHECKED_ROWS = 2**11


class TiltedFactors:
    """Finds the states of the factors on which a portfolio's EVaR rests."""

    def __init__(self, pilot: Pilot) -> None:
        self._pilot, self._structure = pilot, pilot.structure
        self.forget()

    def forget(self) -> None:
        """Drop what was fitted to another portfolio."""
        self._fitted: tuple[Proposal, Floats, Floats] | None = None

    def proposal(self, question: Question) -> Proposal:
        """Return a proposal for the factors' scores that covers their tilted distribution."""
        return self._fit(question)[0]

    def trial_book(self, qubits: Qubits, question: Question) -> GridBook:
        """Return the book on the last draws of the fit, with some qubits for each LGD."""
        _, scores, masses = self._fit(question)
        return self.book(scores, masses, qubits[-1])

    def book(self, scores: Floats, masses: Floats, qubits: int = _LGD_QUBITS) -> GridBook:
        """Return the book on some states of the factors."""
        return self._structure.on_states((), scores, masses, qubits, 0.01)

    def _far_book(self, scores: Floats) -> GridBook:
        """Return the book on far scores. If it is undefined there, it keeps its last values."""
        masses = np.ones(scores.shape[1])
        try:
            with np.errstate(all="ignore"):
                return self.book(scores, masses)
        except InputError:  # A user's function may overflow, as exp(z) / (1 + exp(z)) does.
            return self.book(scores.clip(-_GRID_REACH, _GRID_REACH), masses)

    def _tail_proposal(self) -> Proposal:
        factors = len(self._structure.laws)
        return self._pilot.proposal.restricted(slice(factors), factors)

    def _fit(self, question: Question) -> tuple[Proposal, Floats, Floats]:
        """Return the proposal, with the scores and masses of its last round.

        The tilted factors often have one mode near zero, and one far out where many loans default.
        A fit that starts near zero stays there, so this one starts far out in the tail's direction.
        """
        if self._fitted is None:
            proposal = self._tail_proposal()
            first, second = (
                Shift(_FIRST_DISTANCE * shift.direction, _FIRST_SPREAD) for shift in proposal.shifts
            )
            neutral = Proposal.neutral(proposal.factors, proposal.factors)
            proposal, slope = replace(neutral, shifts=(first, second)), None
            for _ in range(_ROUNDS):
                scores, masses = proposal.draw(_ROUND_DRAWS, self._pilot.rng)
                self._pilot.draws += _ROUND_DRAWS
                masses = normalised(masses)
                tilt = _tilt(self.book(scores, masses), question, slope)
                slope = tilt.slope
                parts = _parts(tilt.row_probabilities, masses)
                for _ in range(2):
                    proposal = refitted(proposal, scores, parts, neutral.picks)
            self._fitted = proposal, scores, masses
        return self._fitted

    def beyond(self, edge: float, tilt: TiltedBook, question: Question) -> Discretisation:
        """Return a bound on what scores beyond ``edge`` add to a grid with this tilt.

        If they add the share ``a`` to ``E[exp(s L)]``, Chernoff's bound at the grid's own slope
        rises by ``ln(1 + a) / s``, and so EVaR by no more. ``a`` is integrated along the lines of
        the proposals' shifts.
        """
        ends = np.geomspace(edge, _RAY_END, _RAY_POINTS + 1)
        distances = (ends[1:] + ends[:-1]) / 2
        log_masses = np.log(np.diff(ends) / math.sqrt(2 * math.pi)) - distances**2 / 2
        is_normal = np.array([law is NORMAL for law in self._structure.laws])[:, None]
        rays = []
        for shift in (*self.proposal(question).shifts, *self._tail_proposal().shifts):
            scores = np.outer(shift.direction, np.append(distances, -distances))
            scores = np.where(is_normal, scores, scores.clip(-REACH, REACH))
            book = self._far_book(scores)
            rays.append(tilt_book(book, question.weights, tilt.slope, np.tile(log_masses, 2)))
        ray = max(rays, key=lambda found: found.log_mgf)
        log_share = math.log(_RAY_MARGIN) + ray.log_mgf - tilt.log_mgf
        share = math.exp(min(log_share, 0))
        # Far outcomes take that share of the tilt, and the slope falls to make room for their
        # entropy. Heuristic: the second moves each asset's mean loss as far as the first.
        moves = 2 * share * np.abs(ray.asset_losses - tilt.asset_losses)
        value = float(np.logaddexp(0, log_share)) / tilt.slope
        return Discretisation(0.0, value, moves, float(np.linalg.norm(moves)), unseen=share)


def _tilt(book: GridBook, question: Question, guess: float | None) -> TiltedBook:
    assert question.entropy_limit is not None
    return tilt_to_entropy(book, question.weights, question.entropy_limit, guess)


def _parts(tilted: Floats, masses: Floats) -> Floats:
    """Return each draw's part in the tilted distribution, plus twice its part in the entropy."""
    entropies = tilted * np.log(np.maximum(tilted / np.maximum(masses, 1e-300), 1))
    return tilted + 2 * entropies / max(entropies.sum(), 1e-300)


def _of_var(error: Discretisation) -> Discretisation:
    """Return the parts of an error that concern VaR."""
    return replace(error, value=0.0, gradient=0 * error.gradient, distance=0.0)


def _error_from(coarse: Floats, fine: Floats, weights: Floats) -> Discretisation:
    """Return the bound on a grid's error, from EVaR's gradient on it and on a finer grid."""
    moves = coarse - fine
    value = abs(float(weights @ moves))  # EVaR is the weights times its gradient.
    difference = Discretisation(0.0, value, np.abs(moves), float(np.linalg.norm(moves)))
    return difference * _DIFFERENCE_MARGIN


def with_unseen_defaults(
    error: Discretisation, structure: Structure, grid: Market, question: Question, limit: float
) -> Discretisation:
    """Return a bound from draws, raised where exponential moments show a larger error.

    A model that has loans among other positions is checked by draws, since the others may have
    jumps. Draws miss many defaults at once, and a product of grids that reaches far does not.
    """
    qubits = (FINER_QUBITS,) * len(structure.coarsest)
    has_loans = any(position.probabilities for position in structure.positions)
    if not (has_loans and structure.fits(qubits)):
        return error
    for _ in range(_MORE_QUBITS):
        finer = tuple(count + 1 for count in qubits)
        if structure.fits(finer, _CHEAP_ENTRIES):
            qubits = finer
    weights = question.weights
    try:
        far_book = structure.on_grid((), qubits, FAR_TAIL)
    except InputError:  # A position is not defined so far out.
        return error
    if isinstance(grid, GridBook):
        gradient = tilt_to_entropy(grid, weights, limit).asset_losses
    else:
        assert isinstance(grid, Scenarios) and question.measure
        density = question.measure(-grid.returns @ weights, grid.probabilities, question.alpha)[1]
        gradient = -(grid.probabilities * density) @ grid.returns
    found = _error_from(gradient, tilt_to_entropy(far_book, weights, limit).asset_losses, weights)
    return replace(
        error,
        value=max(error.value, found.value),
        gradient=np.maximum(error.gradient, found.gradient),
        distance=max(error.distance, found.distance),
    )


class MomentCheck(Check):
    """Compares EVaR and its gradient on a grid with those on a finer one that reaches further.

    Args:
        of_var: The check of the same axes for VaR.
        build: Returns the book on a grid.
        factors: Bounds what lies beyond the finer grid, if the axes are those of factors.
    """

    def __init__(
        self,
        of_var: Check,
        build: Callable[[Qubits, Question], GridBook],
        factors: TiltedFactors | None = None,
    ) -> None:
        super().__init__(of_var.axes)
        self._of_var, self._build, self._factors = of_var, build, factors
        self._slope: float | None = None
        self._weights = b""
        self._tilts: dict[Qubits, TiltedBook] = {}

    def forget(self) -> None:
        self._of_var.forget()
        self._tilts = {}

    def _tilt(self, qubits: Qubits, question: Question) -> TiltedBook:
        if self._weights != question.weights.tobytes():
            self._weights = question.weights.tobytes()
            self._tilts = {}
        if qubits not in self._tilts:
            self._tilts[qubits] = _tilt(self._build(qubits, question), question, self._slope)
            self._slope = self._tilts[qubits].slope
        return self._tilts[qubits]

    def _difference(
        self, qubits: Qubits, question: Question, axes: Sequence[int]
    ) -> Discretisation:
        """Return the bound from a grid that is finer on some axes."""
        finer = tuple(
            max(count + 1, FINER_QUBITS) if axis in axes else count
            for axis, count in enumerate(qubits)
        )
        coarse, fine = self._tilt(qubits, question), self._tilt(finer, question)
        error = _error_from(coarse.asset_losses, fine.asset_losses, question.weights)
        if self._factors is None:
            return error
        edge = NORMAL.grid(min(finer[axis] for axis in axes), question.reach)[0][-1]
        beyond = self._factors.beyond(edge, fine, question)
        if edge >= _GRID_REACH:  # More qubits would reach no further.
            beyond.check_reach()
        return error + beyond

    def error(self, qubits: Qubits, question: Question, need: Need) -> Discretisation:
        error = self._difference(qubits, question, self.axes)
        if question.is_cut:
            return error
        found = self._of_var.error(qubits, question, lambda part: need(_of_var(part)))
        return error + _of_var(found)

    def by_axis(self, qubits: Qubits, question: Question) -> dict[int, Discretisation]:
        errors = {axis: self._difference(qubits, question, [axis]) for axis in self.axes}
        if question.is_cut:
            return errors
        found = self._of_var.by_axis(qubits, question)
        return {axis: errors[axis] + _of_var(found[axis]) for axis in self.axes}


class TiltedTable(FactorTable):
    """A table of factor states from the tilted proposal. The spread of others is its error."""

    def __init__(
        self, pilot: Pilot, assets: tuple[str, ...], effort: float, factors: TiltedFactors
    ) -> None:
        super().__init__(pilot, assets, effort)
        self._factors = factors

    def _choose_proposal(self, tail: SampledTail, var: float) -> None:
        self._proposal = self._factors.proposal(tail.question)
        self._drawn = None

    def error(self, rows: int, question: Question) -> Discretisation:
        of_var = _of_var(super().error(rows, question))
        size = min(rows, _MOST_CHECKED_ROWS)
        tables = [self._states(size) for _ in range(BATCHES)]
        scores, masses = (np.hstack(parts) for parts in zip(*tables, strict=True))
        whole = _tilt(self._factors.book(scores, masses / BATCHES), question, None)
        tilts = [_tilt(self._factors.book(*table), question, whole.slope) for table in tables]
        errors = np.array(
            [[t.loss - whole.loss, *(t.asset_losses - whole.asset_losses), 0.0] for t in tilts]
        )
        # About the whole sample's answer, so that a small table's bias counts too. The error of
        # scrambled Sobol points falls at least as fast as that of independent ones.
        spread = np.sqrt((errors**2).sum(axis=0) / (BATCHES - 1) * size / rows)
        noise = self._tail(question)[0].noise_bound(spread, errors)
        return of_var + noise + self._factors.beyond(REACH, whole, question)
