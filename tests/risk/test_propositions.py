"""The paper's claims about the gradient, on real circuits."""

import numpy as np
import pytest

import qcvar_qiskit as qcvar


def test_the_bias_is_linear_in_the_thresholds_error(table):
    market, ideal = table(20_000, assets=1), qcvar.IdealBackend()

    def gradient(threshold):
        options = {"threshold": threshold, "construction": "ripple", "resolution": 1e-7}
        moved, mass = (
            qcvar.tail_problem(market, payload=p, **options) for p in ("0", "probability")
        )
        return moved.post_processing(ideal.probability(moved)) / ideal.probability(mass)

    var = qcvar.estimate_risk(market, estimator="exact").var.value
    near, far = (gradient(var + error) - gradient(var) for error in (2e-3, 8e-3))
    assert far / near == pytest.approx(4, rel=0.25)


def test_queries_grow_as_one_over_epsilon(table):
    market = table(200)

    def queries(estimator, epsilon):
        options = {"estimator": estimator, "epsilon": epsilon, "reference": False}
        return np.median(
            [qcvar.estimate_gradient(market, seed=s, **options).queries for s in range(5)]
        )

    assert queries("iqae", 1e-6) / queries("iqae", 1e-5) == pytest.approx(10, rel=0.3)
    assert queries("mc", 1e-4) / queries("mc", 1e-3) > 50
