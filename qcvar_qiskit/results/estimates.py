"""The results of estimating and of minimising."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qcvar_qiskit.backends.protocol import Noise, Round
from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.clock_shot import ClockShot
from qcvar_qiskit.estimators.counts import CountsFit
from qcvar_qiskit.estimators.likelihood import log_likelihood, profile_likelihood, weighed
from qcvar_qiskit.results.base import MarketResult, Result
from qcvar_qiskit.results.loans import Loans, totals
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import (
    Cut,
    ErrorBudget,
    ExactOptimum,
    ExactRisk,
    Histogram,
    SearchStep,
    Step,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class AmplitudeResult(Result):
    """The objective probability of one problem.

    Attributes:
        value: The estimate, before the problem's ``post_processing``.
        low: The lower end of its interval.
        high: The upper end.
        rounds: The power, shots and hits of every experiment. A clock's shot counts as one hit.
        decay: The fitted ``-log`` of the signal left by one query; 0 for a noiseless fit.
        noise: What the backend predicted, where a decay was fitted.
        processed: The value and the interval after the problem's ``post_processing``.
        clocks: If a clock was read, the reading of each round.
    """

    kind = "amplitude"

    value: float
    low: float
    high: float
    rounds: tuple[Round, ...]
    decay: float = 0.0
    noise: Noise | None = None
    processed: Estimate | None = None
    clocks: tuple[ClockShot, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Return the power, shots, hits and queries of every round."""
        rows = [(*result, result.queries) for result in self.rounds]
        frame = pd.DataFrame(rows, columns=[*Round._fields, "queries"])
        readings = [np.sin(shot.angle) ** 2 for shot in self.clocks]
        return frame.assign(reading=readings) if readings else frame

    def likelihood(self, amplitudes: ArrayLike) -> Floats:
        """Return the log-likelihood of the counts at each amplitude, at its best decay if any."""
        if not self.rounds:
            raise InputError(f"The estimator {self.estimator} kept no counts. Use iqae or mlae.")
        angles = np.arcsin(np.sqrt(np.atleast_1d(check_array("amplitudes", amplitudes))))
        if self.clocks:
            powers = {found.power for found in self.rounds}
            shots = [s for s in self.clocks if (s.levels << s.low_bits) - 1 in powers]
            return np.sum([shot.log_likelihood(angles) for shot in shots], axis=0)
        if self.noise is None:
            return log_likelihood(angles, self.rounds)
        if not self.noise.is_predicted:
            return CountsFit(self.rounds, self.noise).profile(angles)[0]
        return profile_likelihood(angles, weighed(self.rounds, self.noise), self.noise)[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class GradientResult(MarketResult):
    """A subgradient of CVaR in the weights.

    Attributes:
        weights: By asset.
        value: The subgradient, by asset.
        low: The lower ends of intervals that hold for all assets together.
        high: Their upper ends.
        error: A bound on the l2 error.
        var: What the search found out about VaR on its way.
        tail: "fractional", or the paper's literal "conditional".
        errors: The parts of ``error``.
        search: The steps of the VaR search.
        exact: The classical answer, unless it was turned off.
        loans: For a credit book, its exposures, expected losses and labels.
    """

    kind = "gradient"

    weights: pd.Series
    value: pd.Series
    low: pd.Series
    high: pd.Series
    error: float
    var: Estimate
    tail: str
    errors: ErrorBudget
    search: tuple[SearchStep, ...] = field(repr=False)
    exact: ExactRisk | None
    loans: Loans | None = field(default=None, repr=False)

    def totals(self, by: Any = None) -> pd.DataFrame:
        """Return the contributions of groups, the largest first, with intervals that hold together.

        Args:
            by: A credit book's column, such as "sector" or "borrower"; or a label for each asset.
                By default each asset is a group.
        """
        return totals(self.contributions, self.weights, self.error, self.loans, by)

    @property
    def contributions(self) -> pd.DataFrame:
        """Each asset's part of CVaR, weight times gradient: columns value, low and high."""
        ends = pd.concat([self.weights * self.low, self.weights * self.high], axis=1)
        return pd.DataFrame(
            {"value": self.weights * self.value, "low": ends.min(axis=1), "high": ends.max(axis=1)}
        )

    def to_frame(self) -> pd.DataFrame:
        """Return each asset's weight, gradient with its interval, and contribution."""
        columns = {
            "weight": self.weights,
            "gradient": self.value,
            "low": self.low,
            "high": self.high,
        }
        columns |= {"contribution": self.contributions["value"]}
        return pd.DataFrame(columns | ({"exact": self.exact.gradient} if self.exact else {}))


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskResult(MarketResult):
    """VaR and CVaR of one portfolio, as positive losses.

    Attributes:
        weights: By asset.
        var: Value at risk.
        cvar: Conditional value at risk.
        tail: "fractional", or the paper's literal "conditional".
        errors: The parts of the error of CVaR.
        search: The steps of the VaR search.
        gradient: The subgradient, if it was asked for. ``queries`` includes its cost.
        exact: The classical answer, unless it was turned off.
        losses: The classical distribution of the loss, likewise.
        expected_loss: The mean loss, from the market's own means.
        loans: For a credit book, its exposures, expected losses and labels.
    """

    kind = "risk"

    weights: pd.Series
    var: Estimate
    cvar: Estimate
    tail: str
    errors: ErrorBudget
    search: tuple[SearchStep, ...] = field(repr=False)
    gradient: GradientResult | None
    exact: ExactRisk | None
    losses: Histogram | None = field(repr=False)
    expected_loss: float | None = None
    loans: Loans | None = field(default=None, repr=False)

    @property
    def capital(self) -> Estimate | None:
        """Economic capital: VaR less the expected loss."""
        if self.expected_loss is None:
            return None
        return Estimate(*(end - self.expected_loss for end in vars(self.var).values()))

    def totals(self, by: Any = None) -> pd.DataFrame:
        """Return :meth:`GradientResult.totals`, with each group's part of a credit book's capital.

        Capital is shared in proportion to the contributions less the expected losses.
        """
        if self.gradient is None:
            raise InputError("Totals are sums of contributions. Estimate again with gradient=True.")
        frame = self.gradient.totals(by)
        if self.loans and self.capital is not None:
            unexpected = frame["contribution"] - frame["expected_loss"]
            frame["capital"] = self.capital.value * unexpected / (unexpected.sum() or 1)
        return frame

    def to_frame(self) -> pd.DataFrame:
        """Return VaR and CVaR with their intervals. The gradient has a table of its own."""
        frame = pd.DataFrame([vars(self.var), vars(self.cvar)], ["VaR", self.measure])
        return frame.assign(exact=[self.exact.var, self.exact.cvar]) if self.exact else frame


@dataclass(frozen=True, eq=False, kw_only=True)
class OptimizationResult(MarketResult):
    """An optimised portfolio, and the proof of how good it is.

    Returns and losses are after costs, and relative to the benchmark if there is one. With several
    levels, CVaR is their weighted sum. All bounds hold together at ``confidence``. Results that
    were saved before there were certificates have ``None`` for them.

    Attributes:
        weights: By asset.
        cvar: A fresh estimate at those weights.
        var: Their VaR at ``alpha``.
        mean_return: Their mean return per scenario.
        method: "level", "sgd", "mirror", a step rule's name, or "exact" for the classical solver.
        constraints: The constraints, in words; one entry each.
        history: Every step.
        exact: The classical check, unless it was turned off.
        lower_bound: No feasible portfolio has less CVaR. It is minus infinity if the final estimate
            contradicted the cuts.
        gap: How much better the optimum can be, in the objective's units. For least CVaR it is
            ``cvar.high - lower_bound``.
        converged: Whether the gap met the tolerance, and a cap on CVaR is kept.
        tolerance: The gap that was asked for, relative to the optimum.
        objective: Its name, such as "least CVaR" or "most return".
        quantity: What the objective's value is, such as "CVaR" or "mean return".
        value: That value at the weights.
        bound: No feasible portfolio has a better value.
        risk_measure: How risk was measured, in words, where that is not plain CVaR.
        cost: Of trading into the weights.
        turnover: ``sum(|weights - current|)``, if there were current weights.
        cuts: What the bounds rest on. A run with this result as ``initial`` uses them too.
        cuts_of: A hash of the market and the levels for which they hold.
        shares: The number of each asset's shares to hold, if the market was read with shares. The
            weights are then shares of the same capital.
        absolute_tolerance: The gap in CVaR that was enough in any case.
    """

    kind = "optimization"

    weights: pd.Series
    cvar: Estimate
    var: Estimate
    mean_return: float
    method: str
    constraints: tuple[str, ...]
    history: tuple[Step, ...] = field(repr=False)
    exact: ExactOptimum | None
    lower_bound: float | None = None
    gap: float | None = None
    converged: bool | None = None
    tolerance: float | None = None
    objective: str = "least CVaR"
    quantity: str = "CVaR"
    value: Estimate | None = None
    bound: float | None = None
    risk_measure: str | None = None
    cost: float = 0.0
    turnover: float | None = None
    cuts: tuple[Cut, ...] = field(default=(), repr=False)
    cuts_of: str | None = field(default=None, repr=False)
    shares: pd.Series | None = None
    absolute_tolerance: float | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return each asset's weight, beside the exact optimum's where that is known."""
        best = self.exact.weights if self.exact else None
        columns = {"weight": self.weights, "shares": self.shares, "optimum": best}
        return pd.DataFrame({name: part for name, part in columns.items() if part is not None})


@dataclass(frozen=True, eq=False, kw_only=True)
class FrontierResult(MarketResult):
    """Least CVaR against mean return.

    Attributes:
        targets: The least mean return asked of each point, in rising order.
        points: One optimisation per target.
    """

    kind = "frontier"

    targets: tuple[float, ...]
    points: tuple[OptimizationResult, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return a row per target: mean return, CVaR with its interval, and the weights."""
        rows = [
            [point.mean_return, *vars(point.cvar).values(), *point.weights] for point in self.points
        ]
        columns = ["mean_return", "cvar", "low", "high", *self.assets]
        return pd.DataFrame(rows, pd.Index(self.targets, name="target"), columns)
