"""The margins for scenarios that no draw has met."""

import numpy as np
import pytest
from scipy import stats

import qcvar_qiskit as qcvar
from qcvar_qiskit.markets.undrawn import largest_jumps


@pytest.mark.parametrize("mass", [1e-3, 1e-5])
def test_the_margin_of_normal_returns_is_a_near_bound_on_their_worst_set(mass):
    book = qcvar.gaussian_model(10, qubits=4).discrete
    worst = book.std * stats.norm.pdf(stats.norm.ppf(mass))
    ratios = book.rare_moves(mass, 0.95) / worst
    assert ratios.min() >= 1 and ratios.max() < 1.25


def test_the_mass_goes_to_the_largest_jumps_first():
    loans = [(np.array([0.0, size]), np.array([1 - p, p])) for size, p in ((3, 0.01), (10, 0.001))]
    assert largest_jumps(loans, 0.003, 0.95) == pytest.approx(0.001 * 10 + 0.002 * 3)
