"""Whatever a user hands in is honoured or refused, never ignored."""

import numpy as np
import pytest
import qiskit_algorithms as stock
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import grover_operator
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2

import qcvar_qiskit as qcvar

MARKET = qcvar.Scenarios(
    [[0.02, 0], [0, 0.01], [-0.01, -0.02], [-0.03, -0.02]], probabilities=[0.4, 0.35, 0.15, 0.1]
)


def quarter(**options):
    return qcvar.tail_problem(MARKET, threshold=0.01, resolution=0.004, **options)


def tenth(**options):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arcsin(0.1**0.5), 0)
    return stock.EstimationProblem(circuit, 0, **options)


def turn(problem):
    problem.state_preparation.ry(0.5, problem.objective_qubits[0])


def assign(problem):
    circuit = problem.state_preparation.copy()
    circuit.ry(0.5, problem.objective_qubits[0])
    problem.state_preparation = circuit


def edit_inside(problem):
    problem.state_preparation.data[0].operation.definition.ry(0.5, 1)


def move_objective(problem):
    problem.objective_qubits = [0]


@pytest.mark.parametrize("backend", [qcvar.AerBackend, qcvar.IdealBackend])
@pytest.mark.parametrize("edit", [turn, assign, edit_inside, move_objective])
def test_an_edited_problem_is_estimated_as_it_now_is(edit, backend):
    problem, options = quarter(), {"backend": backend(), "epsilon": 2e-3, "seed": 1}
    assert problem.grover_operator.num_qubits == problem.num_qubits
    assert qcvar.estimate_amplitude(problem, **options).value == pytest.approx(0.25, abs=2e-3)
    edit(problem)
    state = Statevector(problem.state_preparation)
    truth = state.probabilities(problem.objective_qubits)[1]
    assert abs(truth - 0.25) > 0.02 and (edit not in (turn, assign) or round(truth, 4) == 0.2806)
    found = qcvar.estimate_amplitude(problem, **options)
    assert found.low <= truth <= found.high
    amplified = state.evolve(problem.grover_operator).probabilities(problem.objective_qubits)[1]
    assert amplified == pytest.approx(np.sin(3 * np.arcsin(truth**0.5)) ** 2)


@pytest.mark.parametrize(
    "backend", [lambda: qcvar.NoisyAerBackend(1e-4), lambda: qcvar.DeviceBackend(SamplerV2())]
)
def test_a_backend_does_not_keep_the_circuit_from_before_an_edit(backend):
    problem, options = tenth(), {"backend": backend(), "budget": 2000, "seed": 1}
    assert qcvar.estimate_amplitude(problem, **options).high < 0.15
    problem.state_preparation.x(0)
    assert qcvar.estimate_amplitude(problem, **options).low > 0.85


def noise_model():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx")
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda model: AerSimulator(noise_model=model),
        lambda model: SamplerV2(options={"backend_options": {"noise_model": model}}),
        lambda model: SamplerV2(options={"run_options": {"noise_model": model}}),
        lambda model: BackendSamplerV2(backend=AerSimulator(noise_model=model)),
    ],
)
def test_a_noisy_simulator_is_not_taken_for_noiseless(make):
    problem = quarter(construction="shallow")
    found = qcvar.estimate_amplitude(problem, backend=make(noise_model()), epsilon=0.01, seed=1)
    assert found.low <= 0.25 <= found.high < found.low + 0.05 and found.decay > 0.005


def test_a_stock_estimators_noisy_sampler_is_used():
    sampler = SamplerV2(options={"backend_options": {"noise_model": noise_model()}})
    estimator = stock.MaximumLikelihoodAmplitudeEstimation([0, 1, 2, 4], sampler=sampler)
    found = qcvar.estimate_amplitude(quarter(construction="shallow"), estimator=estimator, seed=1)
    assert found.backend == "aer_simulator" and found.low <= 0.25 <= found.high < 0.3


