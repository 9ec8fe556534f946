import numpy as np
import pytest
from job_store import heron
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_algorithms import EstimationProblem
from qiskit_ibm_runtime import Sampler

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.devices.compiling import check_against_target
from qcvar_qiskit.backends.devices.ibm import patch_simulator
from qcvar_qiskit.backends.protocol import Experiment
from qcvar_qiskit.backends.runner import Runner


def fits(circuit, target):
    return all(
        target.instruction_supported(i.name, tuple(circuit.find_bit(q).index for q in i.qubits))
        for i in circuit.data
    )


@pytest.fixture
def submitted(monkeypatch):
    """Lists every circuit that reaches the runtime's Sampler."""
    circuits, run = [], Sampler.run
    monkeypatch.setattr(
        Sampler, "run", lambda self, pubs, **k: circuits.extend(pubs) or run(self, pubs, **k)
    )
    return circuits


@pytest.fixture
def shallow(table):
    return qcvar.tail_problem(table(8), threshold=0.002, construction="shallow")


@pytest.mark.parametrize("estimator", ["iqae", "mlae"])
def test_risk_on_a_fake_heron(estimator, returns_file, as_json, submitted):
    flags = "--backend fake_boston --construction shallow --alpha 0.7 --no-gradient --seed 1"
    found = as_json("risk", returns_file(8), *flags.split(), "--estimator", estimator)
    assert (found["backend"], found["scenarios"]) == ("fake_boston", 8)
    for name in ("var", "cvar"):
        assert found[name]["low"] <= found["exact"][name] <= found[name]["high"]
    assert found["cvar"]["high"] - found["cvar"]["low"] <= 2.002 * found["epsilon"]
    assert len(submitted) > 10 and all(fits(circuit, heron().target) for circuit in submitted)


@pytest.mark.parametrize("construction", ["compact", "shallow"])
def test_compiled_powers_fit_the_device_and_amplify(construction, table):
    problem = qcvar.tail_problem(table(8), threshold=0.002, construction=construction)
    angle = np.arcsin(np.sqrt(qcvar.IdealBackend().probability(problem)))
    compiled = qcvar.DeviceBackend(heron()).compiled(problem)
    for power in (0, 2):
        circuit = compiled.circuit(power)
        assert fits(circuit, heron().target)
        assert compiled.price(power).two_qubit_gates == circuit.count_ops()["cz"]
        measured = circuit.data.pop().qubits
        circuit.save_probabilities(measured)
        probability = AerSimulator().run(circuit).result().data()["probabilities"][1]
        assert probability == pytest.approx(np.sin((2 * power + 1) * angle) ** 2, abs=1e-6)


def test_the_check_catches_qubits_that_are_not_coupled():
    circuit = QuantumCircuit(156)
    circuit.cz(0, 100)
    with pytest.raises(qcvar.BackendError, match=r"cz on qubits \[0, 100\]"):
        check_against_target(circuit, heron().target)


def test_the_patch_has_the_noise_of_the_whole_device():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    circuit = QuantumCircuit(5)
    circuit.x(0)
    for _ in range(21):
        circuit.cx(0, 1)
    circuit.save_probabilities([0, 1])
    device = FakeManilaV2()
    whole, patch = (
        simulator.run(circuit, method="density_matrix").result().data()["probabilities"]
        for simulator in (AerSimulator.from_backend(device), patch_simulator(device, {0, 1}))
    )
    assert 0.5 < whole[3] < 0.95
    np.testing.assert_allclose(patch, whole, atol=1e-12)


def test_the_dry_run_of_compact_gives_its_true_cost(table, submitted):
    problem = qcvar.tail_problem(table(8), threshold=0.002, resolution=2e-3)
    device = qcvar.DeviceBackend(heron(), force=True)
    options = {"backend": device, "budget": 100, "seed": 1}
    cost = qcvar.dry_run(qcvar.estimate_amplitude, problem, **options)
    assert not submitted
    found = qcvar.estimate_amplitude(problem, **options)
    assert all(fits(circuit, heron().target) for circuit in submitted)
    assert cost.two_qubit_gates == max(c.count_ops()["cz"] for c in submitted) > 500
    assert cost.depth == max(c.depth() for c in submitted)
    assert (cost.jobs, cost.queries) == (1, found.queries)
    assert cost.shots == sum(r.shots for r in found.rounds)


def test_a_lost_signal_is_refused(returns_file, refusal, as_json, submitted):
    command = ["risk", returns_file(8), "--alpha", "0.7", "--backend", "fake_torino", "--seed", "1"]
    assert "--force" in refusal(*command)
    cost = as_json(*command, "--dry-run", "--budget", "2000")
    assert cost["signal"] < 0.01 and "--force" in cost["refusals"][0]
    assert cost["construction"] == "compact" and not submitted


@pytest.mark.parametrize(
    "make",
    [
        lambda: StatevectorSampler(seed=5),
        lambda: SamplerV2(seed=5),
        lambda: AerSimulator(seed_simulator=5),
        lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 5}),
        lambda: GenericBackendV2(3, seed=1),
        lambda: Sampler(mode=heron(), options={"simulator": {"seed_simulator": 5}}),
    ],
)
def test_any_sampler_runs_without_replaying_its_shots(make):
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, 1)
    problem, device = EstimationProblem(circuit, 1), qcvar.DeviceBackend(make())

    def hits():
        return [r.hits for r in Runner(device, 1).sample([Experiment(problem, 0, 1000)] * 4)]

    assert len(set(first := hits())) > 2 and hits() == first
    assert np.mean(first) / 1000 == pytest.approx(np.sin(0.5) ** 2, abs=0.04)


def test_twirling_and_decoupling_keep_the_budget(shallow):
    device = qcvar.DeviceBackend(heron(), twirling=True, dynamical_decoupling=True)
    estimator = qcvar.MLAE(max_power=1)
    found = qcvar.estimate_amplitude(
        shallow, backend=device, estimator=estimator, budget=500, seed=1
    )
    assert 400 < found.queries <= 500
    assert found.low <= qcvar.IdealBackend().probability(shallow) <= found.high


def test_many_shots_do_not_give_a_narrow_wrong_interval(shallow):
    found = qcvar.estimate_amplitude(shallow, backend="fake_torino", epsilon=1e-5, seed=1)
    assert found.low <= qcvar.IdealBackend().probability(shallow) <= found.high < found.low + 0.05


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--backend fake_bostn", "Did you mean 'fake_boston'"),
        ("--backend fake_manila --construction ripple", "fake_manila has 5"),
        ("--backend fake_manila --limit shots=3", "one of: executions"),
        ("--backend fake_manila --max-device-seconds 0", "above zero"),
        ("--backend fake_manila --construction shallow --limit two_qubit_gates=9", "limits"),
        ("--backend fake_manila --estimator mc --dry-run", "no circuit"),
        ("--dry-run", "is for devices"),
        ("--timeout 0", "is for devices"),
    ],
)
def test_bad_device_flags(flags, message, returns_file, refusal):
    assert message in refusal("risk", returns_file(4), "--alpha", "0.6", *flags.split())
