"""Rotations as additions into a phase gradient, which is a state that addition only gives a phase.

A gradient of ``n`` qubits serves angles in steps of ``4 pi / 2^(n + 3)``: the three highest bits of
an angle need only T, S and Z gates.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from qiskit.circuit.library import HGate, PhaseGate, SdgGate, SGate, TGate, ZGate

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate, relevant_controls
from qcvar_qiskit.circuits.lowering import expand
from qcvar_qiskit.circuits.tolerant.adders import addition
from qcvar_qiskit.circuits.tolerant.ands import CX
from qcvar_qiskit.circuits.tolerant.lookups import MOST_PRODUCT_BITS, looked_up
from qcvar_qiskit.vocabulary import ROTATION_COST, TOFFOLI_COST


def step_of(bits: int) -> float:
    """Return the smallest angle of a gradient of so many qubits."""
    return 4 * math.pi / 2 ** (bits + 3)


class GradientGate(RegisterGate):
    """Prepares the phase gradient, once a shot. Its top qubits are a gradient of fewer."""

    def __init__(self, bits: int) -> None:
        super().__init__("phase_gradient", {"gradient": bits})

    def listed_parts(self) -> Iterator[Placed]:
        for i in range(self.num_qubits):
            yield HGate(), (i,)
            yield PhaseGate(-step_of(self.num_qubits) / 2 * 2**i), (i,)


class GradientRotationGate(RegisterGate):
    """Rotates ``target`` about y by ``angle`` times :func:`step_of`, with one AND a bit."""

    def __init__(self, bits: int) -> None:
        self.step = step_of(bits)
        super().__init__(
            "rotation", {"angle": bits + 2, "target": 1, "gradient": bits, "scratch": bits}
        )

    def listed_parts(self) -> Iterator[Placed]:
        qubits = self.positions()
        (*low, eighth, quarter), (target,) = qubits["angle"], qubits["target"]
        # The target's 0 adds the angle, and its 1 subtracts it: the complement, and a carry.
        negate = [(CX, (target, qubit)) for qubit in qubits["angle"]]
        yield from ((SGate(), (target,)), (HGate(), (target,)), *negate)
        yield from addition(low, qubits["gradient"], qubits["scratch"], target, [TGate()])
        yield from ((TGate(), (eighth,)), (SGate(), (quarter,)), (ZGate(), (target,)))
        yield from (*negate, (HGate(), (target,)), (SdgGate(), (target,)))


class GradientRotationsGate(RegisterGate):
    """A loader or a payload whose rotations look up their angles, where that is cheaper.

    Args:
        plain: The gate to stand for. It has to rotate only qubits that are zero.
        tolerance: The most by which an angle may be off.

    Attributes:
        error: A bound on the squared distance of its state from that of ``plain``.
    """

    def __init__(
        self, plain: RegisterGate, tolerance: float, gradient_bits: int, scratch_bits: int
    ) -> None:
        sizes = plain.registers | {"gradient": gradient_bits, "scratch": scratch_bits}
        super().__init__(plain.label or plain.name, sizes)
        self._parts: list[Placed] = []
        self.error = 0.0
        whole = [(plain, tuple(range(plain.num_qubits)))]
        for gate, qubits in expand(
            whole,
            lambda gate: isinstance(gate, MultiplexerGate) or not isinstance(gate, RegisterGate),
        ):
            is_rotation = isinstance(gate, MultiplexerGate) and gate.axis == "y"
            self._parts += (
                self._rotation(gate, qubits, tolerance) if is_rotation else [(gate, qubits)]
            )

    def _rotation(
        self, gate: MultiplexerGate, qubits: tuple[int, ...], tolerance: float
    ) -> list[Placed]:
        kept, angles = relevant_controls(gate.angles)
        places, address = self.positions(), [qubits[i] for i in kept]
        gradient, scratch = places["gradient"], places["scratch"]
        bits = next(
            (n for n in range(1, len(gradient)) if _error(angles, n) <= tolerance), len(gradient)
        )
        lookup = (
            max(2 * len(angles) - 4, 0)
            if len(address) > MOST_PRODUCT_BITS
            else len(angles) - len(address) - 1
        )
        plain = ROTATION_COST * len(angles) * (len(angles) > 1 or _error(angles, 1) > 1e-12)
        if (
            plain <= TOFFOLI_COST * (bits + lookup) + 2
            or not 0 <= angles.min() <= angles.max() < 3.2
        ):
            return [(gate, qubits)]
        # Errors of rotations of fresh qubits are at right angles, so their squares add.
        self.error += _error(angles, bits) ** 2 / 4
        steps, free = np.rint(angles / step_of(bits)).astype(np.int64), scratch[bits + 2 :]
        load, unload, held = looked_up(
            steps, address, scratch[: bits + 2], free[: len(free) - bits]
        )
        on = (*scratch[: bits + 2], qubits[-1], *gradient[-bits:], *free[held:][:bits])
        return [*load, (_rotation_gate(bits), on), *unload]

    def listed_parts(self) -> Iterator[Placed]:
        return iter(self._parts)


_rotation_gate = cache(GradientRotationGate)


def _error(angles: Floats, bits: int) -> float:
    return float(np.abs(angles - step_of(bits) * np.rint(angles / step_of(bits))).max())
