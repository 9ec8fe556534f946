"""What is requested about one portfolio, and the form of the answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.results.parts import ErrorBudget, SearchStep


@dataclass(frozen=True)
class Request:
    """The accuracy of each part that is wanted. They may pool their failure and their budget.

    Attributes:
        value: Of the risk measure and of VaR.
        gradient: Of its subgradient, in the l2 norm.
        conditional: Whether the tail takes all of the atom at VaR, and not just a share.
    """

    alpha: float
    value: Accuracy | None
    gradient: Accuracy | None = None
    conditional: bool = False

    @classmethod
    def of(
        cls,
        alpha: float,
        accuracy: Accuracy,
        value: bool = True,
        gradient: bool = False,
        conditional: bool = False,
    ) -> "Request":
        """Return the request for some parts that together have one accuracy."""
        each = accuracy.split(value + gradient)
        return cls(alpha, each if value else None, each if gradient else None, conditional)

    @property
    def tail(self) -> float:
        """The tail's mass."""
        return 1 - self.alpha

    @property
    def parts(self) -> list[Accuracy]:
        """The accuracies that it has."""
        return [part for part in (self.value, self.gradient) if part]

    @property
    def failure(self) -> float:
        """The largest probability that any interval of the answer misses."""
        return sum(part.failure for part in self.parts)

    @property
    def budget(self) -> int | None:
        """The most queries for the whole answer."""
        budgets = [part.budget for part in self.parts if part.budget is not None]
        return sum(budgets) if budgets else None

    @property
    def needs_tail(self) -> bool:
        """Whether the tail itself has to be found, and not just a threshold near VaR."""
        return self.gradient is not None or self.conditional

    def each(self, change: Callable[[Accuracy], Accuracy]) -> "Request":
        """Return the request with each accuracy changed."""
        value, gradient = (part and change(part) for part in (self.value, self.gradient))
        return replace(self, value=value, gradient=gradient)

    def with_failure(self, share: float) -> "Request":
        """Return the request with only a share of its failure probability."""
        return self.each(lambda part: replace(part, failure=share * part.failure))

    def with_budget(self, budget: int | None) -> "Request":
        """Return the request with another budget for the whole."""
        each = None if budget is None else budget // len(self.parts)
        return self.each(lambda part: replace(part, budget=each))


@dataclass(frozen=True, eq=False)
class CutRequest:
    """Asks for a *cut*: a vector ``g`` with ``risk(v) >= g @ v`` for all ``v``, tight near ``w``.

    Attributes:
        accuracy: If it has an epsilon or a budget, that takes the place of ``slack``.
        slack: By how much ``g @ w - errors @ sizes`` may fall short of ``risk(w)``.
        sizes: What each asset's error counts by, shape ``(assets,)``.
    """

    alpha: float
    accuracy: Accuracy
    slack: float
    sizes: Floats

    def as_gradient(self) -> Request:
        """Return the request for a subgradient that is such a cut."""
        accuracy = self.accuracy
        if accuracy.is_open:
            epsilon = self.slack / (float(np.linalg.norm(self.sizes)) or 1)
            accuracy = replace(accuracy, epsilon=epsilon)
        return Request(self.alpha, None, accuracy)


@dataclass(frozen=True, eq=False)
class GradientEstimate:
    """A subgradient, intervals that hold together, and a bound on its l2 error."""

    value: Floats
    low: Floats
    high: Floats
    error: float
    errors: ErrorBudget

    @classmethod
    def exact(cls, value: Floats) -> "GradientEstimate":
        """Return a gradient that has no error."""
        return cls(value, value, value, 0.0, ErrorBudget(0.0, 0.0, 0.0))

    @classmethod
    def around(cls, value: Floats, widths: Floats, errors: ErrorBudget) -> "GradientEstimate":
        """Return the estimate with these half-widths, whose l2 error is the sum of its parts."""
        error = errors.rounding + errors.threshold + errors.sampling
        return cls(value, value - widths, value + widths, error, errors)


@dataclass(frozen=True, eq=False)
class RiskEstimate:
    """The parts that were asked for. VaR is always there, if only as a wide bracket.

    Attributes:
        value: Of the risk measure.
        errors: The parts of its error.
    """

    var: Estimate
    queries: int
    value: Estimate | None = None
    errors: ErrorBudget | None = None
    gradient: GradientEstimate | None = None
    search: tuple[SearchStep, ...] = ()

    def above_var(self) -> "RiskEstimate":
        """Return it with CVaR no less than VaR, as the true ones are and rough ones may not be."""
        if not (cvar := self.value) or cvar.value >= self.var.value:
            return self
        shared = max(cvar.value, self.var.low)
        cvar = Estimate(shared, cvar.low, max(cvar.high, shared))
        return replace(self, var=replace(self.var, value=shared), value=cvar)

    def shortfall(self, request: Request) -> float:
        """Return the largest error, as a multiple of what was requested."""
        ratios = [0.0]
        if self.value and request.value and request.value.epsilon:
            ratios.append((self.value.value - self.value.low) / request.value.epsilon)
        if self.gradient and request.gradient and request.gradient.epsilon:
            ratios.append(self.gradient.error / request.gradient.epsilon)
        return max(ratios)


@dataclass(frozen=True, eq=False)
class CutEstimate:
    """A true cut lies within ``errors`` of ``gradient``, asset by asset.

    Attributes:
        discretisation: The part of the errors that comes from a grid. It is no noise, so that more
            steps do not average it away.
    """

    gradient: Floats
    errors: Floats
    discretisation: Floats | float = 0.0

    @classmethod
    def of(cls, found: GradientEstimate | None) -> "CutEstimate":
        """Return a subgradient as the cut that it is."""
        assert found
        return cls(found.value, np.maximum(found.high - found.value, found.value - found.low))
