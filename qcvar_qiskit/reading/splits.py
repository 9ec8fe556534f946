"""Prices that are adjusted for splits: by another column, by a factor, or not at all."""

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.notes import note
from qcvar_qiskit.reading.dates import date_label

#: A step of this size in the logarithm of a price is a split, and a smaller one a dividend.
_LEAST_SPLIT = 0.08

#: The logarithms of the usual small splits, 5 for 4 and 3 for 2; and of the rarer 4 for 3.
_USUAL, _RARER = np.log([5 / 4, 3 / 2]), np.log(4 / 3)

#: A larger move than this is a doubling or a halving, or near one.
_LARGE = 0.58

#: A move is like a small split if it lies near such a ratio and far beyond the usual move, both in
#: usual moves, and the days after it are calm. If it is twice any other move of the asset, it may
#: be half as far, but has to be nearer. The limits are the widest that no crash of skfolio's 20
#: stocks passes, in 33 years.
_NEAR, _NEARER, _FAR = 2.6, 1.6, 14.5

#: The usual move is that of so many rows before it.
_RECENT = 60

#: So many unchanged prices in a row are suspect, unless this share of those around them is too.
_LEAST_RUN, _ILLIQUID = 10, 0.25


def is_rescaled(first: Floats, second: Floats) -> bool:
    """Return whether one price is the other times a factor that changes on few days."""
    with np.errstate(all="ignore"):
        moves, steps = (np.abs(np.diff(np.log(x))) for x in (first, second / first))
    known = np.isfinite(steps) & (moves > 0)
    return bool(known.sum() > 3 and (steps[known] < 0.2 * np.median(moves[known])).mean() > 0.85)


def better_adjusted(prices: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Return, for each asset, whichever of two closing prices is the adjusted one.

    At a split, that one moves less. Dividends make it rise against the other.
    """
    found = prices.copy()
    for name in prices:
        pair = pd.concat([prices[name], others[name]], axis=1).where(lambda x: x > 0).dropna()
        own, other = np.log(pair.to_numpy()).T
        if not is_rescaled(np.exp(own), np.exp(other)) or np.abs(other - own)[[0, -1]].min() > 1e-3:
            continue
        steps = np.diff(other - own)
        at = np.abs(steps) > _LEAST_SPLIT
        sizes = [np.abs(np.diff(series)[at]).sum() for series in (own, other)]
        if sizes[1] < sizes[0] if at.any() else steps.sum() > 1e-3:
            found[name] = others[name] * (pair.iloc[-1, 0] / pair.iloc[-1, 1])
    return found


def with_factors(prices: pd.DataFrame, factors: pd.DataFrame, header: str) -> pd.DataFrame:
    """Return prices with an adjustment factor applied, so that the last one stays as it is.

    Vendors give running factors or those of single days, to multiply or to divide by. The reading
    that removes the jumps is the one that is meant.
    """
    found = prices.copy()
    for name in prices:
        own = prices[name].where(prices[name] > 0).dropna()
        given = factors[name].reindex(own.index)
        logs, moves = np.log(given.where(given > 0)), np.diff(np.log(own.to_numpy()))
        running = np.diff(logs.ffill().bfill().fillna(0).to_numpy())
        single = logs.fillna(0).to_numpy()[1:]
        if not (np.abs(running).max(initial=0) or np.ptp(single if single.size else [0])):
            continue
        is_single = (single != 0).sum() <= 0.1 * len(single) and not (
            single[1:] * single[:-1]
        ).any()
        steps = single if is_single else running
        at = np.abs(steps) > _LEAST_SPLIT
        if at.any():
            sign = min((0, 1, -1), key=lambda s: float(((moves + s * steps)[at] ** 2).sum()))
            if ((np.abs(moves + sign * steps) > np.maximum(np.abs(steps) / 2, 0.15)) & at).any():
                day = date_label(own.index[1:][at][0])
                raise InputError(
                    f"The factor {header} of {name} changes on {day}, but does not fit its price "
                    "there. Give adjusted prices, or drop that column."
                )
        else:  # Payouts only raise an adjusted price against the raw one.
            sign = int(np.sign(steps.sum()))
        if sign:
            total = np.append(0, np.cumsum(sign * steps))
            found.loc[own.index, name] = own * np.exp(total - total[-1])
    return found


def warn_of_splits(returns: pd.DataFrame) -> None:
    """Warn of moves that are far beyond an asset's usual ones, or are just like a usual split."""
    array = returns.to_numpy()
    suspects = []
    for j in np.flatnonzero(((array < -0.15) | (array > 0.2)).any(axis=0)):
        logs = np.log(np.maximum(1 + np.nan_to_num(array[:, j]), 1e-9))
        rows = np.flatnonzero(np.abs(logs) > max(0.16, 6 * (usual := np.median(np.abs(logs)))))
        large = max(_LARGE, 8 * usual)
        suspects += [(i, j) for i in rows if abs(logs[i]) > large or _is_like_a_split(logs, int(i))]
    if suspects:
        moves = [
            f"{returns.columns[j]} {array[i, j]:+.0%} at {date_label(returns.index[i])}"
            for i, j in sorted(suspects)[:3]
        ]
        note(
            f"{len(suspects)} move(s) may be a split or a unit error: {'; '.join(moves)}. Check "
            "that prices are adjusted."
        )


def _is_like_a_split(logs: Floats, row: int) -> bool:
    size, after = abs(logs[row]), logs[row + 1 : row + 6]
    start = max(row - _RECENT, 0)
    around = np.delete(logs[start : start + _RECENT + 1], row - start)
    if len(around) < _LEAST_RUN or not (usual := np.sqrt(np.mean(around**2))):
        return False
    # A crash is followed by wild days, and a split is not.
    is_calm = not after.size or (
        np.mean(after**2) < (_NEAR * usual) ** 2 and abs(after[0]) < 3 * usual
    )
    miss, is_alone = np.abs(size - _USUAL).min(), (np.abs(logs) > size / 2).sum() == 1
    is_clear = size > _FAR * usual and miss < _NEAR * usual
    is_near = min(miss, abs(size - _RARER)) < _NEARER * usual
    return bool(is_calm and (is_clear or (is_alone and is_near and size > _FAR / 2 * usual)))


def warn_of_filled_prices(returns: pd.DataFrame) -> None:
    """Warn of an asset that stands still for long, though it usually moves."""
    is_still = returns.to_numpy() == 0
    found = []
    for j in np.flatnonzero((is_still.sum(axis=0) >= _LEAST_RUN) & ~is_still.all(axis=0)):
        starts, ends = np.flatnonzero(np.diff(is_still[:, j], prepend=0, append=0)).reshape(-1, 2).T
        is_long = ends - starts >= _LEAST_RUN
        others = is_still[:, j].astype(float)
        for first, end in zip(starts[is_long], ends[is_long], strict=True):
            others[first:end] = np.nan
        for first, end in zip(starts[is_long], ends[is_long], strict=True):
            before, after = (
                x[~np.isnan(x)][:_RECENT] for x in (others[:first][::-1], others[end:])
            )
            if np.append(before, after).mean() < _ILLIQUID:
                day = date_label(returns.index[first])
                found.append(f"{returns.columns[j]} for {end - first} rows from {day}")
                break
    if found:
        note(
            f"Some prices do not change: {'; '.join(found[:10])}. If they were filled in, the risk "
            "is too low. Empty those cells, or leave those rows out with --start or --end."
        )
