"""The checks of a product of grids against its model. Each covers some of the grid's axes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.grids.error import Comparison, Discretisation, Question, Sample, compare
from qcvar_qiskit.grids.pilot import Pilot, power_of_two
from qcvar_qiskit.markets.structure import Qubits

#: Returns an error as a multiple of what a question can afford.
Need = Callable[[Discretisation], float]

#: The fewest and the most draws of a paired check, and the most numbers in them.
_LEAST_DRAWS, _MOST_DRAWS, MOST_NUMBERS = 2**12, 2**18, 2**23


class Check(ABC):
    """Bounds the error that some axes of a product of grids cause.

    Attributes:
        axes: Those axes.
    """

    def __init__(self, axes: Sequence[int]) -> None:
        self.axes = axes

    @abstractmethod
    def error(self, qubits: Qubits, question: Question, need: Need) -> Discretisation:
        """Return the bound. It may be a loose one if no effort would meet the need."""

    def tightened(
        self, found: Discretisation, qubits: Qubits, question: Question
    ) -> Discretisation:
        """Return the best bound in place of one that was found, for a grid that falls short."""
        return found

    def by_axis(self, qubits: Qubits, question: Question) -> dict[int, Discretisation]:
        """Return roughly what each of several axes causes, to choose which to refine."""
        raise NotImplementedError

    def forget(self) -> None:  # noqa: B027 - some checks draw nothing
        """Drop draws that were made for another proposal."""


class PairedCheck(Check):
    """Evaluates the model and its grid on the same draws.

    Each score goes to the model's value at its rank, and to the grid's point at that rank. The two
    losses are then close, so their tails' difference has far less noise than either.
    """

    def __init__(self, axes: Sequence[int], pilot: Pilot, effort: float) -> None:
        super().__init__(axes)
        self._pilot, structure = pilot, pilot.structure
        most = min(MOST_NUMBERS / max(structure.dimensions, len(structure.names)), _MOST_DRAWS)
        self._most = max(power_of_two(effort * most), _LEAST_DRAWS)
        self._least = self._last_size = max(self._most // 16, _LEAST_DRAWS)
        self._samples: dict[int, tuple[Floats, Sample]] = {}

    def forget(self) -> None:
        self._samples = {}

    def _compare(
        self, qubits: Qubits, question: Question, axes: Sequence[int], size: int
    ) -> Comparison:
        structure = self._pilot.structure
        if size not in self._samples:
            scores, masses = self._pilot.batches(size)
            self._samples[size] = scores, Sample.of(structure, scores, masses)
        scores, model = self._samples[size]
        twins = structure.snapped(qubits, question.reach, axes).variables(scores)
        return compare(structure, model, replace(model, variables=twins), question)

    def error(self, qubits: Qubits, question: Question, need: Need) -> Discretisation:
        size = self._least
        while True:
            found = self._compare(qubits, question, self.axes, size)
            # What was measured is itself noise, up to about a third of the bound on that.
            least = need(found.bound) * math.sqrt(size / self._most)
            is_hopeless = max(least, need(found.measured) - need(found.noise)) > 1
            if need(found.bound) <= 1 or size == self._most or is_hopeless:
                self._last_size = size
                return found.bound
            size = min(4 * size, self._most)

    def tightened(
        self, found: Discretisation, qubits: Qubits, question: Question
    ) -> Discretisation:
        if self._last_size == self._most or question.is_cut:  # A descent would pay at every step.
            return found
        bound = self._compare(qubits, question, self.axes, self._most).bound
        del self._samples[self._most]  # It is large, and the circuits' simulation comes next.
        return bound

    def by_axis(self, qubits: Qubits, question: Question) -> dict[int, Discretisation]:
        found = {axis: self._compare(qubits, question, [axis], self._least) for axis in self.axes}
        share = math.sqrt(self._least / self._most)
        return {axis: c.measured + c.noise * share for axis, c in found.items()}
