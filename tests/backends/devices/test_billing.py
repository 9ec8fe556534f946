"""The cap on device time, against a job store that bills."""

import contextlib
import copy
import json
import pickle
from functools import partial

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from qiskit import QuantumCircuit
from qiskit_algorithms import EstimationProblem
from qiskit_ibm_runtime import fake_provider
from sklearn import clone

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.devices import spending
from qcvar_qiskit.backends.protocol import Experiment, Job
from qcvar_qiskit.skfolio import QuantumMeanRisk

MODES = ["job", "batch", "session"]
QUARTER = QuantumCircuit(1)
QUARTER.ry(np.pi / 3, 0)
PROBLEM = EstimationProblem(QUARTER, 0)


class Killed(BaseException):
    pass


class Rounds(qcvar.Estimator):
    """Asks for three jobs, one after another."""

    def run(self, problems, goals, runner):
        found = [runner.sample([Experiment(problems[0], 0, 64)] * 2)[0] for _ in range(3)]
        return [qcvar.Amplitude(0.25, 0.0, 1.0, tuple(found))]


@pytest.fixture
def run(store, tmp_path, monkeypatch):
    monkeypatch.setattr(spending, "_PAUSES", (0,))

    def call(device=None, folder="run", **options):
        backend = copy.deepcopy(
            qcvar.DeviceBackend(device or "ibm_heron", confirmed=True, **options)
        )
        qcvar.estimate_amplitude(
            PROBLEM, estimator=Rounds(), backend=backend, seed=1, run_dir=tmp_path / folder
        )
        return backend

    return call


def own_sampler(store, **options):
    return runtime.Sampler(mode=store.backend("ibm_heron"), options=options)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("pending", [False, True])
@pytest.mark.filterwarnings("ignore:Could not read")
def test_stopped_jobs_are_booked_at_what_they_used(mode, pending, store, run):
    store.wanted, store.pending = 150, pending
    for _ in range(4):
        with pytest.raises(qcvar.BackendError, match=r"limit of device time|cap of 60 s"):
            run(max_seconds=60, mode=mode)
    assert (10 if pending else 40) < store.bill <= 60


def test_a_pending_charge_is_reserved_and_read_again(store, run):
    store.pending = True
    assert run(max_seconds=100).seconds_spent == sum(r["max_seconds"] for r in store.records) > 20
    store.wanted, store.pending = 5, False
    assert run(folder="other").seconds_spent == 15


def test_a_run_that_pending_charges_hold_back_goes_on_later(store, run):
    store.pending = True
    with pytest.raises(qcvar.BackendError, match=r"not final yet.*resume later"):
        run(max_seconds=12)
    store.pending = False
    assert run(max_seconds=12).seconds_spent == store.bill == 9


def test_a_session_gets_the_whole_cap_and_is_billed_for_its_waiting(store, run):
    store.idle = 15
    assert run(max_seconds=80, mode="session").seconds_spent == store.bill == 54
    assert store.opened["dedicated"]["limit"] + max(r["max_seconds"] for r in store.records) <= 80
    with pytest.raises(qcvar.InputError, match='mode="session"'):
        run(runtime.Sampler(mode=runtime.Session(store.backend("ibm_heron"))), max_seconds=60)


@pytest.mark.parametrize(("idle", "wanted"), [(8, 3), (12, 9), (24, 20), (2, 200)])
def test_a_job_that_begins_at_a_sessions_limit_stays_within_the_cap(idle, wanted, store, run):
    store.idle, store.wanted = idle, wanted
    for _ in range(3):
        with contextlib.suppress(qcvar.BackendError):
            run(max_seconds=34, mode="session")
    assert idle < store.bill <= 34  # A job did run.


def estimate(backend):
    return qcvar.estimate_amplitude(PROBLEM, estimator=Rounds(), backend=backend, seed=1)


