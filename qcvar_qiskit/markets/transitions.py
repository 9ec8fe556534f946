"""A matrix of rating transitions: its checks, and the order of its end states.

Barriers cut an issuer's asset value into the end states, from the best down to default. So the
order decides which moves of two issuers go together, and a file need not list the states in it.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError

#: A row of ten probabilities, each printed to 0.01%, may be this far from summing to 1.
_ROUNDING = 5e-4 + 1e-12

_MOST_STATES = 32

#: The weight of a default one period later. Near 1, it looks far enough ahead to even out the
#: noise in one period's defaults, and below 1 it keeps the sum finite for a rating that never ends.
_DISCOUNT = 0.999

#: Heuristic: a probability of default is clearly above another if it exceeds this multiple of it
#: by this margin. The inversions in published matrices are a few hundredths of a percent.
_CLEAR_MULTIPLE, _CLEAR_MARGIN = 2.0, 1e-3

#: Entry ``[i, j]`` says whether something holds of the states ``i`` and ``j``.
Relation = NDArray[np.bool_]


def checked_transitions(given: Any) -> pd.DataFrame:
    """Return a transition matrix whose rows sum to 1, with its states in the order given."""
    if not isinstance(given, pd.DataFrame) or not 2 <= given.shape[1] <= _MOST_STATES:
        raise InputError(
            "Give the transitions as a DataFrame with a row for each rating, and a column for each "
            f"of 2 to {_MOST_STATES} end states, one of which is default."
        )
    table = given.rename(index=str, columns=str)
    if table.index.has_duplicates or table.columns.has_duplicates:
        raise InputError("The transition matrix names a rating twice. Keep one.")
    unrated = [name for name in table.columns if name.upper() in ("NR", "WR", "WD")]
    if unrated:
        raise InputError(
            f"The state {unrated[0]} is a rating that was withdrawn, and has no value. Drop the "
            "column, and divide each row by what is left of its sum."
        )
    matrix = check_array("The transition matrix", table)
    if matrix.min() < 0:
        raise InputError(
            f"The transition matrix has a probability of {matrix.min():g}. Correct it."
        )
    sums = matrix.sum(axis=1)
    shares = sums / (100 if np.median(sums) > 50 else 1)
    for i in np.flatnonzero(np.abs(shares - 1) > _ROUNDING)[:1]:
        raise InputError(
            f"The transitions from {table.index[i]} sum to {shares[i]:.2%}, which is more than "
            "rounding away from 100%. Correct that row; each row starts from one rating."
        )
    sums = np.where(np.abs(sums - 1) < 1e-14, 1, sums)  # So a stored matrix keeps every digit.
    return pd.DataFrame(matrix / sums[:, None], table.index, table.columns)


def default_state(matrix: pd.DataFrame, worth: pd.Series | None = None) -> str:
    """Return the end state that is default: the one so named, or else the one that nobody leaves.

    Args:
        matrix: A checked transition matrix.
        worth: By state, a number that is higher for a better one. A state without one counts as
            the worst. It decides among several states that nobody leaves.
    """
    states = list(matrix.columns)
    named = [state for state in states if state.upper() in ("D", "DEFAULT")]
    if len(named) > 1:
        raise InputError(f"Both {named[0]} and {named[1]} name default. Merge the two columns.")
    if named:
        return named[0]
    final = [state for state in states if state not in matrix.index or matrix.at[state, state] == 1]
    if worth is not None and final != states[-1:]:
        worth = worth.reindex(states).fillna(-np.inf)
        # In a small sample, nobody may have left the best rating either.
        final = [state for state in final if worth[state] < worth.max()]
        candidates = worth[final] if final else worth
        final = list(candidates.index[candidates == candidates.min()])
    if len(final) == 1:
        return final[0]
    if not final or states[-1] in final:
        return states[-1]
    raise InputError(
        f"The transition matrix does not show which of {', '.join(final)} is default. Name that "
        "state D."
    )


def state_order(matrix: pd.DataFrame, default: str, values: Floats, held: Floats) -> list[str]:
    """Return the end states from the best to default.

    There are two witnesses: the matrix, by how soon each rating defaults, and the bonds, by their
    values. The order given stands unless they speak against it, since either may have small
    inversions. Any other order has to be borne out for each pair of states.

    Args:
        matrix: A checked transition matrix.
        default: Its state of default.
        values: Shape ``(bonds, states)``, with the columns of the matrix.
        held: Each bond's value if it keeps its rating.
    """
    is_rating = matrix.columns != default
    ratings = list(matrix.columns[is_rating])
    is_safer, is_clearly_safer = _safer(matrix, default)
    # A short position gains on default, and ranks the states the other way round.
    sides = np.sign(held - values[:, ~is_rating][:, 0])
    sides = np.where(sides == 0, np.sign(held), sides)
    is_dearer = _dearer(sides[:, None] * values[:, is_rating])
    # The order of two states makes no difference if each bond is worth the same in both.
    matters = _differ(values[:, is_rating])

    is_refuted = (is_dearer & ~is_safer.T) | (is_clearly_safer & ~is_dearer.T)
    if not np.tril(is_refuted & matters).any():
        return [*ratings, default]

    is_better = (is_dearer & ~is_safer.T) | (is_safer & ~is_dearer.T)
    order = np.argsort(-is_better.sum(axis=1), kind="stable")
    is_open = (matters & ~is_better)[np.ix_(order, order)]
    for i, j in np.argwhere(np.triu(is_open))[:1]:
        raise InputError(
            "The end states of the transition matrix are out of order, and the probabilities of "
            f"default and the bonds' values do not settle whether {ratings[order[i]]} or "
            f"{ratings[order[j]]} is better. List the states from the best to default."
        )
    return [*(ratings[i] for i in order), default]


def check_unnamed_values(matrix: pd.DataFrame, default: str, values: Floats) -> None:
    """Refuse an array of values that runs from the best state down, where the matrix does not."""
    if values.min() < 0 or (np.diff(values, axis=1) > 0).any():
        return
    is_rating = matrix.columns != default
    is_misplaced = np.tril(_safer(matrix, default)[1] & _differ(values[:, is_rating]))
    is_default_misplaced = (values[:, ~is_rating] > values[:, -1:]).any()
    if is_misplaced.any() or is_default_misplaced:
        raise InputError(
            "The values fall from each column to the next, but the transition matrix does not run "
            f"from the best state to default: it has {', '.join(matrix.columns)}. Give the values "
            "as a DataFrame with a column named after each state."
        )


def _safer(matrix: pd.DataFrame, default: str) -> tuple[Relation, Relation]:
    """Return whether each rating defaults later than each other, and whether it clearly does.

    With ``Q`` the moves among ratings and ``p`` the probabilities of default, the discounted
    probability of default in any period is ``x = p + discount * Q @ x``. It tells AAA from AA
    where both have ``p = 0``. If a rating has no row, ``p`` stands in for ``x``; that rating's own
    is NaN, and compares with no other.
    """
    ratings = matrix.columns.drop(default)
    rows = matrix.reindex(ratings)
    next_period = rows[default].to_numpy()
    ever = next_period
    if not np.isnan(next_period).any():
        moves = _DISCOUNT * rows[ratings].to_numpy()
        ever = np.linalg.solve(np.eye(len(ratings)) - moves, next_period)
    is_safer = ever[:, None] + 1e-12 < ever
    is_clear = _CLEAR_MULTIPLE * next_period[:, None] + _CLEAR_MARGIN < next_period
    return is_safer, is_safer & is_clear


def _dearer(values: Floats) -> Relation:
    """Return whether some bond is worth more in each state than in each other, and none less."""
    some_more = np.array([(column[:, None] > values).any(axis=0) for column in values.T])
    return some_more & ~some_more.T


def _differ(values: Floats) -> Relation:
    """Return whether any bond's value differs between each two states."""
    return np.array([(column[:, None] != values).any(axis=0) for column in values.T])
