"""Scenarios from a flagged region, drawn by amplitude amplification."""

import math

import numpy as np

from qcvar_qiskit.backends.protocol import ScenarioExperiment
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import Region, TailCircuits
from qcvar_qiskit.estimators.likelihood import Likelihood
from qcvar_qiskit.estimators.staged import odd_below

#: A shot of depth ``n`` hits with the probability ``sin^2 (n theta)``. The hits for each query are
#: most where ``tan x = 2 x``, for ``x = n theta``.
_BEST_ANGLE = 1.1656

#: So many shots are taken before the depth is chosen again. Tuned.
FIRST_SHOTS = 12

#: A rough interval is this many nats of likelihood, or standard errors, wide. It only steers.
_ROUGH = 1.5


class Draws:
    """The shots of one region, and the scenarios of their hits.

    Args:
        priced: Whether to keep each hit's returns, or else the market's variables.

    Attributes:
        row_weights: On a table, each row's weight ``p / q`` under the importance proposal.
        returns: Of each hit, shape ``(hits, assets)``.
        weights: The flagged probability is the hits' mean weight times the probability of a hit.
    """

    def __init__(
        self,
        circuits: TailCircuits,
        region: Region,
        runner: Runner,
        failure: float,
        priced: bool = True,
    ) -> None:
        self._inputs, self._runner = circuits.inputs, runner
        self._price = self._inputs.priced if priced else self._inputs.variables_of
        self.mean, self.row_weights = circuits.proposed(region)
        self.likelihood = Likelihood.for_failure(failure, stops_early=True)
        width = len(circuits.weights if priced else self._inputs.names)
        self.returns, self.weights = np.zeros((0, width)), np.zeros(0)
        self.shots = 0

    def __len__(self) -> int:
        return len(self.weights)

    def _depth(self) -> float:
        """Return the cheapest depth at which the counts still tell the probability."""
        if not self.shots:
            return 1
        likely = math.asin(math.sqrt(self.likelihood.value()))
        unambiguous = math.pi / 2 / self.likelihood.angles()[1]
        return min(unambiguous, _BEST_ANGLE / max(likely, 1e-9) + 1)

    def take(self, shots: int, budget: float = math.inf) -> bool:
        """Take up to so many shots, and price their hits. Return whether the budget allowed any."""
        depth = odd_below(min(self._depth(), budget - 1))
        if (shots := int(min(shots, budget / (depth + 1)))) < 1:
            return False
        registers = self._inputs.scenario_registers
        experiment = ScenarioExperiment(self.mean.problem, depth // 2, shots, registers)
        (found,) = self._runner.sample([experiment])
        self.likelihood.add([found])
        self.shots += shots
        if found.hits:
            states = found.readings
            ratios = (
                np.ones(found.hits) if self.row_weights is None else self.row_weights[states[0]]
            )
            self.returns = np.vstack([self.returns, self._price(states)])
            self.weights = np.append(self.weights, self.mean.scale * ratios)
        return True

    def masses(self) -> Floats:
        """Return the probability that each draw stands for."""
        return self.likelihood.value() * self.weights / len(self)

    def rough_mass(self) -> tuple[float, float, float]:
        """Return the flagged probability, and the ends of a rough interval for it."""
        count = len(self)
        mean = float(self.weights.mean()) if count else self.mean.scale
        error = _ROUGH * float(self.weights.std()) / mean / math.sqrt(count) if count else 0.0
        error += (self.row_weights is not None) / (count + 1)
        low, high = (math.sin(angle) ** 2 * mean for angle in self.likelihood.angles(_ROUGH))
        return self.likelihood.value() * mean, low * math.exp(-error), high * math.exp(error)

    def ratios(self, tail: float) -> tuple[float, float]:
        """Return the least and greatest factor by which the masses may be off."""
        (low, high), value = self.likelihood.interval(), self.likelihood.value()
        # An error e in the root of a probability a moves it by the share 2 e / sqrt(a). Rounded
        # angles do that to the mass, and as much again to the tail's make-up.
        angles, missed = 4 * self.mean.problem.angle_error / math.sqrt(value), self.mean.truncation
        return max(low / value - angles, 1e-9), high / value + angles + missed / tail
