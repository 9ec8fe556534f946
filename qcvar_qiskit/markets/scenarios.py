"""A market given as a table with one row per scenario."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array, check_probabilities
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market, check_held
from qcvar_qiskit.markets.registers import asset_names
from qcvar_qiskit.notes import note
from qcvar_qiskit.storage import decode, encode

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

#: The kinds of input that are in money.
MONEY = ("pnl", "losses")

#: An asset that never loses, and gains more than this on average, is taken for a price.
_LARGEST_MEAN_RETURN = 0.5


#: The usual step between rows, in days, of each period.
_PERIODS = [("minute", 6.9e-4, 7e-4), ("hour", 0.041, 0.042), ("day", 0.9, 2), ("week", 6, 8)]
_PERIODS += [("month", 27, 32), ("quarter", 88, 93), ("year", 360, 370)]


@dataclass(frozen=True)
class Reading:
    """How a table was read.

    Attributes:
        kind: What the input held: "prices", "returns", "percent", "log", "pnl" or "losses".
        dropped: Returns left out because they touch a gap.
        gaps: How many of those each asset lacks.
        skipped: Title, footer and repeated rows.
        horizon: The rows that make one scenario.
        overlap: Whether those windows overlap.
        positions: What each asset's shares are worth, if shares were given.
        columns: All assets of the input, if some were left out for not being held.
        is_ordered: Whether each row follows the one before it in time. The rows of a period loss
            table do not if some periods had no row, or if a period has several samples.
    """

    kind: str
    dropped: int
    gaps: dict[str, int]
    skipped: int
    horizon: int = 1
    overlap: bool = False
    positions: dict[str, float] | None = None
    columns: tuple[str, ...] | None = None
    is_ordered: bool = True


class Scenarios(Market):
    """A table of simple returns, one row per scenario and one column per asset.

    Args:
        returns: A DataFrame or 2-D array of shape ``(scenarios, assets)``.
        probabilities: One probability per row. Rows are equally likely by default.

    Attributes:
        returns: Read-only array of shape ``(scenarios, assets)``.
        probabilities: Read-only array of shape ``(scenarios,)``.
        index: The row labels, which are dates where the input had them.
        loader: The user's own circuit that prepares ``probabilities``, if there is one.
        reading: How ``load_scenarios`` read the table, if it did.

    Example:
        >>> Scenarios([[0.01, -0.02], [0.03, 0.0]]).mean.tolist()
        [0.02, -0.01]
    """

    kind = "scenarios"

    loader: "QuantumCircuit | None" = None
    reading: Reading | None = None
    _is_vouched_for = False

    #: The returns before they were multiplied by the positions' worth, of which some may be 0.
    plain_returns: Floats | None = None

    def __init__(self, returns: TableLike, probabilities: TableLike | None = None) -> None:
        self._take(returns, probabilities)
        note(*self._doubts())

    @classmethod
    def of_returns(cls, returns: TableLike, probabilities: TableLike | None = None) -> Self:
        """Return the table of numbers that are known to be returns, whatever they look like."""
        market = cls.__new__(cls)
        market._take(returns, probabilities)
        market._is_vouched_for = True
        return market

    def _take(self, returns: TableLike, probabilities: TableLike | None) -> None:
        values = check_array("returns", returns)
        if values.ndim not in (1, 2) or not values.size:
            raise InputError("returns must be a table with at least one row and one column.")
        frame = pd.DataFrame(returns)
        count = len(values)
        # One memory order, so that equal tables round alike.
        self.returns = np.asfortranarray(values.reshape(count, -1))
        self.assets = asset_names(frame.columns, self.returns.shape[1])
        self.index = frame.index
        if isinstance(probabilities, pd.Series) and set(probabilities.index) == set(self.index):
            aligned = probabilities.index.equals(self.index) or self.index.has_duplicates
            probabilities = probabilities if aligned else probabilities.reindex(self.index)
        self.probabilities = (
            np.full(count, 1 / count)
            if probabilities is None
            else check_probabilities(probabilities, count)
        )
        self.returns.flags.writeable = self.probabilities.flags.writeable = False
        possible = self.probabilities[self.probabilities > 0]
        self.smallest_probability = float(possible.min())
        if np.ptp(possible) < 1e-12 * self.smallest_probability:
            self.equally_likely = len(possible)

    def read_as(self, reading: Reading | None) -> Self:
        """Take note of how the table was read. In money, weights count whole positions."""
        self.reading = reading
        if reading:
            self.fully_invested = reading.kind not in MONEY and reading.positions is None
            self.context = replace(
                self.context, positions=reading.positions, is_profits=reading.kind in MONEY
            )
        return self

    def with_frame(self, frame: pd.DataFrame, probabilities: Floats | None) -> "Scenarios":
        """Return other rows or columns, in the same unit and over the same horizon."""
        found = Scenarios.of_returns(frame, probabilities)
        found.reading, found.context = self.reading, self.context
        found.fully_invested = self.fully_invested
        return found

    def window(self, rows: slice) -> "Scenarios":
        """Return some equally likely rows, in the same unit and over the same horizon."""
        frame = pd.DataFrame(self.returns[rows], self.index[rows], list(self.assets))
        found = self.with_frame(frame, None)
        if self.plain_returns is not None:
            found.plain_returns = self.plain_returns[rows]
        return found

    def _divided_by(self, worth: Floats) -> Market:
        returns = self.plain_returns
        if returns is None:
            check_held(worth, self.assets)
            returns = self.returns / worth
        frame = pd.DataFrame(returns, self.index, list(self.assets))
        return self.with_frame(frame, self.probabilities)

    @property
    def periods_a_row(self) -> int:
        """How many rows of the input were joined to make one scenario."""
        return self.reading.horizon if self.reading else 1

    @property
    def overlaps(self) -> bool:
        """Whether each scenario shares all but one of those rows with the next."""
        return self.reading is not None and self.reading.overlap

    @property
    def horizon(self) -> str:  # type: ignore[override]
        """The time that a scenario spans, from the usual step between the dates."""
        count = self.periods_a_row
        unit = "period"
        if isinstance(self.index, pd.DatetimeIndex) and len(self.index) > 2:
            days = abs(self.index[1:] - self.index[:-1]).median() / pd.Timedelta(days=1)
            days /= 1 if self.reading is None or self.reading.overlap else count
            unit = next((name for name, low, high in _PERIODS if low <= days <= high), unit)
        return f"one {unit}" if count == 1 else f"{count} {unit}s"

    def price_like(self) -> str | None:
        """Return an asset whose numbers look like prices, if there is one."""
        values = self.returns
        positive = (values > 0).all(axis=0)
        suspect = positive & (self.mean > _LARGEST_MEAN_RETURN)
        if positive.all() and len(values) > 20:
            # Prices of any size remember their level, and returns do not.
            suspect |= np.diff(values, axis=0).std(axis=0) < 0.5 * (self.std - 1e-9 * self.mean)
        return self.assets[suspect.argmax()] if suspect.any() else None

    def _doubts(self) -> list[str]:
        if self._is_vouched_for or (name := self.price_like()) is None:
            return []
        return [
            f"The column {name} looks like prices, but Scenarios takes "
            "returns, such as 0.01 for 1%. Read prices with load_scenarios(...)."
        ]

    def cautions(self, alpha: float) -> list[str]:
        return super().cautions(alpha) + self._doubts()

    @property
    def scenario_count(self) -> int:
        return len(self.returns)

    @cached_property
    def mean(self) -> Floats:
        return self.probabilities @ self.returns

    @cached_property
    def std(self) -> Floats:
        return np.sqrt(self.probabilities @ (self.returns - self.mean) ** 2)

    @property
    def covariance(self) -> Floats:
        deviations = self.returns - self.mean
        return (deviations.T * self.probabilities) @ deviations

    def volatility(self, weights: Floats) -> float:
        deviations = self.returns @ weights - self.mean @ weights
        return float(np.sqrt(self.probabilities @ deviations**2))

    @cached_property
    def spans(self) -> Floats:
        return np.ptp(self.returns, axis=0)

    @cached_property
    def _extremes(self) -> Floats:
        """Each asset's least and greatest return less its mean, shape ``(2, assets)``."""
        possible = self.returns[self.probabilities > 0]
        return np.array([possible.min(axis=0), possible.max(axis=0)]) - self.mean

    def rare_excess(self, weights: Floats, mass: float, alpha: float) -> float:
        if mass < self.smallest_probability:
            return 0.0
        jump = float((-self._extremes * weights).max())
        return min(mass * jump, super().rare_excess(weights, mass, alpha))

    def describe(self) -> str:
        count = len(self.assets)
        text = f"{count} asset{'s' * (count > 1)}, {self.scenario_count} scenarios"
        if isinstance(self.index, pd.DatetimeIndex):
            text += f", {self.index.min():%Y-%m-%d} to {self.index.max():%Y-%m-%d}"
        if reading := self.reading:
            text += f", from {reading.kind}; {reading.dropped} rows dropped for gaps"
            if reading.horizon > 1:
                kind = "overlapping" if reading.overlap else "non-overlapping"
                text += f"; {kind} windows of {reading.horizon} rows"
            if reading.positions is not None:
                text += f"; shares worth {sum(reading.positions.values()):,.2f}"
            if not self.fully_invested:
                text += "; in money"
            if reading.skipped:
                text += f", {reading.skipped} title, footer or repeated rows skipped"
        return text

    def to_frame(self) -> pd.DataFrame:
        """Return the returns with their labels."""
        return pd.DataFrame(self.returns, index=self.index, columns=list(self.assets))

    def _arrays(self) -> list[Floats]:
        return [self.returns, self.probabilities]

    def _identity(self) -> list[Any]:
        reading = self.reading or Reading("returns", 0, {}, 0)
        rows = self.index, reading.horizon, reading.overlap, reading.is_ordered
        return [*self._arrays(), rows, self._returns_not_held()]

    def _returns_not_held(self) -> Floats | None:
        """Return the plain returns if a position is empty, since its column does not show them."""
        positions = self.context.positions or {}
        return None if all(positions.values()) else self.plain_returns

    def _encode(self) -> dict[str, Any]:
        index = self.index
        dated = isinstance(index, pd.DatetimeIndex)
        plain = [label if type(label) is int else str(label) for label in index.tolist()]
        return {
            "assets": self.assets,
            "index": plain,
            "index_type": str(index.dtype) if dated else None,
            "returns": self.returns.tolist(),
            "probabilities": self.probabilities.tolist(),
            "reading": encode(self.reading),
            "plain_returns": encode(self._returns_not_held()),
        }

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        index = pd.Index(content["index"], dtype=content["index_type"])
        frame = pd.DataFrame(content["returns"], index, content["assets"])
        market = cls.of_returns(frame, content["probabilities"])
        # Checking rescales them, which can move a last bit.
        market.probabilities = np.array(content["probabilities"], dtype=float)
        market.probabilities.flags.writeable = False
        if content.get("plain_returns") is not None:
            market.plain_returns = np.array(content["plain_returns"], dtype=float)
        reading = decode(content["reading"], Reading | None)
        if reading and reading.kind == "losses" and "is_ordered" not in content["reading"]:
            # Up to version 3, only the empty rows at its end show that a table was padded.
            reading = replace(reading, is_ordered=bool(market.returns[-1].any()))
        return market.read_as(reading)


#: A market; or returns of shape ``(scenarios, assets)``, as a DataFrame or an array.
MarketLike: TypeAlias = Market | TableLike


def as_market(given: MarketLike) -> Market:
    """Return a market as it is, and a table of returns as ``Scenarios``."""
    if isinstance(given, Market):
        return given
    if not isinstance(given, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        raise InputError(
            f"The market must be a table of returns, Scenarios or a model, not "
            f"{type(given).__name__}. Read a file with load_scenarios(...)."
        )
    market = Scenarios.of_returns(given)
    if (name := market.price_like()) is not None:
        raise InputError(
            f"The column {name} looks like prices, and not like returns such as 0.01 for 1%. Read "
            "prices with load_scenarios(...), or give prices.pct_change().dropna()."
        )
    if market.returns.min() < -1:
        note("A return is below -100%. Read percent or money with load_scenarios(..., input=).")
    return market
