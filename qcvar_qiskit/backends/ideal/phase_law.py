"""The exact law of one clock's reading, given the angle of its A."""

import math

import numpy as np

from qcvar_qiskit.circuits.clocks.phase import PhaseCircuit

#: The readings nearest to the phase are tried first, from the nearest outward.
_NEAR = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5, 6, -6, 7, -7, 8])
_NEAREST = 5

#: Of the readings that share their low bits, so many on each side of the phase can be drawn.
_MOST_ALIASES = 2**16


def draw_reading(clocked: PhaseCircuit, angle: float, rng: np.random.Generator) -> int:
    """Return a reading. The phase is ``2 angle`` or its negative, since A|0> has both alike."""
    window, count = clocked.window, 1 << clocked.window.bits
    side, uniform = rng.random(2).tolist()
    centre = ((2 if side < 0.5 else -2) * angle + clocked.offset) * count / math.tau
    nearest, near = math.floor(centre), _NEAR[:count]
    spacing = math.pi * window.size / count
    for tried in (near[:_NEAREST], near):
        masses = spacing * window.density((tried - (centre - nearest)) * spacing)
        if (index := int(masses.cumsum().searchsorted(uniform, "right"))) < len(tried):
            return (nearest + int(tried[index])) % count
    if count <= len(near):
        return (nearest + int(near[-1])) % count
    return (nearest + _far(clocked, centre - nearest, masses, rng)) % count


def _far(clocked: PhaseCircuit, fraction: float, near: np.ndarray, rng: np.random.Generator) -> int:
    """Return how far the reading lies from the phase, given that it is none of the nearest.

    The stairs alone decide its low bits, and a stair's own width then picks among the aliases.
    """
    window, stairs = clocked.window, np.sqrt(clocked.window.probabilities / 2)
    period, aliases = 1 << window.bits - window.low_bits, 1 << window.low_bits
    places = np.arange(-window.levels, window.levels)
    amplitudes = np.zeros(period, dtype=complex)
    amplitudes[places] = np.append(stairs[::-1], stairs) * np.exp(
        1j * math.tau * fraction * places / period
    )
    masses = np.abs(np.fft.fft(amplitudes)) ** 2 / period
    masses[_NEAR] = np.maximum(masses[_NEAR] - near, 0)
    masses += 1e-300
    low = (int(rng.choice(period, p=masses / masses.sum())) + period // 2) % period - period // 2
    if aliases == 1:
        return low
    reach = min(aliases // 2, _MOST_ALIASES)
    distances = low + period * np.arange(-reach, reach)
    masses = 1 / (np.sin(math.pi * (distances - fraction) / (period * aliases)) ** 2 + 1e-300)
    masses[np.isin(distances, _NEAR)] = 0
    return int(rng.choice(distances, p=masses / masses.sum()))
