"""The pieces that results are made of."""

from dataclasses import dataclass

import pandas as pd

from qcvar_qiskit.results.number import Estimate

#: The constructions that are built from classically computed losses, which results must say.
PRECOMPUTED = frozenset({"shallow"})


@dataclass(frozen=True)
class SearchStep:
    """One step of the VaR search.

    Attributes:
        threshold: The loss that was tried.
        probability: The estimated probability of a loss at or beyond it.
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
        discretisation: From putting a continuous model on a grid. Where the package chose the
            grid, this bound is part of the interval. Where the user fixed it, this is the
            grid's answer less the model's, computed classically, and the interval leaves it out.
    """

    rounding: float
    threshold: float
    sampling: float
    discretisation: float | None = None


@dataclass(frozen=True)
class Histogram:
    """The classical distribution of a portfolio's loss, for plots.

    Attributes:
        edges: Of the bins, one more than there are bins.
        probabilities: Of each bin.
    """

    edges: tuple[float, ...]
    probabilities: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class ExactRisk:
    """The classical answer. It is shown beside an estimate and never enters one.

    Attributes:
        gradient: By asset.
        cvar_error: A bound on its own discretisation error; 0 for a table or a closed form.
        var_error: Likewise.
        gradient_error: Likewise, in the l2 norm.
    """

    var: float
    cvar: float
    gradient: pd.Series
    cvar_error: float = 0.0
    var_error: float = 0.0
    gradient_error: float = 0.0


@dataclass(frozen=True, eq=False)
class ExactOptimum:
    """The classical check of an optimisation.

    Attributes:
        cvar: The exact CVaR of the returned weights.
        optimum: The CVaR of the best weights, or ``None`` where they are not cheap to find.
        weights: Those weights.
        value: The exact objective of the returned weights.
        best_value: That of the best weights.
        cvar_error: A bound on the discretisation error of ``cvar``; 0 for a table.
        gap: How much better than ``best_value`` the optimum may still be; 0 for a table.
    """

    cvar: float
    optimum: float | None
    weights: pd.Series | None
    value: float | None = None
    best_value: float | None = None
    cvar_error: float = 0.0
    gap: float = 0.0


@dataclass(frozen=True)
class Cut:
    """A vector ``g`` with ``CVaR(w) >= g @ w`` for all weights, as far as shots have shown it.

    Attributes:
        gradient: The estimate, in the order of the assets.
        errors: Such a vector lies this near it, asset by asset.
        failure: The probability that none does.
    """

    gradient: tuple[float, ...]
    errors: tuple[float, ...]
    failure: float


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the optimiser.

    Attributes:
        iteration: From 1.
        weights: Where the gradient was estimated, by asset.
        cvar: A rough estimate there: weights times gradient.
        queries: Spent on this step.
        exact_cvar: The classical CVaR there, unless the exact answer was turned off.
        value: The objective there, by the rough estimate.
        bound: The best objective that the cuts so far leave possible.
    """

    iteration: int
    weights: pd.Series
    cvar: float
    queries: int
    exact_cvar: float | None = None
    value: float | None = None
    bound: float | None = None
