"""Tail sampling: amplify the flag, measure the scenario too, and use each hit for every asset.

A hit is an exact draw from beyond the threshold. The threshold moves in stages to a little below
VaR, the hit counts give the mass beyond it, and the priced draws give the rest.
"""

import math
from dataclasses import replace

import numpy as np

from qcvar_qiskit.backends.protocol import Experiment
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import Tail, TailCircuits
from qcvar_qiskit.circuits.problem import BlockProblem
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.likelihood import Likelihood
from qcvar_qiskit.estimators.staged import odd_below
from qcvar_qiskit.quantiles import Ranked
from qcvar_qiskit.risk.hints import Hint
from qcvar_qiskit.risk.request import RiskEstimate, RiskRequest
from qcvar_qiskit.risk.samples import Sample, from_sample, shortfall

#: A hit costs the fewest queries where the depth times the angle is about this.
_BEST_TURN = 1.2

_FIRST_SHOTS = 12

#: This share of the failure probability goes to the mass beyond the threshold.
_MASS_FAILURE = 0.2

#: Under a budget, the threshold is raised only within this share of it.
_PILOT_SHARE = 0.2

#: The sampler gives up at a threshold with so many times the mass that it aims at, or once it has
#: spent so many times the expected queries and is still far from its accuracy.
_CROWDED, _PATIENCE = 4.0, 3.0

#: At most so many returns are kept, and so many thresholds tried.
MOST_VALUES, _MOST_STAGES = 5 * 10**7, 60


