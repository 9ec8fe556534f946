"""The flagged mean of all variables, by the joint circuit of ``circuits/clocks/joint.py``.

Draws give a first estimate ``m`` and each variable's deviation ``sigma`` among the flagged states,
whose probability is ``P``. With the slopes ``s``, clock ``j`` then shows the phase

    2 N P s_j (mean_j - m_j) / (1 + c^2),    where c^2 = P E[u^2] sum_j (s_j sigma_j)^2.

So a shot's error in variable ``j`` is the window's noise times ``(1 + c^2) / (2 N P s_j)``. For a
given ``c``, errors ``e_j`` take ``N`` in proportion to ``sqrt(sum (sigma_j / e_j)^2 / P)``: order
``d / epsilon`` for an l2 error of epsilon. A phase must stay within its clock's range, so ``m``
moves in stages.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcvar_qiskit.backends.protocol import ClockExperiment
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.clocks.joint import JointCircuit, Multiplier
from qcvar_qiskit.circuits.clocks.windows import Kaiser, kaiser
from qcvar_qiskit.circuits.construction import Region, TailCircuits
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.clock_errors import ClockErrors, MeanErrors, PilotErrors
from qcvar_qiskit.risk.draws import FIRST_SHOTS, Draws

#: ``c^2`` is at most the first number, at which 80% of shots are kept. Its part along any one
#: direction is at most the second, since that part varies from shot to shot. Tuned.
_MOST_SQUARE, _MOST_VARYING = 0.1225, 0.03

#: Each stage is this much finer than the last, for six-bit clocks. The first is half as much finer
#: than the draws, whose errors have heavier tails. Tuned.
_RATIO = 4.0

#: The draws of the pilot: one for each variable, within these limits. Tuned.
_LEAST_DRAWS, _MOST_DRAWS = 64, 256

#: A reading is implausible beyond so many of its standard deviations, which is once in 1e10.
_IMPLAUSIBLE = 6.5

#: Rounding the multipliers may bias a mean by this share of a shot's standard error.
_ROUNDING = 0.05

_MOST_SHOTS = 100

#: Returns some errors as a multiple of what is wanted.
Excess = Callable[[MeanErrors], float]


def clock_bits(variables: int) -> int:
    """Return the qubits of each clock. Few clocks need less room for their worst error."""
    return 5 if variables <= 3 else 6


@dataclass(frozen=True, eq=False)
class Stage:
    """The settings of one shot.

    Attributes:
        noise: The standard deviation of its error in each variable, by the window alone.
        parts: Each variable's part of ``c^2``.
        top: The largest part of ``c^2`` along any one direction.
    """

    slopes: Floats
    applications: int
    noise: Floats
    parts: Floats
    top: float

    def repeated(self, applications: float) -> "Stage":
        """Return the same stage with another number of applications, at least so many."""
        count = max(math.ceil(applications), 1)
        return replace(self, applications=count, noise=self.noise * (self.applications / count))


class ClockedMean:
    """Estimates ``E[v | flag]``.

    Args:
        mass: The flagged probability, as the search has it.
        budget: The most queries for all its shots.

    Attributes:
        mean: The estimate so far, of every variable.
        errors: What is known of its errors.
    """

    errors: MeanErrors

    def __init__(
        self,
        circuits: TailCircuits,
        region: Region,
        mass: Estimate,
        runner: Runner,
        budget: int | None,
    ) -> None:
        self._circuits, self._inputs, self._runner = circuits, circuits.inputs, runner
        self._limit = runner.queries + (math.inf if budget is None else budget)
        self.draws = draws = Draws(circuits, region, runner, 0.01, priced=False)
        count = min(max(len(self._inputs.names), _LEAST_DRAWS), _MOST_DRAWS)
        limit = runner.queries + self._left / 2
        while len(draws) < count and draws.take(self._shots(count), limit - runner.queries):
            pass
        weight = float(draws.weights.mean()) if len(draws) else draws.mean.scale
        self.probability = min(mass.value / weight, 1.0)
        self._weights = 1.0 if draws.row_weights is None else draws.row_weights / weight
        self._summarise_draws(draws.weights / weight, mass)

    @property
    def _left(self) -> float:
        return self._limit - self._runner.queries

    def _shots(self, count: int) -> int:
        missing = (count - len(self.draws)) if len(self.draws) >= FIRST_SHOTS else 0
        return max(FIRST_SHOTS, missing)

    def _summarise_draws(self, weights: Floats, mass: Estimate) -> None:
        inputs, count = self._inputs, max(len(weights), 1)
        self.mean = weights @ self.draws.returns / count if len(weights) else inputs.centre.copy()
        moves = weights[:, None] * (self.draws.returns - self.mean)
        # The draws may have missed a variable's one wild value, so that is counted as one more.
        unseen, reach = np.zeros((2, len(self.mean)))
        for k in np.flatnonzero(inputs.leverage).tolist():
            sizes = np.abs(self._weights * (inputs.variable(k)[2] - self.mean[k]))
            shares = np.minimum(inputs.marginal(k) / (self._weights * (mass.value or 1)), 1 / count)
            unseen[k], reach[k] = (shares * sizes**2).max(), (shares * sizes).max()
        deviations = np.sqrt((moves**2).sum(axis=0) / count + unseen)
        sizes = np.abs(self.mean) + 1e-300
        self.clocked = np.flatnonzero((deviations > 1e-12 * sizes) & (inputs.leverage > 0))
        self._moves, self.deviations = moves[:, self.clocked], deviations[self.clocked]
        self.window: Kaiser = kaiser(clock_bits(len(self.clocked)))
        self._ratio = _RATIO * (1.0 if self.window.bits > 5 else 0.6)
        self._doubt = mass.error_bound / (mass.value or 1)
        self.loadings = inputs.loadings[:, self.clocked]
        self.errors = PilotErrors(
            self.loadings, self.deviations / math.sqrt(count), reach[self.clocked]
        )
        self._spacings = np.array([self._spacing(k) for k in self.clocked.tolist()])

    def _spacing(self, number: int) -> float:
        """Return a variable's rise from each state to the next, if that is even; otherwise 0."""
        rises = np.diff(values := self._inputs.variable(number)[2])
        is_even = self.draws.row_weights is None and len(values) & len(values) - 1 == 0
        return (
            float(rises[0])
            if is_even and rises[0] > 0 and np.ptp(rises) <= 1e-9 * rises[0]
            else 0.0
        )

    def _shares(self, slopes: Floats) -> tuple[Floats, float]:
        """Return each variable's share of ``c^2``, and the largest share of any direction."""
        parts = (slopes * self.deviations) ** 2
        moves = self._moves * slopes
        gram = moves @ moves.T if len(moves) < len(slopes) else moves.T @ moves
        top = float(np.linalg.eigvalsh(gram)[-1]) / len(moves)
        return parts / parts.sum(), max(top, float(parts.max())) / float(parts.sum())

    def _stage(self, wanted: Floats) -> Stage:
        """Return the stage with about these standard errors."""
        slopes, is_even = 1 / wanted, self._spacings > 0
        if is_even.any():  # A product by a power of two is a shift, which takes no gate.
            rises = (slopes * self._spacings)[is_even]
            rises = rises.min() * 2 ** np.rint(np.log2(rises / rises.min()))
            slopes[is_even] = rises / self._spacings[is_even]
        shares, top = self._shares(slopes)
        square = min(_MOST_SQUARE, _MOST_VARYING / top)
        size = (
            self.probability * self.window.variance * float(((slopes * self.deviations) ** 2).sum())
        )
        slopes *= math.sqrt(square / size)
        noise = self.window.noise * (1 + square) / (2 * self.probability * slopes)
        # The stage errs as much as is wanted, in the mean square of their ratio.
        applications = max(math.ceil(math.sqrt(np.mean((noise / wanted) ** 2))), 1)
        return Stage(slopes, applications, noise / applications, square * shares, square * top)

    def _errors(self, stage: Stage, shift: Floats) -> ClockErrors:
        return ClockErrors(
            self.loadings, stage.noise, shift, stage.parts, stage.top, self._doubt, _ROUNDING
        )

    def refine(self, shape: Floats, excess: Excess | None) -> None:
        """Take shots until the errors are small enough, or else until the budget is spent.

        Args:
            shape: The standard errors to aim at, up to a common factor.
        """
        if not len(self.clocked) or len(self.draws) < 2 or not self.probability:
            return
        last, doubted = self._stage(shape), False
        for _ in range(_MOST_SHOTS):
            if excess and excess(self.errors) <= 1:
                return
            if (stage := self._next_stage(last, excess)) is None:
                return
            if (shift := self._shot(stage)) is None:
                continue
            if self._is_plausible(shift, stage):
                self.mean[self.clocked] += shift
                self.errors, doubted = self._errors(stage, shift), False
            elif doubted := not doubted:
                continue  # One wild shot is likelier than a wrong estimate.
            else:
                self.errors = self.errors.doubted(self._ratio)

    def _next_stage(self, last: Stage, excess: Excess | None) -> Stage | None:
        """Return the next of as few stages as lead to the last one, if the budget allows any."""
        known, ratio, affordable = self.errors.spread, self._ratio, self._left / 2
        if excess:
            # The last shot will find the error of the one before it, or by bad luck a bit more.
            shift = ratio * last.noise * (1 + 1.5 / math.sqrt(len(known)))
            last = last.repeated(last.applications * excess(self._errors(last, shift)))
        else:
            last = last.repeated(math.floor(affordable))
        rough = known * (2 if isinstance(self.errors, PilotErrors) else 1)

        def stages(noise: Floats) -> int:
            # A stage may be a quarter steeper than usual, rather than need another after it.
            return math.ceil(math.log(float((rough / noise).max()) / 1.25, ratio))

        if stages(noise := last.noise) > 1:
            if not excess:  # The earlier stages and their lost shots take their part of a budget.
                noise = noise * (1 + (1 + last.parts.sum()) ** 2 / (ratio - 1))
            count = stages(noise)
            wanted = noise * ratio ** (count - 1) if count > 1 else rough / ratio**0.5
            last = self._stage(np.clip(wanted, rough / ratio, known))
        elif not excess and np.mean((known / last.noise) ** 2) < 1.5:
            return None  # What is left would not improve on the estimate.
        return last if last.applications <= affordable else None

    def _is_plausible(self, shift: Floats, stage: Stage) -> bool:
        scores = np.abs(shift) / np.hypot(self.errors.spread, stage.noise)
        is_first = isinstance(self.errors, PilotErrors)
        most_square = 2 + _IMPLAUSIBLE**2 / len(scores)
        return bool((is_first or scores.max() < _IMPLAUSIBLE) and np.mean(scores**2) < most_square)

    def circuit(self, stage: Stage, rng: np.random.Generator) -> JointCircuit:
        """Return the circuit of one shot about the present estimate."""
        unit, rises = (
            2 * _ROUNDING * float((stage.noise * stage.slopes).min()),
            stage.slopes * self._spacings,
        )
        if rises.any():
            least = float(rises[rises > 0].min())
            unit = least / 2 ** max(math.ceil(math.log2(least / unit)), 0)
        multipliers = []
        for k, slope, rise in zip(self.clocked.tolist(), stage.slopes, rises.tolist(), strict=True):
            position, qubits, values = self._inputs.variable(k)
            table = np.rint(slope / unit * self._weights * (values - self.mean[k])).astype(np.int64)
            shift = round(math.log2(rise / unit)) if rise else None
            if shift is not None:
                table = table[0] + (np.arange(len(table)) << shift)
            multipliers.append(Multiplier(qubits, table, position, shift))
        offsets = math.tau / 2**self.window.bits * rng.random(len(multipliers))
        is_arithmetic = not self._circuits.suits_statevectors
        return JointCircuit(
            self.draws.mean.problem,
            multipliers,
            round(1 / unit),
            self.window,
            stage.applications,
            offsets,
            is_arithmetic,
        )

    def _shot(self, stage: Stage) -> Floats | None:
        """Return by how much each clock shows the estimate to be off; ``None`` for a lost shot."""
        circuit = self.circuit(stage, self._runner.rng())
        (found,) = self._runner.sample([ClockExperiment(circuit)])
        if not found.hits:
            return None
        return circuit.phases(found.readings[:, 0]) * stage.noise / self.window.noise
