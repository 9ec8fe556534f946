"""What every market offers, whatever holds its scenarios."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.display import Displayed
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.identity import digest, rounded
from qcvar_qiskit.notes import Told
from qcvar_qiskit.storage import Stored, decode, encode


class TailGuess(NamedTuple):
    """What moments suggest of a portfolio's tail. No interval rests on it.

    Attributes:
        density: Of the loss at VaR.
        scale: CVaR less the mean loss; always above zero.
    """

    var: float
    density: float
    scale: float


@dataclass(frozen=True)
class Context:
    """What is known of a market beside its distribution. Models that are fitted to it keep it.

    Attributes:
        notes: The warnings from when it was read or built, which every result about it repeats.
        prices: Each asset's last price, if it was read from prices.
        positions: What each asset's shares are worth, if shares were given.
        is_profits: Whether it was read as the profits of positions whose worth is not known.
    """

    notes: tuple[str, ...] = ()
    prices: dict[str, float] | None = None
    positions: dict[str, float] | None = None
    is_profits: bool = False


class Market(Stored, Displayed, ABC):
    """A distribution of asset returns. The loss of weights ``w`` is ``-w @ r``.

    Attributes:
        assets: The asset names, in column order.
    """

    assets: tuple[str, ...]

    #: Whether weights are shares of one unit of capital, and so should sum to 1. If not, they count
    #: whole positions, and losses are in money.
    fully_invested: bool = True

    #: The time that a scenario spans, in words.
    horizon: str = "one period"

    context: Context = Context()

    #: Makes the market that the first release made of the same call, where that was another.
    _as_first_released: "Callable[[], Market] | None" = None

    #: The probability of the least likely scenario, or 0 where that is too small to matter.
    smallest_probability: float = 0.0

    #: The number of possible scenarios if all are equally likely, and 0 otherwise.
    equally_likely: int = 0

    @property
    @abstractmethod
    def scenario_count(self) -> int:
        """The number of scenarios."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """Each asset's mean return, shape ``(assets,)``."""

    @property
    @abstractmethod
    def std(self) -> Floats:
        """Each asset's standard deviation, shape ``(assets,)``."""

    @property
    @abstractmethod
    def covariance(self) -> Floats:
        """The covariance of the returns, shape ``(assets, assets)``."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the market's numbers as a table."""

    @abstractmethod
    def _arrays(self) -> list[Floats]:
        """Return the numbers that make up the distribution."""

    def _identity(self) -> list[Any]:
        """Return all that tells this market from another of the same assets, unit and horizon."""
        return [rounded(array) for array in self._arrays()]

    def fingerprint(self) -> str:
        """Return a SHA-256 that changes with anything in the market that can change a result."""
        context = self.context
        units = self.fully_invested, context.is_profits, context.prices, context.positions
        return digest(self.assets, self.horizon, units, self._identity())

    def earlier_fingerprint(self) -> str:
        """Return the hash in journals of versions 2 and 3, which covers the numbers alone."""
        found = hashlib.sha256(repr(self.assets).encode())
        for array in self._arrays():
            found.update(array.astype("<f8").tobytes())
        return found.hexdigest()

    @abstractmethod
    def describe(self) -> str:
        """Return one line that says what the market is."""

    @property
    def default_weights(self) -> Floats:
        """The weights used when none are given."""
        count = len(self.assets)
        return np.full(count, 1 / count if self.fully_invested else 1.0)

    @property
    def spans(self) -> Floats:
        """The most by which each asset's return can differ between two scenarios."""
        return np.full(len(self.assets), np.inf)

    def rare_excess(self, weights: Floats, mass: float, alpha: float) -> float:
        """Return about how much scenarios of a small total mass may add to a tail's sum of losses.

        By Cauchy and Schwarz it is at most this. Subclasses know their positions' largest jumps.
        """
        return self.volatility(weights) * mass**0.5

    def rare_moves(self, mass: float, alpha: float) -> Floats:
        """Return likewise what they may add to a tail's sum of each asset's returns."""
        return mass * np.minimum(self.spans, 1.3 * self.std / (1 - alpha) ** 0.5)

    @abstractmethod
    def volatility(self, weights: Floats) -> float:
        """Return the standard deviation of a portfolio's loss."""

    def loss_scale(self, weights: Floats) -> float:
        """Return a positive scale for a portfolio's loss: its spread if all assets moved as one."""
        spread = float(np.abs(weights) @ self.std)
        level = float(np.abs(weights) @ np.abs(self.mean))
        return spread if spread > 1e-12 * level else level or 1.0

    def tail_guess(self, weights: Floats, alpha: float) -> TailGuess:
        """Return what a normal loss of the portfolio's mean and variance would have."""
        spread, scale = self.volatility(weights), self.loss_scale(weights)
        spread = max(spread, 1e-7 * scale) if spread > 1e-12 * scale else scale
        score = NormalDist().inv_cdf(alpha)
        height = NormalDist().pdf(score)
        var = score * spread - float(weights @ self.mean)
        return TailGuess(var, height / spread, spread * max(height / (1 - alpha), 1))

    @property
    def discrete(self) -> "Market | None":
        """The discrete market that circuits load; ``None`` if a grid is chosen for each call."""
        return self

    @property
    def continuous(self) -> "Market | None":
        """The continuous model that the user meant, where this market is a fixed grid for one."""
        return None

    def like(self, other: "Market") -> Self:
        """Take the unit, horizon and context of the market that this one was made from."""
        self.fully_invested, self.horizon = other.fully_invested, other.horizon
        self.context = other.context
        return self

    def noting(self, notes: Iterable[str]) -> Self:
        """Keep some warnings for the results about it."""
        kept = dict.fromkeys([*self.context.notes, *notes])
        self.context = replace(self.context, notes=tuple(map(str, kept)))
        return self

    def _extras(self) -> dict[str, Any]:
        # Stored files have the key "capital" since version 2, and it is always empty.
        return {"context": encode(self.context) | {"capital": None}}

    def _with_extras(self, content: dict[str, Any]) -> Self:
        if "context" in content:
            self.context = decode(content["context"], Context)
        return self

    def as_returns(self) -> "Market":
        """Return each asset's plain return, where this market holds the profits of some shares."""
        if self.context.positions is None:
            return self
        found = self._divided_by(np.array([self.context.positions[name] for name in self.assets]))
        found.fully_invested = True
        found.context = replace(self.context, positions=None)
        return found

    def _divided_by(self, worth: Floats) -> "Market":
        """Return the market in which each asset's return is divided by its position's worth."""
        raise NotImplementedError

    def first_fingerprint(self) -> str:
        """Return the hash that the first release gave to the market of the same call."""
        market = self._as_first_released() if self._as_first_released else self
        return market.earlier_fingerprint()

    def earlier_fingerprint_doubt(self) -> str | None:
        """Return what :meth:`earlier_fingerprint` cannot tell apart in this market, if anything."""
        return None

    def cautions(self, alpha: float) -> list[str]:
        """Return what a result about this market has to warn of."""
        return [*map(Told, self.context.notes), *self._level_cautions(alpha)]

    def _level_cautions(self, alpha: float) -> list[str]:
        if alpha < 0.5:
            return [
                f"alpha {alpha:g} takes the worst {1 - alpha:.0%} of outcomes for the tail. For "
                f"the worst {100 * alpha:g}%, give alpha {1 - alpha:g}."
            ]
        if 1 - alpha >= self.smallest_probability * (1 - 1e-9):
            return []
        return [
            f"The tail of {1 - alpha:g} is thinner than one scenario "
            f"({self.smallest_probability:.3g}), so VaR and CVaR are both the worst loss. Use more "
            "scenarios or a lower alpha."
        ]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"


def check_held(worth: Floats, assets: tuple[str, ...]) -> None:
    """Refuse an empty position, whose profits do not show its asset's returns."""
    if not worth.all():
        raise InputError(
            f"No shares of {assets[int(np.argmin(worth != 0))]} are held, so this market does not "
            "have its returns. Give it at least one share, or leave it out."
        )
