import numpy as np
import pytest
from scipy.stats import binom

import qcvar_qiskit as qcvar


@pytest.fixture(scope="session")
def prices():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset()


@pytest.fixture(scope="session")
def sp500(prices):
    return qcvar.Scenarios(prices.pct_change().dropna())


@pytest.fixture
def table():
    """Makes a seeded heavy-tailed market."""

    def make(rows, assets=3, seed=0, probabilities=None):
        rng = np.random.default_rng(seed)
        returns = 0.01 * (rng.standard_t(4, (rows, assets)) + rng.normal(size=(rows, 1)))
        return qcvar.Scenarios(returns, probabilities)

    return make


@pytest.fixture
def covers():
    """Says whether a list of successes is consistent with a rate of 95% or more."""
    return lambda held: sum(held) >= binom.ppf(0.005, len(held), 0.95)