@pytest.mark.parametrize("backend", ["aer", "ideal"])
def test_a_grover_operator_must_mark_the_good_states(backend):
    circuit, oracle = QuantumCircuit(2), QuantumCircuit(2)
    circuit.ry(1, 0)
    circuit.ry(0.6, 1)
    oracle.cz(0, 1)
    grover = grover_operator(oracle, circuit)
    wrong = stock.EstimationProblem(circuit, [0, 1], grover, is_good_state=lambda s: s == "01")
    with pytest.raises(qcvar.InputError, match="grover_operator does not amplify"):
        qcvar.estimate_amplitude(wrong, backend=backend)
    with pytest.raises(qcvar.InputError, match="grover_operator does not amplify"):
        qcvar.IQAE(backend=backend).estimate(wrong)
    right = stock.EstimationProblem(circuit, [0, 1], grover)
    found = qcvar.estimate_amplitude(right, backend=backend, seed=1)
    assert found.low <= (np.sin(0.5) * np.sin(0.3)) ** 2 <= found.high


def test_an_edit_of_our_own_grover_operator_is_checked():
    problem = quarter()
    problem.grover_operator.h(0)
    with pytest.raises(qcvar.InputError, match="grover_operator does not amplify"):
        qcvar.estimate_amplitude(problem)


def test_a_grover_operator_too_wide_to_check_warns():
    wide = quarter(construction="ripple")
    problem = stock.EstimationProblem(
        wide.state_preparation, wide.objective_qubits, wide.grover_operator
    )
    with pytest.warns(qcvar.QcvarWarning, match="too wide to check"):
        assert qcvar.estimate_amplitude(problem, seed=1).value == pytest.approx(0.25, abs=1e-3)


def distribution(values, probabilities=(0.25,) * 4):
    class Distribution(QuantumCircuit):
        pass

    circuit = Distribution(2)
    circuit.h([0, 1])
    circuit.values, circuit.probabilities = np.array(values), np.array(probabilities)
    return circuit


@pytest.mark.parametrize("backend", ["aer", "ideal"])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1]])
def test_a_distribution_on_an_uneven_grid(order, backend):
    market = qcvar.from_distribution(distribution(np.array([-0.1, -0.01, 0, 0.03])[order]))
    risk = qcvar.estimate_risk(market, alpha=0.25, epsilon=1e-3, backend=backend, seed=1)
    assert risk.cvar.low <= 0.11 / 3 <= risk.cvar.high
    assert risk.exact.cvar == pytest.approx(0.11 / 3)


def test_a_distribution_must_prepare_what_it_states():
    with pytest.raises(qcvar.InputError, match="do not prepare"):
        qcvar.from_distribution(distribution([0, 1, 2, 3], [0.7, 0.1, 0.1, 0.1]))


class Composing(stock.AmplitudeEstimator):
    """Reads the amplitude off two Grover steps, which it composes one by one."""

    def __init__(self, compile_first=False, hidden=False):
        self.compile_first = compile_first
        sampler = StatevectorSampler(seed=1)
        self.shot_taker = [sampler] if hidden else sampler

    def estimate(self, problem):
        circuit = problem.state_preparation.copy()
        for _ in range(2):
            circuit.compose(problem.grover_operator, inplace=True)
        circuit.measure_all()
        if self.compile_first:
            circuit = transpile(circuit, basis_gates=["rz", "sx", "cx"])
        sampler = self.shot_taker[0] if isinstance(self.shot_taker, list) else self.shot_taker
        counts = sampler.run([circuit], shots=20_000).result()[0].data.meas.get_counts()
        result = stock.AmplitudeEstimatorResult()
        angle = (np.pi - np.arcsin((counts.get("1", 0) / 20_000) ** 0.5)) / 5
        result.estimation, result.shots, result.num_oracle_queries = (
            np.sin(angle) ** 2,
            20_000,
            40_000,
        )
        return result


