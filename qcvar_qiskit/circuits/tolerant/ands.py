"""The temporary AND, which a measurement undoes at no cost (Gidney, arXiv:1709.06648)."""

from collections.abc import Iterator, Sequence

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Gate, Operation
from qiskit.circuit.library import CXGate, CZGate, XGate, ZGate

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate


class AndGate(Gate):
    """Writes the AND of two qubits on a third that is zero; or, undoing it, makes that zero again.

    As a unitary either is a Toffoli. :func:`with_measurements` undoes it for free.
    """

    def __init__(self, undoes: bool = False) -> None:
        self.undoes = undoes
        super().__init__("and_dg" if undoes else "and_gate", 3, [])

    def _define(self) -> None:
        self.definition = QuantumCircuit(3)
        self.definition.ccx(0, 1, 2)

    def inverse(self, annotated: bool = False) -> "AndGate":
        """Return the gate that undoes this one."""
        return AND if self.undoes else UNAND


AND, UNAND, X, CX = AndGate(), AndGate(undoes=True), XGate(), CXGate()


def is_undoing(gate: Operation) -> bool:
    """Return whether a gate undoes a temporary AND."""
    return isinstance(gate, AndGate) and gate.undoes


def with_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit in which each AND at the top level is undone by a measurement."""
    if UNAND.name not in circuit.count_ops():
        return circuit
    found = circuit.copy_empty_like()
    if not found.clbits:
        found.add_register(ClassicalRegister(1, "undone"))
    for item in circuit.data:
        if not is_undoing(item.operation):
            found.append(item)
            continue
        first, second, target = item.qubits
        found.h(target)
        found.measure(target, 0)
        # An outcome of 1 has left a sign on the states in which the AND was true.
        with found.if_test((found.clbits[0], True)):
            found.cz(first, second)
            found.x(target)
    return found


def undone(parts: Sequence[Placed]) -> list[Placed]:
    """Return the inverse of some gates."""
    return [(gate if gate is X or gate is CX else gate.inverse(), on) for gate, on in parts[::-1]]


def ladder(controls: Sequence[int], scratch: Sequence[int]) -> tuple[list[Placed], int]:
    """Return the gates that AND some qubits, and the qubit that then holds the answer."""
    so_far = [controls[0], *scratch[: len(controls) - 1]]
    steps = zip(so_far, controls[1:], so_far[1:], strict=False)
    return [(AND, step) for step in steps], so_far[-1]


class AndReflectionGate(RegisterGate):
    """Flips the sign of the state in which all of ``state`` is zero, by about one AND a qubit.

    With fewer than ``state_bits - 2`` qubits of ``scratch``, it first ANDs groups of qubits into
    one each, and pays twice for those. That needs :meth:`least_scratch` of them.
    """

    def __init__(self, state_bits: int, scratch_bits: int) -> None:
        super().__init__("reflection", {"state": state_bits, "scratch": scratch_bits})

    @staticmethod
    def least_scratch(state_bits: int) -> int:
        """Return a number of scratch qubits that will do."""
        return min(max(state_bits - 2, 0), int((2 * state_bits) ** 0.5) + 2)

    def inverse(self, annotated: bool = False) -> "AndReflectionGate":
        """Return the gate itself."""
        return self

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        bits, free = qubits["state"], qubits.get("scratch", [])
        there: list[Placed] = [(X, (qubit,)) for qubit in bits]
        while len(bits) - 2 > len(free):
            size = min(len(free) + 1, len(bits) - len(free))
            steps, answer = ladder(bits[:size], [*free[1 : size - 1], free[0]])
            there += steps + undone(steps[:-1])
            bits, free = [*bits[size:], answer], free[1:]
        sign: Placed = (ZGate(), (bits[0],))
        if len(bits) > 1:
            steps, answer = ladder(bits[:-1], free)
            there, sign = there + steps, (CZGate(), (answer, bits[-1]))
        return iter([*there, sign, *undone(there)])


class AndSelectorGate(RegisterGate):
    """``SelectorPayloadGate`` on temporary ANDs."""

    def __init__(self, selector_bits: int, bits: int) -> None:
        sizes = {"selector": selector_bits, "inputs": bits, "flag": 1, "objective": 1}
        super().__init__("payload", sizes | {"scratch": selector_bits + 1})

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        for i, bit in enumerate(qubits["inputs"]):
            flips = [(X, (q,)) for k, q in enumerate(qubits["selector"]) if not i >> k & 1]
            steps, answer = ladder([*qubits["flag"], bit, *qubits["selector"]], qubits["scratch"])
            yield from (
                *flips,
                *steps,
                (CX, (answer, *qubits["objective"])),
                *undone(steps),
                *flips,
            )
