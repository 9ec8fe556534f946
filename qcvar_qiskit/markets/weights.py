"""Portfolio weights: matched to assets by name."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats, check_array, check_number, suggestion
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.notes import note


def asset_position(assets: Sequence[str], name: Any) -> int:
    """Return where an asset stands, or say what the name may have meant."""
    if str(name) not in assets:
        known = ", ".join(assets[:30]) + (", ..." if len(assets) > 30 else "")
        raise InputError(
            f"Unknown asset {str(name)!r}.{suggestion(str(name), assets)} The assets are: {known}."
        )
    return assets.index(str(name))


def with_extras(
    holdings: pd.Series,
    cash: Sequence[str] = (),
    sizes: pd.Series | None = None,
    skips: bool = False,
) -> pd.Series:
    """Note on holdings which are cash, what each is worth, and whether to skip the unpriced."""
    given = {"cash": tuple(cash), "sizes": sizes is not None and sizes.to_dict(), "skips": skips}
    holdings.attrs |= {name: extra for name, extra in given.items() if extra}
    return holdings


def priced(assets: Sequence[str], holdings: Any, is_worth: bool = True) -> Any:
    """Return the holdings that a market has. Others are named, with their share of the whole.

    Args:
        is_worth: Whether the holdings' own numbers say what each is worth, as shares do not.
    """
    known, extras = set(assets), getattr(holdings, "attrs", {})
    if not _is_named(holdings) or known.issuperset(map(str, holdings.index)):
        return holdings
    sizes = pd.Series(extras.get("sizes", holdings if is_worth else {}))
    sizes = pd.to_numeric(sizes, errors="coerce").abs().groupby(level=0).sum()

    def listed(names: list[Any]) -> str:
        shares = (sizes / (sizes.sum() or np.nan)).dropna()
        each = [f"{n} ({shares[n]:.1%})" if n in shares else str(n) for n in names[:10]]
        together = f", {shares.reindex(names).sum():.1%} in all" * (
            len(names) > 1 and len(shares) > 0
        )
        return ", ".join(each) + f" and {len(names) - 10} more" * (len(names) > 10) + together

    missing = [name for name in holdings.index if str(name) not in known]
    if cash := [name for name in missing if name in extras.get("cash", ())]:
        note(f"Cash is taken to have no return, and is left out: {listed(cash)}.")
    if others := [name for name in missing if name not in cash]:
        if not extras.get("skips") or len(missing) == len(holdings):
            try:
                asset_position(assets, others[0])
            except InputError as error:
                raise InputError(
                    f"{error} There are no prices for these holdings: {listed(others)}. Add them, "
                    "or leave those holdings out with --skip-unpriced."
                ) from None
        note(f"These holdings have no prices, so their risk is left out: {listed(others)}.")
    return holdings.drop(missing)


def by_asset(assets: Sequence[str], values: Any, what: str, default: float) -> Floats:
    """Return one number per asset from a sequence, or from a mapping or Series by name."""
    if isinstance(values, pd.Series) and isinstance(values.index, pd.RangeIndex):
        values = values.to_numpy()
    if not isinstance(values, Mapping | pd.Series):
        array = np.atleast_1d(check_array(what, values))
        if array.shape != (len(assets),):
            raise InputError(
                f"Got {what} of shape {array.shape} for {len(assets)} assets. Give one per asset, "
                "or name them."
            )
        return array
    array, seen = np.full(len(assets), default), set()
    for name, value in values.items():
        if (position := asset_position(assets, name)) in seen:
            raise InputError(f"The {what} name {name!r} twice. Keep one.")
        seen.add(position)
        array[position] = check_number(f"The entry for {name} in the {what}", value)
    return array


def per_asset(assets: Sequence[str], given: Any, what: str, default: float) -> Floats:
    """Return what :func:`by_asset` does, also from one number for all assets or from ``None``.

    That one number may be infinite where it is a bound that leaves the weights open.
    """
    if given is None:
        return np.full(len(assets), default)
    if not isinstance(given, Real):
        return by_asset(assets, given, what, default)
    open_end = np.inf if default else -np.inf
    return np.full(len(assets), open_end if given == open_end else check_number(what, given))


def _is_named(weights: Any) -> bool:
    return isinstance(weights, pd.Series) and not isinstance(weights.index, pd.RangeIndex)


def tidy(weights: Any) -> Any:
    """Return weights without a solver's noise, as in 0.39999999999999997, 2e-17 or -0.0."""
    digits = round(-math.log10(np.abs(weights).sum() or 1))
    short = weights.round(6 + digits)
    is_noise = abs(weights - short) <= 10.0 ** -(10 + digits)
    return (short + (weights - short) * ~is_noise).round(12 + digits) + 0.0
