"""Chooses a model's grid for a question, and says how far its answers may be from the model's.

The figure comes from moments alone: the loss is taken as a mixture of normal laws on the grid and
on a finer one, and the two are compared. It is a careful estimate, not a theorem.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import TailGuess
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.mixture import NormalMixture
from qcvar_qiskit.markets.model import Model

#: The allowance is this many times the difference between the two grids.
_SAFETY = 2.0

#: Grids are compared at thresholds this many mean excesses from the guess of VaR, since at any one
#: they may agree by luck.
_OFFSETS = (-0.53, -0.19, 0.0, 0.31, 0.71)

#: The multiples of a grid's frequency at which other grids may line up with it.
_HARMONICS = np.arange(1, 41)

#: Where positions may jump, the rest of the loss is also tried with this share of its variance,
#: since it need not smooth anything.
_ROUGH_VARIANCE = 0.002

#: A grid with less than this share of the model's volatility does not reach to where the loss
#: arises, such as a far strike. The next finer one may be as blind, so they are not compared.
_BLIND = 0.1

#: Likewise, a grid sees a single position if it has this share of that one's volatility.
_SEEN = 0.8

#: The own risks of so many groups are compared; the others' errors are scaled from theirs.
_MOST_COMPARED = 12


@dataclass(frozen=True, eq=False)
class Allowance:
    """How far VaR, CVaR and each asset's gradient on a grid may be from the model's."""

    var: float
    cvar: float
    gradient: Floats

    def __add__(self, other: "Allowance") -> "Allowance":
        return Allowance(
            self.var + other.var, self.cvar + other.cvar, self.gradient + other.gradient
        )


#: Returns an allowance as a multiple of what a question can afford.
Need = Callable[[Allowance], float]


class GridChooser:
    """Refines a model's grid as questions call for it. It never goes back to a coarser one."""

    def __init__(self, model: Model) -> None:
        self._model, self._grid = model, model.structure.coarsest
        self._books: dict[tuple[tuple[int, ...], float], GridBook] = {}

    def choose(self, weights: Floats, alpha: float, need: Need) -> tuple[GridBook, Allowance]:
        """Return a grid whose allowance meets the need, or the best within the limits."""
        structure, none = self._model.structure, Allowance(0.0, 0.0, np.zeros(len(weights)))
        if (spread := self._model.volatility(weights)) <= 1e-12 * self._model.loss_scale(weights):
            return self._book(self._grid, alpha), none
        guess = self._model.tail_guess(weights, alpha)
        while True:
            book = self._book(self._grid, alpha)
            open_axes = [axis for axis in structure.free_axes if structure.fits(self._finer(axis))]
            if book.volatility(weights) < _BLIND * spread:
                if not open_axes:  # No tail's mean lies further from the mean than this.
                    root = math.sqrt(min(alpha, 1 - alpha))
                    return book, Allowance(spread / root, spread / root, self._model.std / root)
                self._grid = self._finer(min(open_axes, key=self._grid.__getitem__))
                continue
            errors = {
                axis: self._error(axis, weights, alpha, guess) for axis in structure.free_axes
            }
            coarsest = min(open_axes or errors, key=self._grid.__getitem__)
            errors[coarsest] += self._out_of_reach(book, weights, alpha)
            total = sum(errors.values(), none)
            needs = {axis: need(error) for axis, error in errors.items()}
            worst = max(open_axes, key=needs.__getitem__, default=None)
            if worst is None or need(total) <= 1 or needs[worst] < 0.15 * need(total):
                self._books = {
                    key: b
                    for key, b in self._books.items()
                    if min(np.subtract(key[0], self._grid)) >= 0
                }
                return book, total
            self._grid = self._finer(worst)

    def _out_of_reach(self, book: GridBook, weights: Floats, alpha: float) -> Allowance:
        """Allow for positions whose rare moves the grid misses, as if those all lay in the tail."""
        is_missed = book.std < _SEEN * self._model.std
        gradient = np.where(is_missed, np.abs(book.mean - self._model.mean), 0) / (1 - alpha)
        return Allowance(0.0, _SAFETY * float(np.abs(weights) @ gradient), _SAFETY * gradient)

    def _error(self, axis: int, weights: Floats, alpha: float, guess: TailGuess) -> Allowance:
        books = self._book(self._grid, alpha), self._book(self._finer(axis), alpha)
        found = _compare(*books, axis, weights, alpha, guess, 1.0)
        if self._model.may_jump:
            found += _compare(*books, axis, weights, alpha, guess, _ROUGH_VARIANCE)
        return found

    def _finer(self, axis: int) -> tuple[int, ...]:
        return tuple(q + (i == axis) for i, q in enumerate(self._grid))

    def _book(self, grid: tuple[int, ...], alpha: float) -> GridBook:
        if (grid, alpha) not in self._books:
            tail = min(1 - alpha, 0.1)
            self._books[grid, alpha] = self._model.structure.on_grid(self._model.assets, grid, tail)
        return self._books[grid, alpha]


