"""One portfolio's circuits, and the estimates that a measure can have of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import Focus, Profile, Region, Scaled, Tail, TailCircuits
from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.defaults import Defaults
from qcvar_qiskit.risk.hints import Hint, LastSearch
from qcvar_qiskit.risk.masses import TailMasses
from qcvar_qiskit.risk.plan import allowed_angle_error, negligible_mass
from qcvar_qiskit.risk.request import CutRequest, Request
from qcvar_qiskit.risk.scaled import estimate_scaled
from qcvar_qiskit.risk.search import VarSearch
from qcvar_qiskit.risk.tail_set import TailFinder, TailSet
from qcvar_qiskit.sums import Integers

#: The estimates that a search usually takes. Tuned.
_USUAL_STEPS = 6

#: In a cut, each variable counts as at least this share of the mean, so that none goes unmeasured.
_LEAST_IMPORTANCE = 0.02


@dataclass
class Setup:
    """What all calls of one quantum oracle share.

    Attributes:
        estimator: Turns shots into amplitudes.
        runner: Takes the shots, each job with its own random stream, and counts the queries.
        is_guided: Whether a search starts from a guess and interpolates, or else just bisects.
        last: Where the last search at each level ended.
        memory: What the measure keeps at each level from one call to the next.
    """

    inputs: Inputs
    construction: type[TailCircuits]
    estimator: Estimator
    runner: Runner
    defaults: Defaults
    is_guided: bool = True
    last: dict[float, LastSearch] = field(default_factory=dict)
    memory: dict[float, dict[str, Any]] = field(default_factory=dict)

    def hint(self, weights: Floats, alpha: float) -> Hint:
        """Return where VaR is thought to be: from the last search, or else from moments."""
        market, last = self.inputs.market, self.last.get(alpha)
        hint = last.hint(market, weights) if last else None
        return hint or Hint(*market.tail_guess(weights, alpha)[:2])

    def circuits(
        self, weights: Floats, resolution: float, request: Request, tilts: bool = True
    ) -> TailCircuits:
        """Return a portfolio's circuits, with a loss that is rounded by at most ``resolution``."""
        inputs = self.inputs
        focus = Focus(
            self.hint(weights, request.alpha).loss if self.is_guided and tilts else None,
            negligible_mass(inputs, request),
            allowed_angle_error(inputs, weights, request),
        )
        resolution = max(resolution, inputs.finest_resolution(weights))
        circuits = self.construction(inputs, weights, resolution, focus)
        self.runner.backend.check_width(circuits.num_qubits)
        return circuits


class Deviation(NamedTuple):
    """An estimate of ``E[(mean - r) flag] / divisor`` for all assets.

    Attributes:
        errors: By asset; they hold together.
        error: In the l2 norm.
    """

    value: Floats
    errors: Floats
    error: float


class Probe(ABC):
    """Answers a measure's questions about one portfolio. A method supplies :meth:`deviation`.

    Attributes:
        circuits: As :meth:`encode` last made them.
    """

    circuits: TailCircuits

    #: The share of a budget that the search may use. Tuned.
    search_share: ClassVar[float] = 0.45

    def __init__(self, setup: Setup, weights: Floats, request: Request) -> None:
        self.setup, self.weights, self.request = setup, weights, request
        self.inputs, self.market = setup.inputs, setup.inputs.market
        self._start = setup.runner.queries

    @property
    def spent(self) -> int:
        """The queries so far."""
        return self.setup.runner.queries - self._start

    @property
    def left(self) -> int | None:
        """What is left of the request's budget."""
        return None if self.request.budget is None else self.request.budget - self.spent

    @property
    def scale(self) -> float:
        """About CVaR less the mean loss, from moments."""
        return self.market.tail_guess(self.weights, self.request.alpha).scale

    def encode(self, resolution: float, tilts: bool = True) -> None:
        """Build the circuits, with a loss that is rounded by at most ``resolution``."""
        self.circuits = self.setup.circuits(self.weights, resolution, self.request, tilts)

    def means(self, means: Sequence[Scaled], goals: Sequence[Goal]) -> list[Amplitude]:
        """Estimate some means together."""
        return estimate_scaled(self.setup.estimator, self.setup.runner, means, goals)

    def mean(self, mean: Scaled, accuracy: Accuracy) -> Estimate:
        """Estimate one."""
        (found,) = self.means([mean], [Goal(accuracy.failure, accuracy.epsilon, accuracy.budget)])
        return Estimate(found.value, found.low, found.high)

    def profile(self, values: Floats, dropped: int) -> Profile:
        """Return the region that is flagged by a function of the encoded loss."""
        return Profile(values, dropped)

    def search(self, failure: float, budget: int | None, tail: float | None = None) -> VarSearch:
        """Return a new search for VaR; for the request's, unless another tail's mass is given."""

        def weigh(low: int, high: int | None, goal: Goal) -> tuple[Amplitude, int]:
            before, circuits = self.spent, self.circuits
            mean = circuits.mass(Tail(low)) if high is None else circuits.band(low, high)
            (found,) = self.means([mean], [goal])
            return found, self.spent - before

        encoding, market, hint = self.circuits.encoding, self.market, None
        if self.setup.is_guided and tail is None:
            hint = self.setup.hint(self.weights, self.request.alpha)
        target, count = tail or self.request.tail, market.equally_likely
        masses = TailMasses(weigh, encoding.top, target, failure, count, _USUAL_STEPS, budget)
        masses.has_bands = self.circuits.has_bands
        return VarSearch(masses, encoding, hint, market.smallest_probability)

    def finder(self, search: VarSearch, epsilon: float | None, tie_width: int) -> TailFinder:
        """Return what makes a tail of a search."""
        return TailFinder(search, epsilon, tie_width)

    def importance(self, cut: CutRequest, variables: Integers, sizes: Floats) -> Floats:
        """Return what a unit of error costs a cut, in each of some variables of these sizes."""
        found = self.inputs.importance(cut.sizes)[variables]
        return np.maximum(found, _LEAST_IMPORTANCE * np.mean(found * sizes) / sizes) + 1e-300

    def remember(self, search: VarSearch, gradient: Floats | None) -> None:
        """Keep where a search ended, for the next one to start from."""
        if (found := search.found()) is not None:
            self.setup.last[self.request.alpha] = LastSearch(self.weights.copy(), found, gradient)

    @abstractmethod
    def deviation(
        self,
        region: Region,
        mass: Estimate,
        divisor: Estimate,
        accuracy: Accuracy,
        cut: CutRequest | None = None,
    ) -> Deviation:
        """Estimate ``E[(mean - r) flag] / divisor``, where the flagged probability is ``mass``.

        Args:
            accuracy: In the l2 norm.
            cut: If the answer is for a cut. An open accuracy then gives way to its sizes and slack.
        """

    @abstractmethod
    def tail_deviation(self, tail: TailSet, accuracy: Accuracy) -> Deviation:
        """Estimate the same for CVaR's gradient, whose divisor is the tail's ``mass``."""

    @abstractmethod
    def deviation_cost(self) -> float:
        """Return the queries of :meth:`deviation` times its l2 error, up to a common factor.

        In the same unit, one amplitude costs the root of its size over the tail's.
        """
