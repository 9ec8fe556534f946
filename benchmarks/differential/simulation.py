"""A large simulation of the continuous model, with its own error. It imports nothing of ours."""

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
    """Intervals of four standard errors; for the assets, wider by their number.

    Attributes:
        rare: For EVaR, the share of the tilted distribution on losses rarer than 1 in 1e13.
        amplitude: For EVaR of a credit book, ``E[exp(s (L - worst loss))]`` at the best slope.
    """

    var: tuple[float, float]
    cvar: tuple[float, float]
    gradient: Array
    errors: Array
    distance: float
    rare: float = 0.0
    amplitude: float = 1.0


class _Tails:
    """The tails of some weighted losses."""

    def __init__(self, losses: Array, masses: Array) -> None:
        self.losses, order = losses, np.argsort(losses)
        self._sorted, self._beyond = losses[order], np.append(masses[order][::-1].cumsum()[::-1], 0)

    def var(self, tail: float) -> float:
        """Return the greatest loss from which the mass up is at least ``tail``."""
        return self._sorted[max(np.count_nonzero(self._beyond[:-1] >= tail) - 1, 0)]

    def shares(self, tail: float, losses: Array | None = None) -> Array:
        """Return the share in the tail of each loss, or of each of some others."""
        var, losses = self.var(tail), self.losses if losses is None else losses
        low, high = var + np.array([-1, 1]) * (1e-10 * abs(var) + 1e-12)
        from_var, above = self._beyond[np.searchsorted(self._sorted, [low, high])]
        part = np.clip((tail - above) / (from_var - above), 0, 1)
        return np.where(losses >= high, 1, part * (losses >= low))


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
            parts = masses * _Tails(model.losses(x) @ model.weights, masses).shares(tail)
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

    def _in_tail(self, tails: _Tails, weights: Array, tail: float) -> Array:
        """Return each asset's loss in each draw, times that draw's share in the tail.

        A safe loan may never default among the draws. So its own number is integrated out: it
        counts in every draw, by its probability, with the share that its default would bring.
        """
        if self._expected is None:
            return self.losses * tails.shares(tail)[:, None]
        on_default = tails.losses[:, None] + weights * (self._on_default - self.losses)
        return self._expected * tails.shares(tail, on_default)

    def truth(self, weights: Array) -> Truth:
        """Return VaR, CVaR and the gradient of any portfolio."""
        total, masses, tail = self.losses @ weights, self.masses, 1 - self._model.alpha
        tails = _Tails(total, masses)
        var, shares = tails.var(tail), tails.shares(tail)

        def error(terms: Array) -> Array:
            """The replicates' standard error, and the largest term for what was never drawn."""
            sums = terms.reshape(_REPLICATES, -1, *terms.shape[1:]).sum(axis=1)
            return sums.std(axis=0, ddof=1) * _REPLICATES**0.5 + np.abs(terms).max(axis=0) / 2

        excess = masses * np.maximum(total - var, 0) / tail
        margin = 4 * float(max(error(masses * (total > var)), error(masses * shares)))
        ends = [tails.var(tail + side * margin) for side in (1, -1)]
        band = masses * (tails.shares(1.1 * tail) - tails.shares(0.9 * tail))
        inside, parts = self._in_tail(tails, weights, tail), masses * shares / tail
        gradient = masses @ inside / (masses @ shares)
        wider, narrower = (masses @ self._in_tail(tails, weights, tail * k) for k in (1.1, 0.9))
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
        # That is to first order. Within the margin VaR may reach an atom unlike the band's mean.
        ends_of = (masses @ self._in_tail(tails, weights, tail + k * margin) for k in (1, -1))
        pairs = zip(ends_of, (1, -1), strict=True)
        bends = np.max([abs(end - gradient * tail - k * margin * at_var) for end, k in pairs], 0)
        each, distance = each + bends / tail, np.linalg.norm(3 * errors + bends / tail)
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
            shares = _Tails(losses @ weights, masses).shares(tail)
            gradient = masses * shares @ losses / tail / scale.max()
            return gradient @ weights, gradient

        limits = {
            "bounds": [(0, 1)] * len(start),
            "constraints": optimize.LinearConstraint(np.ones(len(start)), 1, 1),
        }
        found = optimize.minimize(cvar, start, jac=True, tol=1e-7, **limits).x.clip(0)
        return found / found.sum()
