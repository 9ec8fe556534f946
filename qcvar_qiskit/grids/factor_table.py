"""A table of the factors' joint states, for many factors and many positions.

Positions stay independent given the row, so a row's part in the tail is a mean ``G(z)`` over all of
them, which we may not compute. Write ``G = S + R``, where ``S`` takes the loss given ``z`` as
normal. The spread of ``S`` between independent tables is cheap to find. ``R`` adds at most the
variance that it would on independent rows, ``E[(w R)^2] / rows``. Two independent sets of draws of
the positions give that as the mean of their product. So a poor normal law only widens the bound.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.grids.checks import MOST_NUMBERS
from qcvar_qiskit.grids.error import BATCHES, Discretisation, Question, Sample, SampledTail
from qcvar_qiskit.grids.pilot import Pilot, power_of_two
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.proposal import normalised
from qcvar_qiskit.markets.structure import MOST_ENTRIES, MOST_ROWS, Qubits

#: The draws of the positions in each row, in either set.
_DRAWS_A_ROW = 8

#: The qubits of the idiosyncratic grids from which the normal law takes its moments.
_MOMENT_QUBITS = 3


class FactorTable:
    """Draws such tables, and bounds their error."""

    def __init__(self, pilot: Pilot, assets: tuple[str, ...], effort: float) -> None:
        self._pilot, self._assets, self._effort = pilot, assets, effort
        structure = pilot.structure
        width = max(structure.dimensions, len(structure.names))
        self._sampled_rows = max(power_of_two(effort * MOST_NUMBERS / _DRAWS_A_ROW / width), 2**7)
        self.forget()

    def forget(self) -> None:
        """Drop draws that were made for another proposal."""
        self._drawn: tuple[Floats, Floats, Sample] | None = None

    def most(self, qubits: Qubits) -> int:
        """Return the most rows, with so many qubits for each idiosyncratic risk."""
        entries = self._pilot.structure.size(qubits, 1)[1]
        return min(power_of_two(self._effort * MOST_ENTRIES / entries), MOST_ROWS)

    def _states(self, rows: int) -> tuple[Floats, Floats]:
        pilot, factors = self._pilot, len(self._pilot.structure.laws)
        scores, masses = pilot.proposal.restricted(slice(factors), factors).draw(rows, pilot.rng)
        pilot.draws += rows
        return scores, normalised(masses)

    def _draws(self) -> tuple[Floats, Floats, Sample]:
        """Return some rows with their probabilities, and draws of the positions in each."""
        if self._drawn is None:
            pilot, each = self._pilot, 2 * _DRAWS_A_ROW
            states, masses = self._states(min(self._sampled_rows, MOST_ROWS))
            proposal = pilot.proposal.restricted(slice(len(states), None), 0)
            own, weights = proposal.draw(each * len(masses), pilot.rng)
            pilot.draws += len(weights)
            order = pilot.rng.permutation(len(weights))
            scores = np.vstack([np.tile(states, each), own[:, order]])
            joint = np.tile(masses, each) * weights[order] * len(masses)
            self._drawn = states, masses, Sample.of(pilot.structure, scores, joint)
        return self._drawn

    def _normal_parts(self, states: Floats, tail: SampledTail, var: float) -> Floats:
        """Return ``S`` by row: the mean excess, the tail's sums of ``v - edge``, and its mass."""
        structure, count = self._pilot.structure, states.shape[1]
        book = structure.on_states((), states, np.full(count, 1 / count), _MOMENT_QUBITS, 0.01)
        exposures = structure.exposures(tail.question.weights)
        means, covariances = book.row_means, book.row_covariances(exposures)
        deviations = np.sqrt(np.maximum(covariances @ exposures, 1e-300))
        scores = np.clip((means @ exposures - var) / deviations, -1e100, 1e100)
        beyond, density = ndtr(scores), np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
        sums = (means - tail.edge) * beyond[:, None] + covariances * (density / deviations)[:, None]
        excess = (means @ exposures - var) * beyond + deviations * density
        return np.column_stack([excess, sums, beyond])

    def error(self, rows: int, question: Question) -> Discretisation:
        """Return a bound on the error of a table of so many rows that has yet to be drawn."""
        structure, (states, masses, sample) = self._pilot.structure, self._draws()
        tail = SampledTail(sample, structure.exposures(question.weights), question)
        var, shares = tail.ranked.tail(question.tail, question.conditional)

        def by_asset(parts: Floats) -> Floats:
            sums = (structure.loadings @ parts[:, 1:-1].T).T
            return np.column_stack([parts[:, 0], sums, parts[:, -1]]) / question.tail

        size, totals = min(rows, len(masses)), []
        for _ in range(BATCHES):
            others, probabilities = self._states(size)
            totals.append(probabilities @ self._normal_parts(others, tail, var))
        tables = by_asset(np.array(totals))
        variances = tables.var(axis=0, ddof=1) * size

        values = np.column_stack([tail.losses - var, sample.variables - tail.edge, 0 * shares + 1])
        values *= (sample.masses * shares)[:, None]
        normal = masses[:, None] * self._normal_parts(states, tail, var)
        halves = 2 * values.reshape(2, _DRAWS_A_ROW, *normal.shape).sum(axis=1)
        products = by_asset(halves[0] - normal) * by_asset(halves[1] - normal)
        # The products are noisy, so their sum is raised by its own standard error.
        residual = np.maximum(products.sum(axis=0), 0) + np.linalg.norm(products, axis=0)
        spread = np.sqrt((variances + residual * len(masses)) / rows)
        spread[-1] *= question.tail
        return replace(tail.noise_bound(spread, tables), gap=tail.gap) + tail.beyond_reach(
            structure
        )

    def market(self, rows: int, qubits: Qubits, question: Question) -> Market:
        """Return a table of so many rows."""
        return self._pilot.structure.on_states(
            self._assets, *self._states(rows), qubits[-1], question.reach
        )
