import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.native import compile_for_aer
from qcvar_qiskit.circuits.any_problem import elementary_circuits
from qcvar_qiskit.circuits.construction import Tail
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.registry import CONSTRUCTIONS

#: The fault-tolerant construction rounds its angles, and has tests of its own.
EXACT_ANGLES = ["compact", "ripple", "shallow"]

RETURNS = np.array([[1, -2], [-3, 0], [2, 2], [-1, -3], [0, 1]]) / 100
CHANCES = np.array([0.1, 0.3, 0.2, 0.15, 0.25])
WEIGHTS = np.array([2.0, -1.0])
LOSSES = -RETURNS @ WEIGHTS
MARKET = qcvar.Scenarios(RETURNS, CHANCES)


@pytest.mark.parametrize("construction", EXACT_ANGLES)
@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({}, LOSSES > 0),
        ({"share": 0.3, "threshold": 0.01}, (LOSSES > 0.011) + 0.3 * np.isclose(LOSSES, 0.01)),
        ({"payload": "1"}, (LOSSES > 0) * (RETURNS[:, 1].max() - RETURNS[:, 1])),
        ({"payload": "excess", "threshold": 0.01}, np.maximum(LOSSES - 0.01, 0)),
    ],
)
def test_objective_probability_against_numpy(construction, options, values):
    options = {"threshold": 0.005, "construction": construction, "resolution": 1e-11} | options
    if construction == "ripple" and "share" in options:
        options["share"], options["threshold"], values = 1, 0.009, LOSSES > 0
    problem = qcvar.tail_problem(MARKET, WEIGHTS, **options)
    probabilities = [qcvar.IdealBackend().probability(problem)]
    if construction != "ripple":
        state = Statevector(problem.state_preparation)
        probabilities.append(state.probabilities(problem.objective_qubits)[1])
    for probability in probabilities:
        assert problem.post_processing(probability) == pytest.approx(CHANCES @ values, abs=1e-9)


def small_problem(construction):
    """Narrow enough for a statevector in either construction, with a coin and a payload."""
    inputs = inputs_of(qcvar.FactorModel([0.0], [[0.01]], qubits=2))
    circuits = CONSTRUCTIONS[construction](inputs, np.ones(1), 1e-4)
    return circuits.payload(Tail(2, 1, 0.3), inputs.plain_payload(0))


@pytest.mark.parametrize("construction", EXACT_ANGLES)
def test_grover_powers_follow_the_sine_law(construction):
    problem = small_problem(construction)
    angle = np.arcsin(np.sqrt(qcvar.IdealBackend().probability(problem)))
    assert 0.1 < angle < 1.4
    prepare, grover = elementary_circuits(problem)
    state = Statevector(prepare)
    for power in range(4):
        probability = state.probabilities(problem.objective_qubits)[1]
        assert probability == pytest.approx(np.sin((2 * power + 1) * angle) ** 2, abs=1e-9)
        state = state.evolve(grover)


def test_grover_powers_with_a_lookup():
    from qcvar_qiskit.backends.aer import outcome_probabilities

    market = qcvar.Scenarios([[0.0], [-0.01], [0.02]], [0.5, 0.2, 0.3])
    problem = qcvar.tail_problem(market, threshold=0.005, construction="ripple", resolution=0.004)
    circuit = problem.state_preparation.copy()
    for power in range(3):
        expected = np.sin((2 * power + 1) * np.arcsin(0.2**0.5)) ** 2
        assert outcome_probabilities(circuit, problem.objective_qubits)[1] == pytest.approx(
            expected
        )
        circuit.compose(problem.grover_operator, inplace=True)
    assert len(compile_for_aer(problem.grover_operator)) > 100


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("seed", range(5))
def test_rounding_stays_within_its_bound(construction, seed, table):
    market = table(6, seed=seed)
    weights = np.random.default_rng(seed).normal(size=3)
    circuits = CONSTRUCTIONS[construction](inputs_of(market), weights, 1e-3)
    encoding, backend = circuits.encoding, qcvar.IdealBackend()
    assert encoding.rounding <= 1e-3
    losses = np.sort(-market.returns @ weights)
    surely_in = encoding.threshold(losses[3] - encoding.rounding)
    surely_out = encoding.threshold(losses[3] + 1.001 * encoding.rounding)
    inner, outer = (circuits.mass(Tail(threshold)) for threshold in (surely_in, surely_out))
    assert inner.interval(*[backend.probability(inner.problem)] * 2)[1] > 3 / 6 - 1e-9
    assert outer.interval(*[backend.probability(outer.problem)] * 2)[0] < 2 / 6 + 1e-9
