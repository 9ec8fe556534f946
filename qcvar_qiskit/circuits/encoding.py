"""Fixed-point encodings of a portfolio's loss, with a bound on what their rounding loses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.gates.fourier_adder import Term
from qcvar_qiskit.sums import common_unit

#: Beyond this a double no longer holds every integer of the encoding.
_MOST_BITS = 48


@dataclass(frozen=True)
class Encoding:
    """The integers 0 to ``top`` stand for the losses ``origin + unit * integer``.

    Attributes:
        rounding: The most by which an encoded loss differs from the true one.
        shift: What the adder's sum exceeds the integer by; the comparator takes it off.
    """

    origin: float
    unit: float
    top: int
    rounding: float
    shift: int = 0

    def loss(self, integer: float) -> float:
        """Return the loss that an integer stands for."""
        return self.origin + self.unit * integer

    def threshold(self, loss: float) -> int:
        """Return the least integer that stands for ``loss`` or more, from 0 to ``top + 1``."""
        return min(max(math.ceil((loss - self.origin) / self.unit - 1e-9), 0), self.top + 1)


def encode_terms(
    terms: Sequence[tuple[tuple[int, ...], Floats]], constant: float, resolution: float
) -> tuple[Encoding, list[Term]]:
    """Round each term of a sum by itself, as coarsely as a total error of ``resolution`` allows."""
    rises = [table - table[0] for _, table in terms]
    constant += sum(float(table[0]) for _, table in terms)
    span = sum(float(np.ptp(rise)) for rise in rises)
    if span == 0:
        return Encoding(constant, 1.0, 0, 0.0), []

    def errors(unit: float) -> tuple[float, float]:
        each = [rise - unit * np.rint(rise / unit) for rise in rises]
        return sum(float(e.min()) for e in each), sum(float(e.max()) for e in each)

    # This unit is safe however the roundings fall; they often allow a coarser one.
    safe = max(2 * resolution / sum(bool(rise.any()) for rise in rises), span / 2**_MOST_BITS)
    unit = common_unit(rises, safe) or next(
        (
            trial
            for trial in safe * 2 ** np.linspace(2, 0.25, 8)
            if np.ptp(errors(trial)) <= 2 * resolution
        ),
        safe,
    )
    least, most = errors(unit)
    tables = [np.rint(rise / unit).astype(np.int64) for rise in rises]
    shift = sum(int(table.min()) for table in tables)
    encoding = Encoding(
        origin=float(constant + unit * shift + (least + most) / 2),
        unit=float(unit),
        top=sum(int(table.max()) for table in tables) - shift,
        rounding=(most - least) / 2,
        shift=shift,
    )
    placed = zip(terms, tables, strict=True)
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
    """Round the weights of a quantised table to integers, within half of ``resolution``."""
    slopes = weights * table.step
    largest = 2**table.bits - 1
    constant = float(weights @ table.low)
    if not slopes.any():
        return Encoding(constant, 1.0, 0, 0.0), [0] * len(weights)
    unit = 2 * resolution / (largest * int(np.count_nonzero(slopes)))
    unit = max(unit, float(np.abs(slopes).max()) / 2**_MOST_BITS)
    rounded = np.rint(slopes / unit)
    drifts = (slopes - unit * rounded) * largest
    integers = [int(weight) for weight in rounded]
    shift = largest * sum(weight for weight in integers if weight < 0)
    encoding = Encoding(
        origin=constant + unit * shift + float(drifts.sum()) / 2,
        unit=unit,
        top=largest * sum(abs(weight) for weight in integers),
        rounding=float(np.abs(drifts).sum() / 2 + np.abs(weights) @ table.error),
        shift=shift,
    )
    return encoding, integers
