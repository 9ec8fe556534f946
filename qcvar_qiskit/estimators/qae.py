"""Textbook quantum amplitude estimation, for comparison.

A reading of a clock with ``M`` states lies within ``pi / M`` of ``theta`` with a probability of at
least ``8 / pi^2`` (Brassard and others, 2002, Theorem 11). The median of several readings is wrong
only if most of them are.
"""

import math
from collections.abc import Generator
from itertools import count
from statistics import median

from scipy.special import bdtrc

from qcvar_qiskit.accuracy import failure_share
from qcvar_qiskit.circuits.clocks.phase import PhaseCircuit
from qcvar_qiskit.circuits.clocks.textbook import TextbookCircuit, flat
from qcvar_qiskit.circuits.clocks.windows import Prolate
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.estimators.phase import Phase, Reading, around
from qcvar_qiskit.interop import EstimationProblem

_MISS = 1 - 8 / math.pi**2

#: A double holds no finer angle than a clock of so many qubits reads.
_MOST_BITS = 42

#: A run that may stop early starts with this clock, and then doubles its states.
_FIRST_BITS = 3


class QAE(Phase):
    """Textbook phase estimation of the Grover step, with the median of several shots."""

    name = "qae"

    def _circuit(self, problem: EstimationProblem, window: Prolate, uniform: float) -> PhaseCircuit:
        return TextbookCircuit(problem, window)

    def _procedure(self, goal: Goal) -> Generator[Prolate, float, Reading]:
        left, finest = goal.budget or math.inf, _MOST_BITS
        if left < _queries(1):
            raise InputError(
                f"A shot of qae takes at least {_queries(1)} queries. Raise the budget."
            )
        if goal.epsilon is not None:  # The interval is at most sin(2 pi / M) wide.
            needed = math.tau / math.asin(min(2 * goal.epsilon, 1))
            finest = min(math.ceil(math.log2(needed)), finest)
        bits, found = min(_FIRST_BITS, finest) if goal.stops_early else finest, None
        for rung in count():
            shots = _shots(goal.failure * (failure_share(rung, 3) if goal.stops_early else 1))
            if shots * _queries(bits) > left:
                if found is not None:
                    break
                while bits > 1 and shots * _queries(bits) > left:
                    bits -= 1
                shots = 1 if bits == 1 else shots  # The interval is then the whole range.
            angles = []
            for _ in range(shots):
                angles.append((yield flat(bits)))
            left -= shots * _queries(bits)
            angle = median(angles)
            found = Reading(angle, *around(angle, math.pi / 2**bits))
            if bits == finest or not goal.stops_early or goal.is_met(*found.interval):
                break
            bits += 1
        assert found is not None
        return found


def _queries(bits: int) -> int:
    return 2 ** (bits + 1) - 1


def _shots(failure: float) -> int:
    """Return the least odd number of readings whose median fails no more often than this."""
    return next(n for n in count(1, 2) if bdtrc(n // 2, n, _MISS) <= failure)
