"""The cuts of a descent, and the lower model of CVaR that they make.

A cut is a vector ``g`` with ``CVaR(w) >= g @ w`` for every ``w``. Each is known only to within
some errors, so the model takes off the most that those can amount to within the bounds.
"""

from collections.abc import Iterable

import numpy as np

from qcvar_qiskit.accuracy import failure_share
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.optimize.linear import Planes
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.results.parts import Cut

#: The cuts of a usual descent, among which the failure probability is shared.
_USUAL_CUTS = 20


class Bundle:
    """Cuts that all hold, but for a probability of ``failure``.

    Args:
        inherited: The cuts of earlier runs on the same market and measure of risk.
    """

    def __init__(self, problem: Problem, failure: float, inherited: Iterable[Cut] = ()) -> None:
        self._problem, self.cuts = problem, list(inherited)
        if (spent := sum(cut.failure for cut in self.cuts)) > 0.99 * failure:
            self.cuts, spent = [], 0.0
        self._gradients = [np.array(cut.gradient) for cut in self.cuts]
        self._errors = [np.array(cut.errors) for cut in self.cuts]
        # Half is left for the runs that may inherit these cuts.
        self._failure, self._measured = (failure - spent) / 2, 0
        # Within its bounds, |x| lies below the chord slope * x + offset, which keeps cuts linear.
        low, high = (
            problem.active(end) for end in (problem.feasible.lower, problem.feasible.upper)
        )
        self._slope = (np.abs(high) - np.abs(low)) / np.where(high > low, high - low, 1)
        self._offset = np.abs(low) - self._slope * low

    @property
    def next_failure(self) -> float:
        """The probability with which the next cut's intervals may miss."""
        return self._failure * failure_share(self._measured, _USUAL_CUTS)

    def add(self, gradient: Floats, errors: Floats) -> None:
        """Take in the next cut."""
        self.cuts.append(Cut(tuple(gradient.tolist()), tuple(errors.tolist()), self.next_failure))
        self._gradients.append(gradient)
        self._errors.append(errors)
        self._measured += 1

    def sizes(self, weights: Floats) -> Floats:
        """Return what each of a cut's errors is multiplied by at some weights."""
        return np.maximum(self._slope * self._problem.active(weights) + self._offset, 0)

    def model(self, caution: float) -> Planes:
        """Return the greatest of the cuts, less this share of their errors.

        With ``caution`` 1 it lies below CVaR everywhere.
        """
        # No tail's mean loss is below that of all scenarios, which is known exactly.
        mean = -self._problem.market.mean
        gradients, errors = (
            np.vstack([mean, *self._gradients]),
            np.vstack([0 * mean, *self._errors]),
        )
        slopes = gradients - caution * errors * self._slope
        constants = -slopes @ self._problem.feasible.benchmark - caution * errors @ self._offset
        return Planes(slopes, constants, self._problem.unit)
