"""The law of a sum far into its upper tail, where a transform's rounding hides it.

Under the tilt ``exp(s S)`` those sums are likely, and so are found to full precision. The tilt is
then divided out. This matters to functions that grow as fast as the tail falls, as EVaR's does.
"""

import math
from dataclasses import replace

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.sums.law import FFT_NOISE, SumLaw
from qcvar_qiskit.sums.terms import Integers, Term, tilted


class FarTailLaw:
    """A :class:`SumLaw` for one set of row weights, which reaches down to about 1e-30.

    Attributes:
        low: The least sum that may have a probability.
        size: The number of sums from there to the greatest.
    """

    def __init__(self, plain: SumLaw, weights: Floats) -> None:
        self._plain, self._weights, self.low = plain, weights, plain.low
        law = plain.marginal(weights)
        mode, last = int(law.argmax()), int(np.flatnonzero(law > 100 * FFT_NOISE * law.max())[-1])
        # This slope makes the last sum that shows about as likely as the mode.
        self._slope = slope = -math.log(100 * FFT_NOISE) / max(last - mode, 1)
        rows = np.arange(plain.count)
        self._laws = plain.whole.tilted(np.array([slope]), 0 * rows)
        self._twins: dict[Term, Term] = {}
        self._steep = SumLaw([self._twin(term, plain.count) for term in plain.terms], plain.count)
        self._logs = plain.whole.log_mgf(rows, np.array([slope]))[:, 0]
        (self._steep_weights,), (self._log_scale,) = tilted(weights[None], self._logs)
        steep = self._steep.marginal(self._steep_weights)
        # From here up, the tilted law's rounding is the smaller.
        start = math.ceil((self._log_scale + math.log(steep.max() / law.max())) / slope)
        self._start = min(max(start, self._steep.low, plain.low), plain.low + plain.size)
        self.size = max(plain.size, self._steep.low + self._steep.size - plain.low)
        self._marginal = np.zeros(self.size)
        self._marginal[: self._start - self.low] = law[: self._start - self.low]
        sums, is_far = self._far_sums()
        untilted = np.exp(self._log_scale - slope * sums[is_far])
        self._marginal[sums[is_far] - self.low] = steep[is_far] * untilted
        self._responses: tuple[Floats | None, dict[Term, Floats]] = None, {}

    def _far_sums(self) -> tuple[Integers, np.ndarray]:
        sums = self._steep.low + np.arange(self._steep.size)
        return sums, sums >= self._start

    def _twin(self, term: Term, count: int) -> Term:
        rows, outcomes = np.arange(count), term.probabilities.shape[1]
        inner = tuple(self._twin(part, count * outcomes) for part in term.inner)
        shifts = term.at(term.shifts, rows)
        self._twins[term] = replace(
            term, probabilities=self._laws[term], shifts=shifts, rows=rows, inner=inner
        )
        return self._twins[term]

    def marginal(self, weights: Floats) -> Floats:
        """Return the probability of each sum from ``low`` up; the weights are those of before."""
        return self._marginal

    def responses(self, values: Floats, weights: Floats) -> dict[Term, Floats]:
        """Return what ``SumLaw.responses`` does."""
        if self._responses[0] is not values:
            near = values[: self._plain.size] * (
                np.arange(self._plain.size) < self._start - self.low
            )
            found = self._plain.responses(near, self._weights)
            sums, is_far = self._far_sums()
            far = np.zeros(len(sums))
            far[is_far] = values[sums[is_far] - self.low]
            far[is_far] *= np.exp(self._log_scale - self._slope * sums[is_far])
            steep = self._steep.responses(far, self._steep_weights)
            ratios = self._steep_weights / np.where(self._weights > 0, self._weights, 1)
            for term in self._plain.terms:
                self._add(term, ratios, found, steep)
            self._responses = values, found
        return self._responses[1]

    def _add(
        self, term: Term, ratios: Floats, found: dict[Term, Floats], steep: dict[Term, Floats]
    ) -> None:
        """Add a term's far response, by its outcomes' tilted over their true probabilities."""
        plain = term.at(term.probabilities, np.arange(len(ratios)))
        joint = ratios[:, None] * self._laws[term] / np.where(plain > 0, plain, 1)
        found[term] = found[term] + joint * steep[self._twins[term]]
        for part in term.inner:
            self._add(part, joint.ravel(), found, steep)
