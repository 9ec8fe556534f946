"""Continuous models, which are put on a grid that suits each question."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.identity import rounded
from qcvar_qiskit.markets.base import Market, TailGuess
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.laws import REACH
from qcvar_qiskit.markets.proposal import SLOTS, Proposal, normalised
from qcvar_qiskit.markets.structure import MOST_ENTRIES, MOST_ROWS, Structure

#: Moments come from a grid of up to so many entries, whose points reach beyond this tail.
_MOMENT_ENTRIES, _MOMENT_TAIL = 2**22, 1e-3

#: A product of grids gives good moments for up to so many continuous common factors.
_FEW_FACTORS = 2

#: A table for moments has at most so many rows, and a model's draws at most so many scores.
_MOMENT_ROWS, MOST_SCORES = 2**16, 2**14

#: A model that is made of functions is told from others by its values at so many points.
_IDENTITY_POINTS = 2**10


class Model(Market):
    """A market with a :class:`Structure`. Its moments are those of a fine grid.

    Attributes:
        is_normal: Whether its returns are jointly normal, so that closed forms hold.
    """

    is_normal = False

    @property
    @abstractmethod
    def structure(self) -> Structure:
        """The factors and positions."""

    @property
    def discrete(self) -> Market | None:
        structure = self.structure
        is_listed = not structure.free_axes and structure.fits(structure.coarsest)
        return self._product if is_listed else None

    def check_size(self) -> None:
        """Refuse a model that is too large for any grid."""
        structure = self.structure
        if max(structure.dimensions, len(structure.names)) > MOST_SCORES:
            raise InputError(
                f"The model is too large: it may have {MOST_SCORES:,} factors and positions "
                "together. Merge positions, or split the book."
            )

    def product_for_moments(self, structure: Structure) -> GridBook:
        """Return a structure on the finest product of grids that moments can afford."""
        grid = list(structure.coarsest)
        for _ in range(8):
            for axis in reversed(structure.free_axes):
                grid[axis] += 1
                is_finer = axis == len(grid) - 1 or grid[axis] <= 7
                grid[axis] -= not (is_finer and structure.fits(tuple(grid), _MOMENT_ENTRIES))
        return structure.on_grid(self.assets, tuple(grid), _MOMENT_TAIL)

    @cached_property
    def _product(self) -> GridBook:
        return self.product_for_moments(self.structure)

    @cached_property
    def _sobol(self) -> GridBook:
        """The model on Sobol points and their mirror images, so that odd moments vanish."""
        structure, factors = self.structure, len(self.structure.laws)
        keeps_own = not structure.reads_factors
        dimensions = factors if keeps_own else structure.dimensions
        qubits = structure.moment_qubits
        outcomes = sum(
            len(p.own.grid(qubits, 1)[0]) for p in structure.positions if p.probabilities
        )
        rows = MOST_ENTRIES // max(2 * dimensions, 2 * len(structure.names), outcomes)
        rows = min(1 << rows.bit_length() - 1, MOST_ROWS if keeps_own else _MOMENT_ROWS)
        proposal = Proposal.neutral(factors, dimensions)
        scores, weights = proposal.draw(max(rows // 2, SLOTS), np.random.default_rng(0))
        scores, weights = np.hstack([scores, -scores]), normalised(np.tile(weights, 2) / 2)
        if keeps_own:
            return structure.on_states(self.assets, scores, weights, qubits, _MOMENT_TAIL)
        return structure.on_scenarios(self.assets, scores, weights)

    @property
    def _fine(self) -> GridBook:
        structure = self.structure
        is_few = sum(axis < structure.common for axis in structure.free_axes) <= _FEW_FACTORS
        return self._product if is_few and structure.fits(structure.coarsest) else self._sobol

    @property
    def _moments(self) -> Any:
        return self.discrete or self._fine

    @property
    def scenario_count(self) -> int:
        return self._moments.scenario_count

    @property
    def mean(self) -> Floats:
        # A value may jump between two points of a product, which Sobol points lie far closer than.
        is_rough = self.discrete is None and self.structure.reads_factors
        return (self._sobol if is_rough else self._moments).mean

    @property
    def std(self) -> Floats:
        return self._moments.std

    @property
    def covariance(self) -> Floats:
        return self._moments.covariance

    def volatility(self, weights: Floats) -> float:
        return self._moments.volatility(weights)

    def tail_guess(self, weights: Floats, alpha: float) -> TailGuess:
        return self._moments.tail_guess(weights, alpha)

    def to_frame(self) -> pd.DataFrame:
        """Return each position's mean return and volatility."""
        return pd.DataFrame({"mean": self.mean, "volatility": self.std}, list(self.assets))

    def _arrays(self) -> list[Floats]:
        is_small = self.structure.fits(self.structure.coarsest)
        return (self._product if is_small else self._sobol)._arrays()

    def _identity(self) -> list[Any]:
        """Return the model's values at seeded points that reach far into every tail."""
        structure, rng = self.structure, np.random.default_rng(0)
        factors = len(structure.laws)
        scores = rng.uniform(-REACH, REACH, (max(structure.dimensions, 1), _IDENTITY_POINTS))
        if factors:
            # Each point has one factor far out, since all of them at once may overflow a loss.
            is_far = np.arange(factors)[:, None] == np.arange(_IDENTITY_POINTS) % factors
            usual = rng.standard_normal(is_far.shape)
            scores[:factors] = np.where(is_far, scores[:factors], usual)
        found = [structure.intercept, structure.loadings @ structure.variables(scores).T]
        parents = structure.parents_at(scores)
        for position in structure.positions:
            if position.probabilities is not None:
                found += position.probabilities(parents[position.parents])
        return [rounded(values) for values in found]


class PlainModel(Model):
    """A structure as a market."""

    def __init__(self, assets: Sequence[str], structure: Structure) -> None:
        self.assets, self._structure = tuple(assets), structure
        self.check_size()

    @property
    def structure(self) -> Structure:
        return self._structure

    def describe(self) -> str:
        return f"{len(self.assets)} assets on {self.structure.common} common factors"

    def _encode(self) -> dict[str, Any]:
        raise InputError("This model cannot be saved. Keep the numbers that it was made from.")
