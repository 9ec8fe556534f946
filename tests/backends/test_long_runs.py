import warnings

import numpy as np
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.reporting.progress import status

MARKET = qcvar.Scenarios(0.01 * np.random.default_rng(0).normal(size=(64, 3)))
PROBLEM = qcvar.tail_problem(MARKET, threshold=0.005, resolution=1e-5)
LONG = {
    "risk": lambda **on: qcvar.estimate_risk(MARKET, epsilon=2e-6, **on),
    "a budget": lambda **on: qcvar.estimate_gradient(MARKET, budget=10**8, **on),
    "an optimum": lambda **on: qcvar.minimize_cvar(MARKET, epsilon=2e-5, **on),
    "an amplitude": lambda **on: qcvar.estimate_amplitude(PROBLEM, epsilon=1e-6, **on),
    "a clock": lambda **on: qcvar.estimate_amplitude(PROBLEM, epsilon=0.3, estimator="qae", **on),
}


@pytest.mark.parametrize("name", LONG)
def test_a_long_run_on_aer_says_so_before_it_simulates(name, monkeypatch):
    monkeypatch.setattr("qcvar_qiskit.backends.aer._simulate", lambda _: pytest.fail("It ran."))
    warnings.simplefilter("error", qcvar.QcvarWarning)
    with pytest.raises(qcvar.QcvarWarning, match=r"minutes.*backend ideal"):
        LONG[name](backend="aer", seed=1)


def test_progress_shows_the_time_left_where_the_end_is_known():
    assert status(1200, 2, 10, elapsed=20) == "1,200 queries; about 1:20 left"
    assert status(1200, 2, None, elapsed=20) == status(1200, 0, 10, 20) == "1,200 queries"
