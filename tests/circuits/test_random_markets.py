"""Every construction's arithmetic on tiny random markets, against their listed losses."""

import numpy as np
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.api.circuits_oracle import CONSTRUCTIONS
from qcvar_qiskit.circuits.construction import Tail
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.classical.exact import listed


def table(rng, count):
    return qcvar.Scenarios(rng.normal(0, 0.02, (rng.choice([1, 2, 2, 3, 5]), count)).round(2))


def loans(rng, count):
    probabilities, sizes = rng.uniform(0.01, 0.4, count), rng.integers(1, 6, count)
    return qcvar.CreditPortfolio(probabilities, rng.choice([0, 0.5], count), sizes, n_z=1)


def factors(rng, count):
    loadings = rng.integers(-2, 3, (count, 2)) / 100
    return qcvar.FactorModel(np.zeros(count), loadings, qubits=int(rng.integers(1, 3)))


def bets_on_one_coin(rng, count):
    bets = [qcvar.Position(f"bet {j}", rng.integers(-3, 4, 2) * 1.0) for j in range(count)]
    return qcvar.Book({"coin": {0: 0.3, 1: 0.7}}, bets)


def mean_of(scaled):
    return scaled.scale and scaled.scale * qcvar.IdealBackend().probability(scaled.problem)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("draw", [table, loans, factors, bets_on_one_coin])
def test_mass_and_excess_are_right_within_the_stated_rounding(draw, construction):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        market = draw(rng, count := int(rng.integers(1, 5))).discrete
        weights, (returns, probabilities) = rng.choice([-2, -1, 0.7, 1, 2], count), listed(market)
        losses, resolution = -returns @ weights, 0.2 * market.loss_scale(weights)
        circuits = CONSTRUCTIONS[construction](inputs_of(market), weights, resolution)
        encoding = circuits.encoding
        rounding = encoding.rounding + 1e-9
        threshold = min(encoding.threshold(rng.choice(losses)), encoding.top)
        beyond = losses - encoding.loss(threshold)

        mass, excess = circuits.mass(Tail(threshold)), circuits.excess(threshold)
        slack = 1e-6 + mass.truncation + 3 * mass.problem.angle_error
        assert probabilities @ (beyond >= rounding) - slack <= mean_of(mass)
        assert probabilities @ (beyond >= -rounding) + slack >= mean_of(mass)
        slack = (
            rounding + excess.truncation + (1e-6 + 3 * excess.problem.angle_error) * excess.scale
        )
        assert mean_of(excess) == pytest.approx(probabilities @ np.maximum(beyond, 0), abs=slack)
