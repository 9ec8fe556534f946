"""A seeded slice of ``python -m benchmarks.differential``, on smaller models."""

import ast
from pathlib import Path

import numpy as np
import pytest

import benchmarks.differential
import qcvar_qiskit as qcvar
from benchmarks.differential.cases import misses_of, run_model
from benchmarks.differential.entropic import Entropic
from benchmarks.differential.models import ALL_FAMILIES, FAMILIES
from benchmarks.differential.simulation import Simulation


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_hold_against_a_simulation(family):
    outcomes = run_model(family, [*FAMILIES].index(family) % 2, calls=4, size=0.2)
    assert [o for o in outcomes if o.miss > 1 or o.refusal] == []
    assert sum(o.miss > 0 for o in outcomes) <= 1


@pytest.mark.parametrize(
    ("family", "number"), [("safe_loans", 0), ("credit", 1), ("migration", 2), ("factors", 1)]
)
def test_intervals_of_evar_hold(family, number):
    outcomes = run_model(family, number, calls=3, size=0.2, evar=True)
    assert [o for o in outcomes if o.miss > 1 or o.refusal] == []
    assert sum(o.miss > 0 for o in outcomes) <= 1


def test_a_wrong_evar_is_caught():
    rng = np.random.default_rng(0)
    model = ALL_FAMILIES["safe_loans"](rng, 0.05)
    truth = Entropic(model, Simulation(model, rng, 2**20), rng).truth(model.weights)
    options = {"alpha": model.alpha, "measure": "evar", "estimator": "exact"}
    for factor, misses in ((1, False), (0.999, True)):
        found = qcvar.estimate_risk(model.build(), factor * model.weights, **options)
        assert (max(misses_of(found, truth))[0] > 1) == misses


@pytest.mark.filterwarnings("ignore:The weights sum")
def test_a_wrong_model_is_caught():
    rng = np.random.default_rng(0)
    model = FAMILIES["factors"](rng, 0.2)
    truth = Simulation(model, rng, 2**22).truth(model.weights)
    for factor, misses in ((1, False), (1.02, True)):
        found = qcvar.estimate_risk(
            model.build(),
            factor * model.weights,
            alpha=model.alpha,
            seed=1,
            epsilon=1e-3 * truth.cvar[1],
        )
        assert (max(misses_of(found, truth))[0] > 1) == misses


@pytest.mark.parametrize("name", ["simulation.py", "entropic.py"])
def test_the_truth_shares_no_code_with_the_package(name):
    source = Path(benchmarks.differential.__file__).with_name(name).read_text()
    assert "qcvar" not in ast.unparse(ast.parse(source))
