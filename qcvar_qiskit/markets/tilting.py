"""Importance proposals for a tail, which circuits and baselines share."""

from collections.abc import Sequence

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.sums import Integers

#: The calmest rows count as if they had moved by this share of the usual.
_LEAST_MOVE = 0.5

#: The tilt is this power of the size. From 1 to 2 it matters little on daily returns.
_POWER = 1.5

#: The slopes that are tried, over the loss's standard deviation.
_SLOPES = np.append(0, np.geomspace(0.1, 100, 25))


def row_tilt(table: Scenarios) -> Floats:
    """Return a factor of mean 1 for each row's probability, which grows with the size of its moves.

    It depends on the table alone, and never on the weights or the tail.
    """
    scores = (table.returns - table.mean) / np.where(table.std > 0, table.std, np.inf)
    tilt = np.maximum(np.sqrt((scores**2).mean(axis=1)), _LEAST_MOVE) ** _POWER
    return tilt / (table.probabilities @ tilt)


class Chernoff:
    """Bounds on the tail of a book's loss ``L`` in each row, from its positions' own tables.

    Args:
        tables: Each position's part of ``L``.
        spread: The standard deviation of ``L``.

    Attributes:
        slopes: Shape ``(slopes,)``, from zero up.
    """

    def __init__(self, book: GridBook, tables: Sequence[Floats | Integers], spread: float) -> None:
        self.slopes = _SLOPES / spread
        self._log_mgf = book.log_mgf(tables, self.slopes)

    def logs(self, threshold: float) -> Floats:
        """Return ``log E[exp(s (L - threshold))]`` by row and slope; each bounds the tail's log."""
        return self._log_mgf - self.slopes * threshold

    def beyond(self, threshold: float) -> Floats:
        """Return a bound on the probability that ``L`` reaches a threshold, by row."""
        return np.exp(self.logs(threshold).min(axis=1))

    def excess(self, threshold: float, start: float) -> Floats:
        """Return a bound on the mean of ``x 1(x >= start)`` by row, for ``x = L - threshold``."""
        logs = self.logs(threshold + start)[:, 1:] + np.log(start + 1 / self.slopes[1:])
        return np.exp(np.minimum(logs.min(axis=1), 700))
