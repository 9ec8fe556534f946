"""Entropic VaR of the continuous model, with its own error. It imports nothing of ours.

A credit book's obligors are integrated out given the factors. Up to two factors are then integrated
on a lattice. More factors, and all numbers of other models, are drawn from a mixture of normal laws
whose centres follow the tilted distribution.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp, ndtri, softmax

from benchmarks.differential.models import LGD_MASSES, Array, Model
from benchmarks.differential.simulation import Simulation, Truth

#: The step and the reach of the lattice, by the number of factors, and its random offsets.
_LATTICES, _OFFSETS = {1: (0.05, 36.0), 2: (0.25, 16.0)}, 4

#: A mixture is adapted in so many rounds, and then gives so many independent samples of this size.
_ROUNDS, _REPLICATES, _DRAWS = 4, 16, 2**11

#: Each kind of centre has so many members, which lie at up to this distance at first.
_CENTRES, _FURTHEST = 32, 16.0


class _Points(NamedTuple):
    """Values of the factors, the log of the probability that each stands for, and what follows.

    Attributes:
        given: Each obligor's probabilities by state; or, without obligors, each asset's loss.
    """

    x: Array
    log_masses: Array
    given: Array


class _Tilt(NamedTuple):
    """The distribution in proportion to ``p exp(slope L)``, by point."""

    slope: float
    log_mgf: float
    masses: Array
    losses: Array

    @property
    def gradient(self) -> Array:
        return self.masses @ self.losses


class Entropic:
    """Answers as a ``Simulation`` does, with EVaR in place of CVaR. VaR is that simulation's."""

    def __init__(self, model: Model, simulation: Simulation, rng: np.random.Generator) -> None:
        self._model, self._simulation, self._rng = model, simulation, rng
        self._limit = -math.log(1 - model.alpha)
        self._factors = model.obligors.factors if model.obligors else model.dimensions

    def _points(self, x: Array, log_masses: Array) -> _Points:
        obligors = self._model.obligors
        return _Points(x, log_masses, obligors.states(x) if obligors else self._model.losses(x))

    def _conditional(self, given: Array, weights: Array, slope: float) -> tuple[Array, Array]:
        """Return ``ln E[exp(slope L)]`` at each point, and each asset's tilted mean loss there."""
        obligors = self._model.obligors
        if obligors is None:
            return slope * given @ weights, given
        exponents = np.zeros((given.shape[1], *obligors.losses.shape[1:]))
        np.add.at(exponents, obligors.owners, slope * weights[:, None, None] * obligors.losses)
        if exponents.shape[2] > 1:
            exponents += np.log(LGD_MASSES)
        by_state = (softmax(exponents, axis=2)[obligors.owners] * obligors.losses).sum(axis=2)
        with np.errstate(divide="ignore"):
            logs = np.log(given) + logsumexp(exponents, axis=2)
        top = logs.max(axis=2)
        shares = np.exp(logs - top[..., None])
        sums = shares.sum(axis=2)
        losses = np.einsum("das,as->da", shares[:, obligors.owners], by_state)
        return (np.log(sums) + top).sum(axis=1), losses / sums[:, obligors.owners]

    def _solve(self, points: _Points, weights: Array, guess: float | None = None) -> _Tilt:
        """Return the tilt whose relative entropy is the limit, or else a very steep one."""

        def tilt(log_slope: float) -> _Tilt:
            logs, losses = self._conditional(points.given, weights, math.exp(log_slope))
            logs = logs + points.log_masses
            return _Tilt(math.exp(log_slope), logsumexp(logs), softmax(logs), losses)

        def surplus(log_slope: float) -> float:
            found = tilt(log_slope)
            return found.slope * found.gradient @ weights - found.log_mgf - self._limit

        size = float(np.ptp(self._simulation.losses, axis=0) @ np.abs(weights)) or 1.0
        low = high = math.log(guess or self._limit / size)
        while surplus(low) > 0:
            low -= 0.5
        while surplus(high) < 0:
            high += 0.5
            if math.exp(high) * size > 1e9:
                return tilt(high)
        return tilt(optimize.brentq(surplus, low, high, xtol=1e-11))

    def _lattice(self) -> _Points:
        step, reach = _LATTICES[self._factors]
        axes = [np.arange(-reach, reach, step) + step * u for u in self._rng.random(self._factors)]
        x = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
        x = x[np.linalg.norm(x, axis=1) < reach]
        return self._points(x, stats.norm.logpdf(x).sum(axis=1) + self._factors * math.log(step))

    def _mixture(self, centres: Array) -> _Points:
        uniforms = stats.qmc.Sobol(self._factors + 1, seed=self._rng).random(_DRAWS) + 2.0**-31
        x = centres[(uniforms[:, 0] * len(centres)).astype(int)] + ndtri(uniforms[:, 1:])
        log_ratios = logsumexp(x @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)
        return self._points(x, math.log(len(centres) / _DRAWS) - log_ratios)

    def _climbed(self, x: Array, weights: Array, slope: float) -> Array:
        """Return points after some steps toward the modes of the tilted density."""
        moves = 1e-4 * np.eye(self._factors + 1, self._factors, -1)
        for _ in range(8):
            near = (x[:, None] + moves).reshape(-1, self._factors)
            given = self._points(near, np.zeros(len(near))).given
            logs = self._conditional(given, weights, slope)[0].reshape(len(x), -1)
            steps = ((logs[:, 1:] - logs[:, :1]) / 1e-4 - x) / 4
            x = x + steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / 2, 1)
        return x

    def _centres(self, weights: Array) -> Array:
        """Return the origin, a line through the tilted mean, and points near the modes."""
        rng, origin = self._rng, np.zeros((_CENTRES, self._factors))
        distances = np.linspace(-_FURTHEST / 2, _FURTHEST, _CENTRES)[:, None]

        def scattered() -> Array:
            directions = rng.standard_normal(origin.shape)
            return distances * directions / np.linalg.norm(directions, axis=1, keepdims=True)

        centres, slope = np.vstack([origin, scattered()]), None
        for _ in range(_ROUNDS):
            points = self._mixture(centres)
            tilt = self._solve(points, weights, slope)
            slope = tilt.slope
            # A far mode with a small share of the tilt may have most of its loss.
            parts = tilt.masses * (1 + np.abs(tilt.losses @ weights * slope - tilt.log_mgf))
            parts /= parts.sum()
            mean = parts @ points.x
            drawn = points.x[rng.choice(_DRAWS, 3 * _CENTRES, p=parts)]
            modes = self._climbed(np.vstack([drawn, scattered()]), weights, slope)
            centres = np.vstack([origin, distances * mean / np.linalg.norm(mean), modes])
        return centres

    def _samples(self, weights: Array) -> list[_Points]:
        if self._model.obligors and self._factors in _LATTICES:
            return [self._lattice() for _ in range(_OFFSETS)]
        centres = self._centres(weights)
        return [self._mixture(centres) for _ in range(_REPLICATES)]

    def truth(self, weights: Array) -> Truth:
        """Return VaR, EVaR and the gradient of any portfolio."""
        plain = self._simulation.truth(weights)
        if self._model.is_heavy:
            return replace(plain, cvar=(math.inf, math.inf))
        samples = self._samples(weights)
        first = self._solve(samples[0], weights)
        each = np.array([self._solve(points, weights, first.slope).gradient for points in samples])
        x, log_masses, given = (np.concatenate(parts) for parts in zip(*samples, strict=True))
        whole = _Points(x, log_masses - math.log(len(samples)), given)
        tilt = self._solve(whole, weights, first.slope)
        value = float(tilt.gradient @ weights)
        margin = 4 * float(stats.sem(each @ weights))
        errors = stats.sem(each) + 1e-8 * np.abs(tilt.gradient).max()
        by_asset = -stats.t.ppf(1e-3 / len(weights), _REPLICATES - 1) * errors
        # A loss of x or more has a probability of at most exp(ln E[exp(s L)] - s x).
        is_rare = tilt.slope * tilt.losses @ weights - tilt.log_mgf > math.log(1e13)
        return Truth(
            plain.var,
            (value - margin, value + margin),
            tilt.gradient,
            by_asset,
            float(np.linalg.norm(3 * errors)),
            float(tilt.masses @ is_rare),
            self._amplitude(tilt, weights),
        )

    def _amplitude(self, tilt: _Tilt, weights: Array) -> float:
        """Return ``E[exp(slope (L - worst loss))]`` for a credit book, and 1 for other models."""
        obligors = self._model.obligors
        if obligors is None:
            return 1.0
        losses = np.zeros((obligors.owners.max() + 1, *obligors.losses.shape[1:]))
        np.add.at(losses, obligors.owners, weights[:, None, None] * obligors.losses)
        return math.exp(tilt.log_mgf - tilt.slope * losses.max(axis=(1, 2)).sum())

    def best_weights(self, start: Array) -> Array:
        """Return long weights of sum 1 whose EVaR is about the least."""
        points = self._samples(start)[0]
        first = self._solve(points, start)
        size = np.abs(first.gradient).max()

        def evar(weights: Array) -> tuple[float, Array]:
            gradient = self._solve(points, weights, first.slope).gradient / size
            return gradient @ weights, gradient

        limits = {
            "bounds": [(0, 1)] * len(start),
            "constraints": optimize.LinearConstraint(np.ones(len(start)), 1, 1),
            "options": {"maxiter": 20},
        }
        found = optimize.minimize(evar, start, jac=True, tol=1e-7, **limits).x.clip(0)
        return found / found.sum()
