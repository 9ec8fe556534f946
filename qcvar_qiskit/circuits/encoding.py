"""The fixed-point form of a portfolio's loss, with a bound on its rounding error.

A loss is a sum of terms, and each is rounded to whole multiples of one unit.
:func:`choose_encoding` picks that unit for every market and construction. They differ only in what
their terms are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.gates.fourier_adder import Term
from qcvar_qiskit.sums import Integers, common_unit

#: Beyond this a double no longer holds every integer of the encoding.
_MOST_BITS = 48

#: Units are tried from coarse to fine, four to each bit of the loss register.
_FINER = 2**-0.25


@dataclass(frozen=True, eq=False)
class ErrorMoments:
    """``log E[exp(s e)]`` and ``log E[exp(-s e)]`` of a rounding error ``e``, at some slopes."""

    slopes: Floats
    logs: Floats

    def bounds(self, mass: float) -> tuple[float, float]:
        """Return Chernoff's bounds on ``e``. They also bound its mean over any set of this mass."""
        above, below = ((self.logs - math.log(mass)) / self.slopes).min(axis=1)
        return -float(below), float(above)

    def less(self, centre: float) -> "ErrorMoments":
        """Return those of ``e - centre``."""
        return ErrorMoments(self.slopes, self.logs - centre * np.outer([1, -1], self.slopes))


@dataclass(frozen=True)
class Encoding:
    """The integers 0 to ``top`` stand for the losses ``origin + unit * integer``.

    Attributes:
        rounding: The most by which an encoded loss differs from the true one.
        shift: What the adder's sum exceeds the integer by; the comparator takes it off.
        moments: Of the true loss less the encoded one, where many errors cancel.
    """

    origin: float
    unit: float
    top: int
    rounding: float
    shift: int = 0
    moments: ErrorMoments | None = None

    def tail_error(self, mass: float) -> tuple[float, float]:
        """Return bounds on the true CVaR less the encoded one, for a tail of this mass.

        CVaR is subadditive, so they are the mean errors over the worst sets of that mass.
        """
        low, high = self.moments.bounds(mass) if self.moments else (-math.inf, math.inf)
        return max(low, -self.rounding), min(high, self.rounding)

    def loss(self, integer: float) -> float:
        """Return the loss that an integer stands for."""
        return self.origin + self.unit * integer

    def threshold(self, loss: float) -> int:
        """Return the least integer that stands for ``loss`` or more, from 0 to ``top + 1``."""
        return min(max(math.ceil((loss - self.origin) / self.unit - 1e-9), 0), self.top + 1)


class Rounding(NamedTuple):
    """What rounding all terms to one unit comes to.

    Attributes:
        least: The least sum of their integers.
        most: The greatest.
        low: A lower bound on the true sum less the rounded one.
        high: An upper bound.
        moments: Of that difference, if the bounds rest on them.
    """

    least: int
    most: int
    low: float
    high: float
    moments: ErrorMoments | None = None

    @classmethod
    def of(cls, tables: Sequence[Floats], integers: Sequence[Integers], unit: float) -> "Rounding":
        """Return the worst case, in which all terms err the same way."""
        errors = [table - unit * whole for table, whole in zip(tables, integers, strict=True)]
        least, most = sum(int(n.min()) for n in integers), sum(int(n.max()) for n in integers)
        low, high = sum(float(e.min()) for e in errors), sum(float(e.max()) for e in errors)
        return cls(least, most, low, high)


