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
from qcvar_qiskit.identity import rounded
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.derived import Derived, derived_structure
from qcvar_qiskit.markets.factor import FactorModel
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.scenarios import MarketLike, Scenarios, as_market
from qcvar_qiskit.markets.structure import Structure
from qcvar_qiskit.markets.weights import asset_position
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.storage import decode, encode

#: A strike is taken for money if it is above this many times the price, and also further above it
#: than so many deviations of the log price until expiry.
_MOST_STRIKE, _STRIKE_DEVIATIONS = 3.0, 8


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
    with collected_notes() as notes:
        checked = _completed(market, options)
        if checked and isinstance(market, FactorModel) and market.discrete is not None:
            note("A book of options chooses its own grids, so the model's qubits are not used.")
        outlives_period = any(option.expiry > 1 for option in checked)
        if volatility_shock and isinstance(market, FactorModel) and not outlives_period:
            note(
                "No option outlives the period, so volatility_shock changes nothing. Give an "
                "expiry above 1, or drop the shock."
            )
    if check_number("volatility_shock", volatility_shock) < 0:
        raise InputError(f"volatility_shock cannot be negative, as {volatility_shock:g} is.")
    if abs(check_number("shock_correlation", shock_correlation)) > 1:
        raise InputError(f"shock_correlation must lie in [-1, 1], not {shock_correlation:g}.")
    if shock_correlation and not volatility_shock:
        raise InputError("shock_correlation has no use without a volatility_shock. Give one.")
    if isinstance(market, FactorModel):
        return (
            OptionBook(market, checked, volatility_shock, shock_correlation)
            .like(market)
            .noting(notes)
            if checked
            else market
        )
    assert isinstance(market, Scenarios)
    if volatility_shock:
        raise InputError("A table has no shock to volatility. Fit a model with FactorModel.fit.")
    frame = market.to_frame().copy()
    for option in checked:
        value = _value(option, 0.0, frame[option.asset].to_numpy(), 0.0)
        premium = market.probabilities @ value if option.premium is None else option.premium
        frame[option.name] = value - premium
    return market.with_frame(frame, market.probabilities).noting(notes)


def black_scholes(option: Option, price: Floats | float, deviation: Floats | float) -> Floats:
    """Return an option's value at a price, if the log price has this deviation until expiry."""
    sign, price = 1 if option.kind == "call" else -1, np.maximum(price, 1e-300)
    deviation = np.maximum(deviation, 1e-100)
    score = np.log(price / option.strike) / deviation + deviation / 2
    return sign * (price * ndtr(sign * score) - option.strike * ndtr(sign * (score - deviation)))


def _value(option: Option, size: float, returns: Floats, shock: Floats | float) -> Floats:
    deviation = (option.volatility or 0) * math.sqrt(option.expiry - 1)
    return black_scholes(
        option, 1 + returns, deviation * np.exp(np.minimum(size * shock - size**2 / 2, 50))
    )


def _mean_payoff(model: FactorModel, option: Option) -> float:
    """Return the mean payoff after one period. A price does not fall below zero."""
    position = model.assets.index(option.asset)
    price, loadings = 1 + model.mean[position], model.loadings[position]

    def put(strike: float) -> float:
        return (_mean_distance(loadings, model.dof, strike - price) + strike - price) / 2

    return put(option.strike) + (price - option.strike if option.kind == "call" else -put(0.0))


def _mean_distance(loadings: Floats, dof: float | None, point: float) -> float:
    """Return ``E|x - point|`` for ``x = loadings @ factors``.

    For Student-t factors it is ``(2 / pi) int (1 - phi(u) cos(u point)) / u^2 du``, where ``phi``
    is the product of their characteristic functions.
    """
    if not (deviation := float(np.linalg.norm(loadings))):
        return abs(point)
    score = abs(point) / deviation
    if dof is None:
        bump = math.sqrt(2 / math.pi) * math.exp(-(score**2) / 2)
        return deviation * (bump + score * (2 * float(ndtr(score)) - 1))
    from scipy.integrate import quad
    from scipy.stats import chi2

    # Such a factor is a normal one whose variance is (dof - 2) over a chi-squared number.
    scores = np.linspace(-8, 8, 161)
    tails, masses = ndtr(-np.abs(scores)), np.exp(-(scores**2) / 2)
    variances = (dof - 2) / np.where(scores < 0, chi2.ppf(tails, dof), chi2.isf(tails, dof))
    rates = np.outer((loadings[loadings != 0] / deviation) ** 2 / 2, variances)

    def shortfall(u: float) -> float:
        """Return ``(1 - phi(u)) / u^2``, without cancellation near 0."""
        lost = np.minimum(-np.expm1(-rates * max(u, 1e-9) ** 2) @ masses / masses.sum(), 1 - 1e-16)
        return float(-np.expm1(np.log1p(-lost).sum())) / max(u, 1e-9) ** 2

    near = quad(lambda u: shortfall(u) * math.cos(u * score), 0, 1, limit=2000, full_output=1)[0]
    weight = {"weight": "cos", "wvar": score} if score > 1e-4 else {}
    far = quad(shortfall, 1, np.inf, full_output=1, **weight)[0]
    return deviation * (score * bool(weight) + 2 / math.pi * (near + far))


