"""The results of many runs."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qcvar_qiskit.checks import check_choice
from qcvar_qiskit.results.base import MarketResult


@dataclass(frozen=True)
class Trial:
    """One run of a sweep.

    Attributes:
        setting: The budget or epsilon that it was given.
        error: Its distance from the exact answer, in return units.
        held: Whether its intervals hold the exact answer.
    """

    estimator: str
    setting: float
    seed: int
    queries: int
    error: float
    held: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class SweepResult(MarketResult):
    """Errors over many seeds, by estimator and by budget or epsilon.

    Attributes:
        quantity: "cvar", "var", "gradient" or "optimum".
        varied: "budget" or "epsilon".
        trials: Every run.
    """

    kind = "sweep"

    quantity: str
    varied: str
    trials: tuple[Trial, ...] = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """Return a row per run."""
        return pd.DataFrame(map(vars, self.trials)).rename(columns={"setting": self.varied})

    def summary(self) -> pd.DataFrame:
        """Return the median queries, the error's quartiles and the coverage of each setting."""
        return (
            self.to_frame()
            .groupby(["estimator", self.varied], sort=False)
            .agg(
                queries=("queries", "median"),
                error=("error", "median"),
                low=("error", lambda errors: errors.quantile(0.25)),
                high=("error", lambda errors: errors.quantile(0.75)),
                coverage=("held", "mean"),
            )
        )


@dataclass(frozen=True, eq=False)
class Holding:
    """What a strategy held from one rebalancing to the next.

    Attributes:
        weights: Chosen from earlier rows only.
        var: Its forecast of VaR, from those rows.
        cvar: Its forecast of CVaR.
        losses: What it then lost in each row.
        breaches: Whether each of those lies beyond VaR; ``None`` in results saved without them.
        cvar_error: How far the window's true CVaR may lie from the forecast; likewise.
    """

    weights: pd.Series
    var: float
    cvar: float
    losses: tuple[float, ...]
    breaches: tuple[bool, ...] | None = None
    cvar_error: float | None = None

    @property
    def is_breach(self) -> NDArray[np.bool_]:
        """Which of the losses are breaches."""
        if self.breaches is None:
            return np.greater(self.losses, self.var)
        return np.array(self.breaches)


@dataclass(frozen=True)
class ForecastTests:
    """Whether forecasts of VaR and CVaR fit the losses that followed. A small p-value says no.

    Attributes:
        rows: That were tested.
        breaches: The losses beyond their forecast of VaR.
        expected: Their mean number under right forecasts.
        kupiec: The p-value of that number, whether too high or too low.
        independence: Christoffersen's p-value for breaches that follow one another.
        conditional_coverage: His p-value for both together.
        traffic_light: Basel's zone for that number: "green", "yellow" or "red".
        acerbi_szekely: The p-value of their second test, for forecasts of CVaR that are too low.
            It is ``None`` unless all those forecasts are of CVaR at one level, and above zero.
        shortfall_statistic: Its statistic, which is about 0 for right forecasts and below 0 for
            low ones.
    """

    rows: int
    breaches: int
    expected: float
    kupiec: float
    independence: float
    conditional_coverage: float
    traffic_light: str
    acerbi_szekely: float | None
    shortfall_statistic: float | None


@dataclass(frozen=True, eq=False)
class Performance:
    """How a strategy did out of sample.

    Attributes:
        cvar: Of all its losses.
        var: Likewise.
        mean_return: Per row.
        breaches: Rows whose loss exceeded the forecast of VaR.
        p_value: The two-sided probability of so odd a count, if rows breached independently at the
            rate ``1 - alpha``. Of overlapping rows, it counts only those that lie end to end.
        turnover: The mean share of the portfolio that a rebalancing moved.
        holdings: One per rebalancing.
        tests: Of its forecasts, on those same rows.
    """

    cvar: float
    var: float
    mean_return: float
    breaches: int
    p_value: float
    turnover: float
    holdings: tuple[Holding, ...] = field(repr=False)
    tests: ForecastTests | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class BacktestResult(MarketResult):
    """A walk-forward backtest.

    Attributes:
        window: The rows that each portfolio was chosen from.
        step: The rows that it was held for.
        dates: The label of each row out of sample.
        strategies: "estimated", "linear program" and "equal weights"; for fixed weights,
            "estimated" and "exact" forecasts.
        constraints: The constraints of the first two, in words.
        gap: The rows between a window and its test. Where rows overlap, these share days with both.
        risk_measure: How risk was measured, in words, where that is not plain CVaR.
    """

    kind = "backtest"

    window: int
    step: int
    dates: tuple[str, ...] = field(repr=False)
    strategies: dict[str, Performance]
    constraints: tuple[str, ...]
    gap: int = 0
    risk_measure: str | None = None

    @property
    def tests(self) -> ForecastTests | None:
        """The tests of the estimated forecasts."""
        return self.strategies["estimated"].tests

    def to_frame(self) -> pd.DataFrame:
        """Return a row per strategy."""
        rows = pd.DataFrame(map(vars, self.strategies.values()), list(self.strategies))
        return rows.drop(columns=["holdings", "tests"])

    def path(self, strategy: str = "estimated") -> pd.DataFrame:
        """Return each row's loss, forecast of VaR, and whether it is a breach, for a strategy."""
        holdings = self.strategies[check_choice("strategy", strategy, self.strategies)].holdings
        dates = pd.to_datetime(list(self.dates), format="%Y-%m-%dT%H:%M:%S", errors="coerce")
        columns = {
            "loss": np.concatenate([holding.losses for holding in holdings]),
            "var": np.concatenate([[holding.var] * len(holding.losses) for holding in holdings]),
            "breach": np.concatenate([holding.is_breach for holding in holdings]),
        }
        return pd.DataFrame(columns, list(self.dates) if dates.hasnans else dates)
