import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.ideal.summing import Summer
from qcvar_qiskit.backends.protocol import Experiment
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits import ConditionalLoaderGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.circuits.ripple import RippleCircuits
from qcvar_qiskit.classical.exact import listed
from qcvar_qiskit.resources.counting import GateCounter

LOANS = [0.15, 0.25, 0.1, 0.2], [0.3, 0.2, 0.4, 0.1], [1, 2, 1, 3]
STATES = {-1: 0.2, 0: 0.5, 1: 0.3}
BOOKS = {
    "credit": qcvar.CreditPortfolio(*LOANS, n_z=2, names=[*"abcd"]),
    "t": qcvar.CreditPortfolio(*LOANS, n_z=1, dof=4, names=[*"abcd"]),
    "sectors": qcvar.CreditPortfolio(*LOANS, n_z=1, sectors=[*"xyxy"], names=[*"abcd"]),
    "lookups": qcvar.Book(
        {"z": STATES},
        [
            qcvar.Position("a", lambda z, own: abs(z + own), own=STATES),
            qcvar.Position("b", lambda z, own: 2 * own - z, chance=lambda z: 0.4 + 0.3 * z),
        ],
    ),
}


def test_the_conditional_loader():
    table = np.random.default_rng(0).dirichlet(np.ones(4), 2)
    for z, row in enumerate(table):
        state = Statevector.from_int(z, 8).evolve(ConditionalLoaderGate(table))
        np.testing.assert_allclose(state.data.reshape(4, 2)[:, z], np.sqrt(row), atol=1e-12)


@pytest.mark.parametrize("payload", ["probability", "a"])
@pytest.mark.parametrize("name", BOOKS)
def test_a_small_book_against_a_statevector_and_aer(name, payload):
    returns, probabilities = listed(BOOKS[name])
    values = 1.0 if payload == "probability" else -returns[:, 0]
    truth = probabilities @ (values * (-returns.sum(axis=1) >= 1.5))
    options = {"threshold": 1.5, "payload": payload, "resolution": 0.1}
    compact = qcvar.tail_problem(BOOKS[name], **options)
    chance = Statevector(compact.state_preparation).probabilities(compact.objective_qubits)[1]
    assert compact.post_processing(chance) == pytest.approx(truth)
    ripple = qcvar.tail_problem(BOOKS[name], construction="ripple", **options)
    for backend, problem in ((qcvar.AerBackend(), compact), (qcvar.IdealBackend(), ripple)):
        (found,) = Runner(backend, 1).sample([Experiment(problem, 2, 10**12)])
        assert found.hits / 1e12 == pytest.approx(np.sin(5 * np.arcsin(chance**0.5)) ** 2, abs=1e-5)


def many_loans(count, **options):
    return qcvar.CreditPortfolio(
        [0.1] * count, np.linspace(0.1, 0.4, count), [1, 2] * (count // 2), n_z=2, **options
    )


WIDE = {
    "credit": many_loans(12),
    "sectors": many_loans(12, sectors=[*"xyz"] * 4, dof=5),
    "lookups": qcvar.Book(
        {"z": STATES},
        [
            qcvar.Position(str(i), lambda z, own, i=i: abs(z + own) ** (1 + i / 7), own=STATES)
            for i in range(7)
        ],
    ),
    "factors": qcvar.FactorModel(np.zeros(4), np.eye(4) + 0.3, qubits=4),
}


@pytest.mark.parametrize("payload", ["probability", "excess", 1])
@pytest.mark.parametrize("name", WIDE)
def test_summing_agrees_with_running_every_branch(name, payload):
    book, backend = WIDE[name], qcvar.IdealBackend()
    payload = inputs_of(book).names[1] if payload == 1 else payload
    problem = qcvar.tail_problem(
        book,
        np.ones(len(book.assets)),
        threshold=4,
        payload=payload,
        share=0.3,
        construction="ripple",
        resolution=0.2,
    )
    summed = Summer(backend._evolver, backend._load).probability(problem)
    assert 1e-3 < summed == pytest.approx(backend._sparse_probability(problem), rel=1e-9)


@pytest.mark.parametrize("gate", ["loader", "weighted_adder"])
def test_changing_one_gate_changes_the_answer(gate):
    problem = qcvar.tail_problem(many_loans(60), threshold=20, construction="ripple")
    before = qcvar.IdealBackend().probability(problem)
    circuit = problem.state_preparation
    place = [i for i, item in enumerate(circuit.data) if item.name == gate][30]
    item = circuit.data[place]
    if gate == "loader":
        circuit.data[place] = item.replace(MultiplexerGate("y", [np.pi] * 4))
    else:
        del item.operation.definition.data[0]
    assert abs(qcvar.IdealBackend().probability(problem) - before) > 1e-3


def test_gates_grow_with_the_positions():
    def toffolis(count):
        problem = qcvar.tail_problem(many_loans(count), threshold=9, construction="ripple")
        return GateCounter().blocks(problem.blocks).toffolis

    assert 4 < toffolis(256) / toffolis(64) < 5.5


@pytest.mark.parametrize("seed", range(3))
def test_rounding_stays_within_its_bound(seed):
    rng = np.random.default_rng(seed)
    book = qcvar.CreditPortfolio([0.3] * 14, [0.2] * 14, rng.uniform(1, 2, 14), n_z=2)
    circuits = RippleCircuits(inputs_of(book), np.ones(14), 0.2)
    multiples = [blocks[0].gate.weights[0] for blocks in circuits._adders]
    returns = listed(book)[0]
    encoded = circuits.encoding.loss((returns != 0) @ multiples)
    assert (
        np.abs(encoded + returns.sum(axis=1)).max()
        <= circuits.encoding.rounding + 1e-12
        <= 0.2 + 1e-9
    )
