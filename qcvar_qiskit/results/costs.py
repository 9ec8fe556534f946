"""What a run would cost: on today's devices, and on a fault-tolerant machine."""

from dataclasses import dataclass

import pandas as pd

from qcvar_qiskit.results.base import MarketResult, Result
from qcvar_qiskit.vocabulary import ROTATION_COST, TOFFOLI_COST


@dataclass(frozen=True)
class PowerCost:
    """The circuits of one power in a dry run.

    Attributes:
        shots: Of all of them.
        two_qubit_gates: Of the largest.
        signal: The predicted share that is left in the weakest.
    """

    power: int
    shots: int
    two_qubit_gates: int
    signal: float


@dataclass(frozen=True, eq=False, kw_only=True)
class DeviceCost(Result):
    """What a run would take on a device. An adaptive run's totals vary with its counts.

    Attributes:
        jobs: Submissions.
        circuits: In all jobs.
        shots: Of all circuits.
        two_qubit_gates: Of the largest circuit, in the device's own gates.
        depth: Of that circuit.
        signal: The predicted share that is left in the weakest circuit.
        seconds: The predicted device time, without the queue.
        powers: The cost by power.
        refusals: Why the run would be refused; empty if it would not.
    """

    kind = "device_cost"

    jobs: int
    circuits: int
    shots: int
    two_qubit_gates: int
    depth: int
    signal: float
    seconds: float
    powers: tuple[PowerCost, ...]
    refusals: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return the cost by power."""
        return pd.DataFrame(map(vars, self.powers)).set_index("power")


@dataclass(frozen=True)
class GateCounts:
    """The gates that are costly under error correction.

    Attributes:
        toffolis: With or without a relative phase.
        t_gates: Rotations by an odd multiple of pi/4.
        rotations: One-qubit rotations by any other angle but a multiple of pi/2.
        depth: A bound on the layers of all gates: nested gates do not overlap on shared qubits.
        rotation_depth: Likewise, of the rotations alone.
        measurements: Those that undo a temporary AND. The AND itself counts as a Toffoli.
    """

    toffolis: int = 0
    t_gates: int = 0
    rotations: int = 0
    depth: int = 0
    rotation_depth: int = 0
    measurements: int = 0

    @property
    def t_count(self) -> int:
        """The cost in T gates: 4 for a Toffoli, and 50 for a rotation."""
        return TOFFOLI_COST * self.toffolis + self.t_gates + ROTATION_COST * self.rotations

    def then(self, other: "GateCounts", times: int = 1) -> "GateCounts":
        """Return the counts of this circuit followed by ``other``, so many times."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return GateCounts(*(mine + times * theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class PhysicalCost:
    """QDK's estimate of one machine that can run every circuit.

    Attributes:
        qubits: Physical qubits, those of the factories included.
        factory_qubits: Those that make T states.
        code_distance: Of the logical qubits.
        circuit_seconds: One shot of the deepest circuit.
        seconds: All shots, one after another.
        hardware: QDK's name for the qubits' speed and error rate.
        error_budget: The probability that one shot of the deepest circuit fails.
        factory: How it makes T states: by "cultivation" or by "distillation".
        cycle_seconds: One logical step, with any wait for the factories.
    """

    qubits: int
    factory_qubits: int
    code_distance: int
    circuit_seconds: float
    seconds: float
    hardware: str
    error_budget: float
    factory: str = "distillation"
    cycle_seconds: float | None = None


@dataclass(frozen=True)
class BreakEven:
    """One estimate's time on the fastest machine, against the best sampler's on one core.

    The estimate is CVaR for the task "risk", and else one gradient.

    Attributes:
        epsilon: The bound on the error at which they are compared.
        quantum_seconds: On the estimated machine.
        classical_seconds: Of the sampler, at ``sample_seconds`` a sample.
        sample_seconds: As given, or as timed on this machine.
        crossover: The accuracy below which the circuits are sooner than the sampler; ``None`` if
            going through all scenarios is sooner still.
        crossover_seconds: The time of either at that accuracy.
        baseline: The sampler: "mc", "sobol" or "importance".
        clock_rate: The logical steps a second from which the circuits are sooner at an error of
            0.1% of the answer's size; ``None`` if sampling has no error left.
        exact_seconds: Of the classical reference, which samples nothing.
    """

    epsilon: float
    quantum_seconds: float
    classical_seconds: float
    sample_seconds: float
    crossover: float | None
    crossover_seconds: float | None
    baseline: str = "mc"
    clock_rate: float | None = None
    exact_seconds: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ResourceResult(MarketResult):
    """What a run would take on a fault-tolerant machine. ``qubits`` are logical ones.

    Attributes:
        task: "gradient", "risk" or "optimize".
        shots: Of all circuits.
        power: Of the deepest circuit.
        blocks: That circuit's A by block, and the reflection of its Q.
        step: One of its Grover steps.
        deepest: The whole of that circuit.
        total: All shots of all circuits.
        physical: The smallest machine, by QDK's estimate; ``None`` without it.
        fastest: The fastest.
        frontier: For each kind of factory, all machines that none beats in both qubits and time.
        race: The comparison with classical sampling, which needs that estimate.
        paper_logical_qubits: By the paper's formula.
        paper_physical_qubits: Likewise.
    """

    kind = "resources"

    task: str
    shots: int
    power: int
    blocks: dict[str, GateCounts]
    step: GateCounts
    deepest: GateCounts
    total: GateCounts
    physical: PhysicalCost | None
    race: BreakEven | None
    paper_logical_qubits: int
    paper_physical_qubits: int
    fastest: PhysicalCost | None = None
    frontier: tuple[PhysicalCost, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Return the counts of each block, a Grover step, the deepest circuit and the whole run."""
        sums = {"Grover step": self.step, "deepest circuit": self.deepest, "whole run": self.total}
        rows = self.blocks | sums
        return pd.DataFrame(map(vars, rows.values()), list(rows))
