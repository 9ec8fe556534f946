"""A table of the factors' joint states, for many factors and many positions.

Positions stay independent given the row, so a row's part in the tail is a mean ``G(z)`` over all of
them, which we may not compute. Write ``G = S + R``, where ``S`` takes the loss given ``z`` as
normal. The spread of ``S`` between independent tables is cheap to find. On independent rows ``R``
would add the variance ``E[(w R)^2] / rows``, which two independent sets of draws of the positions
give as the mean of their product. So a poor normal law only widens the bound.

Sobol points do better than independent rows, by a gain that is measured on ``S``. ``R`` varies
along the same few directions, so it is granted that gain too, as far as it is the smaller part.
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
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.proposal import Proposal, normalised
from qcvar_qiskit.markets.structure import MOST_ENTRIES, Qubits

#: More rows would cost a simulator more in the rounding of the loss than they gain.
_MOST_ROWS = 2**12

#: The draws of the positions in each row, in either set.
_DRAWS_A_ROW = 16

#: The slots of a proposal that gives nearly all rows to its two shifts. The pilot's own has to
#: find far idiosyncratic scores too, which a table leaves to the positions' registers.
_SHIFTED_SLOTS = (1, 8, 4, 1, 1, 1)

#: The two are compared on tables of so many rows.
_TRIAL_ROWS = 2**8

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
        self._drawn: tuple[Floats, Floats, Floats, Sample] | None = None
        self._proposal: Proposal | None = None

    def most(self, qubits: Qubits) -> int:
        """Return the most rows, with so many qubits for each idiosyncratic risk."""
        entries = self._pilot.structure.size(qubits, 1)[1]
        return min(power_of_two(self._effort * MOST_ENTRIES / entries), _MOST_ROWS)

    def _states(self, rows: int, proposal: Proposal | None = None) -> tuple[Floats, Floats]:
        pilot, factors = self._pilot, len(self._pilot.structure.laws)
        proposal = proposal or self._proposal or pilot.proposal.restricted(slice(factors), factors)
        scores, masses = proposal.draw(rows, pilot.rng)
        pilot.draws += rows
        return scores, normalised(masses)

    def _draws(self) -> tuple[Floats, Floats, Floats, Sample]:
        """Return some rows, their probabilities, and weighted draws of the positions in each."""
        if self._drawn is None:
            pilot, each = self._pilot, 2 * _DRAWS_A_ROW
            states, masses = self._states(min(self._sampled_rows, _MOST_ROWS // 2))
            proposal = pilot.proposal.restricted(slice(len(states), None), 0)
            own, weights = proposal.draw(each * len(masses), pilot.rng)
            pilot.draws += len(weights)
            order = pilot.rng.permutation(len(weights))
            scores = np.vstack([np.tile(states, each), own[:, order]])
            joint = np.tile(masses, each) * weights[order] * len(masses)
            means = self._book(states).row_means
            self._drawn = states, masses, means, Sample.of(pilot.structure, scores, joint)
        return self._drawn

    def _book(self, states: Floats) -> GridBook:
        structure, count = self._pilot.structure, states.shape[1]
        qubits = min(structure.moment_qubits, _MOMENT_QUBITS)
        return structure.on_states((), states, np.full(count, 1 / count), qubits, 0.01)

    def _normal_parts(self, states: Floats, tail: SampledTail, var: float) -> Floats:
        """Return ``S`` by row: the mean excess, the tail's sums of ``v - edge``, and its mass."""
        book, exposures = self._book(states), self._pilot.structure.exposures(tail.question.weights)
        means, covariances = book.row_means, book.row_covariances(exposures)
        deviations = np.sqrt(np.maximum(covariances @ exposures, 1e-300))
        scores = np.clip((means @ exposures - var) / deviations, -1e100, 1e100)
        beyond, density = ndtr(scores), np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
        sums = (means - tail.edge) * beyond[:, None] + covariances * (density / deviations)[:, None]
        excess = (means @ exposures - var) * beyond + deviations * density
        return np.column_stack([excess, sums, beyond])

    def _totals(
        self, rows: int, tail: SampledTail, var: float, proposal: Proposal | None = None
    ) -> Floats:
        """Return the sum of ``S`` over each of some independent tables."""
        tables = (self._states(rows, proposal) for _ in range(BATCHES))
        return np.array([masses @ self._normal_parts(z, tail, var) for z, masses in tables])

    def _choose_proposal(self, tail: SampledTail, var: float) -> None:
        factors = len(self._pilot.structure.laws)
        own = self._pilot.proposal.restricted(slice(factors), factors)
        self._proposal = min(
            (own, replace(own, slots=_SHIFTED_SLOTS)),
            key=lambda proposal: self._totals(_TRIAL_ROWS, tail, var, proposal)[:, 0].var(),
        )
        if self._proposal is not own:
            self._drawn = None

    def _tail(self, question: Question) -> tuple[SampledTail, float, Floats]:
        exposures = self._pilot.structure.exposures(question.weights)
        tail = SampledTail(self._draws()[3], exposures, question)
        return tail, *tail.ranked.tail(question.tail, question.conditional)

    def error(self, rows: int, question: Question) -> Discretisation:
        """Return a bound on the error of a table of so many rows that has yet to be drawn."""
        if self._proposal is None:
            self._choose_proposal(*self._tail(question)[:2])
        structure, (states, masses, means, sample) = self._pilot.structure, self._draws()
        tail, var, shares = self._tail(question)

        def by_asset(parts: Floats) -> Floats:
            sums = (structure.loadings @ parts[:, 1:-1].T).T
            return np.column_stack([parts[:, 0], sums, parts[:, -1]]) / question.tail

        tables = by_asset(self._totals(size := min(rows, _MOST_ROWS // 2), tail, var))
        variances = tables.var(axis=0, ddof=1) * size

        # Each draw is set against S, and against the part of its own move whose mean is known.
        normal, each = self._normal_parts(states, tail, var), 2 * _DRAWS_A_ROW
        moves = (sample.variables.reshape(each, *means.shape) - means) * normal[:, -1:]
        values = np.column_stack([tail.losses - var, sample.variables - tail.edge, 0 * shares + 1])
        values = (values * shares[:, None]).reshape(each, *normal.shape) - normal
        values[..., 0] -= moves @ structure.exposures(question.weights)
        values[..., 1:-1] -= moves
        values *= sample.masses.reshape(each, -1, 1)
        halves = 2 * values.reshape(2, _DRAWS_A_ROW, *normal.shape).sum(axis=1)
        products = by_asset(halves[0]) * by_asset(halves[1]) * len(masses)
        # The products are noisy, so their sum is raised by its own standard error.
        residual = np.maximum(products.sum(axis=0), 0) + np.linalg.norm(products, axis=0)
        independent = by_asset(masses[:, None] * normal).var(axis=0) * len(masses) ** 2
        gains = np.minimum(np.maximum(variances, residual) / (independent + 1e-300), 1)
        spread = np.sqrt((variances + gains * residual) / rows)
        spread[-1] *= question.tail
        bound = replace(tail.noise_bound(spread, tables), gap=tail.gap)
        return bound + tail.beyond_reach(structure)

    def market(self, rows: int, qubits: Qubits, question: Question) -> Market:
        """Return a table of so many rows."""
        return self._pilot.structure.on_states(
            self._assets, *self._states(rows), qubits[-1], question.reach
        )
