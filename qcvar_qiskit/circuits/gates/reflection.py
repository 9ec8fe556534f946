"""The reflection about the all-zero state."""

from collections.abc import Mapping

from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.synthesis import synth_mcx_1_clean_kg24

from qcvar_qiskit.circuits.gates.base import RegisterGate


class ZeroReflectionGate(RegisterGate):
    """Flips the sign of the state in which all of ``state`` is zero.

    Args:
        state_bits: Qubits of ``state``.
        work_bits: Qubits of ``work``, which must be zero and are returned so. One makes the cost
            linear; more than ``state_bits - 3`` are not used.
    """

    def __init__(self, state_bits: int, work_bits: int = 0) -> None:
        super().__init__("reflection", {"state": state_bits, "work": work_bits})

    def inverse(self, annotated: bool = False) -> "ZeroReflectionGate":
        """Return the gate itself."""
        return self

    def _build(self, circuit: QuantumCircuit, qubits: Mapping[str, list[Qubit]]) -> None:
        state, work = qubits["state"], qubits.get("work", [])
        *controls, target = state
        circuit.x(state)
        circuit.h(target)
        if not controls:
            circuit.x(target)
        elif len(controls) <= 2 or not work:
            circuit.mcx(controls, target)
        elif len(work) < len(controls) - 2:
            flip = synth_mcx_1_clean_kg24(len(controls))
            circuit.compose(flip, [*controls, target, work[0]], inplace=True)
        else:
            # Relative-phase Toffolis will do for the ladder, since each is undone.
            partial = [controls[0], *work]
            ladder = list(zip(partial, controls[1:-1], work, strict=False))
            for step in ladder:
                circuit.rccx(*step)
            circuit.ccx(partial[len(ladder)], controls[-1], target)
            for step in reversed(ladder):
                circuit.rccx(*step)
        circuit.h(target)
        circuit.x(state)
