"""From logical counts to physical qubits and time: by QDK's estimator, and by the paper."""

import io
import math
import os
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

from qcvar_qiskit.errors import InputError, import_extra
from qcvar_qiskit.results.costs import GateCounts, PhysicalCost

#: Models of a qubit, by QDK's names for them. Times are in nanoseconds.
HARDWARE = {
    f"qubit_gate_{unit}_e{digits}": {
        "gate_time": gate,
        "measurement_time": read,
        "error_rate": 10.0**-digits,
    }
    for unit, gate, read in (("ns", 50, 100), ("us", 100_000, 100_000))
    for digits in (3, 4)
}

#: A machine may wait for its factories, and so run this many times slower than it could.
_SLOWDOWNS = [1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 32.0]
_DISTANCES, _TS_PER_ROTATION = list(range(3, 52, 2)), list(range(6, 40, 2))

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
    return import_extra("qdk.qre", "resources", "The physical estimate")


@dataclass(frozen=True)
class Machine:
    """A surface-code machine that QDK lays out for the deepest circuit of a run.

    Attributes:
        size: Its figures, with the time of that one circuit.
    """

    size: PhysicalCost
    ts_per_rotation: int

    def cycles(self, counts: GateCounts, shots: int) -> int:
        """Return the logical steps of so many shots with these gates in all, as QDK counts them."""
        gates = counts.t_gates + counts.rotations + 3 * counts.toffolis + counts.measurements
        return shots + gates + self.ts_per_rotation * counts.rotation_depth

    def cost(self, total: GateCounts, shots: int) -> PhysicalCost:
        """Return the machine's size, and its time for a run."""
        return replace(
            self.size, seconds=self.cycles(total, shots) * (self.size.cycle_seconds or 0)
        )


def machines(
    qubits: int, deepest: GateCounts, hardware: str, error_budget: float, yoked: int = 0
) -> list[Machine]:
    """Return, for each kind of factory, the machines that none beats in both qubits and time.

    Args:
        yoked: So many of the qubits rest in a yoked surface code (arXiv:2312.04522). The time to
            move them in and out is not counted.
    """
    qre = import_estimator()
    from qdk.qre import instruction_ids, models, property_keys

    code = models.SurfaceCode.q(distance=_DISTANCES)
    layout = qre.PSSPC.q(num_ts_per_rotation=_TS_PER_ROTATION, ccx_magic_states=[False, True])
    layout *= qre.LatticeSurgery.q(slow_down_factor=_SLOWDOWNS)
    factories = {
        "cultivation": models.GSJ24Factory.q(),
        "distillation": models.Litinski19Factory.q() + models.RoundBasedFactory.q(use_cache=False),
    }
    circuit = _application(qre, qubits - yoked, yoked, deepest)
    device = models.GateBased(**HARDWARE[hardware])
    found = []
    for kind, factory in factories.items():
        parts = code * factory
        if yoked:
            parts *= models.TwoDimensionalYokedSurfaceCode.q(source=code)
        with redirect_stdout(io.StringIO()):  # QDK prints why one kind has no machine.
            table = qre.estimate(circuit, device, parts, layout, max_error=error_budget)
        for entry in table:
            distance = entry.source[instruction_ids.LATTICE_SURGERY].transform.distance
            in_factories = entry.properties.get(property_keys.PHYSICAL_FACTORY_QUBITS, 0)
            seconds = entry.runtime * 1e-9
            size = PhysicalCost(
                entry.qubits, in_factories, distance, seconds, seconds, hardware, error_budget, kind
            )
            machine = Machine(size, entry.properties.get(property_keys.NUM_TS_PER_ROTATION, 0))
            cycle = seconds / machine.cycles(deepest, 1)
            found.append(replace(machine, size=replace(size, cycle_seconds=cycle)))
    if not found:
        raise InputError(
            f"No machine of {hardware} up to a code distance of {_DISTANCES[-1]} meets an error "
            f"budget of {error_budget:g} for this circuit. Use a larger epsilon or error budget, "
            "or better hardware."
        )
    return sorted(found, key=lambda machine: (machine.size.qubits, machine.size.seconds))


def _application(qre: Any, qubits: int, resting: int, counts: GateCounts) -> Any:
    """Return a circuit of these counts in QDK's terms."""
    from qdk.qre import instruction_ids as gates

    trace, layers = qre.Trace(max(qubits, 3)), max(counts.rotation_depth, 1)
    if resting:
        trace.increment_memory_qubits(resting)
    each, extra = divmod(counts.rotations, layers)
    for width, repetitions in ((each + 1, extra), (each, layers - extra)):
        if width and repetitions:
            block = trace.add_block(repetitions=repetitions)
            for qubit in range(width):
                block.add_operation(gates.RZ, [qubit])
    for gate, on, repetitions in (
        (gates.T, [0], counts.t_gates),
        (gates.CCX, [0, 1, 2], counts.toffolis),
        (gates.MEAS_Z, [0], counts.measurements + 1),
    ):
        if repetitions:
            trace.add_block(repetitions=repetitions).add_operation(gate, on)

    class Counted(qre.Application[None]):
        def get_trace(self, parameters: None) -> Any:
            return trace

    return Counted()
