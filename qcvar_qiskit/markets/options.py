"""European options, held to expiry, as further columns of a scenario table."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qcvar_qiskit.checks import check_choice, check_positive
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.markets.weights import asset_position


@dataclass(frozen=True)
class Option:
    """A call or put that expires after one scenario's period.

    Attributes:
        asset: The underlying.
        kind: "call" or "put".
        strike: As a fraction of today's price.
        premium: Likewise. By default the mean payoff over the scenarios.
        name: Of its column; by default such as "AAPL put 0.98".
    """

    asset: str
    kind: str
    strike: float = 1.0
    premium: float | None = None
    name: str | None = None


def with_options(market: Scenarios, options: Iterable[Option]) -> Scenarios:
    """Return the table with one more column per option: its payoff less its premium.

    That column is the return of one unit of cash that buys options on one unit of the underlying.
    An option's weight is thus its notional: 0.5 in a stock and 0.5 in its put is fully hedged.
    """
    if not isinstance(market, Scenarios):
        raise InputError("Options need a table of scenarios, not a model.")
    frame = market.to_frame().copy()
    for option in options:
        sign = 1 if check_choice("option kind", option.kind, ["call", "put"]) == "call" else -1
        price = 1 + market.returns[:, asset_position(market.assets, option.asset)]
        payoff = np.maximum(sign * (price - check_positive("strike", option.strike)), 0)
        premium = float(market.probabilities @ payoff)
        if option.premium is not None:
            premium = check_positive("premium", option.premium)
        name = option.name or f"{option.asset} {option.kind} {option.strike:g}"
        if name in frame:
            raise InputError(f"There is a column {name!r} already. Give the option another name.")
        frame[name] = payoff - premium
    extended = Scenarios.of_returns(frame, market.probabilities)
    extended.reading = market.reading
    return extended
