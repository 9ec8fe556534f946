"""Bounds on the errors of a flagged mean: after the pilot's draws, and after a joint shot.

They are carried from the variables to the assets by the loadings. They rest on the normal
approximation and on the first-order law, so they are measured to hold, and not proved.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from qcvar_qiskit.checks import Floats

#: The draws give ``c^2`` to about this share of itself: twice the standard error of a variance
#: from 64 draws whose kurtosis is 3, shared among two directions.
_SQUARE_DOUBT = 0.25


class MeanErrors(ABC):
    """What is known of the errors of the variables' means."""

    loadings: Any

    @property
    @abstractmethod
    def spread(self) -> Floats:
        """Each variable's standard error."""

    @abstractmethod
    def widths(self, failure: float) -> Floats:
        """Return each asset's half-width. All hold together, but for this probability."""

    def distance(self, failure: float) -> float:
        """Return a bound on the l2 norm of the assets' errors."""
        return float(np.linalg.norm(self.widths(failure)))

    def doubted(self, factor: float) -> "MeanErrors":
        """Return errors that are so many times as large."""
        return PilotErrors(self.loadings, factor * self.spread, 0 * self.spread)


@dataclass(frozen=True, eq=False)
class PilotErrors(MeanErrors):
    """Of the mean of some draws, by Bernstein's inequality.

    Attributes:
        largest: The most by which one draw can move each mean.
    """

    loadings: Any
    standard: Floats
    largest: Floats

    @property
    def spread(self) -> Floats:
        return self.standard

    def widths(self, failure: float) -> Floats:
        nats = math.log(2 * max(len(self.standard), 1) / failure)
        return abs(self.loadings) @ (
            math.sqrt(2 * nats) * self.standard + 2 / 3 * nats * self.largest
        )


@dataclass(frozen=True, eq=False)
class ClockErrors(MeanErrors):
    """Of a joint shot. The windows err, and the phases' common factor, and their curvature.

    Write ``q = E[Y^2]``, a quadratic form in the clocks' values with the mean ``c^2``. The phase is
    ``Phi = 2 N E[Y] / (1 + q)``, and a clock shows its derivative. That has the factor ``1 / (1 +
    q)``, which varies with ``q``, and the further term ``-Phi (dq / du) / (1 + q)``. Both are in
    proportion to the shift that the shot found, which is known.

    Attributes:
        noise: Each variable's standard error by its window alone.
        shift: By how much the shot moved each estimate.
        parts: Each variable's part of ``c^2``.
        top: The largest eigenvalue of ``q``, in the same unit.
        doubt: The relative error of the flagged probability.
        rounding: The bias of the multipliers, as a share of ``noise``.
    """

    loadings: Any
    noise: Floats
    shift: Floats
    parts: Floats
    top: float
    doubt: float
    rounding: float

    @property
    def _windows(self) -> Floats:
        """Keeping a shot narrows a window by ``exp(-q)``, which widens its reading."""
        return self.noise * np.sqrt(1 + 4 * self.parts)

    @property
    def _curvature(self) -> Floats:
        """The further term is this times a product of two standard normal numbers, at most."""
        phase = float(np.linalg.norm(self.shift / self.noise))
        return 2 * phase * np.sqrt(self.top * self.parts) / (1 + self.parts.sum()) * self.noise

    def _factor(self, score: float) -> float:
        """Return the relative error of the common factor, at so many standard deviations."""
        square = float(self.parts.sum())
        # The other eigenvalues are at most the top one, and sum to the rest of c^2.
        others = math.sqrt(2 * self.top * max(square - self.top, 0))
        varying = math.hypot(self.top * (score**2 - 1), score * others / 2, _SQUARE_DOUBT * square)
        return varying / (1 + square) + self.doubt

    @property
    def spread(self) -> Floats:
        return np.sqrt(
            self._windows**2 + (self._factor(1.6) * self.shift) ** 2 + self._curvature**2
        )

    def widths(self, failure: float) -> Floats:
        loadings, each = self.loadings, failure / self.loadings.shape[0]
        score, sizes = -float(ndtri(each / 2)), abs(loadings)
        windows = score * np.sqrt(sizes**2 @ self._windows**2)
        others = self._factor(-float(ndtri(failure / 2))) * np.abs(loadings @ self.shift)
        others = others + _product_quantile(failure) * (sizes @ self._curvature)
        return np.hypot(windows, others) + self.rounding * np.sqrt(sizes**2 @ self.noise**2)

    def distance(self, failure: float) -> float:
        loadings = self.loadings
        others = self._factor(-float(ndtri(failure / 2))) * np.linalg.norm(loadings @ self.shift)
        others += _product_quantile(failure) * np.linalg.norm(abs(loadings) @ self._curvature)
        root = loadings * self._windows
        rounding = self.rounding * math.sqrt((root**2).sum())
        return math.hypot(_norm_quantile(root, failure), others) + rounding


def _product_quantile(failure: float) -> float:
    """Return what a product of two standard normals exceeds in size with this probability."""
    nats = math.log(1 / failure)
    return nats - math.log(math.pi * nats / 2) / 2  # Its tail is exp(-x) / sqrt(pi x / 2).


def _norm_quantile(root: Any, failure: float) -> float:
    """Return what ``|root @ z|`` exceeds with this probability, for a standard normal ``z``.

    Its square is matched to a shifted chi-squared law in three moments (Pearson, 1959).
    """
    covariance = root.T @ root if root.shape[0] > root.shape[1] else root @ root.T
    if not (first := float(covariance.diagonal().sum())):
        return 0.0
    covariance = covariance / first
    second, third = (
        float((covariance**2).sum()),
        float((covariance @ covariance * covariance).sum()),
    )
    degrees = second**3 / third**2
    return math.sqrt(first * (1 + (chdtri(degrees, failure) - degrees) * third / second))
