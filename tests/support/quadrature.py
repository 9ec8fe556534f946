"""Credit risk by plain quadrature, apart from the package's own grids and sums."""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri


def loss_law(probabilities, exposures):
    """Returns the law of the loss for each row of pds, by multiplying transforms."""
    size = int(np.sum(exposures)) + 1
    roots = np.exp(-2j * np.pi * np.outer(exposures, np.arange(size // 2 + 1)) / size)
    product = np.ones((len(probabilities), roots.shape[1]), dtype=complex)
    for column, root in zip(probabilities.T, roots, strict=True):
        product *= 1 + column[:, None] * (root - 1)
    return np.fft.irfft(product, size)


def tail_of(law, alpha):
    var = int(np.searchsorted(np.cumsum(law), alpha))
    return var, var + law @ np.maximum(np.arange(len(law)) - var, 0) / (1 - alpha)


def credit_risk(pd, rho, exposures, alpha, dof=None):
    """Returns VaR and CVaR for whole exposures and one factor."""
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    pd, rho = np.asarray(pd, float), np.asarray(rho, float)
    barriers, shares = [ndtri(pd)], [1.0]
    if dof:
        roots = np.exp(np.linspace(-5, 1.3, 90))
        barriers, shares = (
            np.outer(roots, stats.t.ppf(pd, dof)),
            stats.chi.pdf(roots * dof**0.5, dof) * roots,
        )
    laws = [
        weights @ loss_law(ndtr((barrier - np.outer(z, rho**0.5)) / (1 - rho) ** 0.5), exposures)
        for barrier in barriers
    ]
    law = np.asarray(shares) @ laws
    return tail_of(law / law.sum(), alpha)


def invented_loans(count, seed=0):
    """Returns probabilities, correlations and whole exposures of which no two are alike."""
    rng = np.random.default_rng(seed)
    return (
        10 ** rng.uniform(-3.5, -1.3, count),
        rng.uniform(0.1, 0.3, count),
        rng.integers(1, 12, count),
    )
