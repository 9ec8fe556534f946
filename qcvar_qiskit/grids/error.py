"""The discretisation error of a grid, and how paired samples of grid and model bound it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import fdtri, ndtr

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.laws import REACH
from qcvar_qiskit.markets.structure import Structure
from qcvar_qiskit.quantiles import Ranked

#: A sample is so many independent batches, whose spread gives its error.
BATCHES = 16

#: The sample knows VaR only roughly, and a grid's error oscillates with the threshold. So it is
#: taken at the worst of these tail masses, as multiples of the one that is asked for.
_LEVELS = (0.97, 1.0, 1.04)

#: The density at VaR, and the variables' mean there, come from the tail masses between these.
WINDOW = (0.85, 1.15)

#: Nothing is drawn beyond ``REACH``. If the mean is finite by a margin, less lies out there than in
#: the last unit of score before it, which therefore counts as error. From this share of the
#: tail's excess on, the model is refused.
_MOST_FAR_SHARE = 0.1

#: Outcomes beyond a grid count as error while they add up to this share to ``E[exp(s L)]``.
#: Heuristic: beyond it they would move the slope too far for that, and the portfolio is refused.
_MOST_UNSEEN = 0.4

#: A grid that need not stop where draws do reaches this probability, 22 deviations, from 9 qubits.
FAR_TAIL = 1e-100


#: From losses, their probabilities and alpha to a measure, and the density of the law that gives
#: it.
Listed = Callable[[Floats, Floats, float], tuple[float, Floats]]


@dataclass(frozen=True, eq=False)
class Question:
    """What a grid is for.

    Attributes:
        failure: The largest probability that the bounds on its error do not hold.
        conditional: Whether the tail takes all of the atom at VaR.
        is_cut: Whether any cut will do in place of the gradient; see :func:`compare`.
        measure: The risk measure, if draws are to check it and it is not CVaR.
        entropy_limit: That of EVaR, if exponential moments are to check it.
    """

    weights: Floats
    alpha: float
    failure: float
    conditional: bool = False
    is_cut: bool = False
    measure: Listed | None = None
    entropy_limit: float | None = None

    @property
    def tail(self) -> float:
        """The tail's mass."""
        return 1 - self.alpha

    @property
    def reach(self) -> float:
        """The probability that a grid has to reach well beyond.

        Another measure may rest on any outcomes, so its grid reaches about as far as draws do.
        Exponential moments see further, and so may a grid that they check.
        """
        if self.entropy_limit is not None:
            return FAR_TAIL
        return min(self.tail, 0.1) if self.measure is None else float(ndtr(2 - REACH))


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Bounds on how far the answers on a grid are from the model's.

    Attributes:
        value: Of the risk measure.
        gradient: By asset.
        distance: Of the gradient, in the l2 norm.
        mass: Of the probability beyond a threshold near VaR.
        gap: The widest stretch near VaR in which no loss lies. VaR jumps across it if the mass
            beyond it is within ``mass`` of the tail's.
        unseen: The share, up to 1, that outcomes beyond the grid add to EVaR's ``E[exp(s L)]``.
    """

    var: float
    value: float
    gradient: Floats
    distance: float
    mass: float = 0.0
    gap: float = 0.0
    unseen: float = 0.0

    @classmethod
    def none(cls, assets: int) -> "Discretisation":
        """Return the error of a market that needs no grid."""
        return cls(0.0, 0.0, np.zeros(assets), 0.0)

    def check_reach(self) -> None:
        """Refuse a portfolio whose EVaR rests on outcomes beyond its grid."""
        if self.unseen > _MOST_UNSEEN:
            raise InputError(
                "This portfolio's EVaR rests on outcomes rarer than 1 in 1e13, which no grid "
                "reaches. Use CVaR."
            )

    def __add__(self, other: "Discretisation") -> "Discretisation":
        sums = {name: value + vars(other)[name] for name, value in vars(self).items()}
        return Discretisation(**sums | {"gap": max(self.gap, other.gap)})

    def __mul__(self, factor: float) -> "Discretisation":
        products = {name: factor * value for name, value in vars(self).items()}
        return Discretisation(**products | {"gap": self.gap})


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted draws, in ``BATCHES`` equal runs.

    Attributes:
        variables: Shape ``(draws, variables)``.
        masses: The probability that each stands for; they sum to about 1.
        is_far: Which have a score in the last unit before ``REACH``.
    """

    variables: Floats
    masses: Floats
    is_far: Any = False

    @classmethod
    def of(cls, structure: Structure, scores: Floats, masses: Floats) -> "Sample":
        """Return a structure's sample at some scores."""
        return cls(structure.variables(scores), masses, np.abs(scores).max(axis=0) > REACH - 1)


