import datetime
import json
import pickle

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_finance.circuit.library import LogNormalDistribution, NormalDistribution
from qiskit_finance.data_providers import RandomDataProvider

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.protocol import Experiment
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.lowering import lower
from qcvar_qiskit.classical import exact
from qcvar_qiskit.cli import main
from qcvar_qiskit.markets.finance import fit_distribution
from qcvar_qiskit.markets.laws import COIN, NORMAL


def holds(risk):
    return risk.cvar.low <= risk.exact.cvar <= risk.cvar.high


@pytest.mark.parametrize("dof", [None, 4])
@pytest.mark.parametrize("qubits", [1, 4])
def test_factors_keep_the_mean_and_covariance(dof, qubits):
    covariance = np.array([[4, 1], [1, 2]]) * 1e-4
    model = qcvar.FactorModel.from_covariance([0.01, 0], covariance, qubits=qubits, dof=dof)
    returns, probabilities = exact.listed(model)
    np.testing.assert_allclose(probabilities @ returns, [0.01, 0], atol=1e-15)
    np.testing.assert_allclose(np.cov(returns.T, aweights=probabilities, ddof=0), covariance)


def test_a_fit_keeps_each_variance(table):
    market = table(300, assets=5)
    np.testing.assert_allclose(qcvar.FactorModel.fit(market, 2).std, market.std)


def test_convolution_agrees_with_listing(monkeypatch):
    model = qcvar.gaussian_model(4, qubits=4)
    by_list = exact.exact_risk(model, model.default_weights, 0.95)
    monkeypatch.setattr(exact, "MOST_LISTED", 1)
    by_grid = exact.exact_risk(model, model.default_weights, 0.95)
    assert by_grid.cvar == pytest.approx(by_list.cvar, rel=1e-5)
    np.testing.assert_allclose(by_grid.gradient, by_list.gradient, rtol=2e-3)


def test_the_papers_model_against_the_closed_form():
    model = qcvar.gaussian_model(qubits=4)
    volatility = np.linspace(0.01, 0.025, 10)
    pull = (np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(10))).mean(axis=1)
    gradient = 2.0627128 * pull / np.sqrt(pull.mean()) - 0.03 * volatility
    risk = qcvar.estimate_risk(model, gradient=True, seed=1)
    assert risk.scenarios == 2**40 and holds(risk)
    assert risk.cvar.value == pytest.approx(gradient.mean(), rel=0.01)
    assert np.linalg.norm(risk.gradient.value - gradient) < 0.01 * np.linalg.norm(gradient)
    assert risk.errors.discretisation == pytest.approx(risk.exact.cvar - gradient.mean(), abs=1e-8)


@pytest.mark.parametrize("payload", ["probability", "factor1"])
def test_two_factors_on_aer_and_ideal(payload):
    model = qcvar.FactorModel([0, 0], [[0.02, 0.01], [0.0, 0.01]], qubits=3)
    options = {"threshold": 0.0101, "payload": payload}
    compact = qcvar.tail_problem(model, **options)
    ripple = qcvar.tail_problem(model, construction="ripple", **options)
    probability = Statevector(compact.state_preparation).probabilities(compact.objective_qubits)[1]
    assert probability > 0.01
    for backend, problem in ((qcvar.AerBackend(), compact), (qcvar.IdealBackend(), ripple)):
        (found,) = Runner(backend, 1).sample([Experiment(problem, 2, 10**12)])
        assert found.hits / 1e12 == pytest.approx(
            np.sin(5 * np.arcsin(probability**0.5)) ** 2, abs=1e-5
        )


@pytest.mark.parametrize("backend", ["aer", "ideal"])
def test_the_credit_case(backend):
    credit = qcvar.CreditPortfolio([0.15, 0.25], [0.1, 0.05], [1, 2], approximation="linear")
    risk = qcvar.estimate_risk(credit, epsilon=0.02, backend=backend, gradient=True, seed=1)
    assert risk.var == qcvar.Estimate(2, 2, 2)
    assert risk.cvar.low <= 2.8182 <= risk.cvar.high <= risk.cvar.low + 0.04
    assert risk.exact.cvar == pytest.approx(2.8182, abs=1e-4)
    np.testing.assert_allclose(risk.gradient.contributions["value"], [0.8182, 2], atol=0.02)


