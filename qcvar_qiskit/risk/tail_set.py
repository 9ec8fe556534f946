"""From a search for VaR to a set that the circuits can flag as the tail.

The tail has the mass ``t``: all losses beyond VaR, and a share of the atom at VaR (Acerbi and
Tasche, 2002). A coin qubit picks between two thresholds, and so supplies that share.
"""

import math
from dataclasses import dataclass

from qcvar_qiskit.circuits.construction import Tail
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.search import VarSearch

#: Under a budget, half of it is kept for weighing the bracket's ends, once the bracket is within
#: this share of the loss's range; unless bands make that cheap. Tuned.
_NARROW_ENOUGH = 1 / 64


@dataclass(frozen=True)
class TailSet:
    """The tail that the circuits flag.

    Attributes:
        mass: What a sum over it is divided by: ``t``, or a conditional tail's own mass.
        flagged: The mass that is really flagged.
        mismatch: A bound on the probability that it weighs differently from the true tail.
    """

    tail: Tail
    mass: Estimate
    flagged: Estimate
    mismatch: float


class TailFinder:
    """Drives a search until it has a tail.

    Args:
        epsilon: The mismatch to aim at; without one, the search's budget is spent.
        tie_width: Encoded losses this close count as tied.
    """

    def __init__(self, search: VarSearch, epsilon: float | None, tie_width: int) -> None:
        self._search, self._epsilon, self._tie_width = search, epsilon, tie_width
        self._masses, self._target = search.masses, search.target
        search.floor = epsilon and epsilon / 2

    def fractional(self, slack: float = 0.0) -> TailSet:
        """Return a set of mass ``t``.

        Args:
            slack: Stop once the set's mean loss is this near CVaR, whatever the mismatch.
        """
        search, target = self._search, self._target
        is_one_atom, exact = self._close_in(False, slack), Estimate(target, target, target)
        if search.undecided:
            threshold = min(sorted(search.undecided), key=self._masses.distance)
            flagged, mismatch = self._masses[threshold], self._masses.distance(threshold)
            return TailSet(Tail(threshold), exact, flagged, mismatch)
        low, high = search.low, search.high
        outer, inner = search.measure(low, self._epsilon), search.measure(high, self._epsilon)
        share = min(max((target - inner.value) / max(outer.value - inner.value, 1e-300), 0), 1)
        ends = zip(vars(outer).values(), vars(inner).values(), strict=True)
        flagged = Estimate(*(share * more + (1 - share) * less for more, less in ends))
        mismatch = max(flagged.high - target, target - flagged.low, 0)
        if not is_one_atom:
            mismatch += self._swapped(outer, inner)
        return TailSet(Tail(high, low, share), exact, flagged, mismatch)

    def conditional(self) -> TailSet:
        """Return the set of all losses from VaR up."""
        search, target = self._search, self._target
        is_one_atom = self._close_in(True, 0.0)
        mass = search.measure(search.low, self._epsilon)
        is_certain = is_one_atom and (not search.undecided or search.is_exact_tie)
        mismatch = 0.0 if is_certain else max(mass.high - target, 0)
        mass = Estimate(*(max(end, target) for end in vars(mass).values()))
        return TailSet(Tail(search.low), mass, mass, mismatch)

    def _swapped(self, outer: Estimate, inner: Estimate) -> float:
        """Return the mismatch of two sets of mass ``t`` that both lie between two tails."""
        return 2 * max(min(self._target - inner.low, outer.high - self._target), 0)

    def _close_in(self, conditional: bool, slack: float) -> bool:
        """Narrow the bracket as far as is useful. Return whether it holds just one value."""
        search, masses = self._search, self._masses
        if self._epsilon is not None:
            for threshold in sorted(search.undecided):
                if threshold in search.undecided:
                    search.measure(threshold, search.floor, decide=True)
        reserve, narrow = (masses.budget or 0) / 2, _NARROW_ENOUGH * search.encoding.top
        while masses.can_afford_step and (conditional or not search.undecided):
            top = min(search.undecided, default=search.high)
            if top - search.low <= self._tie_width or self._holds_one_scenario(top):
                return True
            is_spent = (masses.budget or math.inf) < reserve and search.high - search.low < narrow
            if (is_spent and not masses.anchors) or (slack and self._shortfall() <= slack):
                break
            search.step(search.low, top, near=0 if conditional else self._epsilon or 0)
        return False

    def _shortfall(self) -> float:
        """Return about how far below CVaR the mean loss of a mix of the bracket's ends lies."""
        search, target = self._search, self._target
        if not search.is_closed:
            return math.inf
        misplaced = min(
            self._masses[search.low].value - target, target - self._masses[search.high].value
        )
        # The misplaced mass lies half of the bracket too low.
        return (search.high - search.low) * search.encoding.unit / 2 * misplaced / target

    def _holds_one_scenario(self, top: int) -> bool:
        """Return whether just one scenario lies from the bracket's lower end up to ``top``."""
        search, smallest = self._search, self._search.smallest
        between = self._masses[search.low].value - self._masses[top].value
        # Noise can make the estimates cross, and a vanishing scenario would take for ever to weigh.
        if max(between, 1e-6 * self._target) >= 2.5 * smallest:
            return False
        # Two intervals of half-width below a quarter of a scenario tell one scenario from two.
        outer, inner = (search.measure(k, smallest / 4.1) for k in (search.low, top))
        return self._is_one_scenario(outer, inner)

    def _is_one_scenario(self, outer: Estimate, inner: Estimate) -> bool:
        return outer.high - inner.low < 1.999 * self._search.smallest

    def misordered_mass(self, tail: Tail, conditional: bool) -> float:
        """Return a bound on the mass that rounding may have put on the wrong side of the tail.

        Two losses can change places only if they are within twice the rounding error.
        """
        search, encoding = self._search, self._search.encoding
        margin = math.ceil(2 * encoding.rounding / encoding.unit)
        lowest = tail.threshold if tail.coin_threshold is None else tail.coin_threshold
        outer = search.measure(max(lowest - margin, 0), self._epsilon)
        highest = min(tail.threshold + conditional + margin, encoding.top + 1)
        inner = search.measure(highest, self._epsilon)
        if self._is_one_scenario(outer, inner):
            return 0.0
        return outer.high - inner.low if conditional else self._swapped(outer, inner)
