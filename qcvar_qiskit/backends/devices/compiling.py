"""A and Q compiled once for a device, so that every power is a repetition with a known price."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target

from qcvar_qiskit.backends.devices.routing import instructions, route, touched
from qcvar_qiskit.circuits.export import measured_power
from qcvar_qiskit.errors import BackendError, InputError
from qcvar_qiskit.interop import EstimationProblem

#: Calibrations drift, so among layouts each two-qubit gate counts as this much more decay.
_GATE_COST = 0.005


@dataclass(frozen=True)
class Price:
    """What a circuit costs on a device.

    Attributes:
        seconds: Its duration.
        decay: ``-log`` of the probability that no gate, idle qubit or readout fails.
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

    Q ends with every qubit where A leaves it, so they can be joined.

    Args:
        target: The device's gates; ``None`` for a sampler that takes U and CX anywhere.
        gate_decays: By name, from a noise model.

    Attributes:
        qubits: The device's qubits that the circuits touch.
        step: The price of one Grover step.
        objective: The qubits that are measured.
        readout_decay: What that adds to a circuit's decay.
    """

    def __init__(
        self, problem: EstimationProblem, target: Target | None, gate_decays: Mapping[str, float]
    ) -> None:
        if target is None:
            target = Target.from_configuration(["u", "cx", "measure"])

        def cost(step: QuantumCircuit) -> float:
            price = _price(step, target, gate_decays)
            return price.decay + _GATE_COST * price.two_qubit_gates

        try:
            self._prepare, self._grover, self.objective = route(problem, target, cost)
        except QiskitError as error:
            raise InputError(f"The circuit cannot be compiled for this device: {error}") from None
        readout = measured_power(self._prepare.copy_empty_like(), self._grover, 0, self.objective)
        self.readout_decay = _price(readout, target, gate_decays).decay
        first = self.circuit(0)
        for part in (first, self._grover):
            check_against_target(part, target)
        self.qubits = frozenset(touched(first) | touched(self._grover))
        self._first, self.step = (
            _price(part, target, gate_decays) for part in (first, self._grover)
        )

    def circuit(self, power: int) -> QuantumCircuit:
        """Return ``Q^power A`` and the measurement of its objective."""
        return measured_power(self._prepare, self._grover, power, self.objective)

    def price(self, power: int) -> Price:
        """Return the price of :meth:`circuit` without building it."""
        pairs = zip(vars(self._first).values(), vars(self.step).values(), strict=True)
        return Price(*(first + power * step for first, step in pairs))


def check_against_target(circuit: QuantumCircuit, target: Target) -> None:
    """Raise a ``BackendError`` if the device lacks one of the circuit's instructions."""
    for name, qubits in set(instructions(circuit)):
        if not target.instruction_supported(name, qubits):
            raise BackendError(
                f"The compiled circuit has {name} on qubits {list(qubits)}, which the device does "
                "not offer. It was not submitted. Choose another device."
            )


def _price(circuit: QuantumCircuit, target: Target, gate_decays: Mapping[str, float]) -> Price:
    clock: dict[int, float] = {}
    idle: dict[int, float] = {}
    decay, pairs = 0.0, 0
    for name, qubits in instructions(circuit):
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