def test_copies_share_the_cap(store):
    backend = qcvar.DeviceBackend("ibm_heron", confirmed=True, max_seconds=10)
    estimate(clone(QuantumMeanRisk(backend=backend)).backend)
    with pytest.raises(qcvar.BackendError, match="cap of 10 s"):
        estimate(copy.deepcopy(backend))
    assert store.bill == backend.seconds_spent == 9
    with pytest.raises(qcvar.InputError, match="another process"):
        pickle.dumps(backend)


def test_a_session_that_the_user_opens_later_is_refused(store):
    device = store.backend("ibm_heron")
    backend = qcvar.DeviceBackend(device, confirmed=True, max_seconds=20)
    with runtime.Session(device), pytest.raises(qcvar.InputError, match="no cap can hold"):
        estimate(backend)
    assert not store.records


def test_ctrl_c_names_the_jobs_and_cancels_what_cannot_be_resumed(store, run):
    def interrupt(name):
        if name == "status":
            raise KeyboardInterrupt

    store.on_call, limits = interrupt, qcvar.DeviceLimits(circuits=1)
    with (
        pytest.warns(qcvar.QcvarWarning, match="cancel 0000, 0001"),
        pytest.raises(KeyboardInterrupt),
    ):
        estimate(qcvar.DeviceBackend("ibm_heron", confirmed=True, limits=limits))
    with pytest.warns(qcvar.QcvarWarning, match="go on.*0002"), pytest.raises(KeyboardInterrupt):
        run()
    assert store.cancelled == ["0000", "0001"]


@pytest.mark.parametrize("circuits", [1, 2])
def test_a_batch_that_closes_is_followed_by_another(circuits, store, run):
    store.batch_jobs = 1
    run(mode="batch", limits=qcvar.DeviceLimits(circuits=circuits))
    assert store.sessions.count("batch") == len(store.records) == 6 // circuits


@pytest.mark.parametrize("mode", ["job", "session"])
def test_charges_in_resource_units(mode, store, run):
    store.usage = "times"
    assert run(max_seconds=60, mode=mode).seconds_spent == store.bill == 9
    store.usage = "units"
    with pytest.warns(qcvar.QcvarWarning, match="no unit of time"):
        assert run(folder="other", max_seconds=60, mode=mode).seconds_spent > 9


def test_a_dry_run_of_a_session_counts_its_waits(store):
    def seconds(mode):
        backend = qcvar.DeviceBackend("ibm_heron", mode=mode)
        return qcvar.dry_run(
            qcvar.estimate_amplitude, PROBLEM, estimator=Rounds(), backend=backend
        ).seconds

    with pytest.warns(qcvar.QcvarWarning, match="waits"):
        assert seconds("session") == pytest.approx(seconds("job") + 20)


def test_a_submission_that_arrives_twice_is_cancelled_and_booked(store, run):
    store.twice = True
    assert run(max_seconds=100).seconds_spent == store.bill == 12
    assert store.cancelled == ["0001", "0003", "0005"]


def test_a_huge_cap_is_clamped_to_what_ibm_allows(store, run):
    run(max_seconds=10**6, mode="session")
    assert store.opened["dedicated"]["limit"] == 8 * 3600
    assert {record["max_seconds"] for record in store.records} == {3 * 3600}


def test_a_run_on_the_least_busy_device_resumes_on_that_one(store, run):
    store.states[1] = ConnectionError("no route")
    with pytest.raises(qcvar.BackendError):
        run("ibm_least_busy")
    store.states, store.least_busy_name = {}, "ibm_other"
    assert run("ibm_least_busy").name == "ibm_heron" and len(store.records) == 3


def test_private_counts_outlive_a_failure_to_read_the_charge(store, run):
    def fail(name):
        if name == "usage":
            raise Killed

    sampler, store.on_call = own_sampler(store, environment={"private": True}), fail
    with pytest.raises(Killed):
        run(sampler)
    store.on_call = lambda name: None
    run(sampler)
    assert [r["private"] for r in store.records] == [True] * 3


