"""What is known of the tail probabilities ``p(k) = P(encoded loss >= k)``."""

import math
from collections.abc import Callable

from qcvar_qiskit.accuracy import failure_share
from qcvar_qiskit.backends.protocol import Round
from qcvar_qiskit.estimators.base import Amplitude, Goal
from qcvar_qiskit.results.number import Estimate

#: Estimates ``p(k)``, or for two thresholds ``p(k) - p(l)``, to a goal. It returns that with the
#: queries that it took.
Weigh = Callable[[int, int | None, Goal], tuple[Amplitude, int]]

#: One estimate may spend this share of what is left of a budget. Tuned.
_STEP_SHARE = 1 / 2

#: Fewer queries than this decide nothing: at 99% it takes six shots that all agree.
_LEAST_STEP_BUDGET = 12


class TailMasses:
    """Intervals for ``p(k)`` that all hold, but for a probability of ``failure``.

    Two facts tighten them for free. ``p`` never rises with ``k``. And among ``n`` equally likely
    scenarios it is a multiple of ``1 / n``, so an error below ``1 / 2n`` makes it exact.

    Once one tail is counted exactly, another is weighed by the band between the two. An amplitude
    ``a`` costs ``sqrt(a) / epsilon``, and the band holds a few scenarios where a tail holds many.

    Args:
        top: The greatest encoded loss.
        target: The probability with which ``p`` is compared.
        count: That ``n``, or 0.
        usual_steps: How many estimates are expected.

    Attributes:
        budget: The queries that are left, if limited.
        has_bands: Whether ``weigh`` takes two thresholds.
        measured: The interval of each threshold that was tried.
        above: ``p(k) > target`` is shown by a lower end beyond this.
        below: ``p(k) < target`` is shown by an upper end short of this.
    """

    def __init__(
        self,
        weigh: Weigh,
        top: int,
        target: float,
        failure: float,
        count: int,
        usual_steps: int,
        budget: int | None = None,
    ) -> None:
        self.top, self.target, self.count, self.budget = top, target, count, budget
        self.measured = {0: Estimate(1.0, 1.0, 1.0), top + 1: Estimate(0.0, 0.0, 0.0)}
        self._weigh, self._failure, self._usual, self._steps = weigh, failure, usual_steps, 0
        self._rounds: dict[tuple[int, int | None], tuple[Round, ...]] = {}
        self.has_bands = False
        self.above = self.below = target
        if count:
            self.above, self.below = self._floor(target), self._ceiling(target)
        noise = min(1e-13, 1e-6 * target)  # Of floating point, in a simulator's probability.
        self.above, self.below = self.above + noise, self.below - noise

    def _floor(self, mass: float) -> float:
        return math.floor(mass * self.count + 1e-9) / self.count

    def _ceiling(self, mass: float) -> float:
        return math.ceil(mass * self.count - 1e-9) / self.count

    @property
    def can_afford_step(self) -> bool:
        """Whether the budget allows another estimate."""
        return self.budget is None or _STEP_SHARE * self.budget >= _LEAST_STEP_BUDGET

    @property
    def anchors(self) -> list[int]:
        """The thresholds whose tails are counted exactly, if bands can start from them."""
        items = self.measured.items() if self.has_bands and self.count else ()
        return [k for k, mass in items if mass.low == mass.high and 0 < k <= self.top]

    def __getitem__(self, threshold: int) -> Estimate:
        measured = self.measured
        low = max((m.low for k, m in measured.items() if k >= threshold), default=0.0)
        high = min((m.high for k, m in measured.items() if k <= threshold), default=1.0)
        if low > high:  # An estimate has failed.
            return measured.get(threshold, Estimate((low + high) / 2, high, low))
        value = measured[threshold].value if threshold in measured else (low + high) / 2
        return Estimate(min(max(value, low), high), low, high)

    def distance(self, threshold: int) -> float:
        """Return the most by which ``p(threshold)`` can differ from the target."""
        mass = self[threshold]
        return max(mass.high - self.target, self.target - mass.low, 0)

    def measure(
        self, threshold: int, epsilon: float | None, decide: bool = False, near: float = 0.0
    ) -> int | None:
        """Estimate ``p(threshold)``. Return the queries, or ``None`` if it was known well enough.

        Args:
            epsilon: The half-width at which to stop, if any.
            decide: Whether to stop once it is known on which side of the target it lies.
            near: Stop once it is known to lie this near the target.
        """
        known = self[threshold]
        is_known = known.high - known.low <= (0 if self.count else epsilon or 0)
        if is_known or not self.can_afford_step:
            self.measured.setdefault(threshold, known)
            return None
        low, high, base, sign = self._band(threshold, known)

        def in_tail(*masses: float) -> list[float]:
            return sorted(base + sign * mass for mass in masses)

        def is_enough(*ends: float) -> bool:
            return self._is_enough(known, near, *in_tail(*ends))

        above, below = (sign * (mass - base) for mass in (self.above, self.below)[::sign])
        least, most = (known.low, known.high)[::sign]
        goal = Goal(
            self._failure * failure_share(self._steps, self._usual),
            max(epsilon or 0, 0.49 / self.count) if self.count else epsilon,
            None if self.budget is None else int(_STEP_SHARE * self.budget),
            (above, below) if decide else None,
            is_enough if self.count or near else None,
            self._rounds.get((low, high), ()),
            (sign * (least - base), sign * (most - base)),
        )
        found, spent = self._weigh(low, high, goal)
        self._steps, self._rounds[low, high] = self._steps + 1, found.rounds
        if self.budget is not None:
            self.budget -= spent
        ends = in_tail(found.low, found.high)
        least, most = self._tightened(known, *ends)
        least, most = ends if least > most else (least, most)
        value = min(max(base + sign * found.value, least), most)
        self.measured[threshold] = Estimate(value, least, most)
        return spent

    def _band(self, threshold: int, known: Estimate) -> tuple[int, int | None, float, int]:
        """Return the thresholds to weigh, and the mass and the sign that make ``p`` of that."""
        if not (exact := self.anchors):
            return threshold, None, 0.0, 1
        other = min(exact, key=lambda k: abs(k - threshold))
        base = self.measured[other].value
        if max(known.high - base, base - known.low) > known.high / 2:
            return threshold, None, 0.0, 1
        return (threshold, other, base, 1) if threshold < other else (other, threshold, base, -1)

    def _tightened(self, known: Estimate, low: float, high: float) -> tuple[float, float]:
        low, high = max(low, known.low), min(high, known.high)
        return (self._ceiling(low), self._floor(high)) if self.count else (low, high)

    def _is_enough(self, known: Estimate, near: float, low: float, high: float) -> bool:
        low, high = self._tightened(known, low, high)
        return (bool(self.count) and high <= low) or (
            self.target - near <= low and high <= self.target + near
        )
