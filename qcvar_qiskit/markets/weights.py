"""Portfolio weights: matched to assets by name."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import WeightsLike
from qcvar_qiskit.checks import Floats, check_array, check_number, suggestion
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.notes import note

#: A weight above this is an amount of money, and no share of the capital.
_MOST_LEVERAGE = 10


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


def resolve_weights(market: Market, weights: WeightsLike | None) -> Floats:
    """Return the weights in the market's order. Assets that are not named get zero."""
    if weights is None:
        return market.default_weights
    reading = getattr(market, "reading", None)
    names = market.assets
    if (
        reading
        and reading.columns
        and (
            isinstance(weights, Mapping)
            or np.size(weights) != len(names)
            or isinstance(weights, pd.Series)
        )
    ):
        # Assets that were left out for not being held may still be given a weight of zero.
        names = tuple(dict.fromkeys(reading.columns + names))
    weights = priced(names, weights)
    given = pd.Series(by_asset(names, weights, "weights", 0.0), names)
    for name in given.index[given != 0].difference(market.assets):
        asset_position(market.assets, name)
    array = given[list(market.assets)].to_numpy(copy=True)
    if reading and (idle := [n for n in reading.gaps if given.get(n) == 0]):
        note(
            f"Gaps in {', '.join(idle[:5])}, which you do not hold, may have cost rows of history. "
            "Give the weights to load_scenarios too, as held=."
        )
    note(*_doubts(market, array))
    return array


def _is_named(weights: Any) -> bool:
    return isinstance(weights, pd.Series) and not isinstance(weights.index, pd.RangeIndex)


def is_in_money(market: Market, weights: Floats) -> bool:
    """Return whether a portfolio's losses are in money, and not shares of its capital."""
    is_amounts = float(np.abs(weights).max()) > _MOST_LEVERAGE
    return is_amounts or not market.fully_invested or market.context.capital is not None


def _doubts(market: Market, weights: Floats) -> list[str]:
    total = float(weights.sum())
    is_whole = abs(total - 1) <= 1e-6
    if market.context.positions is not None and is_whole and (weights % 1).any():
        return [
            "With shares, a weight multiplies a whole position, and these sum to 1. For shares of "
            "the capital, read the file without shares."
        ]
    if not market.fully_invested or (is_whole and not is_in_money(market, weights)):
        return []
    if not is_in_money(market, weights):
        return [f"The weights sum to {total:.6g}, not 1. They are used as given."]
    percent = " If they are percentages, divide them by 100." * (abs(total - 100) < 1)
    return [
        f"The weights sum to {total:,.10g}. They are taken as amounts of money, so losses are in "
        f"money too.{percent}"
    ]


def tidy(weights: Any) -> Any:
    """Return weights without a solver's noise, as in 0.39999999999999997, 2e-17 or -0.0."""
    digits = round(-math.log10(np.abs(weights).sum() or 1))
    short = weights.round(6 + digits)
    is_noise = abs(weights - short) <= 10.0 ** -(10 + digits)
    return (short + (weights - short) * ~is_noise).round(12 + digits) + 0.0