@pytest.mark.parametrize("compile_first", [False, True])
def test_an_own_estimator_gives_its_own_answer(compile_first):
    found = qcvar.estimate_amplitude(tenth(), estimator=Composing(compile_first), seed=1)
    assert found.value == pytest.approx(0.1, abs=2e-3) and found.low <= 0.1 <= found.high
    assert [r[:2] for r in found.rounds] == [(2, 20_000)] and found.queries == 100_000


def test_an_estimator_with_shots_of_its_own_says_so():
    with pytest.warns(qcvar.QcvarWarning, match="by its own means"):
        found = qcvar.estimate_amplitude(tenth(), estimator=Composing(hidden=True))
    assert found.value == pytest.approx(0.1, abs=2e-3) and found.queries == 100_000
    with pytest.raises(qcvar.InputError, match="cannot be held to a budget"):
        qcvar.estimate_amplitude(tenth(), estimator=Composing(hidden=True), budget=10**6)


def test_an_estimators_settings_are_used(tmp_path):
    estimator = qcvar.IQAE(epsilon=0.01, backend="aer", confidence=0.9, seed=5)
    for found in (
        qcvar.estimate_amplitude(quarter(), estimator=estimator, run_dir=tmp_path),
        qcvar.estimate_risk(MARKET, alpha=0.8, estimator=estimator),
        qcvar.CVaROracle(MARKET, 0.8, estimator=estimator).gradient(),
    ):
        assert (found.epsilon, found.backend, found.confidence, found.seed) == (0.01, "aer", 0.9, 5)
    with pytest.warns(qcvar.QcvarWarning, match="call's budget is used, not the estimator's eps"):
        assert qcvar.estimate_amplitude(quarter(), estimator=estimator, budget=99).queries <= 99
    with pytest.raises(qcvar.InputError, match="estimator's epsilon was"):
        other = qcvar.IQAE(epsilon=0.02, backend="aer", confidence=0.9, seed=5)
        qcvar.estimate_amplitude(quarter(), estimator=other, run_dir=tmp_path)


def test_a_subclasss_own_estimate_is_used():
    class Rounded(qcvar.IQAE):
        def estimate(self, problem):
            result = super().estimate(problem)
            result.estimation = round(result.estimation, 1)
            return result

    found = qcvar.estimate_amplitude(tenth(), estimator=Rounded(), epsilon=0.02, seed=1)
    assert (found.value, found.estimator) == (0.1, "Rounded") and found.high - found.low > 0.01
    assert found.queries == sum(r.queries for r in found.rounds) > 0


@pytest.mark.parametrize("function", [lambda a: 5 - 10 * a, lambda a: (a - 0.1) ** 2])
def test_post_processing_gives_both_values_in_order(function):
    problem = tenth(post_processing=function)
    found = qcvar.estimate_amplitude(problem, seed=1)
    assert found.low <= 0.1 <= found.high and found.processed.value == function(found.value)
    assert found.processed.low - 1e-9 <= function(0.1) <= found.processed.high
    low, high = qcvar.IQAE(seed=1).estimate(problem).confidence_interval_processed
    assert low - 1e-9 <= function(0.1) <= high


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_a_table_of_prices_warns(scale, prices):
    with pytest.warns(qcvar.QcvarWarning, match="load_scenarios"):
        market = qcvar.Scenarios(scale * prices.tail(300))
    with pytest.warns(qcvar.QcvarWarning, match="load_scenarios"):
        assert "prices" in qcvar.estimate_risk(market, estimator="exact").notes[0]


@pytest.mark.filterwarnings("error")
def test_returns_and_cash_do_not_warn(sp500):
    qcvar.Scenarios(sp500.to_frame().assign(cash=1e-4))
    qcvar.Scenarios(np.full((50, 1), 1e-4))


def test_a_backend_that_answers_nonsense_is_named():
    class Careless(qcvar.Backend):
        def run(self, job):
            return [(e.power, e.shots, 0.5) for e in job.experiments]

    with pytest.raises(qcvar.BackendError, match="whole numbers"):
        qcvar.estimate_amplitude(tenth(), backend=Careless())
