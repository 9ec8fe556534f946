"""The search for VaR on estimated tail probabilities.

Thresholds are the integers of the loss register, and ``p(k)`` is the chance of a loss of ``k`` or
more. With the target ``t = 1 - alpha``, VaR is the greatest ``k`` with ``p(k) > t``.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations

from qcvar_qiskit.backends.protocol import Round
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.construction import Tail, TailCircuits
from qcvar_qiskit.estimators.base import Estimator, Goal
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import SearchStep
from qcvar_qiskit.risk.hints import Hint
from qcvar_qiskit.risk.scaled import estimate_scaled

#: Estimate number i may fail with the share c / ((c + i) (c + i + 1)). These sum to 1 for any
#: number of estimates, and are flattest near the length of a usual search.
_USUAL_STEPS = 12
_USUAL_WARM_STEPS = 3

_LEAST_STEP_BUDGET = 12

#: If so many steps have not halved the bracket, the next one does.
_PATIENCE = 3


@dataclass(frozen=True)
class TailSet:
    """The tail that the circuits flag.

    Attributes:
        mass: What a tail mean is divided by.
        mismatch: A bound on the probability that it weighs differently from the true tail.
        target: ``1 - alpha``, the least that the true tail weighs.
        conditional: Whether it holds all of the atom at VaR.
        flagged: The mass that is really flagged, where that is not ``mass``.
    """

    tail: Tail
    mass: Estimate
    mismatch: float
    target: float
    conditional: bool = False
    flagged: Estimate | None = None


def _log_odds(chance: float) -> float:
    return math.log(max(chance, 1e-300) / max(1 - chance, 1e-16))


class VarSearch:
    """Narrows the bracket ``low <= VaR < high``, which holds unless an estimate has failed.

    A step stops as soon as its interval is on one side of the target. One that is still undecided
    at the accuracy ``floor``, or at its share of the budget, has found a threshold whose tail has
    nearly the right mass. No number of shots may decide it, so the bracket keeps spanning it.

    Attributes:
        floor: The accuracy at which a step gives up, if any.
        budget: Queries left for the search, if limited.
        hint: Where to start. Without one, the search is plain bisection.
        steps: What has been tried.
    """

    def __init__(
        self,
        circuits: TailCircuits,
        estimator: Estimator,
        runner: Runner,
        alpha: float,
        failure: float,
    ) -> None:
        self.circuits, self.estimator, self.runner = circuits, estimator, runner
        self.encoding = circuits.encoding
        self.target = 1 - alpha
        self.floor: float | None = None
        self.budget: int | None = None
        self.hint: Hint | None = None
        self.steps: list[SearchStep] = []
        self.low, self.high = 0, self.encoding.top + 1
        self._failure = failure
        self._masses = {0: Estimate(1.0, 1.0, 1.0), self.high: Estimate(0.0, 0.0, 0.0)}
        self._undecided: set[int] = set()
        self._rounds: dict[int, tuple[Round, ...]] = {}
        self._widths: list[int] = []

        # Where all scenarios are equally likely, every p(k) is a multiple of one scenario's mass.
        market = circuits.inputs.market
        self._smallest, self._count = market.smallest_probability, market.equally_likely
        self._above = self._below = self.target
        if self._count:
            rank = self.target * self._count
            self._above = math.floor(rank + 1e-9) / self._count
            self._below = math.ceil(rank - 1e-9) / self._count
        self._above += 1e-13
        self._below -= 1e-13

    @property
    def can_afford_step(self) -> bool:
        """Whether the budget allows another estimate."""
        return self.budget is None or self.budget >= 3 * _LEAST_STEP_BUDGET

    def mass(self, threshold: int) -> Estimate:
        """Return what is known of ``p(threshold)``, which never rises with the threshold."""
        masses = self._masses
        low = max((m.low for k, m in masses.items() if k >= threshold), default=0.0)
        high = min((m.high for k, m in masses.items() if k <= threshold), default=1.0)
        if low > high:
            return masses.get(threshold, Estimate((low + high) / 2, high, low))
        value = masses[threshold].value if threshold in masses else (low + high) / 2
        return Estimate(min(max(value, low), high), low, high)

    def measure(
        self, threshold: int, accuracy: float | None, decide: bool = False, near: float = 0.0
    ) -> Estimate:
        """Estimate ``p(threshold)``, unless it is known well enough, and update the bracket.

        Args:
            accuracy: The half-width at which to stop, if any.
            decide: Whether to stop once it is known on which side of the target it lies.
            near: Stop once it is known to lie this near the target.
        """
        if self._count:
            accuracy = max(accuracy or 0, 0.49 / self._count)
        known = self.mass(threshold)
        if (
            known.high - known.low <= (0 if self._count else accuracy or 0)
            or not self.can_afford_step
        ):
            self._masses.setdefault(threshold, known)
            self._place(threshold)
            return known
        usual = _USUAL_WARM_STEPS if self.hint and self.hint.is_measured else _USUAL_STEPS
        done = len(self.steps) + usual
        goal = Goal(
            self._failure * usual / (done * (done + 1)),
            accuracy,
            None if self.budget is None else self.budget // 3,
            (self._above, self._below) if decide else None,
            partial(self._is_enough, known, near) if self._count or near else None,
            self._rounds.get(threshold, ()),
        )
        before = self.runner.queries
        mean = self.circuits.mass(Tail(threshold))
        (found,) = estimate_scaled(self.circuits, self.estimator, self.runner, [mean], [goal])
        spent, self._rounds[threshold] = self.runner.queries - before, found.rounds
        if self.budget is not None:
            self.budget -= spent
        low, high = max(found.low, known.low), min(found.high, known.high)
        if self._count:
            low = math.ceil(low * self._count - 1e-9) / self._count
            high = math.floor(high * self._count + 1e-9) / self._count
        if low > high:
            low, high = found.low, found.high
        self._masses[threshold] = mass = Estimate(min(max(found.value, low), high), low, high)
        self._place(threshold)
        var = self.var()
        self.steps.append(SearchStep(self.encoding.loss(threshold), mass, var.low, var.high, spent))
        return mass

    def _is_enough(self, known: Estimate, near: float, low: float, high: float) -> bool:
        low, high = max(low, known.low), min(high, known.high)
        if self._count and math.floor(high * self._count) <= math.ceil(low * self._count):
            return True
        return self.target - near <= low and high <= self.target + near

    def _place(self, threshold: int) -> None:
        if self.low < threshold < self.high:
            mass = self._masses[threshold]
            if mass.low > self._above:
                self.low = threshold
            elif mass.high < self._below:
                self.high = threshold
            else:
                self._undecided.add(threshold)
            self._undecided = {k for k in self._undecided if self.low < k < self.high}

    def _step(self, threshold: int, near: float = 0.0) -> None:
        self._widths.append(self.high - self.low)
        self.measure(threshold, self.floor, decide=True, near=near)

    def _next(self, low: int, high: int, width: int = 0) -> int:
        """Return the threshold to try between two others.

        A step costs the more, the nearer it comes to VaR. So where only a bracket of some ``width``
        is wanted, the further end is drawn in, and VaR itself is left alone.
        """
        middle = (low + high) // 2
        is_closed = low > 0 and high <= self.encoding.top
        widths = self._widths[-_PATIENCE:]
        has_stalled = len(widths) == _PATIENCE and 2 * (high - low) > widths[0]
        if self.hint is None or self._undecided or (has_stalled and is_closed):
            return middle
        guess = self._forecast(low, high)
        if width and self.steps:
            end = low if guess - low > high - guess else high
            near = abs(low + high - end - guess)
            away = max(0.9 * width - near, 0.45 * width, min(near, abs(end - guess)) / 3)
            guess += math.copysign(min(away, abs(end - guess) / 2), end - guess)
        return min(max(round(guess), low + 1), high - 1)

    def _forecast(self, low: int, high: int) -> float:
        """Return where the tail's mass should reach the target, by its log-odds at the two ends."""
        assert self.hint
        encoding = self.encoding
        if low == 0 and high > encoding.top:
            return (self.hint.loss - encoding.origin) / encoding.unit
        aim = _log_odds(self._aim(low, high))
        above, below = (self._log_odds(end) - aim for end in (low, high))
        if low > 0 and high <= encoding.top:
            return low + (high - low) * min(max(above / (above - below or 1), 0.02), 0.98)
        # The bracket is open on one side. Follow the slope, and go further each time.
        slope = self.hint.density * encoding.unit / (self.target * (1 - self.target))
        stride = 2.0 ** min(len(self._widths) - 1, 60) / slope
        middle = (low + high) / 2
        return min(low + above * stride, middle) if low else max(high + below * stride, middle)

    def _log_odds(self, threshold: int) -> float:
        mass = self.mass(threshold)
        margin = max((mass.high - mass.low) / 8, 1e-300)
        return _log_odds(min(max(mass.value, margin), 1 - margin))

    def _aim(self, low: int, high: int) -> float:
        """Return the mass to aim at: among equally likely scenarios, a count that is missing."""
        if not self._count:
            return self.target
        aim, one = self._above + self._smallest / 2, self._smallest
        has_inner, has_outer = self.mass(high).value > aim - one, self.mass(low).value < aim + one
        return aim + (has_inner - has_outer) * one / 2

    def _density(self) -> float | None:
        """Return the density of the loss near VaR, if the thresholds around it show it."""
        near = [k for k, m in self._masses.items() if m.low > 0 and m.high < 3 * self.target]
        pairs = [
            (first, last)
            for first, last in combinations(sorted(near), 2)
            if self.mass(first).low - self.mass(last).high > 4 * self._smallest
        ]
        if not pairs:
            return None
        first, last = max(pairs, key=lambda pair: self.mass(pair[0]).low / self.mass(pair[1]).high)
        fall = self._log_odds(first) - self._log_odds(last)
        return self.target * (1 - self.target) * fall / ((last - first) * self.encoding.unit)

    def narrow(self, width: int) -> None:
        """Go on until the bracket is this narrow, or so are both edges of an undecided stretch."""
        while self.high - self.low > max(width, 1) and self.can_afford_step:
            if not self._undecided:
                self._step(self._next(self.low, self.high, width))
                continue
            edges = [(self.low, min(self._undecided)), (max(self._undecided), self.high)]
            first, last = max(edges, key=lambda edge: edge[1] - edge[0])
            if last - first <= max(width // 3, 1):
                return
            self._step((first + last) // 2)

    def var(self) -> Estimate:
        """Return VaR. Undecided steps count as "not above", as they would at an exact tie."""
        encoding = self.encoding
        last = min(self._undecided, default=self.high) - 1
        if self.budget is not None and not self._is_exact_tie:
            last = self.high - 1
        return Estimate(
            encoding.loss((self.low + last) / 2),
            encoding.loss(self.low) - encoding.rounding,
            encoding.loss(self.high - 1) + encoding.rounding,
        )

    @property
    def _is_exact_tie(self) -> bool:
        masses = [self._masses[k] for k in self._undecided]
        return bool(masses) and all(mass.low == mass.high for mass in masses)

    def found(self) -> Hint | None:
        """Return what the next search should start from."""
        if self.hint is None:
            return None
        middle = min(self._undecided, default=(self.low + self.high) / 2)
        return Hint(self.encoding.loss(middle), self._density() or self.hint.density)

    def best_threshold(self) -> tuple[int, float]:
        """Return the ``z`` for ``z + E[(L - z)+] / t``, and the most by which that exceeds CVaR.

        The function is convex with its least value at VaR, and its slope is ``1 - p(z) / t``.
        """

        def bias(z: int) -> float:
            rising = (z - self.low) * (self.target - self.mass(z).low)
            falling = (self.high - 1 - z) * (self.mass(z + 1).high - self.target)
            return max(rising, falling, 0) * self.encoding.unit / self.target

        best = min([*sorted(self._undecided), self.low, self.high - 1], key=bias)
        return best, bias(best)

    def reduce_bias(self, allowed: float) -> None:
        """Go on until the bias of :meth:`best_threshold` is at most ``allowed``."""
        for _ in range(40):
            threshold, bias = self.best_threshold()
            if bias <= allowed:
                return
            if threshold in self._undecided:
                span = (self.high - self.low) * self.encoding.unit
                accuracy = 0.4 * allowed * self.target / span
                mass = self.measure(threshold, accuracy, decide=True)
                if threshold in self._undecided and mass.high - mass.low > 2.01 * accuracy:
                    return  # Noise has stopped the estimate, and would stop another.
            else:
                self.narrow((self.high - self.low) // 2)

    def tail_set(
        self, accuracy: float | None, tie_width: int, conditional: bool, slack: float = 0.0
    ) -> TailSet:
        """Find the tail, to a mismatch of about ``accuracy`` or as the budget allows.

        Args:
            accuracy: In probability.
            tie_width: Losses this close count as tied.
            conditional: Whether to take all of the atom at VaR, and not just a share.
            slack: Stop once the set's mean loss is this near CVaR, whatever the mismatch.
        """
        self.floor, target = accuracy and accuracy / 2, self.target
        if accuracy is not None:
            for threshold in sorted(self._undecided):
                if threshold in self._undecided:
                    self._step(threshold)
        resolved = False
        # Half of a budget is kept for weighing the two ends, which the coin interpolates between.
        reserve = (self.budget or 0) / 2
        while self.can_afford_step and (conditional or not self._undecided):
            top = min(self._undecided, default=self.high)
            if resolved := top - self.low <= tie_width or self._holds_one_scenario(top):
                break
            if slack and self._shortfall() <= slack:
                break
            if (
                self.budget is not None
                and self.budget < reserve
                and self.high - self.low < self.encoding.top / 64
            ):
                break
            self._step(self._next(self.low, top), 0 if conditional else accuracy or 0)
        if conditional:
            mass = self.measure(self.low, accuracy)
            certain = resolved and (not self._undecided or self._is_exact_tie)
            mismatch = 0.0 if certain else max(mass.high - target, 0)
            mass = Estimate(*(max(p, target) for p in (mass.value, mass.low, mass.high)))
            return TailSet(Tail(self.low), mass, mismatch, target, conditional=True)

        exact = Estimate(target, target, target)
        if self._undecided:
            threshold = min(sorted(self._undecided), key=self._distance)
            mismatch, flagged = self._distance(threshold), self.mass(threshold)
            return TailSet(Tail(threshold), exact, mismatch, target, flagged=flagged)
        low, high = self.low, self.high
        outer, inner = self.measure(low, accuracy), self.measure(high, accuracy)
        share = min(max((target - inner.value) / max(outer.value - inner.value, 1e-300), 0), 1)
        ends = zip(vars(outer).values(), vars(inner).values(), strict=True)
        flagged = Estimate(*(share * more + (1 - share) * less for more, less in ends))
        mismatch = max(flagged.high - target, target - flagged.low, 0)
        if not resolved:
            mismatch += 2 * max(min(target - inner.low, outer.high - target), 0)
        return TailSet(Tail(high, low, share), exact, mismatch, target, flagged=flagged)

    def _shortfall(self) -> float:
        """Return about how far below CVaR the mean loss of a mix of the bracket's ends lies."""
        outer, inner = (self.mass(end).value for end in (self.low, self.high))
        misplaced = min(outer - self.target, self.target - inner) / self.target
        is_closed = self.low > 0 and self.high <= self.encoding.top
        return (
            (self.high - self.low) * self.encoding.unit * misplaced / 2 if is_closed else math.inf
        )

    def _distance(self, threshold: int) -> float:
        mass = self.mass(threshold)
        return max(mass.high - self.target, self.target - mass.low, 0)

    def _holds_one_scenario(self, top: int) -> bool:
        """Return whether just one scenario lies from ``low`` up to ``top``."""
        smallest, between = self._smallest, self.mass(self.low).value - self.mass(top).value
        # Noise can make the estimates cross, and a vanishing scenario would take for ever to weigh.
        if max(between, 1e-6 * self.target) >= 2.5 * smallest:
            return False
        outer, inner = (self.measure(k, smallest / 4.1) for k in (self.low, top))
        return outer.high - inner.low < 1.999 * smallest

    def misordered_mass(self, tail: Tail, accuracy: float | None, conditional: bool) -> float:
        """Return a bound on the mass that rounding may have put on the wrong side of the tail."""
        margin = math.ceil(2 * self.encoding.rounding / self.encoding.unit)
        lowest = tail.threshold if tail.coin_threshold is None else tail.coin_threshold
        outer = self.measure(max(lowest - margin, 0), accuracy)
        inner = self.measure(
            min(tail.threshold + conditional + margin, self.encoding.top + 1), accuracy
        )
        if outer.high - inner.low < 1.999 * self._smallest:
            return 0.0
        if conditional:
            return outer.high - inner.low
        return 2 * max(min(self.target - inner.low, outer.high - self.target), 0)
