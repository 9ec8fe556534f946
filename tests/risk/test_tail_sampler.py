"""The draws of amplified sampling, and how it places its threshold."""

import numpy as np
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.circuits.construction import Tail
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.circuits.ripple import RippleCircuits
from qcvar_qiskit.risk.draws import Draws
from qcvar_qiskit.risk.hints import Hint
from qcvar_qiskit.risk.methods.amplified import Thresholds

MARKET = qcvar.Scenarios(0.01 * np.random.default_rng(1).standard_t(4, (4000, 2)))
LOSSES = -MARKET.returns.mean(axis=1)
CIRCUITS = RippleCircuits(inputs_of(MARKET), np.full(2, 0.5), 1e-5)


def draws_from(threshold, runner):
    return Draws(CIRCUITS, Tail(threshold), runner, 0.01)


@pytest.mark.parametrize("mass", [0.3, 0.01, 0.001])
def test_a_draw_costs_the_root_of_its_rarity_and_its_weights_are_right(mass):
    runner, loss = qcvar.Runner(qcvar.IdealBackend(), 1), np.quantile(LOSSES, 1 - mass)
    draws = draws_from(CIRCUITS.encoding.threshold(loss), runner)
    while len(draws) < 3000:
        assert draws.take(max(draws.shots // 2, 12))
    assert runner.queries < len(draws) * (2 + 1.5 / mass**0.5)
    assert draws.masses().sum() == pytest.approx(mass, rel=0.05)
    mean = np.average(-draws.returns.mean(axis=1), weights=draws.masses())
    assert mean == pytest.approx(LOSSES[loss < LOSSES].mean(), rel=0.04)


def test_no_shot_is_taken_beyond_a_budget():
    runner = qcvar.Runner(qcvar.IdealBackend(), 1)
    draws = draws_from(CIRCUITS.encoding.threshold(0.02), runner)
    while draws.take(50, 700 - runner.queries):
        pass
    assert 690 < runner.queries <= 700


@pytest.mark.parametrize("guess", [-0.02, 0.0, 0.015, 0.05, 0.5])
def test_the_threshold_settles_a_little_below_var_from_any_guess(guess):
    for seed in range(3):
        runner = qcvar.Runner(qcvar.IdealBackend(), seed)
        thresholds = Thresholds(CIRCUITS, Hint(guess, 7.0), 0.05, 1e5)
        draws = draws_from(threshold := thresholds.first(), runner)
        while runner.queries < 5e4:
            draws.take(max(draws.shots // 2 * bool(len(draws)), 12))
            if (other := thresholds.next(draws, threshold, runner.queries / 1e5)) != threshold:
                draws = draws_from(threshold := other, runner)
        assert 0.05 < np.mean(CIRCUITS.encoding.loss(threshold) <= LOSSES) < 0.1
