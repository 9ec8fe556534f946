"""The base of the package's gates: named registers, a lazy definition and a lazy inverse."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

from numpy.typing import NDArray
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, Gate, Operation, Qubit

#: A gate and the positions of its qubits.
Placed = tuple[Operation, tuple[int, ...]]


class RegisterGate(Gate):
    """A gate on named registers, each least significant qubit first.

    Attributes:
        registers: The size of each register, in the order of the gate's qubits.
    """

    def __init__(self, name: str, registers: Mapping[str, int]) -> None:
        self.registers = {key: size for key, size in registers.items() if size}
        super().__init__(name, sum(self.registers.values()), [])

    def to_circuit(self) -> QuantumCircuit:
        """Return the gate's definition as a circuit of its own, with the named registers."""
        return self.definition.copy()

    def inverse(self, annotated: bool = False) -> "RegisterGate":
        """Return the inverse gate, without building either definition."""
        return InverseGate(self)

    @property
    def is_built(self) -> bool:
        """Whether the definition exists as a circuit, and so could have been edited."""
        return self._definition is not None

    def blueprint(self) -> NDArray[Any] | None:
        """Return the array that fixes the gate's parts, where they are too many to go through."""
        return None

    def rotation_table(self) -> NDArray[Any] | None:
        """Return the probabilities that fix a loader or a payload, which rotate fresh qubits."""
        return None

    def positions(self) -> dict[str, list[int]]:
        """Return the positions of each register among the gate's qubits."""
        starts = accumulate(self.registers.values(), initial=0)
        pairs = zip(self.registers.items(), starts, strict=False)
        return {key: list(range(start, start + size)) for (key, size), start in pairs}

    def listed_parts(self) -> Iterator[Placed] | None:
        """Yield the parts as designed, if the gate can do so sooner than by building a circuit."""
        return None

    def as_designed(self) -> QuantumCircuit:
        """Return the definition afresh, without any edits."""
        registers = {key: QuantumRegister(size, key) for key, size in self.registers.items()}
        circuit = QuantumCircuit(*registers.values(), name=self.name)
        self._build(circuit, {key: list(register) for key, register in registers.items()})
        return circuit

    def _define(self) -> None:
        self.definition = self.as_designed()

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        """Add the gate's parts to an empty circuit. Registers of no qubits are left out."""
        if (parts := self.listed_parts()) is None:
            raise NotImplementedError
        wires = circuit.qubits
        for gate, positions in parts:
            place(circuit, gate, [wires[i] for i in positions])


class InverseGate(RegisterGate):
    """The inverse of ``base``."""

    def __init__(self, base: RegisterGate) -> None:
        super().__init__(f"{base.name}_dg", base.registers)
        self.base = base

    def inverse(self, annotated: bool = False) -> RegisterGate:
        return self.base

    def as_designed(self) -> QuantumCircuit:
        return self.base.definition.inverse()


class CircuitGate(RegisterGate):
    """A given circuit as a gate on one register."""

    def __init__(self, name: str, register: str, circuit: QuantumCircuit) -> None:
        super().__init__(name, {register: circuit.num_qubits})
        self._circuit = circuit

    def as_designed(self) -> QuantumCircuit:
        return self._circuit.copy()


def place(circuit: QuantumCircuit, gate: Gate, qubits: Sequence[Qubit]) -> None:
    """Append a gate without ``append``'s argument checks, which dominate on wide gates."""
    circuit._append(CircuitInstruction(gate, qubits))


def index_qubits(count: int) -> int:
    """Return the width of a register that tells ``count`` things apart, at least 1."""
    return max(1, (count - 1).bit_length())
