"""A table of whole draws, for where a product of grids is too coarse or too slow.

Its rows are draws from the importance proposal, each with the probability that it stands for. So
its error is statistical, and the spread of independent tables measures it.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.grids.checks import MOST_NUMBERS
from qcvar_qiskit.grids.error import BATCHES, Discretisation, Question, Sample, compare
from qcvar_qiskit.grids.pilot import Pilot, power_of_two
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.proposal import normalised
from qcvar_qiskit.markets.scenarios import Scenarios

#: The fewest and the most rows of a table.
LEAST_ROWS, _MOST_ROWS = 2**8, 2**18

#: The most extreme rows are merged, up to the probability of so many usual rows of the tail.
_MERGED_ROWS = 1


class ScenarioTable:
    """Each row is a whole draw, with the idiosyncratic risks too.

    Attributes:
        most: The most rows.
    """

    def __init__(self, pilot: Pilot, assets: tuple[str, ...], effort: float) -> None:
        self._pilot, self._assets, structure = pilot, assets, pilot.structure
        width = max(structure.dimensions, len(structure.names), len(assets))
        self.most = max(power_of_two(effort * min(MOST_NUMBERS / width, _MOST_ROWS)), LEAST_ROWS)
        self._most_checked = max(self.most // 8, LEAST_ROWS)
        self.forget()

    def forget(self) -> None:
        """Drop draws that were made for another proposal."""
        self._checked: tuple[int, Sample, Sample] | None = None

    def _draw(self, rows: int, question: Question) -> tuple[Sample, Floats]:
        """Return one table as drawn, and its variables after merging."""
        pilot = self._pilot
        scores, masses = pilot.proposal.draw(rows, pilot.rng)
        pilot.draws += rows
        found = Sample.of(pilot.structure, scores, normalised(masses))
        return found, _merged(found, _MERGED_ROWS * question.reach / rows)

    def error(self, rows: int, question: Question) -> Discretisation:
        """Return a bound on the error of a table of so many rows that has yet to be drawn."""
        size = min(rows, self._most_checked)
        if self._checked is None or self._checked[0] != size:
            tables, merged = zip(*(self._draw(size, question) for _ in range(BATCHES)), strict=True)
            variables, masses, is_far = (
                np.concatenate(parts)
                for parts in zip(*(vars(t).values() for t in tables), strict=True)
            )
            model = Sample(variables, masses / BATCHES, is_far)
            self._checked = size, model, replace(model, variables=np.concatenate(merged))
        found = compare(self._pilot.structure, *self._checked[1:], question, paired=False)
        # The error of scrambled Sobol points falls at least as fast as that of independent ones.
        return found.measured + found.noise * math.sqrt(size / rows)

    def market(self, rows: int, question: Question) -> Market:
        """Return a table of so many rows."""
        structure, (drawn, variables) = self._pilot.structure, self._draw(rows, question)
        returns = structure.intercept + (structure.loadings @ variables.T).T
        return Scenarios.of_returns(pd.DataFrame(returns, columns=self._assets), drawn.masses)


def _merged(sample: Sample, mass: float) -> Floats:
    """Return the variables with the most extreme draws, of this total mass, at their cells' means.

    A cell is the draws in which one variable is the furthest out, to one side. That keeps every
    mean, and shortens the range of the loss, on which the queries depend.
    """
    variables, masses = sample.variables.copy(), sample.masses
    moves = variables - masses @ variables
    moves /= np.maximum(masses @ np.abs(moves), 1e-300)
    order = np.argsort(-np.abs(moves).max(axis=1))
    extreme = order[np.cumsum(masses[order]) <= mass]
    furthest = np.abs(moves[extreme]).argmax(axis=1)
    cells = 2 * furthest + (moves[extreme, furthest] > 0)
    for cell in np.unique(cells):
        rows = extreme[cells == cell]
        variables[rows] = np.average(variables[rows], axis=0, weights=masses[rows] + 1e-300)
    return variables
