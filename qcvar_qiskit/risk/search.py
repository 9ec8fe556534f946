"""The search for VaR on estimated tail probabilities (Woerner and Egger, 2019).

Thresholds are the integers of the loss register, and ``p(k)`` is the probability of a loss of ``k``
or more. With the target ``t = 1 - alpha``, VaR is the greatest ``k`` with ``p(k) > t``.
"""

from qcvar_qiskit.circuits.encoding import Encoding
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import SearchStep
from qcvar_qiskit.risk.guide import Guide
from qcvar_qiskit.risk.hints import Hint
from qcvar_qiskit.risk.masses import TailMasses

#: Each pass of :meth:`VarSearch.reduce_bias` halves the bracket or ends, so this is never reached.
_MOST_PASSES = 128


class VarSearch:
    """Narrows the bracket ``low <= VaR < high``, which holds unless an estimate has failed.

    A step stops as soon as its interval is on one side of the target. One that is still undecided
    at the accuracy ``floor``, or at its share of the budget, has found a threshold whose tail has
    nearly the right mass. No number of shots may decide it, so the bracket keeps spanning it.

    Args:
        hint: Where to start. Without one, the search is plain bisection.
        smallest: The probability of the least likely scenario, or 0.

    Attributes:
        floor: The accuracy at which a step gives up, if any.
        undecided: The thresholds within the bracket at which one has.
        steps: What has been tried.
    """

    def __init__(
        self, masses: TailMasses, encoding: Encoding, hint: Hint | None, smallest: float = 0.0
    ) -> None:
        self.masses, self.encoding, self.smallest = masses, encoding, smallest
        self.target, self.low, self.high = masses.target, 0, encoding.top + 1
        self.floor: float | None = None
        self.undecided: set[int] = set()
        self.steps: list[SearchStep] = []
        self._guide = Guide(masses, encoding, hint) if hint else None

    @property
    def is_closed(self) -> bool:
        """Whether both ends of the bracket have been measured."""
        return self.low > 0 and self.high <= self.encoding.top

    @property
    def is_exact_tie(self) -> bool:
        """Whether a tail has exactly the target's mass."""
        masses = [self.masses.measured[k] for k in self.undecided]
        return bool(masses) and all(mass.low == mass.high for mass in masses)

    def measure(
        self, threshold: int, epsilon: float | None, decide: bool = False, near: float = 0.0
    ) -> Estimate:
        """Estimate ``p(threshold)`` as ``TailMasses.measure`` does, and update the bracket."""
        spent = self.masses.measure(threshold, epsilon, decide, near)
        mass = self.masses.measured[threshold]
        if self.low < threshold < self.high:
            if mass.low > self.masses.above:
                self.low = threshold
            elif mass.high < self.masses.below:
                self.high = threshold
            self.undecided = {k for k in {*self.undecided, threshold} if self.low < k < self.high}
        if spent is None:
            return self.masses[threshold]
        var = self.var()
        self.steps.append(SearchStep(self.encoding.loss(threshold), mass, var.low, var.high, spent))
        return mass

    def step(self, low: int, high: int, width: int = 0, near: float = 0.0) -> None:
        """Try one threshold between two others."""
        guide = None if self.undecided else self._guide
        threshold = guide.next(low, high, width) if guide else (low + high) // 2
        self.measure(threshold, self.floor, decide=True, near=near)

    def narrow(self, width: int) -> None:
        """Go on until the bracket is this narrow, or so are both edges of an undecided stretch."""
        stride = edge = max(width // 3, 1)
        while self.high - self.low > max(width, 1) and self.masses.can_afford_step:
            if not self.undecided:
                self.step(self.low, self.high, width)
                continue
            first, last = min(self.undecided), max(self.undecided)
            below, above = first - self.low, self.high - last
            if (room := max(below, above)) <= edge:
                return
            # An undecided threshold is mostly near VaR, so the steps gallop outward from it.
            away, stride = min(stride if self._guide else room, room // 2), 2 * stride
            self.measure(first - away if below > above else last + away, self.floor, decide=True)

    def var(self) -> Estimate:
        """Return VaR. Undecided steps count as "not above", as they would at an exact tie."""
        encoding = self.encoding
        last = min(self.undecided, default=self.high) - 1
        if self.masses.budget is not None and not self.is_exact_tie:
            last = self.high - 1
        return Estimate(
            encoding.loss((self.low + last) / 2),
            encoding.loss(self.low) - encoding.rounding,
            encoding.loss(self.high - 1) + encoding.rounding,
        )

    def found(self) -> Hint | None:
        """Return what the next search should start from."""
        if self._guide is None:
            return None
        middle = min(self.undecided, default=(self.low + self.high) / 2)
        return Hint(self.encoding.loss(middle), self._guide.density(self.smallest))

    def best_threshold(self) -> tuple[int, float]:
        """Return the ``z`` for ``z + E[(L - z)+] / t``, and the most by which that exceeds CVaR.

        The function is convex with its least value at VaR, and its slope is ``1 - p(z) / t``
        (Rockafellar and Uryasev, 2000). So the bias is at most that slope times the distance.
        """

        def bias(z: int) -> float:
            rising = (z - self.low) * (self.target - self.masses[z].low)
            falling = (self.high - 1 - z) * (self.masses[z + 1].high - self.target)
            return max(rising, falling, 0) * self.encoding.unit / self.target

        best = min([*sorted(self.undecided), self.low, self.high - 1], key=bias)
        return best, bias(best)

    def reduce_bias(self, allowed: float) -> None:
        """Go on until the bias of :meth:`best_threshold` is at most ``allowed``."""
        for _ in range(_MOST_PASSES):
            threshold, bias = self.best_threshold()
            if bias <= allowed:
                return
            if threshold not in self.undecided:
                self.narrow((self.high - self.low) // 2)
                continue
            # If it stays undecided, it is within twice this of the target.
            epsilon = allowed * self.target / (2.5 * (self.high - self.low) * self.encoding.unit)
            mass = self.measure(threshold, epsilon, decide=True)
            if threshold in self.undecided and mass.high - mass.low > 2.01 * epsilon:
                return  # Noise has stopped the estimate, and would stop another.
