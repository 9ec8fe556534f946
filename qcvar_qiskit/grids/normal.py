"""The check of a sum of normal factors, by its moment generating function. It draws nothing.

Scale the loss to ``L = c @ x`` with ``|c| = 1``. The model has ``M(s) = exp(s^2 / 2)``, and the
grid the product of its points' own ``m(c_j s)``. With ``s = theta + iu``, Laplace inversion gives

    |error of E[(L - z)+]| <= (1 / pi) int |M_grid(s) - M(s)| exp(-theta z) / |s|^2 du,

and the same with ``|s|`` for the probability beyond ``z``. An even grid's ``m`` repeats itself, so
the integrand has a peak at each harmonic of the largest factor's step, unless others damp it.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from numpy.polynomial.polynomial import polyval

from qcvar_qiskit.grids.checks import Check, Need
from qcvar_qiskit.grids.error import Discretisation, Question
from qcvar_qiskit.markets.laws import NORMAL
from qcvar_qiskit.markets.structure import Qubits, Structure

#: So many harmonics are integrated. Those beyond move VaR by at most a step over twice this.
_HARMONICS = 128

#: The mesh in ``u``, and the deviations of a peak that it covers. No peak is narrower than 1.
_MESH, _DEVIATIONS = 0.5, 5.0


class NormalCheck(Check):
    """For a structure whose variables are independent standard normal factors."""

    def __init__(self, axes: Sequence[int], structure: Structure) -> None:
        super().__init__(axes)
        self._structure = structure

    def error(self, qubits: Qubits, question: Question, need: Need) -> Discretisation:
        exposures, loadings = self._structure.exposures(question.weights), self._structure.loadings
        if not (deviation := float(np.linalg.norm(exposures))):
            return Discretisation.none(len(question.weights))
        # The grid is symmetric, so neither a factor's sign matters nor the side of the tail.
        slopes, score = np.abs(exposures) / deviation, abs(NormalDist().inv_cdf(question.alpha))
        points, probabilities = NORMAL.grid(qubits[-1], question.reach)
        step, theta = points[1] - points[0], max(score, 1.0)
        period = 2 * math.pi / (slopes.max() * step)
        half = min(period / 2, _DEVIATIONS / slopes.max())
        offsets = np.linspace(-half, half, 2 * math.ceil(half / _MESH) + 1)
        harmonics = np.repeat(np.arange(_HARMONICS + 1), len(offsets))
        s = theta + 1j * (period * harmonics + np.tile(offsets, _HARMONICS + 1))

        def transform(slope: float, weights: np.ndarray) -> np.ndarray:
            return polyval(np.exp(slope * step * s), weights) * np.exp(slope * points[0] * s)

        found = np.full(len(s), math.exp(-theta * score), dtype=complex)
        for slope in np.sort(slopes)[::-1]:
            found *= transform(slope, probabilities)
            is_left = (np.abs(found) > 1e-11 * question.tail) | (harmonics == 0)
            s, harmonics, found = s[is_left], harmonics[is_left], found[is_left]
        # Both signs of u are in the first peak, and one in the others.
        widths = (offsets[1] - offsets[0]) / math.pi * np.where(harmonics, 1, 0.5)
        differences = widths * np.abs(found - np.exp(s**2 / 2 - theta * score))
        cvar = float(differences @ np.abs(s) ** -2) / question.tail

        def summed(terms: np.ndarray) -> np.ndarray:
            """Add up peaks as a sawtooth's, whose height is 1.23 times the l2 norm of theirs."""
            peaks = np.add.reduceat(terms, np.flatnonzero(np.diff(harmonics, prepend=-1)), axis=-1)
            return peaks[..., 0] + math.sqrt(1.5) * np.linalg.norm(peaks[..., 1:], axis=-1)

        mass = float(summed(differences / np.abs(s)))
        var = mass / NormalDist().pdf(score) + slopes.max() * step / (2 * _HARMONICS)
        # In the model, x - c L is independent of L. On the grid its mean in the tail is an error.
        means = np.array(
            [transform(c, probabilities * points) / transform(c, probabilities) for c in slopes]
        )
        means = np.sign(exposures)[:, None] * (means - np.outer(slopes, slopes @ means))
        gradient = summed(np.abs(loadings @ means) * (widths * np.abs(found / s))) / question.tail
        cvar += var * question.conditional
        gradient = gradient + np.abs(loadings @ exposures) / deviation * cvar
        distance = float(np.linalg.norm(gradient))
        return Discretisation(deviation * var, deviation * cvar, gradient, distance)
