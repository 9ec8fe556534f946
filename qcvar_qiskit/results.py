"""The frozen results that the public functions return."""

from dataclasses import dataclass, field

import pandas as pd

from qcvar_qiskit.backends.protocol import Noise, Round


@dataclass(frozen=True)
class Estimate:
    """A number and the interval that holds the true value at the result's confidence."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class SearchStep:
    """One step of the VaR search.

    Attributes:
        threshold: The loss that was tried.
        probability: The estimated chance of a loss at or beyond it.
        low: The lower end of the bracket around VaR after the step.
        high: Its upper end.
        queries: Spent on this step.
    """

    threshold: float
    probability: Estimate
    low: float
    high: float
    queries: int


@dataclass(frozen=True)
class ErrorBudget:
    """Bounds on the parts of an error, in return units (the l2 norm, for a gradient).

    Attributes:
        rounding: From fixed-point arithmetic.
        threshold: From stopping the VaR search.
        sampling: From the finite number of shots or samples.
        discretisation: The discretised model's answer less the continuous model's (the l2
            distance, for a gradient). Computed classically, and not part of the interval.
    """

    rounding: float
    threshold: float
    sampling: float
    discretisation: float | None = None


@dataclass(frozen=True, eq=False)
class ExactRisk:
    """The classical answer. It is shown beside an estimate and never enters one.

    Attributes:
        gradient: By asset.
    """

    var: float
    cvar: float
    gradient: pd.Series


@dataclass(frozen=True, eq=False)
class ExactOptimum:
    """The classical check of an optimisation.

    Attributes:
        cvar: The exact CVaR of the returned weights.
        optimum: The least CVaR, or ``None`` where it is not cheap to find.
        weights: The weights that reach it.
    """

    cvar: float
    optimum: float | None
    weights: pd.Series | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What every result says about the run behind it.

    Attributes:
        queries: Applications of A or its inverse; samples for Monte Carlo; 0 for ``exact``.
        estimator: Its name.
        backend: The name of the backend that ran; "classical" if no circuit did.
        construction: "compact", "ripple" or "shallow" (which is classically precomputed);
            ``None`` where the package built no circuit.
        qubits: The width of the widest circuit.
        seed: Repeats the run. One is drawn if none was given.
        confidence: The chance that the intervals hold.
        epsilon: The accuracy asked for, or ``None`` under a budget.
        budget: The most queries allowed, or ``None``.
        notes: The warnings of the run.
    """

    queries: int
    estimator: str
    backend: str
    construction: str | None
    qubits: int
    seed: int
    confidence: float
    epsilon: float | None
    budget: int | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class AmplitudeResult(Result):
    """The objective probability of one problem.

    Attributes:
        value: The estimate, before the problem's ``post_processing``.
        low: The lower end of its interval.
        high: The upper end.
        rounds: The power, shots and hits of every experiment.
        decay: The fitted ``-log`` of the signal left by one query; 0 for a noiseless fit.
        noise: What the backend predicted, where a decay was fitted.
    """

    value: float
    low: float
    high: float
    rounds: tuple[Round, ...]
    decay: float = 0.0
    noise: Noise | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class MarketResult(Result):
    """A result about a market.

    Attributes:
        market: One line that describes the market.
        assets: Its asset names.
        scenarios: Its number of scenarios.
        alpha: The CVaR level.
    """

    market: str
    assets: tuple[str, ...]
    scenarios: int
    alpha: float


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
    """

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

    @property
    def contributions(self) -> pd.DataFrame:
        """Each asset's part of CVaR, weight times gradient: columns value, low and high."""
        ends = pd.concat([self.weights * self.low, self.weights * self.high], axis=1)
        return pd.DataFrame(
            {"value": self.weights * self.value, "low": ends.min(axis=1), "high": ends.max(axis=1)}
        )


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
    """

    weights: pd.Series
    var: Estimate
    cvar: Estimate
    tail: str
    errors: ErrorBudget
    search: tuple[SearchStep, ...] = field(repr=False)
    gradient: GradientResult | None
    exact: ExactRisk | None


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the optimiser.

    Attributes:
        iteration: From 1.
        weights: Where the gradient was estimated, by asset.
        cvar: A rough estimate there: weights times gradient.
        queries: Spent on this step.
        exact_cvar: The classical CVaR there, unless the exact answer was turned off.
    """

    iteration: int
    weights: pd.Series
    cvar: float
    queries: int
    exact_cvar: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class OptimizationResult(MarketResult):
    """A least-CVaR portfolio.

    Attributes:
        weights: The average of the last half of the iterates, by asset.
        cvar: A fresh estimate at those weights.
        var: Their VaR.
        mean_return: Their mean return per scenario.
        method: "sgd", "mirror", or "exact" for the classical solver.
        constraints: The constraints, in words; one entry each.
        history: Every step.
        exact: The classical check, unless it was turned off.
    """

    weights: pd.Series
    cvar: Estimate
    var: Estimate
    mean_return: float
    method: str
    constraints: tuple[str, ...]
    history: tuple[Step, ...] = field(repr=False)
    exact: ExactOptimum | None


@dataclass(frozen=True, eq=False, kw_only=True)
class FrontierResult(MarketResult):
    """Least CVaR against mean return.

    Attributes:
        targets: The least mean return asked of each point, in rising order.
        points: One optimisation per target.
    """

    targets: tuple[float, ...]
    points: tuple[OptimizationResult, ...]
