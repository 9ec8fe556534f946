"""What is asked about the tail of one portfolio, and the form of the answer."""

from dataclasses import dataclass

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.results.parts import ErrorBudget, Estimate, SearchStep


@dataclass(frozen=True)
class Question:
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


@dataclass(frozen=True, eq=False)
class GradientAnswer:
    """A subgradient, intervals that hold together, and a bound on its l2 error."""

    value: Floats
    low: Floats
    high: Floats
    error: float
    errors: ErrorBudget


@dataclass(frozen=True, eq=False)
class Answer:
    """The parts that were asked for. VaR is always there, if only as a wide bracket."""

    var: Estimate
    queries: int
    cvar: Estimate | None = None
    cvar_errors: ErrorBudget | None = None
    gradient: GradientAnswer | None = None
    search: tuple[SearchStep, ...] = ()