def _completed(market: Market, options: Iterable[Option]) -> tuple[Option, ...]:
    """Check the options, and fill in each one's name, volatility and Black-Scholes premium."""
    taken, checked, prices = set(market.assets), [], market.context.prices or {}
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
            if expiry == 1:
                note(
                    f"The {option.asset} {option.kind} expires after one period, so its volatility "
                    "is not used. Give its price as premium, or an expiry above 1."
                )
        deviation = max(volatility, float(market.std[position])) * math.sqrt(expiry)
        premium = None if option.premium is None else check_positive("premium", option.premium)
        if premium is None and expiry > 1:
            premium = float(black_scholes(option, 1.0, volatility * math.sqrt(expiry)))
        name = option.name or f"{option.asset} {option.kind} {strike:g}" + f" at {expiry:g}" * (
            expiry > 1
        )
        _check_fraction_of_price(option, strike, premium, deviation, prices.get(str(option.asset)))
        if name in taken:
            raise InputError(f"There is a column {name!r} already. Give the option another name.")
        taken.add(name)
        checked.append(
            Option(str(option.asset), option.kind, strike, premium, name, expiry, volatility)
        )
    return tuple(checked)


def _check_fraction_of_price(
    option: Option, strike: float, premium: float | None, deviation: float, price: float | None
) -> None:
    """Refuse a strike or a premium that must have been meant in money."""
    most = max(_MOST_STRIKE, math.exp(min(_STRIKE_DEVIATIONS * deviation, math.log(10))))
    for what, size, limit in (("strike", strike, most), ("premium", premium or 0, max(strike, 1))):
        if size > limit:
            fix = f"Divide it by the price of {option.asset}, or write {size:g}% as {size / 100:g}."
            if price:
                fix = f"At the last price of {price:g}, give {size / price:.4g}."
            raise InputError(
                f"A {what} is a fraction of today's price, and that of the {option.asset} "
                f"{option.kind} would be {size:g} times it. {fix}"
            )
    distance = abs(math.log(strike))
    if price and distance > _STRIKE_DEVIATIONS * deviation > abs(math.log(strike / price)):
        note(
            f"The strike {strike:g} is taken as that many times the price of {option.asset}. If it "
            f"is in money, give {strike / price:.4g}."
        )


class OptionBook(Model):
    """A factor model's assets, and options on them that are revalued in full."""

    kind = "option_book"

    def __init__(
        self, model: FactorModel, options: tuple[Option, ...], shock: float, correlation: float
    ) -> None:
        self.model, self.options, self.horizon = model, options, model.horizon
        self.volatility_shock, self.shock_correlation = shock, correlation
        self.assets = (*model.assets, *(str(option.name) for option in options))
        self._unpriced = np.array(
            [False] * len(model.assets) + [o.premium is None for o in options]
        )
        self._premiums = np.array([o.premium or _mean_payoff(model, o) for o in options])
        self.check_size()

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

    @cached_property
    def mean(self) -> Floats:
        known = np.pad(self.model.mean, (0, len(self.options)))
        is_known = self._unpriced | (np.arange(len(known)) < len(self.model.mean))
        return known if is_known.all() else np.where(is_known, known, super().mean)

    def _arrays(self) -> list[Floats]:
        if not self.structure.fits(self.structure.coarsest):
            return super()._arrays()
        # Journals on file know a book by the mean payoffs on this grid, in place of its premiums.
        given = np.where(self._unpriced, -0.0, self.structure.intercept)
        grid = self.product_for_moments(replace(self.structure, intercept=given))
        return [np.where(self._unpriced, -grid.mean, given), *grid._arrays()[1:]]

    def _identity(self) -> list[Any]:
        terms = [
            (o.asset, o.kind, o.strike, o.expiry, rounded([o.premium or 0, o.volatility or 0]))
            for o in self.options
        ]
        is_priced = [option.premium is not None for option in self.options]
        shock = self.volatility_shock, self.shock_correlation
        return [self.model.fingerprint(), terms, is_priced, shock]

    def earlier_fingerprint_doubt(self) -> str:
        return "options whose strikes lie beyond the points of a coarse grid"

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