def choose_encoding(
    rounding: Callable[[float], Rounding],
    constant: float,
    resolution: float,
    count: int,
    span: float,
    exact: Sequence[Floats] = (),
    exact_bits: int = 0,
) -> Encoding:
    """Return the coarsest encoding that is found with a rounding error of at most ``resolution``.

    Args:
        rounding: Rounds the terms to a unit.
        constant: The loss beside the terms.
        count: How many numbers are rounded in one scenario, each by at most half a unit.
        span: The range of the loss.
        exact: Numbers that need no rounding if they have a common unit, as whole exposures do.
        exact_bits: Such a unit is also taken if it is finer than needed, up to so many bits.
    """
    safe = max(2 * resolution / count, span / 2**_MOST_BITS)
    # Errors that are independent add up as the root of their number, so a coarser unit often does.
    unit = max(4 * safe, resolution / math.sqrt(count))
    unit = (common_unit(exact, min(safe, span / 2**exact_bits)) if exact else None) or unit
    while (error := ((found := rounding(unit)).high - found.low) / 2) > resolution:
        if unit < safe * _FINER:
            break
        unit *= min(_FINER, 2 * resolution / error)
    centre = (found.low + found.high) / 2
    origin, top = float(constant + unit * found.least + centre), found.most - found.least
    moments = found.moments and found.moments.less(centre)
    return Encoding(origin, float(unit), top, error, found.least, moments)


def encode_terms(
    terms: Sequence[tuple[tuple[int, ...], Floats]], constant: float, resolution: float
) -> tuple[Encoding, list[Term]]:
    """Round a sum of tables, each of which is read from a few qubits."""
    rises = [table - table[0] for _, table in terms]
    constant += sum(float(table[0]) for _, table in terms)
    if not (span := sum(float(np.ptp(rise)) for rise in rises)):
        return Encoding(constant, 1.0, 0, 0.0), []

    def integers(unit: float) -> list[Integers]:
        return [np.rint(rise / unit).astype(np.int64) for rise in rises]

    def rounding(unit: float) -> Rounding:
        return Rounding.of(rises, integers(unit), unit)

    count = sum(bool(rise.any()) for rise in rises)
    encoding = choose_encoding(rounding, constant, resolution, count, span, rises)
    placed = zip(terms, integers(encoding.unit), strict=True)
    return encoding, [Term(qubits, table) for (qubits, _), table in placed if table.any()]


@dataclass(frozen=True, eq=False)
class QuantisedTable:
    """A table as ``low + step * integers``, column by column. It is the same for all weights.

    Attributes:
        error: The largest rounding error in each column.
    """

    integers: NDArray[np.int64]
    bits: int
    low: Floats
    step: Floats
    error: Floats


def quantise(table: Floats, bits: int) -> QuantisedTable:
    """Spread each column over the integers of ``bits`` bits."""
    low = table.min(axis=0)
    step = np.ptp(table, axis=0) / (2**bits - 1)
    integers = np.rint((table - low) / np.where(step > 0, step, 1))
    error = np.abs(low + step * integers - table).max(axis=0)
    return QuantisedTable(integers.astype(np.int64), bits, low, step, error)


def value_bits(spans: Floats, weights: Floats, resolution: float) -> int:
    """Return the bits per table entry that use at most half of ``resolution``."""
    levels = max(float(np.abs(weights) @ spans) / resolution, 1.0)
    # In steps of four, so that nearby weights share one lookup.
    return min(4 * math.ceil(math.log2(levels + 1) / 4), _MOST_BITS)


def encode_weights(
    table: QuantisedTable, weights: Floats, resolution: float
) -> tuple[Encoding, list[int]]:
    """Round the weights of a quantised table to integers."""
    slopes = weights * table.step
    largest = 2**table.bits - 1
    constant = float(weights @ table.low)
    if not slopes.any():
        return Encoding(constant, 1.0, 0, 0.0), [0] * len(weights)
    lookup_error = float(np.abs(weights) @ table.error)

    def rounding(unit: float) -> Rounding:
        # The rows are not evaluated, so each column may be at either end of its range.
        whole = np.rint(slopes / unit).astype(np.int64)
        drifts = (slopes - unit * whole) * largest
        least, most = (largest * int(whole[side].sum()) for side in (whole < 0, whole > 0))
        low, high = (float(drifts[side].sum()) for side in (drifts < 0, drifts > 0))
        return Rounding(least, most, low - lookup_error, high + lookup_error)

    count, span = largest * int(np.count_nonzero(slopes)), float(np.abs(slopes).max())
    encoding = choose_encoding(rounding, constant, resolution, count, span)
    return encoding, [int(weight) for weight in np.rint(slopes / encoding.unit)]
