"""A large simulation of the continuous model, with its own error. It imports nothing of ours."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtri

from benchmarks.differential.models import Array, Model

_REPLICATES = 16

#: The deviation of a number that is drawn wide, and the most numbers that may be.
_WIDE, _MOST_WIDE = 3.0, 48


@dataclass
class Truth:
    """Intervals of four standard errors; for the assets, wider by their number."""

    var: tuple[float, float]
    cvar: tuple[float, float]
    gradient: Array
    errors: Array
    distance: float


def _boundary(losses: Array, masses: Array, tail: float) -> tuple[float, Callable[[Array], Array]]:
    """Return VaR, and the function from a loss to its share in the tail."""
    order = np.argsort(-losses)
    var = losses[order[min(np.searchsorted(masses[order].cumsum(), tail), len(order) - 1)]]
    rounding = 1e-10 * abs(var) + 1e-12
    above, tied = losses > var + rounding, np.abs(losses - var) <= rounding
    part = np.clip((tail - masses @ above) / (masses @ tied), 0, 1)
    return var, lambda loss: np.where(loss > var + rounding, 1, part * (loss >= var - rounding))


def _tail(losses: Array, masses: Array, tail: float) -> tuple[float, Array]:
    """Return VaR and each draw's share in the tail."""
    var, share_of = _boundary(losses, masses, tail)
    return var, share_of(losses)


class Simulation:
    """Draws from a mixture: the model itself, shifted toward the tail, or with one number wide.

    Args:
        numbers: About so many are drawn in all.
    """

    def __init__(self, model: Model, rng: np.random.Generator, numbers: float) -> None:
        self._model, self._rng, self._shift = model, rng, np.zeros(model.leading)
        self._wide = min(model.dimensions, _MOST_WIDE)
        size = 2 ** int(np.log2(min(numbers / model.dimensions, numbers / 16) / _REPLICATES))
        for tail in (0.1, 0.01, 1 - model.alpha):
            x, masses = self._draws(min(size, 2**14))
            parts = masses * _tail(model.losses(x) @ model.weights, masses, tail)[1]
            self._shift = 0.9 * parts @ x[:, : model.leading] / parts.sum()
        losses, masses, expected = [], [], []
        for _ in range(_REPLICATES):
            x, found = self._draws(size)
            losses.append(model.losses(x))
            masses.append(found / _REPLICATES)
            if model.defaults:
                probabilities, self._on_default = model.defaults(x)
                expected.append(probabilities * self._on_default)
        self._expected = np.concatenate(expected) if expected else None
        self.losses, self.masses = np.concatenate(losses), np.concatenate(masses)

    def _draws(self, size: int) -> tuple[Array, Array]:
        rng, shift, wide = self._rng, self._shift, self._wide
        points = stats.qmc.Sobol(wide + 2, seed=rng).random(size) + 2.0**-31
        rest = rng.standard_normal((size, self._model.dimensions - wide))
        x, kind = np.hstack([ndtri(points[:, 2:]), rest]), points[:, 0]
        share = 1 / 8 if self._model.dimensions > _MOST_WIDE else 1 / 2
        x[np.arange(size), (points[:, 1] * wide).astype(int)] *= np.where(kind < share, _WIDE, 1)
        x[kind > share + 1 / 8, : len(shift)] += shift
        widened = np.exp(np.minimum(x[:, :wide] ** 2 / 2 * (1 - _WIDE**-2), 300)).mean(1) / _WIDE
        shifted = np.exp(x[:, : len(shift)] @ shift - shift @ shift / 2)
        return x.clip(-11, 11), 1 / size / (share * widened + 1 / 8 + (7 / 8 - share) * shifted)

    def _in_tail(self, weights: Array, tail: float) -> Array:
        """Return each asset's loss in each draw, times that draw's share in the tail.

        A safe loan may never default among the draws. So its own number is integrated out: it
        counts in every draw, by its probability, with the share that its default would bring.
        """
        total = self.losses @ weights
        share_of = _boundary(total, self.masses, tail)[1]
        if self._expected is None:
            return self.losses * share_of(total)[:, None]
        return self._expected * share_of(
            total[:, None] + weights * (self._on_default - self.losses)
        )

    def truth(self, weights: Array) -> Truth:
        """Return VaR, CVaR and the gradient of any portfolio."""
        total, masses, tail = self.losses @ weights, self.masses, 1 - self._model.alpha
        var, shares = _tail(total, masses, tail)

        def error(terms: Array) -> Array:
            """The replicates' standard error, and the largest term for what was never drawn."""
            sums = terms.reshape(_REPLICATES, -1, *terms.shape[1:]).sum(axis=1)
            return sums.std(axis=0, ddof=1) * _REPLICATES**0.5 + np.abs(terms).max(axis=0) / 2

        excess = masses * np.maximum(total - var, 0) / tail
        margin = 4 * float(max(error(masses * (total > var)), error(masses * shares)))
        ends = [_tail(total, masses, max(tail + side * margin, 0))[0] for side in (1, -1)]
        band = masses * (_tail(total, masses, 1.1 * tail)[1] - _tail(total, masses, 0.9 * tail)[1])
        inside, parts = self._in_tail(weights, tail), masses * shares / tail
        gradient = masses @ inside / (masses @ shares)
        wider, narrower = (masses @ self._in_tail(weights, tail * k) for k in (1.1, 0.9))
        at_var = (wider - narrower) / band.sum()
        errors = error((inside - shares[:, None] * at_var) * (masses / tail)[:, None])
        # The error of an asset that seldom moved in the tail's draws is no guide to its true one.
        drawn = inside[parts > 0]
        is_seldom = (drawn != np.median(drawn, axis=0)).sum(axis=0) < _REPLICATES
        ranges = np.ptp(self.losses, axis=0).clip(max=1e3)
        # One that never moved at all, as a rare claim, may move as far as any other.
        usual = np.where(ranges > 0, ranges, ranges.max()) * np.median(parts[parts > 0])
        errors += usual * is_seldom
        cvar, spread = (
            var + excess.sum(),
            4 * float(error(excess)) + (ends[1] - ends[0]) * margin / tail,
        )
        each = -stats.t.ppf(1e-3 / len(weights), _REPLICATES - 1) * errors
        distance = 3 * float(np.linalg.norm(errors))
        return Truth((ends[0], ends[1]), (cvar - spread, cvar + spread), gradient, each, distance)

    def best_weights(self, start: Array) -> Array:
        """Return long weights of sum 1 whose CVaR is about the least."""
        size, tail = (
            max(len(self.masses) // _REPLICATES, min(2**15, len(self.masses))),
            1 - self._model.alpha,
        )
        losses, masses = self.losses[:size], self.masses[:size] * len(self.masses) / size
        scale = np.abs(losses).T @ masses

        def cvar(weights: Array) -> tuple[float, Array]:
            gradient = (
                masses * _tail(losses @ weights, masses, tail)[1] @ losses / tail / scale.max()
            )
            return gradient @ weights, gradient

        limits = {
            "bounds": [(0, 1)] * len(start),
            "constraints": optimize.LinearConstraint(np.ones(len(start)), 1, 1),
        }
        found = optimize.minimize(cvar, start, jac=True, tol=1e-7, **limits).x.clip(0)
        return found / found.sum()
