"""A and Q compiled once for a device, so that every power is a repetition with a known price."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from qiskit import QuantumCircuit, transpile
from qiskit.exceptions import QiskitError
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes.routing.algorithms import ApproximateTokenSwapper
from qiskit_algorithms import EstimationProblem

from qcvar_qiskit.backends.shots import measured_power
from qcvar_qiskit.circuits.any_problem import elementary_circuits
from qcvar_qiskit.errors import BackendError, InputError


@dataclass(frozen=True)
class Price:
    """What a circuit costs on a device.

    Attributes:
        seconds: Its duration.
        decay: ``-log`` of the chance that no gate, idle qubit or readout fails.
    """

    gates: int
    two_qubit_gates: int
    seconds: float
    decay: float

    @property
    def signal(self) -> float:
        """The predicted share of the signal that is left."""
        return math.exp(-self.decay)


class CompiledProblem:
    """The circuits of one problem in a device's own gates.

    A and Q both end with every qubit back where it started, so they can be joined.

    Args:
        target: The device's gates; ``None`` for a sampler that takes U and CX anywhere.
        gate_decays: By name, from a noise model.

    Attributes:
        qubits: The device's qubits that the circuits touch.
        step: The price of one Grover step.
    """

    def __init__(
        self, problem: EstimationProblem, target: Target | None, gate_decays: Mapping[str, float]
    ) -> None:
        prepare, grover = elementary_circuits(problem)
        objective = list(problem.objective_qubits)
        if target is None:
            target = Target.from_configuration(["u", "cx", "measure"])
        try:
            # The layout is chosen for Q and the readout, which are what noise costs most.
            step = measured_power(grover.copy_empty_like(), grover, 1, objective)
            layout = _positions(_transpile(step, target), grover.num_qubits)
            self._prepare, self._grover = (_in_place(c, target, layout) for c in (prepare, grover))
        except QiskitError as error:
            raise InputError(f"The circuit cannot be compiled for this device: {error}") from None
        self._objective = [layout[qubit] for qubit in objective]
        first = self.circuit(0)
        for part in (first, self._grover):
            check_against_target(part, target)
        self.qubits = frozenset(_touched(first) | _touched(self._grover))
        self._first, self.step = (
            _price(part, target, gate_decays) for part in (first, self._grover)
        )

    def circuit(self, power: int) -> QuantumCircuit:
        """Return ``Q^power A`` and the measurement of its objective."""
        return measured_power(self._prepare, self._grover, power, self._objective)

    def price(self, power: int) -> Price:
        """Return the price of :meth:`circuit` without building it."""
        pairs = zip(vars(self._first).values(), vars(self.step).values(), strict=True)
        return Price(*(first + power * step for first, step in pairs))


def check_against_target(circuit: QuantumCircuit, target: Target) -> None:
    """Raise a ``BackendError`` if the device lacks one of the circuit's instructions."""
    for name, qubits in set(_instructions(circuit)):
        if not target.instruction_supported(name, qubits):
            raise BackendError(
                f"The compiled circuit has {name} on qubits {list(qubits)}, which the device does "
                "not offer. It was not submitted. Choose another device."
            )


def _instructions(circuit: QuantumCircuit) -> list[tuple[str, tuple[int, ...]]]:
    position = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    return [(item.name, tuple([position[q] for q in item.qubits])) for item in circuit.data]


def _touched(circuit: QuantumCircuit) -> set[int]:
    return {qubit for _, qubits in _instructions(circuit) for qubit in qubits}


def _transpile(
    circuit: QuantumCircuit, target: Target, layout: list[int] | None = None, level: int = 2
) -> QuantumCircuit:
    return transpile(
        circuit,
        target=target,
        initial_layout=layout if target.build_coupling_map() else None,
        optimization_level=level,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )


def _positions(compiled: QuantumCircuit, width: int, final: bool = False) -> list[int]:
    if (layout := compiled.layout) is None:
        return list(range(width))
    return (layout.final_index_layout() if final else layout.initial_index_layout())[:width]


def _in_place(circuit: QuantumCircuit, target: Target, layout: list[int]) -> QuantumCircuit:
    """Compile a circuit onto these qubits, and undo the permutation that routing leaves."""
    routed = _transpile(circuit, target, layout)
    joined = QuantumCircuit(routed.num_qubits).compose(routed)
    if (final := _positions(routed, len(layout), final=True)) == layout:
        return joined
    coupling = target.build_coupling_map() or CouplingMap.from_full(routed.num_qubits)
    nodes = sorted(_touched(routed) | {*layout, *final})
    near = coupling.reduce(nodes, check_if_connected=False)
    if near.is_connected():
        coupling = near
    else:
        nodes = list(range(routed.num_qubits))
    moves = {nodes.index(now): nodes.index(home) for now, home in zip(final, layout, strict=True)}
    swapper = ApproximateTokenSwapper(coupling.graph.to_undirected(multigraph=False), seed=0)
    for pair in swapper.map(moves):
        joined.swap(*(nodes[i] for i in pair))
    restored = _transpile(joined, target, list(range(joined.num_qubits)), level=1)
    return QuantumCircuit(restored.num_qubits).compose(restored)


def _price(circuit: QuantumCircuit, target: Target, gate_decays: Mapping[str, float]) -> Price:
    clock: dict[int, float] = {}
    idle: dict[int, float] = {}
    decay, pairs = 0.0, 0
    for name, qubits in _instructions(circuit):
        known = target[name].get(qubits)
        error, duration = (known.error or 0, known.duration or 0) if known else (0, 0)
        # A gate's error is reported as an average infidelity, which understates the fault rate.
        rate = 2 if name == "measure" else 1 + 2.0 ** -len(qubits)
        # A noise model counts only where the target states no error of its own.
        decay += -math.log(max(1 - rate * error, 1e-12)) or gate_decays.get(name, 0.0)
        pairs += len(qubits) == 2
        start = max(clock.get(qubit, 0.0) for qubit in qubits)
        for qubit in qubits:
            idle[qubit] = idle.get(qubit, 0.0) + start - clock.get(qubit, 0.0)
            clock[qubit] = start + duration
    for qubit, seconds in idle.items():
        if target.qubit_properties and (t2 := getattr(target.qubit_properties[qubit], "t2", None)):
            decay += seconds / (2 * t2)
    return Price(len(circuit), pairs, max(clock.values(), default=0.0), decay)