class SampledTail:
    """A sample's losses for one portfolio."""

    def __init__(self, sample: Sample, exposures: Floats, question: Question) -> None:
        self.sample, self.question = sample, question
        self.losses = sample.variables @ exposures
        self.ranked = Ranked(self.losses, sample.masses)
        self.window = np.minimum(np.array(WINDOW) * question.tail, (1 + question.tail) / 2)

    @cached_property
    def edge(self) -> Floats:
        """The variables' mean at VaR."""
        inner, outer = (self.ranked.tail(mass)[1] for mass in self.window)
        masses = self.sample.masses * (outer - inner)
        return masses @ self.sample.variables / (masses.sum() or 1)

    @cached_property
    def quantiles(self) -> Floats:
        """VaR at even steps through the window."""
        return self.ranked.var(np.linspace(self.window[0], self.window[1], 512))

    @property
    def gap(self) -> float:
        """The widest jump between those."""
        return float(-np.diff(self.quantiles).min())

    def noise_bound(self, errors: Floats, batches: Floats) -> Discretisation:
        """Return bounds from the standard errors of CVaR, of each asset's gradient and of the mass.

        Args:
            batches: The same quantities in each batch. They show in how many directions the
                gradient errs, and the more there are, the steadier is its norm (Satterthwaite).
        """
        moves = batches[:, 1:-1] - batches[:, 1:-1].mean(axis=0)
        products = moves @ moves.T / (np.abs(moves).max() ** 2 or 1)
        directions = max(np.trace(products) ** 2 / ((products**2).sum() or 1), 1)
        # CVaR, VaR and the l2 norm are one statement each, and the assets' intervals another.
        failure = self.question.failure / 4
        one, each, norm = (
            math.sqrt(fdtri(count, count * (BATCHES - 1), 1 - max(share, 1e-15)))
            for count, share in ((1, failure), (1, failure / moves.shape[1]), (directions, failure))
        )
        slope = float(np.ptp(self.quantiles) / np.ptp(self.window))
        cvar, mass, distance = (
            one * errors[0],
            one * errors[-1],
            float(np.linalg.norm(errors[1:-1])),
        )
        return Discretisation(slope * mass, cvar, each * errors[1:-1], norm * distance, mass)

    def beyond_reach(self, structure: Structure) -> Discretisation:
        """Return a bound on what lies beyond all draws, or refuse a tail that is too heavy."""
        var, shares = self.ranked.tail(self.question.tail)
        masses = self.sample.masses * shares / self.question.tail
        if self.question.measure is not None:
            masses = self.weighted(slice(None))
        far = masses * self.sample.is_far
        excess = float(far @ (self.losses - var))
        if excess > _MOST_FAR_SHARE * max(float(masses @ np.abs(self.losses)), abs(var)):
            cause = "Much of this portfolio's risk comes from outcomes rarer than 1 in 1e13"
            if self.question.measure is not None:  # EVaR may rest on them with a bounded loss.
                raise InputError(f"{cause}, which draws do not reach. Use CVaR.")
            raise InputError(
                f"{cause}, so it is infinite or out of reach. Cap the loss, or use a law with "
                "lighter tails."
            )
        gradient = np.abs(structure.loadings @ (far @ self.sample.variables))
        return Discretisation(0.0, max(excess, 0.0), gradient, float(np.linalg.norm(gradient)))

    def weighted(self, run: slice) -> Floats:
        """Return the law on some draws under which the question's measure is the mean loss."""
        assert self.question.measure
        masses = self.sample.masses[run] / self.sample.masses[run].sum()
        return masses * self.question.measure(self.losses[run], masses, self.question.alpha)[1]

    def batches(self, masses: Floats, var: float, edge: Floats) -> Floats:
        """Return each batch's own mean of the loss and of the variables, to first order.

        A batch whose tail is too heavy gives up the surplus at VaR, where the mean is ``edge``.
        """
        variables = self.sample.variables
        runs = np.split(np.arange(len(masses)), BATCHES)
        sums = np.array([masses[run] @ variables[run[0] : run[-1] + 1] for run in runs])
        sums = np.column_stack([(masses * self.losses).reshape(BATCHES, -1).sum(axis=1), sums])
        centre, totals = np.append(var, edge), masses.reshape(BATCHES, -1).sum(axis=1)
        return centre + (sums - np.outer(totals, centre)) * (BATCHES / totals.sum())


@dataclass(frozen=True, eq=False)
class Comparison:
    """A grid's error, as what was measured and what the draws leave open."""

    measured: Discretisation
    noise: Discretisation

    @property
    def bound(self) -> Discretisation:
        """Both together."""
        return self.measured + self.noise