@pytest.mark.parametrize("kind", [NormalDistribution, LogNormalDistribution])
def test_distribution_circuits_keep_their_dimensions_apart(kind):
    ends = np.array([[-0.03, 0.05], [-0.08, 0.04]])
    log = kind is LogNormalDistribution
    bounds = [tuple(pair) for pair in (np.exp(ends) if log else ends)]
    circuit = kind([3, 2], [0.01, -0.02], [[1e-4, 5e-5], [5e-5, 4e-4]], bounds)
    market = qcvar.from_distribution(circuit, spot=1 if log else None)
    table = qcvar.Scenarios(np.array(circuit.values) - log, circuit.probabilities)
    np.testing.assert_allclose(market.mean, table.mean, atol=1e-12)
    np.testing.assert_allclose(market.mean, [0.01, -0.02], atol=2e-3)
    np.testing.assert_allclose(market.std, table.std)
    for backend in ("aer", "ideal"):
        assert holds(qcvar.estimate_risk(market, backend=backend, seed=1))


def test_a_centred_normal_loads_at_half_the_cost():
    market = qcvar.from_distribution(NormalDistribution([3, 3], [0, 0], [[1, 0.3], [0.3, 1]]))
    loader = qcvar.tail_problem(market, threshold=0).state_preparation.data[0].operation
    assert lower(loader.definition).count_ops()["cx"] == 31
    np.testing.assert_allclose(
        Statevector(loader).probabilities(), market.registers[0].probabilities
    )


def test_a_data_provider():
    dates = datetime.datetime(2020, 1, 1), datetime.datetime(2020, 1, 21)
    provider = RandomDataProvider(["A", "B"], *dates, seed=1)
    market = qcvar.from_provider(provider)
    assert market.assets == ("A", "B")
    np.testing.assert_allclose(market.mean, provider.get_period_return_mean_vector())


def test_a_put_lowers_cvar_by_the_exact_amount(table):
    stock = table(200, assets=1)
    market = qcvar.with_options(stock, [qcvar.Option("0", "put", 0.99, premium=0.003)])
    bare = np.sort(-stock.returns[:, 0])[-10:].mean()
    with pytest.warns(qcvar.QcvarWarning, match="sum to 2"):
        risks = [qcvar.estimate_risk(market, w, epsilon=1e-4, seed=1) for w in ([1, 0], [1, 1])]
    assert risks[0].cvar.value - risks[1].cvar.value == pytest.approx(bare - 0.013, abs=2e-4)


@pytest.mark.parametrize(
    "flags",
    [
        "--model gaussian --size 3",
        "--model credit --obligor A:0.15:0.1:1 --obligor B:0.25:0.05:2",
        "FILE --model factor --factors 1 --dof 5",
        "FILE --model normal --qubits 3",
        "FILE --model lognormal --assets A",
        "FILE --option A:call:1.01:0.002",
    ],
)
def test_models_from_the_command_line(flags, table, tmp_path, capsys):
    table(60, assets=2).to_frame().set_axis(["A", "B"], axis=1).to_csv(tmp_path / "r.csv")
    arguments = [str(tmp_path / "r.csv") if word == "FILE" else word for word in flags.split()]
    assert main(["risk", *arguments, "--json", "--seed", "1"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["cvar"]["low"] <= found["exact"]["cvar"] <= found["cvar"]["high"]


@pytest.mark.parametrize(
    "flags", ["", "--model credit", "--model gaussian --last 5", "--model credit --obligor A:2"]
)
def test_bad_model_flags(flags):
    assert main(["risk", *flags.split()]) == 2


def test_a_distribution_that_qiskit_cannot_synthesise_is_refused(table, monkeypatch):
    library = pytest.importorskip("qiskit_finance.circuit.library")

    def fail(*arguments):
        raise ValueError("Input matrix is not unitary.")

    monkeypatch.setattr(library, "LogNormalDistribution", fail)
    with pytest.raises(qcvar.InputError, match=r"not unitary.*Drop --qubits"):
        fit_distribution(table(60, assets=2), True, 3)


def test_a_book_is_the_same_in_a_worker_process():
    positions = [
        qcvar.Position("bond", lambda z: np.maximum(z, 0)),
        qcvar.Position("loan", lambda own: 3 * own, chance=lambda z: 0.02 + 0 * z),
    ]
    book = qcvar.Book({"z": "normal"}, positions)
    options = {"estimators": ["mc"], "budgets": [2000], "seeds": 2, "seed": 1}
    here, there = (qcvar.sweep(book, jobs=jobs, **options).to_frame() for jobs in (1, 2))
    assert here.equals(there)
    copied = pickle.loads(pickle.dumps(qcvar.CreditPortfolio([0.1], [0.2], [1]).structure))
    assert copied.laws[0] is NORMAL and copied.positions[0].own is COIN
