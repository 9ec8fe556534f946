"""What is requested about the tail of one portfolio, and the form of the answer."""

from dataclasses import dataclass, replace

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget, SearchStep

#: The default epsilon of CVaR and of the gradient, relative to the portfolio's own tail and to the
#: assets' volatilities. Where every Grover step is really run, CVaR's is relative to the loss's
#: range, which sets the register's width.
_DEFAULT_SHARES = 0.0025, 0.02
_COSTLY_SHARES = 0.08, 0.2


@dataclass(frozen=True)
class RiskRequest:
    """Checked settings of one call. It has an accuracy for each part that it wants, or a budget.

    Attributes:
        failure: The largest chance that any interval of the answer misses.
        tail: "fractional" or "conditional".
        wants_cvar: Whether CVaR and a narrow interval for VaR are wanted.
        wants_gradient: Whether the subgradient is wanted.
        cvar_epsilon: The half-width for CVaR and VaR.
        gradient_epsilon: The l2 error of the subgradient.
        budget: The most queries for the whole answer.
    """

    alpha: float
    failure: float
    tail: str = "fractional"
    wants_cvar: bool = True
    wants_gradient: bool = False
    cvar_epsilon: float | None = None
    gradient_epsilon: float | None = None
    budget: int | None = None

    @property
    def needs_tail(self) -> bool:
        """Whether the tail itself has to be found, and not just a threshold near VaR."""
        return self.wants_gradient or self.tail == "conditional"

    def with_default_accuracy(self, market: Market, weights: Floats, costly: bool) -> "RiskRequest":
        """Give a request that has no accuracy and no budget one that follows the data's scale."""
        if self.budget is not None or self.cvar_epsilon is not None:
            return self
        scale = (
            market.loss_scale(weights) if costly else market.tail_guess(weights, self.alpha).scale
        )
        scales = scale, float(np.linalg.norm(market.std)) or 1.0
        shares = _COSTLY_SHARES if costly else _DEFAULT_SHARES
        cvar, gradient = (float(f"{a * b:.1g}") for a, b in zip(scales, shares, strict=True))
        return replace(self, cvar_epsilon=cvar, gradient_epsilon=gradient)


@dataclass(frozen=True, eq=False)
class GradientEstimate:
    """A subgradient, intervals that hold together, and a bound on its l2 error."""

    value: Floats
    low: Floats
    high: Floats
    error: float
    errors: ErrorBudget


@dataclass(frozen=True, eq=False)
class RiskEstimate:
    """The parts that were asked for. VaR is always there, if only as a wide bracket."""

    var: Estimate
    queries: int
    cvar: Estimate | None = None
    cvar_errors: ErrorBudget | None = None
    gradient: GradientEstimate | None = None
    search: tuple[SearchStep, ...] = ()

    def __post_init__(self) -> None:
        """Keep CVaR from lying below VaR, as rough estimates may and the true ones cannot."""
        if (cvar := self.cvar) and cvar.value < self.var.value:
            shared = max(cvar.value, self.var.low)
            object.__setattr__(self, "var", replace(self.var, value=shared))
            object.__setattr__(self, "cvar", Estimate(shared, cvar.low, max(cvar.high, shared)))


@dataclass(frozen=True, eq=False)
class CutRequest:
    """Asks for a vector ``g`` with ``CVaR(v) >= g @ v`` for all ``v``, and nearly equal at ``w``.

    Attributes:
        failure: The largest chance that no such vector lies within the errors.
        accuracy: By how much ``g @ w - errors @ sizes`` may fall short of ``CVaR(w)``.
        sizes: What each asset's error counts by, shape ``(assets,)``.
        epsilon: The l2 error of the vector, in place of ``accuracy``.
        budget: The most queries, likewise.
        is_modest: Whether an oracle on which accuracy takes long may give less.
    """

    alpha: float
    failure: float
    accuracy: float
    sizes: Floats
    epsilon: float | None = None
    budget: int | None = None
    is_modest: bool = False

    def as_gradient(self) -> RiskRequest:
        """Return the request for a subgradient that is such a cut."""
        epsilon = self.epsilon or self.accuracy / (float(np.linalg.norm(self.sizes)) or 1)
        return RiskRequest(
            self.alpha,
            self.failure,
            wants_cvar=False,
            wants_gradient=True,
            gradient_epsilon=None if self.budget else epsilon,
            budget=self.budget,
        )


@dataclass(frozen=True, eq=False)
class CutEstimate:
    """A true cut lies within ``errors`` of ``gradient``, asset by asset.

    Attributes:
        of_grid: The part of the errors that is a grid's allowance. It is no noise, so that more
            steps do not average it away.
    """

    gradient: Floats
    errors: Floats
    of_grid: Floats | float = 0.0
