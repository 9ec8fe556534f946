"""European options on the assets of a table or of a factor model."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
from scipy.special import ndtr

from qcvar_qiskit.checks import Floats, check_choice, check_number, check_positive
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.derived import Derived, derived_structure
from qcvar_qiskit.markets.factor import FactorModel
from qcvar_qiskit.markets.model import Model, Structure
from qcvar_qiskit.markets.scenarios import MarketLike, Scenarios, as_market
from qcvar_qiskit.markets.weights import asset_position
from qcvar_qiskit.notes import note
from qcvar_qiskit.storage import decode, encode


@dataclass(frozen=True)
class Option:
    """A European call or put. Time is in periods of one scenario, and interest is zero.

    Attributes:
        asset: The underlying.
        kind: "call" or "put".
        strike: As a fraction of today's price.
        premium: Likewise. By default the mean payoff if the option expires after one period, and
            its Black-Scholes price otherwise.
        name: Of its column; by default such as "AAPL put 0.98".
        expiry: In periods from today, at least 1. Black-Scholes values what is left after one.
        volatility: The implied one, per period; by default the underlying's own.
    """

    asset: str
    kind: Literal["call", "put"]
    strike: float = 1.0
    premium: float | None = None
    name: str | None = None
    expiry: float = 1.0
    volatility: float | None = None


def with_options(
    market: MarketLike,
    options: Iterable[Option],
    *,
    volatility_shock: float = 0.0,
    shock_correlation: float = 0.0,
) -> Market:
    """Return the market with one more asset per option: its value after a period, less its premium.

    That is the return of one unit of cash that buys options on one unit of the underlying. An
    option's weight is thus its notional: 0.5 in a stock and 0.5 in its put is fully hedged.

    Args:
        market: A table or a :class:`FactorModel`.
        volatility_shock: In a model, all implied volatilities are multiplied by
            ``exp(s u - s**2 / 2)`` over the period, for this ``s`` and one standard normal ``u``.
        shock_correlation: Of ``u`` with the underlyings' first common factor.

    Example:
        >>> with_options(gaussian_model(1), [Option("A1", "put", 0.98)]).assets
        ('A1', 'A1 put 0.98')
    """
    market = as_market(market)
    if isinstance(market, OptionBook):
        raise InputError("The model has options already. Add them all in one call.")
    if not isinstance(market, Scenarios | FactorModel):
        raise InputError("Options need a table of scenarios or a FactorModel.")
    if not market.fully_invested:
        raise InputError(
            "Options need returns, and this market is in money. Read it without shares or pnl."
        )
    checked = _completed(market, options)
    if check_number("volatility_shock", volatility_shock) < 0:
        raise InputError(f"volatility_shock cannot be negative, as {volatility_shock:g} is.")
    if abs(check_number("shock_correlation", shock_correlation)) > 1:
        raise InputError(f"shock_correlation must lie in [-1, 1], not {shock_correlation:g}.")
    if shock_correlation and not volatility_shock:
        raise InputError("shock_correlation has no use without a volatility_shock. Give one.")
    if isinstance(market, FactorModel):
        return (
            OptionBook(market, checked, volatility_shock, shock_correlation) if checked else market
        )
    assert isinstance(market, Scenarios)
    if volatility_shock:
        raise InputError("A table has no shock to volatility. Fit a model with FactorModel.fit.")
    frame = market.to_frame().copy()
    for option in checked:
        value = _value(option, 0.0, frame[option.asset].to_numpy(), 0.0)
        premium = market.probabilities @ value if option.premium is None else option.premium
        frame[option.name] = value - premium
    extended = Scenarios.of_returns(frame, market.probabilities)
    extended.reading = market.reading
    return extended


def black_scholes(option: Option, price: Floats | float, deviation: Floats | float) -> Floats:
    """Return an option's value at a price, if the log price has this deviation until expiry."""
    sign, price = 1 if option.kind == "call" else -1, np.maximum(price, 1e-300)
    deviation = np.maximum(deviation, 1e-100)
    score = np.log(price / option.strike) / deviation + deviation / 2
    return sign * (price * ndtr(sign * score) - option.strike * ndtr(sign * (score - deviation)))


def _value(option: Option, size: float, returns: Floats, shock: Floats | float) -> Floats:
    deviation = (option.volatility or 0) * math.sqrt(option.expiry - 1)
    return black_scholes(option, 1 + returns, deviation * np.exp(size * shock - size**2 / 2))


def _completed(market: Market, options: Iterable[Option]) -> tuple[Option, ...]:
    """Check the options, and fill in each one's name, volatility and Black-Scholes premium."""
    taken, checked = set(market.assets), []
    for option in options:
        check_choice("option kind", option.kind, ["call", "put"])
        position = asset_position(market.assets, option.asset)
        if (expiry := check_number("expiry", option.expiry)) < 1:
            raise InputError(
                f"An option must live for the whole period: expiry {expiry:g} is below 1."
            )
        strike, volatility = check_positive("strike", option.strike), float(market.std[position])
        if option.volatility is not None:
            volatility = check_positive("volatility", option.volatility)
        premium = None if option.premium is None else check_positive("premium", option.premium)
        if premium is None and expiry > 1:
            premium = float(black_scholes(option, 1.0, volatility * math.sqrt(expiry)))
        name = option.name or f"{option.asset} {option.kind} {strike:g}" + f" at {expiry:g}" * (
            expiry > 1
        )
        if name in taken:
            raise InputError(f"There is a column {name!r} already. Give the option another name.")
        taken.add(name)
        checked.append(
            Option(str(option.asset), option.kind, strike, premium, name, expiry, volatility)
        )
    return tuple(checked)


class OptionBook(Model):
    """A factor model's assets, and options on them that are revalued in full."""

    kind = "option_book"

    def __init__(
        self, model: FactorModel, options: tuple[Option, ...], shock: float, correlation: float
    ) -> None:
        self.model, self.options, self.horizon = model, options, model.horizon
        self.volatility_shock, self.shock_correlation = shock, correlation
        self.assets = (*model.assets, *(str(option.name) for option in options))
        if model.discrete is not None:
            note("A book of options chooses its own grids, so the model's qubits are not used.")
        self._premiums = np.array([option.premium or 0.0 for option in options])
        self.check_size()
        if unpriced := [i for i, option in enumerate(options) if option.premium is None]:
            self._premiums[unpriced] = self.mean[len(model.assets) :][unpriced]
            del self.structure, self._fine

    @cached_property
    def structure(self) -> Structure:
        shock, model = self.volatility_shock, self.model
        positions = [
            Derived(str(o.name), model.assets.index(o.asset), partial(_value, o, shock))
            for o in self.options
        ]
        has_shock = shock and any(option.expiry > 1 for option in self.options)
        found = derived_structure(model, positions, self.shock_correlation if has_shock else None)
        return replace(found, intercept=np.concatenate([model.intercept, -self._premiums]))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "structure"}

    def describe(self) -> str:
        shock = f", with a volatility shock of {self.volatility_shock:g}" * bool(
            self.volatility_shock
        )
        return f"{len(self.options)} options and {self.model.describe()}{shock}"

    def _encode(self) -> dict[str, Any]:
        shock = {
            "volatility_shock": self.volatility_shock,
            "shock_correlation": self.shock_correlation,
        }
        return {"model": self.model._encode(), "options": encode(self.options)} | shock

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        options = tuple(Option(**option) for option in content["options"])
        shock = (decode(content[name], float) for name in ("volatility_shock", "shock_correlation"))
        return cls(FactorModel._decode(content["model"]), options, *shock)
