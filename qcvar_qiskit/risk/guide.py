"""Picks the next threshold of a search. It saves queries, and no interval rests on it.

The log-odds of ``p(k)`` are nearly linear in ``k`` for the tails that occur, so this is the secant
method on them, with bisection as its safeguard (as in Brent, 1973).
"""

import math
from itertools import combinations

from qcvar_qiskit.circuits.encoding import Encoding
from qcvar_qiskit.risk.hints import Hint
from qcvar_qiskit.risk.masses import TailMasses

#: If so many steps have not halved the bracket, the next one does. Tuned.
_PATIENCE = 3

#: A secant step stays this share of the bracket away from its ends.
_LEAST_STEP = 0.02


class Guide:
    """Forecasts where ``p(k)`` reaches the target, from a hint and the estimates so far."""

    def __init__(self, masses: TailMasses, encoding: Encoding, hint: Hint) -> None:
        self._masses, self._encoding, self.hint = masses, encoding, hint
        self._widths: list[int] = []

    def next(self, low: int, high: int, width: int = 0) -> int:
        """Return the threshold to try between two others.

        A step costs the more, the nearer it comes to VaR. So where only a bracket of some ``width``
        is wanted, the further end is drawn in, and VaR itself is left alone.
        """
        recent, is_first = self._widths[-_PATIENCE:], not self._widths
        has_stalled = len(recent) == _PATIENCE and 2 * (high - low) > recent[0]
        is_closed = low > 0 and high <= self._encoding.top
        guess = (low + high) / 2 if has_stalled and is_closed else self._forecast(low, high)
        self._widths.append(high - low)
        if width and not is_first and not (has_stalled and is_closed):
            far, other = (low, high) if guess - low > high - guess else (high, low)
            near, room = abs(other - guess), abs(far - guess)
            # While both ends are far off the forecast is poor, so the step keeps its distance.
            away = max(width - near, width / 2, min(near, room) / 3)
            guess += math.copysign(min(away, room / 2), far - guess)
        return min(max(round(guess), low + 1), high - 1)

    def _forecast(self, low: int, high: int) -> float:
        encoding, target = self._encoding, self._masses.target
        if low == 0 and high > encoding.top:
            return (self.hint.loss - encoding.origin) / encoding.unit
        aim = _log_odds(self._aim(low, high))
        above, below = (self._log_odds(end) - aim for end in (low, high))
        if low > 0 and high <= encoding.top:
            share = above / (above - below or 1)
            return low + (high - low) * min(max(share, _LEAST_STEP), 1 - _LEAST_STEP)
        # The bracket is open on one side. Follow the slope, and go twice as far each time.
        slope = self.hint.density * encoding.unit / (target * (1 - target))
        stride, middle = 2.0 ** min(len(self._widths) - 1, 60) / slope, (low + high) / 2
        return min(low + above * stride, middle) if low else max(high + below * stride, middle)

    def _log_odds(self, threshold: int) -> float:
        mass = self._masses[threshold]
        margin = max((mass.high - mass.low) / 8, 1e-300)  # An estimate of 0 is seldom the truth.
        return _log_odds(min(max(mass.value, margin), 1 - margin))

    def _aim(self, low: int, high: int) -> float:
        """Return the mass to aim at: among equally likely scenarios, a count that is missing."""
        masses = self._masses
        if not masses.count:
            return masses.target
        one = 1 / masses.count
        aim = masses.above + one / 2
        has_inner, has_outer = masses[high].value > aim - one, masses[low].value < aim + one
        return aim + (int(has_inner) - int(has_outer)) * one / 2

    def density(self, smallest: float) -> float:
        """Return the density of the loss near VaR: the hint's, unless the estimates show it.

        Args:
            smallest: The probability of one scenario. A few of those say nothing of a density.
        """
        masses, target = self._masses, self._masses.target
        near = [k for k, m in masses.measured.items() if m.low > 0 and m.high < 3 * target]
        known = {k: masses[k] for k in sorted(near)}
        pairs = [
            (first, last)
            for first, last in combinations(known, 2)
            if known[first].low - known[last].high > 4 * smallest
        ]
        if not pairs:
            return self.hint.density
        first, last = max(pairs, key=lambda pair: known[pair[0]].low / (known[pair[1]].high or 1))
        fall = self._log_odds(first) - self._log_odds(last)
        density = target * (1 - target) * fall / ((last - first) * self._encoding.unit)
        return density if density > 0 else self.hint.density


def _log_odds(probability: float) -> float:
    return math.log(max(probability, 1e-300) / max(1 - probability, 1e-16))