def test_a_private_result_that_is_gone_is_said_to_be(store, run):
    store.read.add("0000")
    with pytest.raises(qcvar.BackendError, match="read once"):
        run(own_sampler(store, environment={"private": True}))


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", range(5))
def test_random_faults_never_pass_the_cap_lose_counts_or_submit_twice(
    mode, seed, store, run, tmp_path
):
    rng, cap = np.random.default_rng([seed, MODES.index(mode)]), 70 + 15 * seed
    sampler = own_sampler(store, environment={"private": True})
    call = partial(run, sampler, mode=mode, limits=qcvar.DeviceLimits(circuits=1 + seed % 2))
    is_dead = False

    def mishap(name):
        nonlocal is_dead
        if is_dead := is_dead or rng.random() < 0.04:
            raise Killed
        if rng.random() < 0.04:
            raise ConnectionError("no route")
        if name == "status" and rng.random() < 0.03:
            raise KeyboardInterrupt
        store.pending, store.usage = rng.random() < 0.4, rng.choice(["seconds", "times", "units"])
        if name == "run":
            store.wanted, store.idle = (
                rng.choice([2, 3, 8, 200], p=[0.4, 0.3, 0.2, 0.1]),
                rng.choice([0, 3, 30], p=[0.3, 0.6, 0.1]),
            )
            store.wanted = float(store.wanted)
        if name == "arrived" and rng.random() < 0.15:
            store.states[len(store.records) - 1] = {"status": "Failed", "reason": "too hot"}

    store.on_call, store.batch_jobs = mishap, 2 + seed
    for _ in range(8):
        is_dead = False
        with contextlib.suppress(qcvar.BackendError, Killed, KeyboardInterrupt):
            call(max_seconds=cap)
        assert store.bill <= cap + 1e-9
    store.on_call, store.pending, store.wanted, store.idle = lambda name: None, False, 3, 0
    for _ in range(4):
        with contextlib.suppress(qcvar.BackendError):
            call()
    good = [i for i, r in enumerate(store.records) if not r["stopped"] and i not in store.states]
    entries = map(json.loads, (tmp_path / "run" / "journal.jsonl").read_text().splitlines()[1:])
    kept = {e["value"]["id"] for e in entries if e["kind"] == "sent" and "tallies" in e["value"]}
    assert sorted(map(int, kept)) == good and len(good) == (3 if seed % 2 else 6)


def test_twirling_on_ones_own_sampler_keeps_the_budget_and_is_sized(store):
    backend = qcvar.DeviceBackend(
        own_sampler(store, twirling={"enable_gates": True}), confirmed=True
    )
    problem = qcvar.tail_problem(
        qcvar.CreditPortfolio([0.15, 0.25], [0.1, 0.05], [1, 2]), threshold=2
    )
    options = {"estimator": qcvar.MLAE(max_power=2), "budget": 900, "seed": 1}
    assert 750 < qcvar.estimate_amplitude(problem, backend=backend, **options).queries <= 900
    limit = store.records[0]["bytes"] / 2
    backend.limits = qcvar.DeviceLimits(bytes=limit)
    qcvar.estimate_amplitude(problem, backend=backend, **options)
    assert max(record["bytes"] for record in store.records[1:]) <= limit


def test_the_delay_between_shots_is_the_samplers_or_the_devices():
    def seconds(device):
        return qcvar.dry_run(
            qcvar.estimate_amplitude, PROBLEM, backend=device, estimator="mc", budget=10**5
        ).seconds

    assert seconds("fake_berlin") == pytest.approx(402, rel=0.01)
    assert seconds("fake_poughkeepsie") >= 25  # It states a period of one nanosecond.
    slow = runtime.Sampler(
        mode=fake_provider.FakeManilaV2(), options={"execution": {"rep_delay": 5e-4}}
    )
    assert seconds(slow) == pytest.approx(52, rel=0.02)
    jobs = qcvar.DeviceBackend("fake_berlin").plan(Job([Experiment(PROBLEM, 0, 4 * 10**6)], 0, 1))[
        1
    ]
    assert len(jobs) > 1 and all(4e-3 * job.shots * len(job.members) < 3 * 3600 for job in jobs)