def _compare(
    book: GridBook,
    finer: GridBook,
    axis: int,
    weights: Floats,
    alpha: float,
    guess: TailGuess,
    smoothing: float,
) -> Allowance:
    """Return the allowance for one axis of a grid."""
    tail, mixtures = 1 - alpha, (book.mixture(weights), finer.mixture(weights))
    mixtures = mixtures[0].with_smoothing(smoothing), mixtures[1].with_smoothing(smoothing)
    if mixtures[1].spread > 0:
        guess = mixtures[1].guess(alpha)
    is_common, is_sector = axis < book.common, axis == book.common
    groups = [mixtures[1].largest]
    if not is_common:
        order = np.argsort(-mixtures[1].sizes).tolist()
        groups = [i for i in order if (book.members[i][0] is not None) == is_sector]
    mass = excess = 0.0
    sums = np.zeros(len(book.names))
    for focus in groups[:_MOST_COMPARED]:
        (chance, mean, found), (finer_chance, finer_mean, finer_found) = (
            _tail_sums(b, m, focus, is_common, guess, tail)
            for b, m in zip((book, finer), mixtures, strict=True)
        )
        mass += float(np.abs(chance - finer_chance).max())
        excess += float(np.abs(mean - finer_mean).max())
        # A tail that is too heavy is mended at its edge, so only the rest of the change counts.
        edge = (finer_found[0] - finer_found[-1]) / max(finer_chance[0] - finer_chance[-1], 1e-300)
        change = np.abs(found - finer_found - np.outer(chance - finer_chance, edge)).max(axis=0)
        sums[slice(None) if is_common else mixtures[0].groups[focus].variables] += change
    if rest := groups[_MOST_COMPARED:]:
        sizes, compared = mixtures[1].sizes, groups[:_MOST_COMPARED]
        more = 1 + sizes[rest].sum() / max(sizes[compared].sum(), 1e-300)
        mass, excess, least = (
            mass * more,
            excess * more,
            sums[mixtures[0].groups[compared[-1]].variables],
        )
        for focus in rest:
            sums[mixtures[0].groups[focus].variables] = least.max()
    var, cvar = mass / guess.density, excess / tail
    gradient = abs(book.loadings) @ sums / tail
    if axis == book.common + 1:
        step = _lattice_step(mixtures[0])
        ripple = step * guess.density / tail
        var, cvar = var + step / 3, cvar + step * ripple / 20
        gradient = gradient + ripple * book.std / 16
    elif all(unit.chances.shape[1] <= 2 for unit in book.units):
        cvar += _joint_default_error(book, finer, weights, guess.scale)
    return Allowance(_SAFETY * var, _SAFETY * cvar, _SAFETY * gradient)


def _tail_sums(
    book: GridBook, mixture: NormalMixture, focus: int, by_row: bool, guess: TailGuess, tail: float
) -> tuple[Floats, Floats, Floats]:
    """Return at each threshold the tail's mass, its mean excess, and its sums of variables."""
    found = []
    values = None if by_row else mixture.groups[focus].values()
    for offset in _OFFSETS:
        chances, excess = mixture.beyond(focus, guess.var + offset * tail / guess.density)
        if values is None:
            sums = chances.sum(axis=1) @ book.row_means
        else:
            sums = (chances[:, None] @ values).sum(axis=(0, 1))
        found.append((chances.sum(), excess, sums))
    masses, excesses, all_sums = map(np.array, zip(*found, strict=True))
    return masses, excesses, all_sums


def _lattice_step(mixture: NormalMixture) -> float:
    """Return the step of a lattice on which the sum lies, as far as it does.

    The comparison takes the other groups as smooth. They are not if their grids have the same step,
    which shows in their characteristic functions at that step's frequency.
    """
    row = int(mixture.row_chances.argmax())
    laws = [
        (
            group.chances[min(row, len(group.chances) - 1)],
            group.losses[min(row, len(group.losses) - 1)],
        )
        for group in mixture.groups
    ]
    steps = [0.0]
    for focus in np.argsort(-mixture.sizes)[:3]:
        losses = laws[focus][1]
        if len(losses) > 2 and (
            step := abs(losses[len(losses) // 2] - losses[len(losses) // 2 - 1])
        ):
            # Each harmonic is a peak, about as wide as one over the group's deviation.
            beside = np.linspace(-1.5, 1.5, 5) / math.sqrt(mixture.sizes[focus] or 1)
            frequencies = 2 * math.pi / step * _HARMONICS[:, None] + beside
            echoes = np.ones(frequencies.shape)
            for chances, values in laws:
                if (seen := echoes > 1e-6).any():
                    echoes[seen] *= np.abs(
                        np.exp(1j * np.outer(frequencies[seen], values)) @ chances
                    )
            steps.append(step * float(np.linalg.norm(echoes.max(axis=1) / _HARMONICS)))
    return max(steps)


def _joint_default_error(book: GridBook, finer: GridBook, weights: Floats, scale: float) -> float:
    """Return the error in a tail that is made of a few defaults, which no normal law describes.

    The chance that ``m`` obligors default together goes as the ``m``-th moment of their mean loss.
    """
    sizes = np.abs(book.exposures(weights))
    moments = []
    for grid in (book, finer):
        means = np.abs(grid.row_means) @ sizes / (sizes.sum() or 1)
        moments.append(grid.row_chances @ means[:, None] ** np.arange(1, min(len(sizes), 3) + 1))
    largest = max(np.ptp(table) for table in book.loss_tables(weights))
    return (
        float(np.abs(moments[0] / np.maximum(moments[1], 1e-300) - 1).max() * max(scale, largest))
        / 2
    )
