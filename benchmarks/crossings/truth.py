"""The right answers, in plain NumPy and in the user's own units. No code here is the package's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

Array = np.ndarray


@dataclass(frozen=True)
class Truth:
    """A market as a table of scenarios.

    Attributes:
        returns: Each asset's profit for a weight of 1, with a row for each scenario.
        slack: The relative error of the table, where it only approximates a model.
        is_positions: Whether a weight multiplies a whole position, so that losses are in money.
        is_profits: Whether it was read as profits, whose optimised weights keep their number.
        prices: The last ones, if it was read from prices.
        worth: Of each position, if it was read with shares.
        benchmark: A benchmark's return over each row, if the market is a table.
        gap: The rows after one that share a day with it; ``None`` if the rows are no history.
    """

    returns: pd.DataFrame
    probabilities: Array
    slack: float = 0.0
    is_positions: bool = False
    is_profits: bool = False
    prices: pd.Series | None = None
    worth: pd.Series | None = None
    benchmark: pd.Series | None = None
    gap: int | None = None

    @property
    def names(self) -> list[str]:
        return list(self.returns.columns)

    def vector(self, given: Any, missing: float = 0.0) -> Array:
        """Return a number for each asset, from one number, a list or a mapping."""
        if isinstance(given, Mapping | pd.Series):
            return np.array([given.get(name, missing) for name in self.names], dtype=float)
        return np.broadcast_to(missing if given is None else given, len(self.names)).astype(float)

    def held(self, given: Any) -> Array:
        """Return the weights of an estimate; equal ones by default."""
        return self.vector(given, 0.0 if given else 1.0 / (1 if self.is_positions else self.count))

    @property
    def count(self) -> int:
        return len(self.names)

    def losses(self, weights: Array) -> Array:
        return -weights @ self.returns.to_numpy().T


def value_at_risk(losses: Array, probabilities: Array, alpha: float) -> Array:
    """Return the least loss that is not exceeded with the probability alpha, for each row."""
    order = np.argsort(losses, axis=-1)
    is_reached = np.cumsum(probabilities[order], axis=-1) >= alpha - 1e-12
    place = np.take_along_axis(order, is_reached.argmax(axis=-1)[..., None], axis=-1)
    return np.take_along_axis(losses, place, axis=-1)[..., 0]


def risk(
    losses: Array, probabilities: Array, alpha: float, measure: str, tail: str = "fractional"
) -> Array:
    """Return CVaR or entropic VaR, for each row of losses."""
    if measure == "evar":
        return _entropic_var(losses, probabilities, alpha)
    var = value_at_risk(losses, probabilities, alpha)
    excess = losses - var[..., None]
    mass = 1 - alpha
    if tail == "conditional":
        mass = (excess >= -1e-12 * np.abs(losses).max()) @ probabilities
    return var + np.maximum(excess, 0) @ probabilities / mass


def _entropic_var(losses: Array, probabilities: Array, alpha: float) -> Array:
    """Return Chernoff's least bound, at the slope whose tilt has the entropy -log(1 - alpha)."""
    worst = losses.max(axis=-1, keepdims=True)
    spread = np.maximum(worst - losses.min(axis=-1, keepdims=True), 1e-300)
    below, limit = (losses - worst) / spread, -np.log(1 - alpha)
    log_slope = np.full(worst.shape, 7.0)
    for step in 8.0 / 2.0 ** np.arange(1, 15):
        exponents = np.exp(log_slope) * below
        tilted = probabilities * np.exp(exponents)
        total = tilted.sum(axis=-1, keepdims=True)
        entropy = (tilted * exponents).sum(axis=-1, keepdims=True) / total - np.log(total)
        log_slope += np.where(entropy < limit, step, -step)
    slope = np.exp(log_slope)
    bound = (logsumexp(slope * below, -1, probabilities, keepdims=True) + limit) / slope
    return (worst + spread * np.minimum(bound, 0))[..., 0]


