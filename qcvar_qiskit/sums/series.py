"""Many rare coins at once, by the power series of their transforms' logarithms.

A coin that adds ``x`` with the odds ``r`` has the transform ``p_0 (1 + r w^x)``, where ``w`` is a
root of unity. So the logarithm of their product is the transform of the weights ``-(-r)^k / k`` at
the shifts ``k x``, and one FFT for each row takes the place of a product over all coins.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.sums.terms import NEGLIGIBLE, Integers, Term

#: Up to these odds, a coin's series reaches the precision of a double in 90 terms.
MOST_ODDS = 0.65


class CoinSeries:
    """Some coins in some rows.

    Args:
        probabilities: Shape ``(coins, 2, rows)``.

    Attributes:
        terms: The coins, from the greatest odds down.
        start: Their sum if all have the outcome 0.
    """

    def __init__(self, terms: Sequence[Term], probabilities: Floats) -> None:
        odds = probabilities[:, 1] / probabilities[:, 0]
        order = np.argsort(-odds.max(axis=1), kind="stable")
        self.terms, self._odds = [terms[i] for i in order], odds[order].T
        shifts = np.array([term.shifts[0] for term in self.terms])
        self.start, self._steps = int(shifts[:, 0].sum()), shifts[:, 1] - shifts[:, 0]
        self._none = probabilities[order, 0].T

    def _powers(self) -> Iterator[tuple[int, Floats]]:
        """Yield ``k`` and ``(-r)^k`` by row, for the coins of which that is not negligible."""
        largest, power, k = self._odds.max(axis=0), -self._odds, 1
        while count := int((largest > math.exp((NEGLIGIBLE - 3) / k)).sum()):
            yield k, power[:, :count]
            power, k = power[:, :count] * -self._odds[:, :count], k + 1

    def logarithm(self) -> tuple[Integers, Floats]:
        """Return the shifts of the series, and their weights by row."""
        shifts, weights = [np.zeros(1, np.int64)], [np.log(self._none).sum(axis=1, keepdims=True)]
        for k, power in self._powers():
            shifts.append(k * self._steps[: power.shape[1]])
            weights.append(power / -k)
        return np.concatenate(shifts), np.hstack(weights)

    def responses(self, by_shift: Floats) -> Floats:
        """Return a function's mean given each outcome of each coin, shape ``(coins, rows, 2)``.

        Args:
            by_shift: Its mean by row, if the whole sum is moved by each shift of a period.
        """
        period = by_shift.shape[1]
        ahead = by_shift[:, self._steps % period]
        found = [by_shift[:, :1].repeat(len(self.terms), axis=1), ahead.copy()]
        for k, power in self._powers():
            count = power.shape[1]
            found[0][:, :count] += power * ahead[:, :count]
            ahead = by_shift[:, (k + 1) * self._steps[:count] % period]
            found[1][:, :count] += power * ahead
        return (np.array(found) / self._none).T
