"""The whole gradient from one circuit, in order ``d / epsilon`` queries (the paper's Prop. 2).

The search and the value are as in :mod:`amplitudes`. Only the gradient's payloads give way to
clocks.
"""

import math

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.backends.protocol import clock_refusal
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import Region
from qcvar_qiskit.results.number import Estimate
from qcvar_qiskit.risk.clock_errors import MeanErrors
from qcvar_qiskit.risk.clocked_mean import ClockedMean, clock_bits
from qcvar_qiskit.risk.methods.amplitudes import Amplitudes
from qcvar_qiskit.risk.plan import PAYLOAD_SHARE
from qcvar_qiskit.risk.probe import Deviation, Probe
from qcvar_qiskit.risk.request import CutRequest, Request
from qcvar_qiskit.risk.tail_set import TailSet

#: The clocks cost as much as so many single amplitudes, and so many more for the root of each
#: variable. Tuned.
_FIXED_CIRCUITS, _CIRCUITS_A_ROOT = 3.0, 1.5

#: The fewest queries, times the root of the tail's mass: for the pilot's draws, and for a first
#: shot times the root of the variables.
_LEAST_PILOT_QUERIES, _LEAST_SHOT_QUERIES = 200, 20


class JointProbe(Probe):
    """Measures the flagged set's own mean, and multiplies it by the mass over the divisor."""

    search_share = 0.6  # Clocks need less than payloads do.

    def deviation_cost(self) -> float:
        return float(self.market.std.sum())

    def deviation(
        self,
        region: Region,
        mass: Estimate,
        divisor: Estimate,
        accuracy: Accuracy,
        cut: CutRequest | None = None,
    ) -> Deviation:
        if cut is not None:  # Any smaller multiple of a cut's deviation is a cut too.
            least = (mass.value if accuracy.budget else mass.low) / divisor.high
            ratio = Estimate(least, min(mass.low / divisor.high, least), least)
        else:
            ratio = Estimate(
                mass.value / divisor.value, mass.low / divisor.high, mass.high / divisor.low
            )
        return self._own_mean(region, mass, ratio, accuracy, cut)

    def tail_deviation(self, tail: TailSet, accuracy: Accuracy) -> Deviation:
        flagged, divisor = tail.flagged, tail.mass
        ratio = Estimate(
            1.0, min(flagged.low / divisor.high, 1), max(flagged.high / divisor.low, 1)
        )
        ratio = Estimate(1.0, 1.0, 1.0) if self.request.conditional else ratio
        return self._own_mean(tail.tail, flagged, ratio, accuracy, None)

    def _own_mean(
        self,
        region: Region,
        mass: Estimate,
        ratio: Estimate,
        accuracy: Accuracy,
        cut: CutRequest | None,
    ) -> Deviation:
        inputs, failure = self.inputs, accuracy.failure / (2 - (cut is not None))
        found = ClockedMean(self.circuits, region, mass, self.setup.runner, accuracy.budget)
        doubt = ratio.error_bound
        # Rounded angles, and rows that a tilt leaves out, misplace this share of the flagged mass.
        scaled = found.draws.mean
        misplaced = 2 * scaled.problem.angle_error / math.sqrt(found.probability or 1)
        misplaced = min(misplaced + scaled.truncation / (mass.value or 1), 1)
        radius = inputs.radius_of(misplaced * mass.value)

        def own_mean() -> tuple[Floats, Floats, float]:
            """Return the estimate, and the errors that no clock can remove: by asset and in all."""
            own = inputs.to_gradient(found.mean - inputs.centre) + inputs.offset
            sizes = (doubt + misplaced) * np.abs(own)
            widths = sizes + misplaced * np.minimum(inputs.reach, radius)
            return own, widths, float(np.linalg.norm(sizes)) + misplaced * radius

        def excess(errors: MeanErrors) -> float:
            """Return the shots' own errors over what the others leave of the accuracy."""
            if accuracy.epsilon is not None:
                left = max(accuracy.epsilon - own_mean()[2], accuracy.epsilon / 4)
                return ratio.high * errors.distance(failure) / left
            assert cut
            total = float(cut.sizes @ errors.widths(failure))
            return ratio.high * total / (PAYLOAD_SHARE * cut.slack)

        if len(found.clocked):
            found.refine(self._shape(found, accuracy, cut), None if accuracy.budget else excess)
        own, widths, error = own_mean()
        if len(found.draws) < 2:  # Nothing is known but the range.
            widths, error = 2 * ratio.high * inputs.reach, 2 * ratio.high * inputs.radius
        elif len(found.clocked):
            widths = widths + ratio.high * found.errors.widths(failure)
            error += ratio.high * found.errors.distance(failure)
        return Deviation(ratio.value * own, widths, error)

    def _shape(self, found: ClockedMean, accuracy: Accuracy, cut: CutRequest | None) -> Floats:
        """Return the errors of least ``sum (sigma / e)^2``: for an l2 norm, or for a cut's sum."""
        deviations = found.deviations
        if cut is None or not accuracy.is_open:
            shape = np.sqrt(deviations / self.inputs.leverage[found.clocked])
        else:
            shape = np.cbrt(deviations**2 / self.importance(cut, found.clocked, deviations))
        return 1e-6 * shape * np.min(deviations / shape)


class Joint(Amplitudes):
    """A clock for each variable."""

    probe = JointProbe

    @property
    def name(self) -> str:
        return "joint"

    def refusal(self) -> str | None:
        return clock_refusal(self.setup.runner.backend) or super().refusal()

    def least_budget(self, request: Request) -> int:
        clocks = _LEAST_PILOT_QUERIES + _LEAST_SHOT_QUERIES * math.sqrt(
            len(self.setup.inputs.names)
        )
        return self._least_search(request) + math.ceil(
            bool(request.gradient) * clocks / math.sqrt(request.tail)
        )

    def _circuits(self, request: Request) -> float:
        return _FIXED_CIRCUITS + _CIRCUITS_A_ROOT * math.sqrt(len(self.setup.inputs.names))

    def cost(self, weights: Floats, request: Request) -> float:
        inputs, backend = self.setup.inputs, self.setup.runner.backend
        qubits = clock_bits(len(inputs.names)) * len(inputs.names)
        is_exact = not backend.runs_every_step and backend.has_exact_law(
            qubits, inputs.market.scenario_count
        )
        return super().cost(weights, request) if request.gradient and is_exact else math.inf
