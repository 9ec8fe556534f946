"""From logical counts to physical qubits and time: by QDK's estimator, and by the paper."""

import math
import os
from types import ModuleType

from qcvar_qiskit.errors import InputError, import_extra
from qcvar_qiskit.results.costs import GateCounts, PhysicalCost

#: QDK's models of a qubit: gate time in ns or us, and an error rate of 1e-3 or 1e-4.
HARDWARE = ["qubit_gate_ns_e3", "qubit_gate_ns_e4", "qubit_gate_us_e3", "qubit_gate_us_e4"]

#: The paper's bins per asset, and its physical qubits per logical one at a distance near 30.
_PAPER_BINS = 2**10
_PAPER_OVERHEAD = 1000


def paper_qubits(assets: int, epsilon: float) -> tuple[int, int]:
    """Return the paper's ``log2(d B) + log2(1 / epsilon)`` logical qubits, and physical ones."""
    logical = math.ceil(math.log2(assets * _PAPER_BINS)) + max(math.ceil(-math.log2(epsilon)), 0)
    return logical, logical * _PAPER_OVERHEAD


def import_estimator() -> ModuleType:
    """Import QDK's estimator, which would send telemetry unless told not to beforehand."""
    os.environ["QDK_PYTHON_TELEMETRY"] = "none"
    return import_extra("qdk.estimator", "resources", "The physical estimate")


class Machine:
    """The surface-code machine that QDK lays out for the deepest circuit of a run."""

    def __init__(
        self, qubits: int, deepest: GateCounts, hardware: str, error_budget: float
    ) -> None:
        qdk = import_estimator()
        counts = qdk.LogicalCounts(
            {
                "numQubits": qubits,
                "cczCount": deepest.toffolis,
                "tCount": deepest.t_gates,
                "rotationCount": deepest.rotations,
                "rotationDepth": deepest.rotation_depth,
                "measurementCount": 1,
            }
        )
        try:
            found = counts.estimate(
                {"errorBudget": error_budget, "qubitParams": {"name": hardware}}
            )
        except qdk.EstimatorError as error:
            reason = " ".join(error.message.split()).rstrip(".")
            raise InputError(
                f"QDK found no machine for this circuit: {reason}. Use a larger epsilon or error "
                "budget, or better hardware."
            ) from None
        self._found, self._deepest = found, deepest
        self._settings = hardware, error_budget

    def _cycles(self, counts: GateCounts, shots: int) -> int:
        """Return the logical cycles of circuits, as QDK counts them."""
        per_rotation = self._found["physicalCounts"]["breakdown"]["numTsPerRotation"] or 0
        return (
            shots
            + counts.t_gates
            + counts.rotations
            + 3 * counts.toffolis
            + per_rotation * counts.rotation_depth
        )

    def seconds(self, total: GateCounts, shots: int) -> float:
        """Return the time of so many shots with these gates in all."""
        share = self._cycles(total, shots) / self._cycles(self._deepest, 1)
        return self._found["physicalCounts"]["runtime"] * 1e-9 * share

    def cost(self, total: GateCounts, shots: int) -> PhysicalCost:
        """Return the machine's size, and its time for a run."""
        counts = self._found["physicalCounts"]
        return PhysicalCost(
            counts["physicalQubits"],
            counts["breakdown"]["physicalQubitsForTfactories"],
            self._found["logicalQubit"]["codeDistance"],
            self.seconds(self._deepest, 1),
            self.seconds(total, shots),
            *self._settings,
        )
