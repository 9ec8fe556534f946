"""Amplitude estimation with one clock (Brassard and others, 2002), in a window (arXiv:2601.16474).

The clock holds a sign and a magnitude ``j <= K``. The first ``j`` of ``K`` Grover steps act, and
the others are idle. Only their two reflections are controlled, since ``A A^-1`` cancels by itself.
A last Z on the objective reverses the angle where the sign is 1. So the clock's state ``m = j`` or
``m = -1 - j`` ends with the angle ``(2 m + 1) theta``, and has gained the phase ``2 theta m``.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from qiskit.circuit.library import CXGate, DiagonalGate, HGate, XGate

from qcvar_qiskit.circuits.clocks.base import ClockCircuit, Qubits, readout
from qcvar_qiskit.circuits.clocks.windows import Prolate
from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.problem import Block, hit_mask
from qcvar_qiskit.interop import EstimationProblem


class ProlateGate(RegisterGate):
    """Loads a window on a magnitude and a sign: stairs on the high bits, and H on the others."""

    def __init__(self, window: Prolate) -> None:
        self.window = window
        super().__init__("window", {"magnitude": window.bits - 1, "sign": 1})

    def listed_parts(self) -> Iterator[Placed]:
        window, sign = self.window, self.window.bits - 1
        yield from ((HGate(), (qubit,)) for qubit in (*range(window.low_bits), sign))
        if window.levels > 1:
            yield LoaderGate(window.probabilities), tuple(range(window.low_bits, sign))


class MatchGate(RegisterGate):
    """Flips ``idle`` where ``magnitude`` holds a number, and gives those states a minus sign.

    Args:
        reflection: Flips the sign of the state in which both are zero. Its other qubits follow.
    """

    def __init__(self, bits: int, number: int, reflection: Block) -> None:
        self._number, self._reflection = number, reflection.gate
        sizes = {"magnitude": bits, "idle": 1, "work": len(reflection.qubits) - bits - 1}
        super().__init__("count", sizes)

    def listed_parts(self) -> Iterator[Placed]:
        bits = self.registers.get("magnitude", 0)
        around = [(XGate(), (i,)) for i in range(bits) if self._number >> i & 1] + [
            (HGate(), (bits,))
        ]
        return iter([*around, (self._reflection, tuple(range(self.num_qubits))), *around])


class PhaseCircuit(ClockCircuit):
    """Reads ``2 theta`` or ``-2 theta``, which are equally likely.

    Args:
        offset: Is added to the phase, and taken off the reading.
    """

    def __init__(self, problem: EstimationProblem, window: Prolate, offset: float) -> None:
        super().__init__(problem, window.steps)
        self.window, self.offset = window, offset

    def angle(self, reading: int) -> float:
        """Return the ``theta`` from 0 to ``pi / 2`` that a reading stands for."""
        phase = math.tau * reading / 2**self.window.bits - self.offset
        return abs(math.remainder(phase, math.tau)) / 2

    @property
    def added(self) -> dict[str, int]:
        return {"clock": self.window.bits, "idle": 1}

    @cached_property
    def clocks(self) -> list[Qubits]:
        start = getattr(self.problem, "num_qubits", 0) or self.prepare.num_qubits
        return [tuple(range(start, start + self.window.bits))]

    @property
    def queries(self) -> int:
        return 2 * self.steps + 1

    @property
    def digest(self) -> bytes:
        return f"{self.window}{round(self.offset * 2**self.window.bits, 9)}".encode()

    @cached_property
    def _reflections(self) -> list[Block]:
        """Minus Z and the reflection about zero, both unless idle; and the one for the count."""
        *magnitude, sign = self.clocks[0]
        signs = np.append(2 * hit_mask(self.problem) - 1, np.ones(len(hit_mask(self.problem))))
        marks = DiagonalGate(signs.tolist())
        marks.label = "oracle"
        return [
            Block(marks, (*self.problem.objective_qubits, sign + 1)),
            self.prepare.reflect((*self.prepare.reflected, sign + 1)),
            self.prepare.reflect((*magnitude, sign + 1)),
        ]

    def _count(self, number: int) -> Block:
        """Return the block that makes the steps from this one on idle, where ``j`` equals it."""
        reflection = self._reflections[2]
        return Block(MatchGate(self.window.bits - 1, number, reflection), reflection.qubits)

    @cached_property
    def start(self) -> list[Block]:
        window = Block(ProlateGate(self.window), self.clocks[0])
        return [*self.prepare.setup, window, self._count(0), *self.prepare.blocks]

    def step(self, number: int) -> list[Block]:
        oracle, zero, _ = self._reflections
        # The count borrows work qubits of A, which are zero between its inverse and itself.
        return [oracle, *self.inverse, zero, self._count(number + 1), *self.prepare.blocks]

    @cached_property
    def end(self) -> list[Block]:
        *magnitude, sign = self.clocks[0]
        hits = hit_mask(self.problem)
        reverse = DiagonalGate(np.append(np.ones(len(hits)), 1 - 2 * hits).tolist())
        reverse.label = "reverse"
        # Complementing the magnitude where the sign is 1 gives m in two's complement.
        return [
            Block(reverse, (*self.problem.objective_qubits, sign)),
            *(Block(CXGate(), (sign, qubit)) for qubit in magnitude),
            *readout(self.clocks[0], self.offset),
        ]
