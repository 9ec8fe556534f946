"""One portfolio: as weights, money, numbers of shares, or multiples of whole positions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.shares import PortfolioLike, Shares
from qcvar_qiskit.markets.weights import asset_position, by_asset, priced
from qcvar_qiskit.notes import note

#: A weight above this is an amount of money, and no share of the capital.
MOST_LEVERAGE = 10

#: Equal numbers that lie within this factor of the shares held are taken for numbers of shares.
_NEAR_FACTOR = 3


class WeightUnit(Enum):
    """What the weights of a portfolio are."""

    SHARE_OF_CAPITAL = auto()
    MONEY = auto()
    MULTIPLE_OF_POSITION = auto()

    @property
    def loss_unit(self) -> str:
        """What results call the unit of the portfolio's loss."""
        return "return" if self is WeightUnit.SHARE_OF_CAPITAL else "money"


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Weights whose meaning is settled. Their loss is ``-weights @ returns`` in their market.

    Attributes:
        weights: In the market's order.
        size: The money or the multiple in which they are large; 1 for weights of the usual size.
            An error in the loss, over this, is the like error in the gradient.
    """

    weights: Floats
    unit: WeightUnit
    size: float = 1.0


def resolve_portfolio(market: Market, given: PortfolioLike | None) -> Portfolio:
    """Return the portfolio that a user means. Assets that are not named get a weight of zero."""
    if given is None:
        weights = market.default_weights
    elif isinstance(given, Shares):
        weights = _weights_of_shares(market, given)
    else:
        weights = _in_market_order(market, given, "weights")

    is_large = float(np.abs(weights).max()) > MOST_LEVERAGE
    if not market.fully_invested:
        unit = WeightUnit.MULTIPLE_OF_POSITION
    elif is_large or isinstance(given, Shares):
        unit = WeightUnit.MONEY
    else:
        unit = WeightUnit.SHARE_OF_CAPITAL
    if given is not None and not isinstance(given, Shares):
        _check_meaning(market, weights, unit)
    size = float(np.abs(weights).sum() / market.default_weights.sum()) if is_large else 1.0
    return Portfolio(weights, unit, size)


def worth_of(market: Market, shares: Shares) -> Floats:
    """Return what some shares are worth at the market's last prices, asset by asset."""
    prices = market.context.prices or {}
    counts = _in_market_order(market, shares.counts, "shares")
    for name, count in zip(market.assets, counts, strict=True):
        if count and name not in prices:
            raise InputError(
                f"Shares are valued at the last price, and this market has none for {name}. Read "
                "it from prices with load_scenarios, or give amounts of money."
            )
    return counts * np.array([prices.get(name, 0.0) for name in market.assets])


def position_worth(market: Market) -> Floats | None:
    """Return what each position is worth, if the market was read with shares."""
    positions = market.context.positions
    return None if positions is None else np.array([positions[name] for name in market.assets])


def _weights_of_shares(market: Market, shares: Shares) -> Floats:
    worth, held = worth_of(market, shares), position_worth(market)
    if held is None:
        return worth
    for name, wanted, position in zip(market.assets, worth, held, strict=True):
        if wanted and not position:
            raise InputError(
                f"The market was read with no shares of {name}, so it has no position to scale. "
                "Read the prices without shares."
            )
    return worth / np.where(held == 0, 1, held)


def _in_market_order(market: Market, given: Any, what: str) -> Floats:
    """Return a number for each asset. One that the reader left out may still be given a zero."""
    reading, names = getattr(market, "reading", None), market.assets
    may_name_others = isinstance(given, Mapping | pd.Series) or np.size(given) != len(names)
    if reading and reading.columns and may_name_others:
        names = tuple(dict.fromkeys(reading.columns + names))
    given = priced(names, given, is_worth=what == "weights")
    numbers = pd.Series(by_asset(names, given, what, 0.0), names)
    for name in numbers.index[numbers != 0].difference(market.assets):
        asset_position(market.assets, name)
    idle = [name for name in reading.gaps if numbers.get(name) == 0] if reading else []
    if idle:
        note(
            f"Gaps in {', '.join(idle[:5])}, which you do not hold, may have cost rows of history. "
            "Give the weights to load_scenarios too, as held=."
        )
    return numbers[list(market.assets)].to_numpy(copy=True)


def _check_meaning(market: Market, weights: Floats, unit: WeightUnit) -> None:
    """Warn of weights that may be meant in another unit, and refuse those that plainly are."""
    total = float(weights.sum())
    if market.context.positions is not None:
        _check_multiples(market, weights)
    elif unit is WeightUnit.MONEY:
        percent = " If they are percentages, divide them by 100." if abs(total - 100) < 1 else ""
        note(
            f"The weights sum to {total:,.10g}. They are taken as amounts of money, so losses are "
            f"in money too.{percent}"
        )
    elif unit is WeightUnit.SHARE_OF_CAPITAL and abs(total - 1) > 1e-6:
        note(f"The weights sum to {total:.6g}, not 1. They are used as given.")


def _check_multiples(market: Market, weights: Floats) -> None:
    """Tell multiples of some positions from numbers of shares, by which they are nearer to."""
    if abs(weights.sum() - 1) <= 1e-6 and (weights % 1).any():
        note(
            "With shares, a weight multiplies a whole position, and these sum to 1. For shares of "
            "the capital, read the file without shares."
        )
        return
    positions, prices = market.context.positions or {}, market.context.prices or {}
    counts = np.array([positions[name] / prices.get(name, math.inf) for name in market.assets])
    both = (weights != 0) & (counts != 0)
    if not both.any():
        return
    from_counts = float(np.abs(np.log(np.abs(weights[both] / counts[both]))).mean())
    from_one = float(np.abs(np.log(np.abs(weights[both]))).mean())
    is_nearer_counts = from_counts < from_one - 1e-9
    is_large = float(np.abs(weights).max()) > MOST_LEVERAGE
    # Equal weights may scale the whole portfolio, and small ones may double a position.
    is_uniform = len(weights) > 1 and not np.ptp(weights)
    if is_large:
        is_plain = is_nearer_counts and (not is_uniform or from_counts < math.log(_NEAR_FACTOR))
    else:
        is_plain = is_nearer_counts and from_counts < 1e-9 and np.ptp(weights[both]) > 0

    largest = int(np.abs(weights).argmax())
    text = (
        "With shares, a weight multiplies a whole position, so the weight "
        f"{weights[largest]:g} of {market.assets[largest]} stands for "
        f"{weights[largest] * counts[largest]:,.10g} shares. Give numbers of shares as "
        "Shares(...), or with --in-shares."
    )
    if is_plain:
        raise InputError(f"These weights look like numbers of shares. {text}")
    if is_large or (is_nearer_counts and not (weights % 1).any()):
        note(text)
