"""Windows: the amplitudes with which a clock starts. They set the law of its reading.

A clock whose state ``m`` has the amplitude ``w_m`` and has gained the phase ``m phi`` shows ``phi``
with an error ``d`` of density ``|sum_m w_m exp(i m d)|^2 / 2 pi``.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qcvar_qiskit.checks import Floats

#: A staircase's transform is evaluated through so many Chebyshev nodes. That is exact to rounding
#: for arguments up to ``MOST_ARGUMENT``, where the Bessel function J_64 is below 1e-14.
_NODES, MOST_ARGUMENT = 32, 30.0
_CHEBYSHEV_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_TIMES = np.cos(_CHEBYSHEV_ANGLES / 2)
_TO_SERIES = np.cos(np.outer(np.arange(_NODES), _CHEBYSHEV_ANGLES)) * 2 / _NODES
_TO_SERIES[0] /= 2
_POINTS, _WEIGHTS = legendre.leggauss(48)

#: No failure probability is taken as less than this, since doubles could not show it.
_LEAST_FAILURE = 1e-12

#: The Kaiser window's shape. At 10, its side lobes hold 1e-8 of the probability.
_BETA = 10.0


@cache
def _prolate(bandwidth: float) -> Floats:
    """Return the Legendre series of the function on [-1, 1] whose transform is most within a band.

    It is the lowest eigenfunction of Slepian's operator, which is tridiagonal in that basis.
    """
    k = np.arange(0.0, 2 * (16 + math.ceil(bandwidth)), 2)
    diagonal = k * (k + 1) + bandwidth**2 * (2 * k * (k + 1) - 1) / ((2 * k + 3) * (2 * k - 1))
    beside = bandwidth**2 * (k + 1) * (k + 2) / ((2 * k + 3) * np.sqrt((2 * k + 1) * (2 * k + 5)))
    lowest = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))[1][:, 0]
    series = np.zeros(2 * len(k))
    series[::2] = lowest * np.sqrt(k + 0.5) * np.sign(lowest[0])
    return series


@dataclass(frozen=True)
class Prolate:
    """A prolate window over ``m = -K - 1 .. K``, as a staircase that few gates can load.

    Attributes:
        levels: The stairs on each side.
        low_bits: Each stair is ``2**low_bits`` states wide.
        bandwidth: Slepian's ``c``.
    """

    levels: int
    low_bits: int
    bandwidth: float

    @property
    def steps(self) -> int:
        """``K``, the Grover steps of a shot."""
        return (self.levels << self.low_bits) - 1

    @property
    def size(self) -> int:
        """The clock's populated states, ``2 K + 2``."""
        return 2 * self.steps + 2

    @property
    def bits(self) -> int:
        """The clock's qubits, the sign included."""
        return (self.levels - 1).bit_length() + self.low_bits + 1

    @property
    def probabilities(self) -> Floats:
        """Of each stair, on either side."""
        return _stairs(self.levels, self.bandwidth) ** 2

    def density(self, errors: Floats) -> Floats:
        """Return the density of the error in ``theta``, in units of ``1 / size``.

        The phase is ``2 theta``. Arguments must lie within ``MOST_ARGUMENT``.
        """
        weights = _node_weights(self.levels, self.bandwidth)
        transform = np.cos(np.multiply.outer(errors, _TIMES)) @ weights
        if self.low_bits:
            halves = errors / (2 * self.levels) + 1e-100
            transform *= np.sin(halves) / (np.sin(halves / 2**self.low_bits) * 2**self.low_bits)
        return transform**2 / (np.pi * self.levels)

    def half_width(self, failure: float) -> float:
        """Return an error in ``theta`` that a reading exceeds with at most this probability."""
        # The widest stairs leak the most, so one bound serves all.
        wide = self.levels, 40 * bool(self.low_bits), self.bandwidth
        return _least_argument(*wide, _rounded_down(failure)) / self.size


def _basis(levels: int) -> Any:
    """Return the even Chebyshev polynomials at the middle of each stair."""
    return chebyshev.chebvander(2 * ((np.arange(levels) + 0.5) / levels) ** 2 - 1, _NODES - 1)


@cache
def _series(bandwidth: float) -> Floats:
    return _TO_SERIES @ np.abs(legendre.legval(_TIMES, _prolate(bandwidth)))


def _stairs(levels: int, bandwidth: float) -> Floats:
    """Return the stairs' amplitudes."""
    amplitudes = _basis(levels) @ _series(bandwidth)
    return amplitudes / math.sqrt(amplitudes @ amplitudes)


