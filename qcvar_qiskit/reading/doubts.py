"""Columns that are unlike an asset, or unlike the kind of number that they are read as."""

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MONEY
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.headers import names_a_loss, names_a_unit, words

#: With fewer rows a typical move says little, and with more a column's memory can be measured.
_FEW_ROWS, _MANY_ROWS = 10, 40


def refuse_doubtful(values: pd.DataFrame) -> None:
    """Refuse columns whose numbers are more like a volume, a market value or an identifier."""
    if values.shape[1] < 2 or len(values) < 3:
        return
    numbers = values.to_numpy()[-300:]
    logarithms, levels = np.log(np.where(numbers > 0, numbers, np.nan)), _medians(numbers)
    is_whole = ~(np.nan_to_num(numbers) % 1).any(axis=0) & (levels > 0)
    is_signed, is_fixed = (numbers < 0).any(axis=0), ~(np.abs(numbers - levels) > 0).any(axis=0)
    is_beside_returns = is_whole & ~is_fixed & (is_signed & ~is_whole).any()
    doubts = {
        "a volume or a count": ~is_signed
        & (_is_restless(logarithms, levels, is_whole, is_signed) | is_beside_returns),
        "an identifier": is_whole & is_fixed & (levels > 1000) & (levels % 100 != 0),
        "a market value": _follows_a_price(np.nan_to_num(np.diff(logarithms, axis=0)), levels),
    }
    for what, doubtful in doubts.items():
        if doubtful.any():
            raise InputError(
                f"The column {values.columns[doubtful.argmax()]} looks like {what}, and not like "
                "an asset. Name the assets with --assets, or one asset's prices with --column."
            )


def warn_of_another_kind(values: pd.DataFrame, kind: str, is_given: bool) -> None:
    """Warn of returns or profits whose header or memory suggests that they are something else."""
    if not is_given and (name := next(filter(names_a_unit, values.columns), None)):
        note(f"{name!r} speaks of a unit, but is read as plain returns. Settle it with --input.")
    if kind in MONEY:
        _warn_of_the_sign(values, kind)
    if kind in MONEY and values.shape[1] > 2:
        for name in [name for name in values.columns if words(name) & {"total", "subtotal"}][:1]:
            note(f"{name!r} is held as a position. If it sums others, leave it out with --assets.")
    recent = values.tail(1000).iloc[:, :30]
    recent = recent.loc[:, (recent.count() >= 100) & (recent.std() > 0)]
    is_sorted = any(
        own.is_monotonic_increasing or own.is_monotonic_decreasing for _, own in recent.items()
    )
    # Overlapping returns of ten days give 0.45, and a random walk of 250 steps about 0.15.
    if not recent.empty and not is_sorted and (recent.diff().std() / recent.std()).median() < 0.25:
        note(
            f"The numbers stay near their last value, as prices or running totals do, but are read "
            f"as {kind}, each row on its own. Check --input."
        )


def _warn_of_the_sign(values: pd.DataFrame, kind: str) -> None:
    array = values.to_numpy()
    has_negative, has_positive = (array < 0).any(), (array > 0).any()
    if kind == "pnl" and has_positive:
        named = [n for n in values if names_a_loss(n) and (values[n] < 0).mean() < 0.2]
        if named or not has_negative:
            cause = f"{named[0]!r} speaks of losses" if named else "No number is negative"
            note(
                f"{cause}, but positive numbers are read as profits. For losses, give "
                "--input losses."
            )
    if kind == "losses" and has_negative and not has_positive:
        note(
            "No loss is positive, so all are gains. If losses are negative here, give --input pnl."
        )


def _medians(numbers: Floats) -> Floats:
    """Return each column's lower median, leaving out gaps; NaN if it has nothing else."""
    middles = np.maximum((~np.isnan(numbers)).sum(axis=0) - 1, 0) // 2
    return np.sort(numbers, axis=0)[middles, np.arange(numbers.shape[1])]


def _is_restless(
    logarithms: Floats, levels: Floats, is_whole: np.ndarray, is_signed: np.ndarray
) -> np.ndarray:
    """Return which whole or large numbers move far more than the rest, or forget their level."""
    steps = np.abs(np.diff(logarithms, axis=0))
    moves = _medians(steps)
    far = max(0.06, 3 * moves[(moves > 0) & ~is_signed].min(initial=np.inf))
    is_restless = moves > far
    if len(logarithms) < _FEW_ROWS:
        # Small whole numbers in a few rows are most often prices that were typed by hand.
        is_restless &= (levels >= 1000) | (moves > 0.3)
        is_count = is_whole & (levels >= 1000) & ~is_whole.all()
        is_restless |= is_count & (np.nan_to_num(steps).max(axis=0) > far)
    elif len(logarithms) >= _MANY_ROWS:
        # A price moves about three times as far in ten rows as in one, and a count no further.
        near, apart = (np.nan_to_num(logarithms[lag:] - logarithms[:-lag]) for lag in (1, 10))
        ratio = 1.1 if len(logarithms) < 100 else 1.3
        is_forgetful = np.abs(apart).mean(axis=0) < ratio * np.abs(near).mean(axis=0)
        is_restless |= is_whole & is_forgetful & (moves > 0.02) & ~is_whole.all()
    return is_restless & (is_whole | (levels > 1e4))


def _follows_a_price(changes: Floats, levels: Floats) -> np.ndarray:
    """Return which columns are a large multiple of another on most days."""
    found = np.zeros(len(levels), dtype=bool)
    for i in np.argsort(-np.nan_to_num(levels))[:20]:
        smaller = (levels > 0) & (levels < levels[i] / 20)
        misses = np.median(np.abs(changes[:, smaller] - changes[:, i, None]), axis=0)
        # An index and its fund are a modest multiple too, but never such an exact one.
        is_vast = (levels[i] > 1e5) & (levels[smaller] < levels[i] / 1000)
        allowed = np.where(is_vast, 0.3, 0.005) * np.median(np.abs(changes[:, i]))
        found[i] = (misses < allowed).any()
    return found
