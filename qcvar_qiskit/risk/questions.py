"""The questions that any risk measure may ask about a loss."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from qcvar_qiskit.accuracy import Accuracy, failure_share
from qcvar_qiskit.checks import Floats, check_array, check_fraction, check_positive
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.results.number import Estimate

if TYPE_CHECKING:
    from qcvar_qiskit.circuits.construction import Profile
    from qcvar_qiskit.risk.probe import Probe
    from qcvar_qiskit.risk.search import VarSearch

Function = Callable[[Floats], Floats]

#: A function is loaded as one angle for each value of at most so many bits of the loss.
_MOST_BITS = 20

#: A measure usually takes so many estimates, and each rough one is this much finer than the last.
_USUAL_ESTIMATES, _REFINEMENT = 50, 8

#: An amplitude is not resolved beyond this: the deepest circuit has 2^40 queries.
_FINEST = 1e-22

#: An estimate with fewer queries than this says nothing.
_LEAST_QUERIES = 32


class OutOfQueriesError(Exception):
    """The budget does not allow another question."""


class Questions:
    """What a :class:`Measure` can ask about the loss ``L`` of one portfolio.

    Every answer comes from shots, and all intervals hold together. ``L`` is the loss as the
    circuits round it; the package adds what that costs to the result's intervals.

    Attributes:
        alpha: The level of the call.
        epsilon: The half-width that the measure's value should have.
        distance: The total variation distance by which the law of its gradient may be off.
        mean_loss: ``E[L]``, which is known exactly.
        volatility: The standard deviation of ``L``, likewise.
        scale: A guess of the measure less the mean loss, from moments.
        rounding: The most by which ``L`` differs from the true loss.
        memory: Is kept from one portfolio to the next, for guesses.
    """

    def __init__(
        self, probe: "Probe", scale: float, resolution: float, failure: float, budget: int | None
    ) -> None:
        market, weights = probe.market, probe.weights
        self.alpha, self.epsilon, self.distance = probe.request.alpha, math.inf, math.inf
        self.mean_loss, self.volatility = -float(weights @ market.mean), market.volatility(weights)
        self.scale = scale
        self.memory: dict[str, Any] = probe.setup.memory.setdefault(self.alpha, {})
        self._probe, self._failure, self._asked = probe, failure, 0
        self._limit = None if budget is None else probe.spent + budget
        # The low bits are left out, and each value of the others stands for the middle of its cell.
        self._encoding = encoding = probe.circuits.encoding
        bits, spare = encoding.top.bit_length(), max(resolution - encoding.rounding, 0)
        dropped = max(int(2 * spare / encoding.unit + 1).bit_length() - 1, bits - _MOST_BITS)
        self._dropped, self._cell = (dropped := min(dropped, bits)), 1 << dropped
        cells = np.arange((encoding.top >> dropped) + 1)
        self._losses: Any = encoding.origin + encoding.unit * ((cells + 0.5) * self._cell - 0.5)
        self.rounding = encoding.rounding + encoding.unit * (self._cell - 1) / 2

    def _next(self, epsilon: float | None) -> Accuracy:
        left = None if self._limit is None else self._limit - self._probe.spent
        if left is not None and left < _LEAST_QUERIES:
            raise OutOfQueriesError
        self._asked += 1
        failure = self._failure * failure_share(self._asked - 1, _USUAL_ESTIMATES)
        return Accuracy(failure, epsilon, left)

    def _values(self, function: Function, shift: float = 0.0) -> Floats:
        with np.errstate(over="ignore", under="ignore"):
            values = check_array("A function of the loss", function(self._losses + shift))
        if values.shape != self._losses.shape or values.min() < 0:
            raise InputError(
                "A function of the loss must give one number from zero up for each loss. Ask "
                "about its positive and its negative part separately."
            )
        return values

    def loaded(self, function: Function) -> "tuple[Profile, float]":
        """Return the profile that flags in proportion to a function, and the function's most."""
        values = self._values(function)
        most = float(values.max())
        return self._probe.profile(values / (most or 1), self._dropped), most

    def mean(
        self,
        function: Function,
        relative: float = 0.0,
        absolute: float = 0.0,
        guess: float | None = None,
    ) -> Estimate:
        """Estimate ``E[function(L)]``, until either accuracy is met.

        The queries grow as the root of the function's greatest value over its mean.

        Args:
            function: Takes an array of losses to numbers from zero up.
            relative: A half-width as a share of the mean.
            absolute: A half-width.
            guess: Of the mean. It saves rough estimates.
        """
        check_positive("relative or absolute", max(relative, absolute))
        profile, most = self.loaded(function)
        if not most:
            return Estimate(0.0, 0.0, 0.0)
        problem, floor = self._probe.circuits.mass(profile), max(absolute / most, _FINEST)
        epsilon = relative * guess / most if guess else bool(relative) / _REFINEMENT**2
        while True:
            found = self._probe.mean(problem, self._next(epsilon := max(epsilon, floor)))
            width, wanted = (found.high - found.low) / 2, max(relative * found.low, floor)
            if width <= 1.001 * wanted or width > 1.001 * epsilon:  # Done, or stopped short.
                return Estimate(most * found.value, most * found.low, most * found.high)
            is_rough = found.high > 2 * found.low
            epsilon = max(wanted, found.high / _REFINEMENT) if is_rough else wanted
            epsilon = min(epsilon, width / 1.1)

    def quantile(self, level: float, epsilon: float) -> Estimate:
        """Estimate the least ``z`` with ``P(L <= z) >= level``, to a half-width of ``epsilon``."""
        search = self._search(1 - check_fraction("level", level))
        search.floor = search.target * min(epsilon / self._probe.scale, 1) / 4
        search.narrow(int(2 * check_positive("epsilon", epsilon) / self._encoding.unit))
        return search.var()

    def _search(self, tail: float) -> "VarSearch":
        accuracy = self._next(None)
        return self._probe.search(accuracy.failure, accuracy.budget and accuracy.budget // 4, tail)

    def ceiling(self, slope: float, share: float) -> float:
        """Return a loss ``c`` with ``E[exp(slope L); L > c] <= share * exp(slope E[L])``.

        A function that grows as fast as that can be capped there, which makes its mean far cheaper.
        For a table ``c`` is just above the worst loss, which a search finds. For a book it comes
        from Chernoff's bound.
        """
        encoding = self._encoding
        if isinstance(self._probe.market, GridBook):
            slopes, logs = self._log_mgf
            steeper = slopes > slope
            wanted = math.log(share) + slope * (self.mean_loss - self.rounding)
            ends = (logs[steeper] - wanted) / (slopes[steeper] - slope)
            worst = encoding.threshold(float(ends.min(initial=self._losses[-1])) + self.rounding)
        else:
            self._worst.narrow(int(1 / (2 * slope * encoding.unit)))
            worst = self._worst.high - 1
        return float(self._losses[min(worst >> self._dropped, len(self._losses) - 1)])

    @cached_property
    def _worst(self) -> "VarSearch":
        search = self._search(max(self._probe.market.smallest_probability / 2, _FINEST))
        search.floor = search.target / 2
        return search

    @cached_property
    def _log_mgf(self) -> tuple[Floats, Floats]:
        book, weights = self._probe.market, self._probe.weights
        assert isinstance(book, GridBook)
        slopes = np.geomspace(0.1, 1e7, 80) / self.volatility
        by_row = book.log_mgf(book.loss_tables(weights), slopes)
        logs = logsumexp(by_row, 0, book.row_probabilities[:, None])
        return slopes, logs - slopes * float(weights @ book.intercept)

    def sensitivity(self, function: Function, divisor: float) -> float:
        """Return the largest share by which rounding changes ``1 + function / divisor``."""
        values = self._values(function)
        moves = [np.abs(self._values(function, side * self.rounding) - values) for side in (1, -1)]
        return float((np.maximum(*moves) / (values + divisor)).max())
