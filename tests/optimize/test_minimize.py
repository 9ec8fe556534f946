import numpy as np
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.optimize.feasible import FeasibleSet

LIMITS = [
    qcvar.Constraints(),
    qcvar.Constraints(min_weight=-0.2, max_weight=0.4),
    qcvar.Constraints(
        max_weight={"0": 0.1},
        groups=[qcvar.Group("a", ["0", "1"], 0.4), qcvar.Group("b", ["1", "2"], max_weight=0.45)],
        min_return=-0.001,
    ),
]


def is_feasible(feasible, weights):
    gaps = [
        feasible.lower - weights,
        weights - feasible.upper,
        feasible.rows @ weights - feasible.limits,
    ]
    return abs(weights.sum() - 1) < 1e-9 and np.concatenate(gaps).max() < 1e-9


def test_the_linear_program_gives_the_published_optimum(sp500):
    assert qcvar.minimize_cvar(sp500, estimator="exact").cvar.value == pytest.approx(
        0.02253433, abs=1e-8
    )


@pytest.mark.parametrize("constraints", LIMITS)
def test_projection_is_the_nearest_feasible_point(constraints, table):
    feasible = FeasibleSet(constraints, table(200, assets=5))
    for point in np.random.default_rng(0).normal(size=(20, 5)):
        nearest = feasible.project(point)
        assert is_feasible(feasible, nearest)
        assert (point - nearest) @ (feasible.minimiser(nearest - point) - nearest) < 1e-8


@pytest.mark.parametrize(
    "options",
    [{"constraints": c} for c in LIMITS]
    + [{"estimator": "mlae"}, {"estimator": "mc"}, {"method": "sgd"}, {"method": "mirror"}],
)
def test_descent_reaches_the_optimum(options, table):
    market, steps = table(200, assets=5), []
    best = qcvar.minimize_cvar(market, iterations=60, seed=1, callback=steps.append, **options)
    assert best.exact.optimum - 1e-9 <= best.exact.cvar <= 1.01 * best.exact.optimum
    assert is_feasible(FeasibleSet(options.get("constraints"), market), best.weights.to_numpy())
    assert tuple(steps) == best.history and len(steps) == 60
    assert sum(step.queries for step in steps) < best.queries


@pytest.mark.parametrize("seed", [0, 1, 10])
def test_on_aer(seed, table):
    with pytest.warns(qcvar.QcvarWarning, match="give a tolerance"):
        best = qcvar.minimize_cvar(table(8, assets=2), alpha=0.75, backend="aer", seed=seed)
    assert best.lower_bound <= best.exact.optimum
    assert best.backend == "aer" and best.exact.cvar <= 1.02 * best.exact.optimum


def test_budget_and_a_gradient_of_zero(table):
    column = table(50, assets=1).returns
    best = qcvar.minimize_cvar(qcvar.Scenarios(column), iterations=3, budget=5000, seed=1)
    assert best.weights.tolist() == [1] and best.queries <= 15_000
    cash = qcvar.minimize_cvar(qcvar.Scenarios(np.zeros((50, 2))), iterations=3, seed=1)
    assert cash.weights.tolist() == [0.5, 0.5] and cash.cvar.value == 0


def test_frontier(table):
    frontier = qcvar.efficient_frontier(table(200), 3, iterations=40, seed=1)
    for target, point in zip(frontier.targets, frontier.points, strict=True):
        assert point.mean_return >= target - 1e-9 and point.exact.cvar <= 1.01 * point.exact.optimum


@pytest.mark.parametrize(
    ("limits", "words"),
    [({"max_weight": 0.2}, "at least 0.333"), ({"min_return": 0.5}, "mean return >= 0.5")],
)
def test_infeasible_constraints_are_named(limits, words, table):
    with pytest.raises(qcvar.InputError, match=words):
        qcvar.minimize_cvar(table(50), constraints=qcvar.Constraints(**limits))
