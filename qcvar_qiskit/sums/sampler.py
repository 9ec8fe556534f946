"""Draws the outcomes of a sum's terms, weighted by a function of the sum."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.sums.terms import Integers, Sum, Term, pick, tilted

#: So many outcomes are drawn at a time.
_MOST_DRAWN = 2**23


class Sampler:
    """Draws exactly, by rejection from the exponential tilt of each row that rejects least."""

    def __init__(
        self, terms: Sequence[Term], whole: Sum, low: int, values: Floats, weights: Floats
    ) -> None:
        self._terms, self._low = terms, low
        slopes = np.append(0, 2.0 ** np.arange(0, 13, 0.5) / whole.span)
        with np.errstate(divide="ignore"):
            self._logs, rows = np.log(values), np.arange(len(weights))
            sums = low + np.arange(len(values))
            ceilings = np.array([(self._logs - slope * sums).max() for slope in slopes])
            parts = np.array_split(rows, len(rows) * len(terms) // 2**16 + 1)
            bounds = np.vstack([whole.log_mgf(part, slopes) for part in parts]) + ceilings
            choices = bounds.argmin(axis=1)
        self._rows = tilted(weights[None], bounds[rows, choices])[0]
        self._slopes, self._ceilings = slopes[choices], ceilings[choices]
        self._probabilities = whole.tilted(slopes, choices)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Integers, dict[Term, Integers]]:
        """Return the row of each of so many draws, and each term's outcome."""
        parts, tried, kept = [], 0, 0
        while kept < count:
            size = int(1.2 * (count - kept) * (tried + 4) / (kept + 1)) + 8
            size = min(size, _MOST_DRAWN // len(self._probabilities) + 8)
            rows = pick(self._rows, np.zeros(size, int), rng.random(size))
            outcomes: dict[Term, Integers] = {}
            sums = sum(self._added(term, rows, outcomes, rng) for term in self._terms)
            logs = self._logs.take(sums - self._low, mode="clip") - self._slopes[rows] * sums
            at = np.flatnonzero(np.log(rng.random(size)) < logs - self._ceilings[rows])
            parts.append((rows[at], {term: found[at] for term, found in outcomes.items()}))
            tried, kept = tried + size, kept + len(at)
        rows = np.concatenate([rows for rows, _ in parts])[:count]
        return rows, {
            t: np.concatenate([o[t] for _, o in parts])[:count] for t in self._probabilities
        }

    def _added(
        self, term: Term, rows: Integers, outcomes: dict[Term, Integers], rng: np.random.Generator
    ) -> Any:
        own = outcomes[term] = pick(self._probabilities[term], rows, rng.random(len(rows)))
        if not term.inner:
            return term.shifts[term.rows[rows] if len(term.shifts) > 1 else 0, own]
        inner = rows * term.probabilities.shape[1] + own
        return sum(self._added(part, inner, outcomes, rng) for part in term.inner)