@lru_cache(maxsize=256)
def _gram(levels: int) -> Floats:
    return (basis := _basis(levels)).T @ basis


@lru_cache(maxsize=4096)
def _node_weights(levels: int, bandwidth: float) -> Floats:
    """Return the weights with which a sum over the nodes stands for one over the stairs."""
    sums = _gram(levels) @ (series := _series(bandwidth))
    return sums @ _TO_SERIES / math.sqrt(series @ sums)


@lru_cache(maxsize=4096)
def _least_argument(levels: int, low_bits: int, bandwidth: float, failure: float) -> float:
    """Return about the least ``x`` beyond which a window's density has at most this mass."""
    # The mass beyond x is convex up to the main lobe's edge, so Newton's steps rise toward the
    # root.
    window, argument = Prolate(levels, low_bits, bandwidth), bandwidth - 0.15
    while argument < min(math.pi * window.levels, 2 * window.bandwidth + 1):
        densities = window.density(argument * np.append(_POINTS, 1))
        if (surplus := 1 - argument * _WEIGHTS @ densities[:-1] - failure) <= 0:
            return argument
        argument += min(surplus / (2 * densities[-1] + 1e-300) + 0.002, 0.2)
    return math.pi / 2 * window.size  # Only the whole range will do.


@lru_cache(maxsize=64)
def _rounded_down(failure: float) -> float:
    """Return a failure probability with few digits, so that windows are used again."""
    if failure >= 1e-3:
        scale = 10 ** (1 - math.floor(math.log10(failure)))
        return math.floor(failure * scale + 1e-9) / scale
    return 2.0 ** math.floor(math.log2(max(failure, _LEAST_FAILURE)))


@lru_cache(maxsize=512)
def _bandwidth(failure: float) -> float:
    """Return the ``c`` at which a prolate window leaks a probability, by Slepian's asymptote."""
    c = 3.0
    for _ in range(8):
        c = max(math.log(4 * math.sqrt(math.pi * c) * (1 - 0.5 / c) / (0.95 * failure)) / 2, 1.0)
    return round(c, 2)


def _staircase(states: float, failure: float, round_up: bool) -> Prolate:
    """Return the window with about so many states on each side."""
    failure = _rounded_down(failure)
    bandwidth = _bandwidth(failure)
    # Stairs leak about c / 24 L^2. With so many levels that is a tenth of what may fail.
    least = max(math.sqrt(bandwidth / (2.4 * failure)), 128)
    low_bits = max(math.floor(math.log2(max(states, 1) / least)), 0)
    levels = states / 2**low_bits
    # Large staircases come in few sizes, so that they are used again.
    grain = 1 << max(int(levels).bit_length() - (8 if levels < 512 else 4), 0)
    levels = (math.ceil if round_up else math.floor)(levels / grain) * grain
    return Prolate(max(levels, 1), low_bits, bandwidth)


def narrowest(half_width: float, failure: float) -> Prolate:
    """Return about the smallest window whose error in ``theta`` stays within a half-width."""
    states = _bandwidth(_rounded_down(failure)) / half_width / 2
    while (found := (window := _staircase(states, failure, True)).half_width(failure)) > half_width:
        states = window.size / 2 * min(found / half_width, 1.5)
    return window


def affordable(queries: float, failure: float) -> Prolate:
    """Return about the largest window whose shot takes at most so many queries."""
    return _staircase((queries + 1) // 2, failure, False)


@dataclass(frozen=True)
class Kaiser:
    """A Kaiser window on a clock of so many qubits, which holds a signed number ``u``."""

    bits: int

    @cached_property
    def values(self) -> Any:
        """``u`` in each basis state, in two's complement."""
        return np.fft.fftfreq(1 << self.bits, 2.0**-self.bits)

    @cached_property
    def amplitudes(self) -> Floats:
        """In each basis state."""
        found: Any = np.i0(_BETA * np.sqrt(1 - (self.values / 2 ** (self.bits - 1)) ** 2))
        return found / np.linalg.norm(found)

    @cached_property
    def variance(self) -> float:
        """``E[u^2]``."""
        return float(self.amplitudes**2 @ self.values**2)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of a reading's error, in radians."""
        errors = np.linspace(-np.pi, np.pi, 1024, endpoint=False)
        law = np.abs(np.exp(1j * np.outer(errors, self.values)) @ self.amplitudes) ** 2
        return math.sqrt(law @ errors**2 / law.sum())


kaiser = cache(Kaiser)