@dataclass(frozen=True)
class Mandate:
    """An optimisation as the user stated it. Its methods take a row of weights for each portfolio.

    Attributes:
        given: The arguments by name, with the fields of the constraints and of the objective. The
            objective is a pair of its kind and its number.
    """

    truth: Truth
    given: Mapping[str, Any] = field(default_factory=dict)

    @property
    def total(self) -> float | None:
        return self.given.get("total_weight", self.truth.count if self.truth.is_profits else 1.0)

    @property
    def size(self) -> float:
        return abs(self.total or 1.0)

    @property
    def capital(self) -> float:
        """The money that a weight of 1 stands for, if the market was read with shares; else 1."""
        return 1.0 if self.truth.worth is None else float(self.truth.worth.sum())

    @property
    def has_rates(self) -> bool:
        """Whether the assets have rates of return, and not only profits in money."""
        return not self.truth.is_positions or self.truth.worth is not None

    @property
    def rates(self) -> Array:
        """Each asset's return for one unit of money, or of position, in each scenario."""
        returns, worth = self.truth.returns, self.truth.worth
        return (returns if worth is None else returns / worth).to_numpy()

    @property
    def usual_return(self) -> float:
        """A typical asset's deviation for one unit of money, or of position."""
        return float(np.sqrt(self.truth.probabilities @ self.rates**2).mean())

    @property
    def usual_loss(self) -> float:
        """A typical asset's loss, for the whole size of the portfolio."""
        return self.usual_return * self.capital * self.size

    @property
    def invested(self) -> float:
        """What a rate is earned on."""
        return self.capital * self.size if self.has_rates else 1.0

    @property
    def levels(self) -> Mapping[float, float]:
        return self.given.get("levels", {self.given.get("alpha", 0.95): 1.0})

    @property
    def current(self) -> Array | None:
        if "current" in self.given:
            return self.truth.vector(self.given["current"])
        return (
            None if self.truth.worth is None else self.truth.vector(self.truth.worth) / self.capital
        )

    def active(self, weights: Array) -> Array:
        benchmark = self.given.get("benchmark")
        if isinstance(benchmark, str):
            benchmark = {benchmark: self.size if self.has_rates else 1.0}
        return weights - self.truth.vector(benchmark)

    def cost(self, weights: Array) -> Array:
        if self.current is None:
            return np.zeros(weights.shape[:-1])
        rates = self.truth.vector(self.given.get("cost"))
        return self.capital * np.abs(weights - self.current) @ rates

    def _benchmark_profits(self) -> Array:
        if "benchmark_returns" not in self.given or self.truth.benchmark is None:
            return np.zeros(len(self.rates))
        return self.invested * self.truth.benchmark.to_numpy()

    def losses(self, weights: Array) -> Array:
        """Return the loss in each scenario, before the cost of trading."""
        return self._benchmark_profits() - self.capital * self.active(weights) @ self.rates.T

    def risk(self, weights: Array) -> Array:
        losses, measure = self.losses(weights), self.given.get("measure", "cvar")
        parts = [
            share * risk(losses, self.truth.probabilities, level, measure)
            for level, share in self.levels.items()
        ]
        return sum(parts) + self.cost(weights)

    def mean_return(self, weights: Array) -> Array:
        probabilities = self.truth.probabilities
        means = probabilities @ self.rates
        if "expected_returns" in self.given:
            means = self.truth.vector(self.given["expected_returns"])
        gross = self.capital * self.active(weights) @ means
        return gross - probabilities @ self._benchmark_profits() - self.cost(weights)

    @property
    def sense(self) -> int:
        """1 if the objective's value is minimised, and -1 if it is maximised."""
        return 1 if self.given.get("objective", ("least",))[0] in ("least", "budgets") else -1

    def value(self, weights: Array) -> Array:
        """Return the objective's value."""
        kind, number = self.given.get("objective", ("least", None))
        if kind == "least":
            return self.risk(weights)
        if kind == "return":
            return self.mean_return(weights)
        if kind == "utility":
            return self.mean_return(weights) - number * self.risk(weights)
        if kind == "ratio":
            return (self.mean_return(weights) - self.invested * number) / self.risk(weights)
        shares = self.truth.vector(number, 1.0)
        if isinstance(self.given.get("benchmark"), str):  # That asset is not held.
            shares[self.truth.names.index(self.given["benchmark"])] = 0
        mean_weight = np.prod(np.maximum(weights, 1e-30) ** (shares / shares.sum()), axis=-1)
        return self.risk(weights) / mean_weight

    def excesses(self, weights: Array) -> dict[str, Array]:
        """Return by how much each limit on the weights is broken, as a share of their size."""
        given, vector = self.given, self.truth.vector
        sizes = np.abs(weights)
        is_held = sizes > 1e-7 * self.size
        found = {
            "min_weight": (vector(given.get("min_weight")) - weights).max(axis=-1),
            "max_weight": (weights - vector(given.get("max_weight"), np.inf)).max(axis=-1),
            "max_gross": sizes.sum(axis=-1) - given.get("max_gross", np.inf),
            "max_assets": self.size * (is_held.sum(axis=-1) - given.get("max_assets", np.inf)),
            "min_position": (is_held * (vector(given.get("min_position")) - sizes)).max(axis=-1),
        }
        if self.total is not None:
            found["total_weight"] = np.abs(weights.sum(axis=-1) - self.total)
        if "max_turnover" in given and self.current is not None:
            turnover = np.abs(weights - self.current).sum(axis=-1)
            found["max_turnover"] = turnover - given["max_turnover"]
        if isinstance(given.get("benchmark"), str):
            found["benchmark"] = sizes[..., self.truth.names.index(given["benchmark"])]
        for name in {"groups", "linear"} & given.keys():
            coefficients, least, most = given[name]
            total = weights @ vector(coefficients)
            found[name] = np.maximum(least - total, total - most)
        return {name: excess / self.size for name, excess in found.items()}

    def best_value(self, start: Array, margin: float, rng: np.random.Generator) -> float:
        """Return the best value that a random search finds, which cannot beat a true bound.

        Args:
            margin: By which a portfolio must keep a floor on its return, or a cap on its risk.
        """
        kind, number = self.given.get("objective", ("least", None))
        best, best_score = start, np.inf
        for reach in (1.0, 0.3, 0.1, 0.03):
            tried = self._moved(best, reach * self.size, rng)
            tried = tried[np.max([*self.excesses(tried).values()], axis=0) <= 1e-9]
            tried = tried[self.mean_return(tried) >= self.given.get("min_return", -np.inf) + margin]
            if kind in ("return", "ratio", "budgets") and len(tried):
                risks = self.risk(tried)
                tried = tried[risks <= number - margin if kind == "return" else risks > margin]
            if len(tried):
                scores = self.sense * self.value(tried)
                if scores.min() < best_score:
                    best, best_score = tried[scores.argmin()], scores.min()
        return self.sense * best_score

    def _moved(self, weights: Array, reach: float, rng: np.random.Generator) -> Array:
        """Return portfolios that differ by one or two transfers; some of these sell an asset."""
        count = 48 if len(self.rates) > 1000 else 400
        tried, rows = np.tile(weights, (count, 1)), np.arange(count)
        for share in (1.0, 0.5):
            sold, bought = rng.integers(len(weights), size=(2, count))
            amounts = np.where(
                rng.random(count) < 0.15, tried[rows, sold], reach * rng.random(count)
            )
            amounts *= rng.random(count) < share
            tried[rows, sold] -= amounts
            tried[rows, bought] += amounts * (self.total is not None or rng.random(count) < 0.5)
        return tried
