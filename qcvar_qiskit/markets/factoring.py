"""Rewrites normal factors so that some assets share only a few of them."""

import numpy as np

from qcvar_qiskit.checks import Floats

#: Factor analysis is tried with up to so many common factors, for so many rounds.
_MOST_COMMON, _ROUNDS = 5, 500


def few_common_factors(loadings: Floats, chosen: list[int]) -> Floats:
    """Return loadings of the same covariance, on which the chosen assets share few factors."""
    common, own = _common_and_own(loadings[chosen])
    shared = np.hstack([common, np.diag(own)[:, own > 0]])
    # Every other asset is its regression on the chosen ones, plus what is independent of them.
    slopes = loadings @ np.linalg.pinv(loadings[chosen], rcond=1e-10)
    slopes[chosen] = np.eye(len(chosen))
    axes, sizes, _ = np.linalg.svd(loadings - slopes @ loadings[chosen], full_matrices=False)
    rest = (axes * sizes)[:, sizes > 1e-10 * np.abs(loadings).max()]
    rest[chosen] = 0
    return np.hstack([slopes @ shared, rest])


def _common_and_own(loadings: Floats) -> tuple[Floats, Floats]:
    """Return ``B`` with few columns and ``d``, where ``B @ B.T + diag(d**2)`` is the covariance."""
    scale = np.linalg.norm(loadings, axis=1)
    scaled = loadings / np.where(scale > 0, scale, 1)[:, None]
    correlation = scaled @ scaled.T
    # What the loadings show to be each asset's own, and what all have to spare, always work.
    is_own = np.count_nonzero(scaled, axis=0) == 1
    trials = [
        (scaled[:, is_own] ** 2).sum(axis=1),
        (scale > 0) * np.linalg.eigvalsh(correlation)[0],
    ]
    for count in range(min(_MOST_COMMON, len(scale) - 2) + 1):
        own = np.diag(correlation) / 2
        for _ in range(_ROUNDS):
            common = _root(correlation - np.diag(own))[:, :count]
            own, before = np.maximum(np.diag(correlation) - (common**2).sum(axis=1), 0), own
            if np.abs(own - before).max() < 1e-14:
                break
        if np.abs(common @ common.T + np.diag(own) - correlation).max() < 1e-11:
            trials.append(own)
            break
    own = np.maximum(min(trials, key=lambda d: _root(correlation - np.diag(d)).shape[1]), 0)
    return scale[:, None] * _root(correlation - np.diag(own)), scale * np.sqrt(own * (own > 1e-13))


def _root(matrix: Floats) -> Floats:
    """Return the principal components, largest first, each pointing the way of most assets."""
    sizes, axes = np.linalg.eigh(matrix)
    root = (axes * np.sqrt(np.maximum(sizes, 0)))[:, sizes > 1e-10][:, ::-1]
    return root * np.where(root.sum(axis=0) < 0, -1, 1)
