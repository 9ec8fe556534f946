"""The law of a joint circuit's readings, from the flagged states of its A.

For a few clocks every joint value ``u`` is evolved, and the law is exact. For many there are too
many values, for any computer, and the *first-order law* takes its place. It draws ``u`` from the
windows, keeps the shot with the probability ``(1 + E[Y^2])^-2``, and gives each clock the
derivative in its own ``u_j`` of ``N`` times the eigenphase. ``benchmarks/clocks.py`` holds it
against exact marginals.
"""

from dataclasses import dataclass

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.clocks.joint import JointCircuit
from qcvar_qiskit.sums import Integers, pick

#: The law is exact while the clocks' joint values times the cube of the states stay below this,
#: which takes about half a second. A small matrix costs as much as one of the second size.
_MOST_EXACT_WORK, _LEAST_STATES = 2**28, 24


def is_exact(clock_qubits: int, states: int) -> bool:
    """Return whether the law is evolved exactly, for so many flagged states."""
    return max(states, _LEAST_STATES) ** 3 << clock_qubits <= _MOST_EXACT_WORK


@dataclass(frozen=True, eq=False)
class FlaggedStates:
    """The states that A flags, by the qubits that the multipliers read.

    Attributes:
        laws: The probability that the flag is set with each number on those qubits. It is exact.
        numbers: Those numbers in each of some flagged states: all of them, or draws.
        masses: The probability that each of those stands for.
        is_whole: Whether they are all.
    """

    laws: dict[tuple[int, ...], Floats]
    numbers: dict[tuple[int, ...], Integers]
    masses: Floats
    is_whole: bool

    def values(self, clocked: JointCircuit) -> Floats:
        """Return ``X`` in each state, shape ``(states, clocks)``."""
        columns = [m.table.take(self.numbers[m.qubits], mode="clip") for m in clocked.multipliers]
        return np.column_stack(columns) / clocked.one

    def means(self, clocked: JointCircuit) -> Floats:
        """Return ``E[flag X]``."""
        sums = [self.laws[m.qubits][: len(m.table)] @ m.table for m in clocked.multipliers]
        return np.array(sums) / clocked.one


def return_amplitudes(ys: Floats, masses: Floats, applications: int) -> np.ndarray:
    """Return ``<0| A^-1 G^N A |0>`` for each row of values of Y in the flagged states.

    An eigenphase ``phi`` of G has ``sum p (1 + y^2) / (y - x) = E[Y]`` for ``x = -cot(phi / 2)``.
    That is the secular equation of a diagonal matrix less one of rank one, whose eigenvectors give
    G's.
    """
    ys, masses = np.pad(ys, [(0, 0), (0, 1)]), np.append(masses, max(1 - masses.sum(), 0))
    means, roots = ys @ masses, np.sqrt(masses * (1 + ys**2))
    means = np.where(np.abs(means) < 1e-13, 1e-13, means)
    matrices = -roots[:, :, None] * roots[:, None, :] / means[:, None, None]
    matrices[:, np.arange(len(masses)), np.arange(len(masses))] += ys
    xs, vectors = np.linalg.eigh(matrices)
    overlaps = np.einsum("us,usk->uk", np.sqrt(masses) * np.exp(-1j * np.arctan(ys)), vectors)
    return (np.abs(overlaps) ** 2 * np.exp(2j * applications * np.arctan2(1, -xs))).sum(axis=1)


def exact_law(clocked: JointCircuit, states: FlaggedStates) -> Floats:
    """Return the probability of keeping a shot with each joint reading, first clock lowest."""
    window, count = clocked.window, len(clocked.multipliers)
    grid = np.indices([len(window.values)] * count).reshape(count, -1)[::-1]
    values = window.values[grid].T
    amplitudes = window.amplitudes[grid].prod(axis=0) * np.exp(1j * values @ clocked.offsets)
    amplitudes *= return_amplitudes(
        values @ states.values(clocked).T, states.masses, clocked.applications
    )
    transform = np.fft.fftn(amplitudes.reshape([len(window.values)] * count), norm="ortho")
    return np.abs(transform.ravel()) ** 2


def first_order_readings(
    clocked: JointCircuit, states: FlaggedStates, rng: np.random.Generator
) -> Integers | None:
    """Return each clock's reading, or ``None`` if the shot is not kept."""
    window, count = clocked.window, len(clocked.multipliers)
    xs, means, masses = states.values(clocked), states.means(clocked), states.masses
    u = rng.choice(window.values, count, p=window.amplitudes**2)
    ys = xs @ u
    divisor = 1 + masses @ ys**2
    # G's other eigenvectors lie one near each flagged state, with a weight of about p y^2. What
    # returns from them makes every reading wild. They are taken to return in phase, at worst.
    wild, uniform = float(masses @ (ys**2 / (1 + ys**2))) ** 2, rng.random()
    if uniform < wild:
        return rng.integers(len(window.values), size=count)
    if uniform > wild + divisor**-2:
        return None
    phases = (
        2
        * clocked.applications
        / divisor
        * (means - 2 * (means @ u) * (masses * ys) @ xs / divisor)
    )
    # Keeping a shot narrows each window, which widens its reading by this variance.
    phases += np.sqrt(masses @ xs**2) * rng.standard_normal(count)
    amplitudes = window.amplitudes * np.exp(1j * np.outer(phases + clocked.offsets, window.values))
    laws = np.abs(np.fft.fft(amplitudes, norm="ortho")) ** 2
    return pick(laws, np.arange(count), rng.random(count))
