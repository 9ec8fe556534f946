"""A model's exponential moments, as far as they rest on outcomes that no draw or grid reaches."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.laws import NORMAL, REACH, Law
from qcvar_qiskit.markets.structure import Structure

#: The ratio of the loss to minus the log-density is compared at so many spreads of each law.
_DISTANCES = np.array([0.0, 1e3, 1e6, 0.0, -1e3, -1e6])

#: The scores of a ray through the normal factors. At its ends the density is 1e-200.
_RAY = np.linspace(-30, 30, 256)


def outgrows_exponentials(structure: Structure, weights: Floats) -> str | None:
    """Return a risk that makes ``E[exp(s L)]`` infinite for all ``s > 0``, if there is one.

    That is one along which the loss, far out, grows faster than minus the log of the density.
    """
    exposures, zeros = structure.exposures(weights), np.zeros((len(_DISTANCES), 1))
    medians = [law.at(zeros) for law in structure.laws]
    by_factor, start = np.zeros((len(medians), len(_DISTANCES))), 0
    for position in structure.positions:
        given, own = [medians[i] for i in position.parents], position.own.at(zeros)
        count = position.at(given, zeros).shape[1]
        sizes = exposures[start : start + count]
        start += count
        held = sizes != 0
        if position.is_coin or not held.any():  # A coin's loss is bounded, with a random LGD too.
            continue
        if not position.own.is_discrete:
            values = position.variables(given, _far(position.own))
            if _outgrows(values[:, 0, held] @ sizes[held], position.own):
                return structure.names[start - 1]
        for place, i in enumerate(position.parents if position.reads_factors else ()):
            if not structure.laws[i].is_discrete:
                moved = [*given[:place], _far(structure.laws[i]), *given[place + 1 :]]
                with np.errstate(all="ignore"):
                    by_factor[i] += position.variables(moved, own)[:, 0, held] @ sizes[held]
    for number, (losses, law) in enumerate(zip(by_factor, structure.laws, strict=True)):
        if losses.any() and _outgrows(losses, law):
            return f"the common factor {number + 1}"
    return None


def _far(law: Law) -> Floats:
    low, middle, high = law.at(np.array([-1.0, 0.0, 1.0]))
    return (middle + (high - low) / 2 * _DISTANCES)[:, None]


def _outgrows(losses: Floats, law: Law) -> bool:
    with np.errstate(all="ignore"):
        logs = law.log_density(_far(law)[:, 0]).reshape(2, 3)
        rises = losses.reshape(2, 3)[:, 1:] - losses[0]
        ratios = rises / (logs[:, :1] - logs[:, 1:])
    is_faster = (rises[:, 1] > 0) & (ratios[:, 1] > 2 * ratios[:, 0])
    return bool((np.isfinite(logs[:, 2]) & (is_faster | np.isposinf(rises[:, 1]))).any())


class Beyond(NamedTuple):
    """What scores from the last unit before ``REACH`` on add to ``E[exp(slope L)]``.

    Attributes:
        share: Relative to what the others give.
        moves: How far each asset's return then lies from its mean.
    """

    share: float
    slope: float
    moves: Floats


def beyond_reach(structure: Structure, weights: Floats, limit: float) -> Beyond | None:
    """Return that on the ray along which the normal factors raise the loss most, if there is one.

    In a large credit book a factor of ten deviations makes nearly all loans default, and that can
    outweigh its rarity. The slope is the one of the least ``(ln E[exp(s L)] + limit) / s``.
    """
    is_normal, exposures = (
        np.array([law is NORMAL for law in structure.laws]),
        structure.exposures(weights),
    )
    if not is_normal.any():
        return None
    densities = np.exp(-(_RAY**2) / 2)
    probes = 3 * np.hstack([np.diag(is_normal), -1.0 * np.diag(is_normal)])
    try:
        means = (
            structure.on_states((), probes, np.ones(probes.shape[1]), 2, 0.1).row_means @ exposures
        )
        up, down = means.reshape(2, -1)
        direction = up - down
        direction = direction if direction.any() else is_normal * 1.0
        scores = np.outer(direction / np.linalg.norm(direction), _RAY)
        ray = structure.on_states((), scores, densities / densities.sum(), 5, 1e-6)
    except InputError:  # A position is not defined so far out.
        return None
    if not (spread := ray.volatility(weights)):
        return None
    slopes, is_far = np.geomspace(0.01, 100, 200) / spread, np.abs(_RAY) > REACH - 1
    logs = ray.log_mgf(ray.loss_tables(weights), slopes) + np.log(ray.row_probabilities)[:, None]
    near, far = logsumexp(logs[~is_far], axis=0), logsumexp(logs[is_far], axis=0)
    # The share rises with the slope, so the next steeper one errs on the safe side.
    best = min(int(((near + limit) / slopes).argmin()) + 1, len(slopes) - 1)
    worst = np.flatnonzero(is_far)[logs[is_far, best].argmax()]
    moves = np.abs(structure.loadings @ (ray.row_means[worst] - ray.variable_means))
    return Beyond(float(np.exp(min(far[best] - near[best], 50))), float(slopes[best]), moves)
