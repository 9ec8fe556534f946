"""The exponential moments of a book on a grid, from each position's own table.

Given the factors, positions are independent, so ``E[exp(s L)]`` is a mean over the rows of a
product over the positions. That costs one pass through the tables, however many joint scenarios
there are, and loses no digits however rare an outcome is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.grid_book import GridBook, GridPosition
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.proposal import Proposal, normalised
from qcvar_qiskit.markets.structure import LEAST_QUBITS
from qcvar_qiskit.sums.terms import tilted

#: The steepest slope, times the range of the loss. It stands for an infinite one.
_STEEPEST = 1e10

#: Exponents that are further apart than this are added as logarithms, lest their sum underflow.
_MOST_EXPONENT_RANGE = 300.0

#: A guess of a model's EVaR is made on so many states of its factors. It steers only the cost.
_GUESS_ROWS = 2**8


class TiltedBook(NamedTuple):
    """A book under the distribution ``q``, which is in proportion to ``p exp(slope L)``.

    Attributes:
        log_mgf: ``ln E[exp(slope L)]``.
        row_probabilities: Of each row under ``q``.
        asset_losses: ``E_q[-r]``, by asset.
        loss: ``E_q[L]``.
        entropy: ``KL(q | p)``.
    """

    slope: float
    log_mgf: float
    row_probabilities: Floats
    asset_losses: Floats
    loss: float
    entropy: float


def is_credit_like(market: Market) -> bool:
    """Return whether a market is a model whose factors move only its positions' probabilities.

    Each position then has a bounded loss, as a loan or a rated bond has.
    """
    return isinstance(market, Model) and all(p.is_coin for p in market.structure.positions)


def entropic_excess(market: Market, weights: Floats, limit: float) -> float:
    """Return a guess of EVaR less the mean loss for a credit book or its grid, and 0 for others."""
    book = market.discrete
    if book is None and is_credit_like(market):
        assert isinstance(market, Model)
        factors = len(market.structure.laws)
        scores, masses = np.zeros((0, 1)), np.ones(1)
        if factors:
            proposal = Proposal.neutral(factors, factors)
            scores, masses = proposal.draw(_GUESS_ROWS, np.random.default_rng(0))
        book = market.structure.on_states((), scores, normalised(masses), LEAST_QUBITS, 0.01)
    # Where values differ by row, as in a table of draws, a pass would go through every scenario.
    if not isinstance(book, GridBook) or any(len(p.values) > 1 for p in book.positions):
        return 0.0
    return tilt_to_entropy(book, weights, limit).loss + float(weights @ market.mean)


def tilt_book(
    book: GridBook, weights: Floats, slope: float, log_rows: Floats | None = None
) -> TiltedBook:
    """Return a book under the tilt ``exp(slope L)``.

    Args:
        log_rows: The logarithms of the rows' probabilities, in place of the book's own. They may
            be too small for a float, and need not sum to 1.
    """
    tables = book.loss_tables(weights)
    count = len(book.row_probabilities)
    row_logs = np.zeros(count)
    groups = []
    for sector, numbers in book.members:
        states = np.ones(1) if sector is None else book.factors[sector]
        logs = np.zeros(count * len(states))
        means = {}
        for number in numbers:
            position = book.positions[number]
            own_logs, means[number] = _tilt_position(position, slope * tables[number])
            logs += book.by_row(position, own_logs)
        given_row: Any = 1.0
        if sector is not None:
            given_row, logs = tilted(states[None], logs.reshape(count, -1))
        row_logs += logs
        groups.append((given_row, means))
    if log_rows is None:
        (rows,), (log_mgf,) = tilted(book.row_probabilities[None], row_logs)
    else:
        (rows,), (log_mgf,) = tilted(np.ones((1, count)), row_logs + log_rows)

    variables = np.empty(len(book.names))
    for given_row, means in groups:
        joint = (rows[:, None] * given_row).ravel()
        for number, table in means.items():
            by_row = book.by_row(book.positions[number], table)
            variables[book.columns[number]] = by_row[0] if len(by_row) == 1 else joint @ by_row
    asset_losses = -book.intercept - book.loadings @ variables
    entropy = slope * float(book.exposures(weights) @ variables) - log_mgf
    log_mgf -= slope * float(weights @ book.intercept)
    return TiltedBook(slope, log_mgf, rows, asset_losses, float(weights @ asset_losses), entropy)


def _tilt_position(position: GridPosition, exponents: Floats) -> tuple[Floats, Floats]:
    """Return ``ln E[exp(exponents)]`` and the variables' tilted means, by row of its tables."""
    if len(exponents) > 1 or np.ptp(exponents) > _MOST_EXPONENT_RANGE:
        probabilities, logs = tilted(position.probabilities, exponents)
        return logs, (probabilities[:, None] @ position.values)[:, 0]
    top = exponents.max()
    factors = np.exp(exponents[0] - top)
    masses = position.probabilities @ factors
    sums = position.probabilities @ (factors[:, None] * position.values[0])
    return np.log(masses) + top, sums / masses[:, None]


def tilt_to_entropy(
    book: GridBook, weights: Floats, limit: float, guess: float | None = None
) -> TiltedBook:
    """Return the tilt whose entropy is ``limit``; its loss is EVaR, with the assets' as gradient.

    If the worst loss is too likely for any tilt to have that entropy, the tilt is all but infinite.

    Args:
        guess: Of the slope.
    """
    from scipy.optimize import brentq

    span = sum(float(np.ptp(table)) for table in book.loss_tables(weights))
    if not span:
        return tilt_book(book, weights, 1.0)
    tilts: dict[float, TiltedBook] = {}

    def surplus(log_slope: float) -> float:
        if log_slope not in tilts:
            tilts[log_slope] = tilt_book(book, weights, math.exp(log_slope))
        return math.log(max(tilts[log_slope].entropy, 1e-300) / limit)

    # The entropy rises with the slope, and is at most slope * span.
    least, most = math.log(limit / span), math.log(_STEEPEST / span)
    low = high = least if guess is None else min(max(math.log(guess), least), most)
    step = 1.0 if guess is None else 0.02
    while surplus(low) > 0:
        low, high = low - step, low
        step *= 2
    while surplus(high) < 0:
        if high == most:
            return tilts[high]
        low, high = high, min(high + step, most)
        step *= 2
    root = brentq(surplus, low, high, xtol=1e-12) if low < high else low
    surplus(root)
    return tilts[root]
