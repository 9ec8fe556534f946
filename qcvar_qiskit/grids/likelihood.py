"""The check of factors that move only probabilities, as those of a credit book do.

An outcome ``e`` of all positions then has the same loss on any grid, and the probability
``P(e) = sum_z p(z) P(e | z)``. We draw outcomes from the model's tail, and weight each by the ratio
of that sum on the grid to the one on a finer grid that reaches further. Every outcome tests the
grid at another place, so the two cannot agree by luck, and the noise shrinks with the error.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.grids.checks import Check, Need
from qcvar_qiskit.grids.error import Discretisation, Question, Sample, compare
from qcvar_qiskit.grids.pilot import Pilot
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.structure import MOST_QUBITS, Qubits
from qcvar_qiskit.sums import Integers

_DRAWS = 2**9

#: The finer grid has one more qubit on every axis, or more while it has up to so many entries. It
#: reaches beyond a tail so many times thinner.
_FINER_ENTRIES, _FURTHER = 2**14, 1e-4

#: A stopgap, with no derivation. On the books that it was chosen on, a normal mixture's error was
#: mostly 0.86 to 1.22 of the true one, once 3.56, and on coarse grids 0.61 to 1.61.
_MIXTURE_MARGIN = 1.25

#: So many likelihoods are held at a time, but those of enough draws for a fast matrix product.
_CHUNK, _LEAST_CHUNK_DRAWS = 2**19, 16


class LikelihoodCheck(Check):
    """Weighs the same outcomes under the grid and under the model."""

    def __init__(self, axes: Sequence[int], pilot: Pilot) -> None:
        super().__init__(axes)
        self._pilot = pilot
        structure = pilot.structure
        self._positions = [
            position for position in structure.positions if position.probabilities is not None
        ]
        # Only the probabilities are wanted here, so a value is just its outcome.
        outcomes = [position.outcomes_alone() for position in self._positions]
        self._coins = replace(structure, positions=outcomes, names=[])
        self._has_all_factors = set(structure.free_axes) <= {*axes, structure.own_axis}
        self.forget()

    def forget(self) -> None:
        self._drawn: tuple[Sample, Integers] | None = None
        self._logs: dict[tuple[Qubits, float], Floats] = {}

    def _draws(self) -> tuple[Sample, Integers]:
        if self._drawn is None:
            structure = self._pilot.structure
            scores, masses = self._pilot.batches(_DRAWS)
            factors = structure.parents_at(scores)
            outcomes = [
                position.outcomes(
                    factors[position.parents],
                    scores[structure.own_scores[position]][:, None],
                )
                for position in self._positions
            ]
            self._drawn = Sample.of(structure, scores, masses), np.hstack(outcomes)
        return self._drawn

    def _log_probabilities(self, qubits: Qubits, tail: float) -> Floats:
        if (qubits, tail) not in self._logs:
            book = self._coins.on_grid((), qubits, tail)
            self._logs[qubits, tail] = log_probabilities(book, self._draws()[1])
        return self._logs[qubits, tail]

    def _compare(self, qubits: Qubits, finer: Floats, question: Question) -> Discretisation:
        model = self._draws()[0]
        logs = self._log_probabilities(qubits, question.reach) - finer
        grid = replace(model, masses=model.masses * np.exp(np.clip(logs, -300, 300)))
        return compare(self._pilot.structure, model, grid, question).bound

    def _finer(self, qubits: Qubits, axes: Sequence[int]) -> Qubits:
        return tuple(count + (axis in axes) for axis, count in enumerate(qubits))

    def error(self, qubits: Qubits, question: Question, need: Need) -> Discretisation:
        if len(self.axes) > 1:  # Axis by axis is far cheaper, and shows a grid that falls short.
            first, *others = self.by_axis(qubits, question).values()
            if need(rough := sum(others, first)) > 2:
                return rough
        finer = self._finer(qubits, self.axes)
        while (
            max(finest := self._finer(finer, self.axes)) <= MOST_QUBITS
            and self._coins.size(finest)[1] <= _FINER_ENTRIES
        ):
            finer = finest
        logs = self._log_probabilities(finer, _FURTHER * question.reach)
        found = self._compare(qubits, logs, question)
        if question.measure is not None or not self._has_all_factors or need(found) > 2:
            return found
        least = _MIXTURE_MARGIN * self._mixture_error(qubits, finer, question)
        return replace(found, value=max(found.value, least))

    def _mixture_error(self, qubits: Qubits, finer: Qubits, question: Question) -> float:
        """Return how far the grid moves CVaR, if the loss is normal in each state of the factors.

        On a fine grid most of the error comes from beyond its edge, where few draws fall. Their
        spread then understates it. This takes no draws.
        """
        structure, reaches = self._pilot.structure, (question.reach, _FURTHER * question.reach)
        own = structure.coarsest[-1]
        grid, model = (
            structure.on_grid((), (*each[:-1], own), reach).mixture(question.weights)
            for each, reach in zip((qubits, finer), reaches, strict=True)
        )
        if not model.spread:
            return 0.0
        var = model.guess(question.alpha).var
        excesses = [mixture.beyond(model.largest, var)[1] for mixture in (grid, model)]
        return abs(excesses[0] - excesses[1]) / question.tail

    def by_axis(self, qubits: Qubits, question: Question) -> dict[int, Discretisation]:
        tail = question.reach
        finer = {a: self._log_probabilities(self._finer(qubits, [a]), tail) for a in self.axes}
        return {axis: self._compare(qubits, logs, question) for axis, logs in finer.items()}


def log_probabilities(book: GridBook, outcomes: Integers) -> Floats:
    """Return the log-probability of some outcomes, which have the shape ``(draws, positions)``."""
    groups: dict[int | None, dict[tuple[int, ...], list[int]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for number, position in enumerate(book.positions):
        groups[book.sector_of(position)][position.parents].append(number)
    tables = {
        sector: [_log_table(book, numbers, outcomes) for numbers in by_parents.values()]
        for sector, by_parents in groups.items()
    }
    rows, found = book.row_probabilities, np.empty(len(outcomes))
    widest = max((len(book.factors[s]) for s in tables if s is not None), default=1)
    step = max(_CHUNK // (len(rows) * widest), _LEAST_CHUNK_DRAWS)
    for at in (slice(i, i + step) for i in range(0, len(outcomes), step)):
        total = np.zeros((len(found[at]), len(rows)))
        for sector, pairs in tables.items():
            logs: Any = sum(chosen[at] @ table for chosen, table in pairs)
            if sector is not None:
                logs = _log_mean(logs.reshape(total.size, -1), book.factors[sector])
            total += logs.reshape(total.shape)
        found[at] = _log_mean(total, rows)
    return found


def _log_mean(logs: Floats, probabilities: Floats) -> Floats:
    """Return ``log(exp(logs) @ probabilities)``. It overwrites ``logs``, which are large."""
    top = logs.max(axis=1)
    logs -= top[:, None]
    return np.log(np.exp(logs, out=logs) @ probabilities + 1e-300) + top


def _log_table(book: GridBook, numbers: list[int], outcomes: Integers) -> tuple[Floats, Floats]:
    """Return two matrices whose product is the log-likelihood of positions with like parents."""
    rows = book.table_rows(book.positions[numbers[0]])
    size = int(rows.max()) + 1
    first, changes, chosen = np.zeros(size), [], []
    for number in numbers:
        logs = np.log(np.maximum(book.positions[number].probabilities, 1e-100))
        first += logs[:, 0]
        for outcome in range(1, logs.shape[1]):
            changes.append(np.broadcast_to(logs[:, outcome] - logs[:, 0], size))
            chosen.append(outcomes[:, number] == outcome)
    ones = np.ones(len(outcomes))
    return np.column_stack([ones, *chosen]), np.array([first, *changes])[:, rows]
