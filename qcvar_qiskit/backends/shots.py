"""The circuit that a shot runs, and the hits among its outcomes."""

from collections.abc import Mapping, Sequence

import numpy as np

from qcvar_qiskit.backends.protocol import Experiment, Round
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.problem import hit_mask
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.sums import Integers


def count_hits(problem: EstimationProblem, counts: Mapping[int, int]) -> int:
    """Return how many shots gave a good state, from the number of each outcome."""
    is_hit = hit_mask(problem)
    return int(sum(count for outcome, count in counts.items() if is_hit[outcome]))


def draw_flagged(
    probabilities: Floats, registers: Sequence[tuple[int, ...]], hits: int, rng: np.random.Generator
) -> Integers:
    """Return the registers' states in some hits, from the law of their qubits and then the flag."""
    flagged = probabilities[len(probabilities) // 2 :]
    drawn, found = rng.choice(len(flagged), hits, p=flagged / flagged.sum()), []
    for qubits in registers:
        drawn, state = np.divmod(drawn, 1 << len(qubits))
        found.append(state)
    return np.array(found)


def draw_readings(experiment: Experiment, law: Floats, rng: np.random.Generator) -> Round:
    """Return one shot, from the probability of keeping it with each reading of its clocks."""
    drawn, readings = int(np.searchsorted(law.cumsum(), rng.random(), "right")), []
    if drawn == len(law):
        return Round(experiment.power, 1, 0).with_readings(np.zeros((len(experiment.registers), 0)))
    for clock in experiment.registers:
        drawn, reading = divmod(drawn, 1 << len(clock))
        readings.append([reading])
    return Round(experiment.power, 1, 1).with_readings(readings)
