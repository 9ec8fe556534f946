import io
import shutil
import signal
import subprocess
import sys

import job_store
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit_algorithms import EstimationProblem

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.devices import compiling

TOKEN = "s3cr3t-t0ken"


@pytest.fixture
def command(returns_file, tmp_path):
    flags = "--alpha 0.6 --construction shallow --no-gradient --budget 600 --seed 1"
    place = ["--backend", "ibm_least_busy", "--run-dir", str(tmp_path / "run")]
    return ["risk", returns_file(2, seed=1), *flags.split(), *place]


@pytest.fixture
def estimate(tmp_path):
    """Estimates an amplitude of 0.25 in one fixed schedule, with a journal."""
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    problem = EstimationProblem(circuit, [0, 1])

    def run(device="ibm_heron", **options):
        backend = qcvar.DeviceBackend(device, **{"confirmed": True} | options)
        settings = {"estimator": qcvar.MLAE(max_power=2), "budget": 900, "seed": 1}
        found = qcvar.estimate_amplitude(
            problem, backend=backend, run_dir=tmp_path / "run", **settings
        )
        assert found.low <= 0.25 <= found.high
        return found, backend

    return run


@pytest.mark.parametrize(
    ("mode", "sessions"),
    [("job", []), ("batch", ["batch", "closed"]), ("session", ["dedicated", "closed"])],
)
def test_a_fixed_schedule_is_one_job_in_each_mode(mode, sessions, store, estimate):
    found, backend = estimate(mode=mode)
    (record,) = store.records
    assert store.sessions == sessions and record["session"] == (sessions or [None])[0]
    assert sum(r.shots for r in found.rounds) == sum(shots for _, shots in store.circuits)
    assert found.queries <= 900 and backend.seconds_spent == job_store.CHARGE


def test_twirled_jobs(store, estimate):
    assert 750 < estimate(twirling=True, dynamical_decoupling=True)[0].queries <= 900


def test_nothing_is_submitted_unconfirmed(store, estimate, command, refusal, as_json, monkeypatch):
    with pytest.raises(qcvar.InputError, match="confirmed=True"):
        estimate(confirmed=False)
    assert "--yes" in refusal(*command)
    monkeypatch.setattr("sys.stdin", answers := io.StringIO("n\ny\n"))
    answers.isatty = lambda: True
    assert "Not confirmed" in refusal(*command)
    assert not store.records
    assert as_json(*command)["backend"] == "ibm_heron" and store.records


def test_the_cap_holds_before_and_during_a_run(store, command, refusal, estimate):
    assert "over the cap of 3 s" in refusal(*command, "--yes", "--max-device-seconds", "3")
    assert not store.records
    small = qcvar.DeviceLimits(circuits=2)
    with pytest.raises(qcvar.BackendError, match="It was not submitted"):
        estimate(max_seconds=3, limits=small)
    estimate(max_seconds=60, limits=small)
    assert len(store.records) > 1 and sum(r["max_seconds"] for r in store.records) <= 60


def test_the_cap_counts_what_was_spent_before_a_resume(store, estimate):
    store.states[0] = {"status": "Cancelled"}
    with pytest.raises(qcvar.BackendError, match="cancelled"):
        estimate(max_seconds=4)
    with pytest.raises(qcvar.BackendError, match="cap of 4 s"):
        estimate(max_seconds=4)


@pytest.mark.parametrize(
    ("state", "message", "jobs"),
    [
        ({"status": "Failed", "reason": "too hot"}, "failed on ibm_heron.*too hot", 2),
        ({"status": "Cancelled"}, "was cancelled", 2),
        ({"status": "Cancelled", "reason": "long", "reason_code": 1305}, "limit of device time", 2),
        ({"status": "Queued"}, "not finished after 0.01 s", 1),
        (ConnectionError("no route"), "Lost the connection.*no route", 1),
    ],
)
def test_each_fault_has_its_message_and_is_resumed(state, message, jobs, store, estimate):
    store.states[0] = state
    with pytest.raises(qcvar.BackendError, match=message):
        estimate(timeout=0.01)
    store.states.clear()
    estimate()
    assert len(store.records) == jobs


@pytest.mark.parametrize(("arrived", "jobs"), [(True, 1), (False, 0)])
def test_a_lost_reply_is_looked_up_by_its_tag(arrived, jobs, store, estimate):
    store.lose_reply = 0
    with pytest.raises(qcvar.BackendError, match="may have arrived"):
        estimate()
    if not arrived:
        (store.folder / "0000").unlink()
    store.lose_reply = None
    assert len(store.records) == jobs
    estimate()
    assert len(store.records) == 1


def test_a_new_calibration_does_not_derail_a_resume(store, command, refusal, as_json, monkeypatch):
    store.states[1] = ConnectionError("no route")
    refusal(*command, "--yes", code=1)
    store.states.clear()
    price = compiling._price
    monkeypatch.setattr(
        compiling, "_price", lambda *a: compiling.Price(*list(vars(price(*a)).values())[:3], 0.4)
    )
    found = as_json("resume", command[-1], "--yes")
    assert found["cvar"]["low"] <= found["exact"]["cvar"] <= found["cvar"]["high"]


def test_a_kill_before_the_id_is_recorded_submits_nothing_twice(store, command, as_json):
    script = job_store.__file__.replace("job_store", "killed_on_submit")
    killed = subprocess.run([sys.executable, script, store.folder, "1", *command, "--yes"])
    assert killed.returncode == -signal.SIGKILL and len(store.records) == 2
    resumed, jobs = as_json("resume", command[-1], "--yes"), len(store.records)
    assert as_json("resume", command[-1]) == resumed

    for folder in (store.folder, command[-1]):
        shutil.rmtree(folder)
    store.folder.mkdir()
    assert as_json(*command, "--yes") == resumed and len(store.records) == jobs


def test_a_cap_of_zero_on_a_resume_is_not_passed_over(store, command, refusal):
    store.states[0] = {"status": "Cancelled"}
    refusal(*command, "--yes", code=1)
    assert "above zero" in refusal("resume", command[-1], "--yes", "--max-device-seconds", "0")
    assert len(store.records) == 1


def test_missing_credentials(command, refusal):
    assert "QISKIT_IBM_TOKEN" in refusal(*command, code=1)


def test_an_unknown_device(store, command, refusal):
    assert "no device ibm_atlantis" in refusal(*command, "--backend", "ibm_atlantis")


def test_the_token_is_never_printed_or_stored(store, command, refusal, monkeypatch, tmp_path):
    monkeypatch.setenv("QISKIT_IBM_TOKEN", TOKEN)
    store.states[0] = {"status": "Failed", "reason": f"key {TOKEN} expired"}
    assert "key *** expired" in refusal(*command, "--yes", code=1)
    kept = [path.read_text() for path in (tmp_path / "run").iterdir()]
    assert "expired" in "".join(kept) and TOKEN not in "".join(kept)


def test_another_provider_is_not_charged_twice_unasked(estimate):
    class Elsewhere(BaseSamplerV2):
        jobs = 0

        def run(self, pubs, *, shots=None):
            self.jobs += 1
            if self.jobs == 1:
                raise KeyboardInterrupt
            return StatevectorSampler(seed=1).run(pubs, shots=shots)

    sampler = Elsewhere()
    with pytest.raises(KeyboardInterrupt):
        estimate(sampler)
    with pytest.raises(qcvar.BackendError, match="may have been charged"):
        estimate(sampler)
    assert sampler.jobs == 1
    assert estimate(sampler)[0].backend == "Elsewhere"
