"""Counts the gates of circuits block by block, each distinct block once."""

import math
from collections.abc import Iterable

import numpy as np
from qiskit.circuit import Operation

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.gates.base import InverseGate, Placed
from qcvar_qiskit.circuits.gates.lookup import FanOut, LookupGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate, relevant_controls
from qcvar_qiskit.circuits.lowering import is_standard, parts
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.circuits.tolerant.ands import AndGate
from qcvar_qiskit.circuits.tolerant.lookups import UnaryLookupGate
from qcvar_qiskit.results.costs import GateCounts

_CLIFFORD, _TOFFOLI = GateCounts(depth=1), GateCounts(toffolis=1, depth=1)
_UNDOING = GateCounts(depth=3, measurements=1)
_FIXED = {
    "global_phase": GateCounts(),
    **dict.fromkeys(["id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg"], _CLIFFORD),
    **dict.fromkeys(["cx", "cy", "cz", "swap"], _CLIFFORD),
    **dict.fromkeys(["ccx", "ccz", "rccx"], _TOFFOLI),
    **dict.fromkeys(["t", "tdg"], GateCounts(t_gates=1, depth=1)),
}
_ROTATIONS = {"p", "rx", "ry", "rz", "u", "u1", "u2", "u3"}

#: Qiskit leaves a smaller angle out of a multiplexer.
_LEAST_ANGLE = 1e-10


class GateCounter:
    """Counts gates, and remembers those that it has opened."""

    def __init__(self) -> None:
        # Gates cannot be hashed. Holding each one keeps its id from being used again.
        self._known: dict[int, tuple[Operation, GateCounts]] = {}

    def blocks(self, blocks: Iterable[Block]) -> GateCounts:
        """Return the counts of a circuit of blocks."""
        return self._circuit((block.gate, block.qubits) for block in blocks)

    def gate(self, gate: Operation) -> GateCounts:
        """Return the counts of one gate."""
        if isinstance(gate, InverseGate):
            return self.gate(gate.base)
        if isinstance(gate, AndGate):
            return _UNDOING if gate.undoes else _TOFFOLI
        if is_standard(gate) and gate.name in _FIXED:
            return _FIXED[gate.name]
        if is_standard(gate) and gate.name in _ROTATIONS:
            return _rotations(np.array(gate.params, dtype=float), depth=1)
        if id(gate) not in self._known:
            if isinstance(gate, LookupGate):
                counts = _lookup(gate)
            elif isinstance(gate, MultiplexerGate):
                counts = _multiplexer(gate)
            else:
                counts = self._circuit(parts(gate, range(gate.num_qubits)))
            self._known[id(gate)] = gate, counts
        return self._known[id(gate)][1]

    def _circuit(self, placed: Iterable[Placed]) -> GateCounts:
        toffolis = t_gates = rotations = measurements = 0
        layers: dict[int, int] = {}
        rotation_layers: dict[int, int] = {}
        for gate, qubits in placed:
            counts = self.gate(gate)
            toffolis += counts.toffolis
            t_gates += counts.t_gates
            rotations += counts.rotations
            measurements += counts.measurements
            for front, depth in ((layers, counts.depth), (rotation_layers, counts.rotation_depth)):
                start = max([front.get(qubit, 0) for qubit in qubits], default=0)
                front.update(dict.fromkeys(qubits, start + depth))
        depth, rotation_depth = (
            max(front.values(), default=0) for front in (layers, rotation_layers)
        )
        return GateCounts(toffolis, t_gates, rotations, depth, rotation_depth, measurements)


def _rotations(angles: Floats, depth: int) -> GateCounts:
    """Return the counts of rotations that follow one another on one qubit."""
    eighths = angles / (math.pi / 4)
    whole = np.abs(eighths - np.rint(eighths)) < 1e-11
    t_gates, others = int((np.rint(eighths[whole]) % 2).sum()), int((~whole).sum())
    return GateCounts(0, t_gates, others, depth, others)


def _multiplexer(gate: MultiplexerGate) -> GateCounts:
    """Count the rotations between a multiplexer's CX gates: its angles' Walsh transform."""
    controls, angles = relevant_controls(gate.angles)
    for bit in reversed(range(len(controls))):
        low, high = angles.reshape(-1, 2, 2**bit).transpose(1, 0, 2)
        angles = np.stack([low + high, low - high], axis=1).ravel() / 2
    kept = angles[np.abs(angles) > _LEAST_ANGLE]
    return _rotations(kept, depth=len(kept) + bool(controls) * len(angles))


def _lookup(gate: LookupGate) -> GateCounts:
    """Count a lookup from its steps, taken one after another; it is too large to build."""
    toffolis = depth = 0
    for step in gate.steps():
        if isinstance(step, FanOut):
            depth += int(np.bitwise_count(gate.table[step.row]).sum())
        else:
            depth += 1
            toffolis += step.parent is not None and step.bit is not None
    undone = toffolis // 2 * isinstance(gate, UnaryLookupGate)
    return GateCounts(toffolis - undone, depth=depth + 2 * undone, measurements=undone)
