"""A book's scenarios and the distribution of its loss, computed classically."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.sums import Term, common_unit
from qcvar_qiskit.sums.far_tail import FarTailLaw
from qcvar_qiskit.sums.law import SumLaw

#: Losses are put on a lattice of at least and at most so many points. Between those, the points
#: times the rows and the positions stay below the third number.
_LEAST_POINTS, _MOST_POINTS, _MOST_WORK = 2**12, 2**19, 2**29

#: A position whose values differ by row needs an FFT in each, and counts as so many.
_FFT_COST = 16


class Distribution(NamedTuple):
    """Losses, their probabilities, and the map from a share of each to ``E[-r share]``.

    Attributes:
        noise: The standard deviation of what a lattice adds to a loss in the tail, at most;
            ``None`` where the losses are listed, and not convolved.
    """

    losses: Floats
    probabilities: Floats
    weighted_sum: Callable[[Floats], Floats]
    noise: float | None = None


def all_scenarios(book: GridBook) -> tuple[Floats, Floats]:
    """Return the returns and the probability of every scenario."""
    sizes = [
        *map(len, book.factors),
        *(position.probabilities.shape[1] for position in book.positions),
    ]
    strides = np.cumprod([1, *sizes[::-1]])[::-1]
    return book.returns_of(np.arange(strides[0]) // strides[1:, None] % np.array(sizes)[:, None])


def least_work(book: GridBook) -> int:
    """Return the additions that the coarsest lattice takes."""
    rows = len(book.row_probabilities) * max(map(len, book.factors[book.common :]), default=1)
    work = sum(_FFT_COST if len(position.values) > 1 else 1 for position in book.positions)
    return rows * work * _LEAST_POINTS


def convolved(book: GridBook, weights: Floats, far: bool = False) -> Distribution:
    """Return the distribution of a portfolio's loss, on a lattice.

    Unless all losses are multiples of one unit, each is shared between its two neighbours so that
    its mean stays. That moves CVaR by the square of the lattice's step only.

    Args:
        far: Whether probabilities below 1e-15 matter too.
    """
    tables = book.loss_tables(weights)
    least = [float(table.min()) for table in tables]
    rises = [table - low for table, low in zip(tables, least, strict=True)]
    points = min(_MOST_POINTS, _MOST_WORK * _LEAST_POINTS // least_work(book))
    step = sum(float(rise.max()) for rise in rises) / max(points, _LEAST_POINTS) or 1.0
    whole = (
        common_unit([rise.ravel() for rise in rises], step / 8) if any(map(np.any, rises)) else 1.0
    )
    leaves, outcomes, variance = [], [], 0.0
    for position, rise in zip(book.positions, rises, strict=True):
        own, masses = np.arange(rise.shape[1]), position.probabilities
        cells = np.rint(rise / whole) if whole else np.floor(rise / step)
        if not whole:
            upper = rise / step - cells
            variance += float((masses * upper * (1 - upper)).sum(axis=1).max())
            split = np.flatnonzero(upper.any(axis=0))
            masses = np.hstack([masses * (1 - upper), (masses * upper)[:, split]])
            cells, own = np.hstack([cells, cells[:, split] + 1]), np.append(own, split)
        leaves.append(Term(masses, cells.astype(np.int64), book.table_rows(position)))
        outcomes.append(own)
    plain = SumLaw(book.terms(leaves), len(book.row_probabilities))
    law = FarTailLaw(plain, book.row_probabilities) if far else plain
    probabilities = law.marginal(book.row_probabilities)
    offset = sum(least) - float(weights @ book.intercept)

    def weighted_sum(shares: Floats) -> Floats:
        responses, sums = law.responses(shares, book.row_probabilities), []
        for position, leaf, own in zip(book.positions, leaves, outcomes, strict=True):
            joint = (
                book.joint_probabilities(replace(position, probabilities=leaf.probabilities))
                * responses[leaf]
            )
            sums.append(
                (joint[:, None] @ book.by_row(position, position.values)[:, own]).sum(axis=(0, 1))
            )
        return -book.intercept * (probabilities @ shares) - book.loadings @ np.concatenate(sums)

    losses: Any = offset + (whole or step) * (law.low + np.arange(law.size))
    return Distribution(
        losses, probabilities, weighted_sum, 0.0 if whole else step * max(variance, 0.25) ** 0.5
    )