class _Stage:
    """The shots at one threshold."""

    def __init__(self, circuits: TailCircuits, threshold: int, failure: float) -> None:
        self.threshold, self._inputs = threshold, circuits.inputs
        self._mean, self._ratios = circuits.mass(Tail(threshold)), None
        problem = plain = self._mean.problem
        if favouring := self._inputs.favouring:
            loaders, self._ratios = favouring
            blocks = (*loaders, *plain.blocks[len(loaders) :])
            problem = BlockProblem(
                blocks, plain.registers, plain.objective_qubits[0], plain.reflected
            )
        self._mean = circuits.finished(replace(self._mean, problem=problem))
        self.likelihood = Likelihood.for_failure(failure, stops_early=True)
        self.returns, self.weights = np.zeros((0, len(self._inputs.market.assets))), np.zeros(0)
        self.shots = 0

    def depth(self) -> int:
        """Return the cheapest depth at which the counts still tell the mass."""
        if not self.shots:
            return 1
        likely = math.asin(math.sqrt(self.likelihood.value()))
        clear = math.pi / 2 / self.likelihood.angles()[1]
        return odd_below(min(clear, _BEST_TURN / max(likely, 1e-9) + 0.8))

    def take(self, runner: Runner, depth: int, shots: int) -> None:
        """Take shots, and price their hits."""
        experiment = Experiment(self._mean.problem, depth // 2, shots)
        found, states = runner.draw(experiment, self._inputs.scenario_registers)
        self.likelihood.add([found])
        self.shots += shots
        if found.hits:
            ratios = np.ones(found.hits) if self._ratios is None else self._ratios[states[0]]
            self.returns = np.vstack([self.returns, self._inputs.priced(states)])
            self.weights = np.append(self.weights, self._mean.scale * ratios)

    def masses(self) -> Floats:
        """Return the probability that each draw stands for."""
        return self.likelihood.value() * self.weights / len(self.weights)

    def rough_mass(self) -> tuple[float, float, float]:
        """Return the mass beyond the threshold, and the ends of a bold interval for it."""
        count = len(self.weights)
        mean = float(self.weights.mean()) if count else self._mean.scale
        error = 1.5 * float(self.weights.std()) / mean / math.sqrt(count) if count else 0.0
        error += (self._ratios is not None) / (count + 1)
        low, high = (math.sin(angle) ** 2 * mean for angle in self.likelihood.angles(1.5))
        return self.likelihood.value() * mean, low * math.exp(-error), high * math.exp(error)

    def ratios(self, target: float) -> tuple[float, float]:
        """Return the least and greatest factor by which the masses may be off."""
        (low, high), value = self.likelihood.interval(), self.likelihood.value()
        # Rounded angles move the mass, and the tail's make-up by as much again.
        blur, missed = 4 * self._mean.blur / math.sqrt(value), self._mean.truncation / target
        return max(low / value - blur, 1e-9), high / value + blur + missed


class TailSampler:
    """Answers one request.

    Args:
        hint: Where VaR is thought to be.
        expected: About how many queries the request takes.
        reserve: The least budget with which amplitude estimation could take over.
    """

    def __init__(
        self,
        circuits: TailCircuits,
        runner: Runner,
        weights: Floats,
        request: RiskRequest,
        hint: Hint,
        expected: float,
        reserve: int,
    ) -> None:
        self._reserve = reserve
        self._circuits, self._runner, self._weights, self._request = (
            circuits,
            runner,
            weights,
            request,
        )
        self._encoding, self._target = circuits.encoding, 1 - request.alpha
        self._start, self._expected, self._hint = runner.queries, expected, hint
        # The fewer the draws, the further below VaR the threshold has to be for the tail to be in.
        draws = expected * math.sqrt(self._target)
        self._aim = self._target * (1.04 + min(15 / math.sqrt(draws), 1.5))
        self._low, self._high, self._moves = -1, self._encoding.top + 1, 0

    @property
    def _spent(self) -> int:
        return self._runner.queries - self._start

    def run(self) -> RiskEstimate | None:
        """Return the estimate, or ``None`` where draws are a waste, as on an atom at VaR."""
        request, budget = self._request, self._request.budget
        stage = self._stage(self._shifted(self._hint.loss, self._target))
        best, shots = None, _FIRST_SHOTS
        while True:
            depth = stage.depth()
            if budget is not None:
                depth = odd_below(min(depth, budget - self._spent - 1))
                if (shots := min(shots, (budget - self._spent) // (depth + 1))) < 1:
                    break
            stage.take(self._runner, depth, shots)
            best = stage if len(stage.weights) and not self._is_better(best, stage) else best
            if (threshold := self._next(stage)) != stage.threshold:
                stage, shots = self._stage(threshold), _FIRST_SHOTS
                continue
            if self._is_stuck(stage) and (budget or math.inf) - self._spent >= self._reserve:
                return None
            shots = max(_FIRST_SHOTS, stage.shots // 2) if len(stage.weights) else _FIRST_SHOTS
            if budget is None and len(stage.weights) >= 200:
                excess = shortfall(found := self._answer(stage), request)
                if excess <= 1 or stage.returns.size > MOST_VALUES:
                    return found
                if excess > 2 and self._spent > _PATIENCE * self._expected:
                    return None
                shots = int(stage.shots * min(max(excess**2 - 1, 0.05), 1))
        if best is None:
            raise InputError(
                f"No shot of a budget of {budget} reached the tail. Give {4 * budget}."
            )
        return self._answer(best)

    def _is_stuck(self, stage: _Stage) -> bool:
        """Return whether the threshold can rise no further, though most draws miss the tail."""
        return len(stage.weights) >= 20 and stage.rough_mass()[1] > _CROWDED * self._aim

    def _is_better(self, first: _Stage | None, second: _Stage) -> bool:
        """Return whether one stage has more draws in the tail, and reaches down to VaR."""

        def worth(stage: _Stage) -> float:
            share = stage.rough_mass()[0] / self._target
            return len(stage.weights) * (1 / share if share > 1 else 0.1 * share**2)

        return first is not None and worth(first) > worth(second)

    def _stage(self, threshold: int) -> _Stage:
        self._moves += 1
        return _Stage(self._circuits, threshold, _MASS_FAILURE * self._request.failure)

    def _clamped(self, loss: float) -> int:
        encoding = self._encoding
        threshold = math.floor((loss - encoding.rounding - encoding.origin) / encoding.unit + 1e-9)
        return min(max(threshold, self._low, 0), self._high - 1)

    def _shifted(self, loss: float, mass: float) -> int:
        """Return the threshold with the right mass, if the tail beyond a loss is exponential."""
        fall = math.log(1.08 * self._aim / mass) * 1.5 ** max(self._moves - 2, 0)
        return self._clamped(loss - fall * self._target / self._hint.density)

    def _next(self, stage: _Stage) -> int:
        """Return the threshold to go on with."""
        (mass, low, high), threshold = stage.rough_mass(), stage.threshold
        share = self._spent / self._expected
        is_early = share < _PILOT_SHARE and self._moves < _MOST_STAGES
        # The more has been spent here, the less a lower threshold is worth.
        needed = self._target + (self._aim - self._target) * max(1 - 2 * share, 0)
        if threshold and high < needed and (self._request.budget is None or share < 0.8):
            self._high, self._low = threshold, self._low if self._low < threshold else -1
            return self._shifted(self._encoding.loss(threshold), max(mass, high / 2))
        if is_early and low > self._aim * (1.1 + 3 * share) and len(stage.weights) >= 10:
            self._low, losses = threshold, -stage.returns @ self._weights
            aim = self._aim * (1 + 1 / math.sqrt(len(losses) * self._aim / mass))
            if aim < mass / (1.05 + 2 * share):
                return self._clamped(Ranked(losses, stage.masses()).tail(aim)[0])
        return threshold

    def _answer(self, stage: _Stage) -> RiskEstimate:
        encoding, request = self._encoding, self._request
        # Every loss from here up is flagged, however it is rounded.
        sure = encoding.loss(stage.threshold - 1) + encoding.rounding + 1e-6 * encoding.unit
        floor = sure, encoding.loss(0) - encoding.rounding
        sample = Sample(
            -stage.returns @ self._weights,
            stage.returns,
            stage.masses(),
            len(stage.weights),
            ratios=stage.ratios(self._target),
            floor=floor if stage.threshold else None,
        )
        rest = replace(request, failure=request.failure * (1 - _MASS_FAILURE))
        return from_sample(self._circuits.inputs.market, self._weights, sample, rest, self._spent)
