"""Digests that tell circuits apart by their gates."""

import hashlib
from collections.abc import Iterable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Reset

from qcvar_qiskit.circuits.gates.base import InverseGate, Placed, RegisterGate
from qcvar_qiskit.circuits.lowering import is_standard, operations, parts

#: Angles are compared to so many decimals, since the last bits differ between processors.
_DECIMALS = 11

#: Digests by the id of their gate, which each entry keeps alive.
_Known = dict[int, tuple[Operation, bytes]]


def digest_of(*pieces: bytes | str) -> bytes:
    """Return a short hash of some bytes and text."""
    data = b"|".join(piece.encode() if isinstance(piece, str) else piece for piece in pieces)
    return hashlib.sha256(data).digest()[:16]


def circuit_digest(circuit: QuantumCircuit) -> bytes:
    """Return a digest that changes with any gate of a circuit, however deeply it is nested."""
    return placed_digest(operations(circuit))


def placed_digest(placed: Iterable[Placed], known: _Known | None = None) -> bytes:
    """Return the digest of some gates on their qubits."""
    known = {} if known is None else known
    return digest_of(*(_gate_digest(gate, known) + str(on).encode() for gate, on in placed))


def is_edited(gate: Operation) -> bool:
    """Return whether one of the package's gates has another definition than it was made with."""
    if not (isinstance(gate, RegisterGate) and gate.is_built):
        return False
    return circuit_digest(gate.definition) != circuit_digest(gate.as_designed())


def _gate_digest(gate: Operation, known: _Known) -> bytes:
    if is_standard(gate) or isinstance(gate, Reset):
        return f"{gate.name}{[round(float(p), _DECIMALS) + 0.0 for p in gate.params]}".encode()
    if id(gate) not in known:
        table = gate.blueprint() if isinstance(gate, RegisterGate) else None
        if table is not None and not is_edited(gate):
            numbers = np.round(table, _DECIMALS) + 0.0 if table.dtype.kind == "f" else table
            digest = digest_of(f"{gate.name}{gate.registers}", numbers.tobytes())
        elif isinstance(gate, InverseGate) and not is_edited(gate):
            digest = digest_of("inverse", _gate_digest(gate.base, known))
        else:
            digest = placed_digest(parts(gate, range(gate.num_qubits)), known)
        known[id(gate)] = gate, digest
    return known[id(gate)][1]