def compare(
    structure: Structure, model: Sample, grid: Sample, question: Question, paired: bool = True
) -> Comparison:
    """Return the differences between the answers of two samples, with Student's t for their error.

    For a cut, both samples take the grid's tail. Any set of the tail's mass gives a true cut of
    the model (as does any law that another measure allows), so draws that change sides do not
    count.

    Args:
        paired: Whether each batch of ``grid`` is the twin of that of ``model``. If not, each is a
            whole grid of its own, and the noise is their spread.
    """
    exposures = structure.exposures(question.weights)
    ours, theirs = (SampledTail(sample, exposures, question) for sample in (grid, model))
    shares_law = question.is_cut and paired and grid.masses is model.masses
    if question.measure is None:
        sides = [_tail_means(structure, ours, theirs, level, shares_law) for level in _LEVELS]
        found = [_errors(on_grid, in_model, paired) for on_grid, in_model in sides]
        measured = [errors.mean(axis=0) for errors in found]
    else:
        # Such a measure is not linear in the batches, so the whole samples give its error.
        size = len(model.masses) // BATCHES
        runs = [slice(start, start + size) for start in range(0, BATCHES * size, size)]
        on_grid, in_model = _measure_means(structure, ours, theirs, runs, shares_law)
        whole = _measure_means(structure, ours, theirs, [slice(None)], shares_law)
        found = [_errors(on_grid, in_model if paired else whole[1], paired)]
        measured = [(whole[0] - whole[1])[0] if paired else found[0].mean(axis=0)]
    spreads = [errors.std(axis=0, ddof=1) / math.sqrt(BATCHES if paired else 1) for errors in found]
    bias, spread = np.abs(measured).max(axis=0), np.max(spreads, axis=0)
    shift, surplus = _quantile_errors(ours, theirs)
    distance = float(np.linalg.norm(bias[1:-1]))
    error = Discretisation(shift, bias[0], bias[1:-1], distance, surplus, theirs.gap)
    return Comparison(error + theirs.beyond_reach(structure), theirs.noise_bound(spread, found[-1]))


def _errors(on_grid: Floats, in_model: Floats, paired: bool) -> Floats:
    return on_grid - (in_model if paired else in_model.mean(axis=0))


def _by_asset(structure: Structure, means: Floats, totals: Floats) -> Floats:
    """Return rows of the mean loss, each asset's gradient and a mass, from the variables' means."""
    return np.column_stack([means[:, 0], -(structure.loadings @ means[:, 1:].T).T, totals])


def _tail_means(
    structure: Structure, ours: SampledTail, theirs: SampledTail, level: float, shares_law: bool
) -> list[Floats]:
    """Return each batch's answers at a multiple of the tail, on the grid and in the model."""
    question, found = ours.question, []
    mass = min(level * question.tail, (1 + question.tail) / 2)
    for side in (ours, theirs):
        var, shares = (ours if shares_law else side).ranked.tail(mass, question.conditional)
        masses = side.sample.masses * shares
        found.append(_by_asset(structure, side.batches(masses, var, theirs.edge), _totals(masses)))
    return found


def _measure_means(
    structure: Structure,
    ours: SampledTail,
    theirs: SampledTail,
    runs: list[slice],
    shares_law: bool,
) -> list[Floats]:
    """Return the same for another measure, from each run of draws by itself."""
    found, var = [], theirs.ranked.var(ours.question.tail)
    laws = [ours.weighted(run) for run in runs]
    for side in (ours, theirs):
        if side is theirs and not shares_law:
            laws = [theirs.weighted(run) for run in runs]
        sample, pairs = side.sample, list(zip(laws, runs, strict=True))
        means = [[law @ side.losses[run], *law @ sample.variables[run]] for law, run in pairs]
        beyond = [np.average(side.losses[run] > var, weights=sample.masses[run]) for run in runs]
        found.append(_by_asset(structure, np.array(means), np.array(beyond)))
    return found


def _totals(masses: Floats) -> Floats:
    return BATCHES * masses.reshape(BATCHES, -1).sum(axis=1)


def _quantile_errors(ours: SampledTail, theirs: SampledTail) -> tuple[float, float]:
    """Return how far VaR moves, and the probability beyond it."""
    moves, var = np.abs(ours.quantiles - theirs.quantiles), theirs.ranked.var(ours.question.tail)
    above = [tail.sample.masses @ (tail.losses > var) for tail in (ours, theirs)]
    # A grid's steps make the error a sawtooth, whose peak is twice its mean.
    shift = max(float(np.quantile(moves, 0.95)), 2 * float(moves.mean()))
    return shift, abs(float(above[0] - above[1]))
