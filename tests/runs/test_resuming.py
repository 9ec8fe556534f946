import json
import random
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import ZGate
from qiskit_algorithms import EstimationProblem

import qcvar_qiskit as qcvar
import qcvar_qiskit.circuits
from qcvar_qiskit.runs.journal import Journal


class Interrupted(qcvar.IdealBackend):
    """Stops as at Ctrl-C after some jobs, and counts those that it ran."""

    def __init__(self, after=None):
        super().__init__()
        self.after, self.jobs = after, 0

    def run(self, job):
        if self.jobs == self.after:
            raise KeyboardInterrupt
        self.jobs += 1
        return super().run(job)


@pytest.fixture
def broken(table, tmp_path):
    """The arguments of a run that stopped after 10 jobs."""
    options = {"market": table(30), "alpha": 0.9, "seed": 3, "run_dir": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        qcvar.estimate_risk(backend=Interrupted(10), **options)
    return options


def test_sigkill_at_random_points_gives_the_same_weights(returns_file, tmp_path, as_json):
    command = ["optimize", returns_file(40, 3), "--iterations", "25", "--seed", "1"]
    unbroken = as_json(*command, "--run-dir", tmp_path / "whole")
    size = (tmp_path / "whole" / "journal.jsonl").stat().st_size
    journal, rng = tmp_path / "run" / "journal.jsonl", random.Random(0)
    arguments = [*command, "--run-dir", journal.parent]
    for point in sorted(rng.uniform(0.05, 0.7) * size for _ in range(3)):
        with subprocess.Popen([sys.executable, "-m", "qcvar_qiskit", *arguments]) as process:
            while process.poll() is None and not (
                journal.exists() and journal.stat().st_size > point
            ):
                time.sleep(0.002)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        arguments = ["resume", journal.parent]
    assert as_json(*arguments) == unbroken == as_json(*command)


@pytest.mark.parametrize("torn", [0, 1, 25])
def test_a_resume_repeats_no_job_but_a_torn_one(torn, broken):
    journal = broken["run_dir"] / "journal.jsonl"
    journal.write_bytes(journal.read_bytes()[: -torn or None])
    whole, rest = Interrupted(), Interrupted()
    unbroken = qcvar.estimate_risk(backend=whole, **broken | {"run_dir": None})
    resumed = qcvar.estimate_risk(backend=rest, **broken | {"seed": None})
    assert (resumed.cvar, resumed.queries, resumed.seed) == (unbroken.cvar, unbroken.queries, 3)
    assert rest.jobs == whole.jobs - 10 + bool(torn)
    assert len([json.loads(line) for line in journal.read_text().splitlines()]) == whole.jobs + 1
    assert qcvar.estimate_risk(backend=Interrupted(0), **broken).cvar == unbroken.cvar


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0.8}, "alpha was 0.9, not 0.8"),
        ({"seed": 4}, "seed"),
        ({"weights": [1, 0, 0]}, "w"),
    ],
)
def test_other_settings_are_refused(change, message, broken):
    with pytest.raises(qcvar.InputError, match=f"another run: its {message}"):
        qcvar.estimate_risk(backend=Interrupted(), **broken | change)


def test_changed_input_is_refused(returns_file, tmp_path, as_json, refusal):
    as_json("risk", returns_file(30), "--run-dir", tmp_path / "run")
    returns_file(30, seed=1)
    assert "market has changed" in refusal("resume", tmp_path / "run")
    assert "no command" in refusal("resume", tmp_path)


def test_a_resume_finds_its_files_from_anywhere(returns_file, tmp_path, as_json, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = as_json("risk", Path(returns_file(30)).name, "--run-dir", "run")
    (tmp_path / "run" / "result.json").unlink()
    monkeypatch.chdir(tmp_path / "run")
    assert as_json("resume", ".") == first


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":4', '"version":99', "Upgrade"),
        ('{"kind":"counts","key":"3:', "{", "Line 5 .* is damaged"),
    ],
)
def test_a_journal_that_cannot_be_followed_is_left_as_it_is(old, new, message, broken):
    journal = broken["run_dir"] / "journal.jsonl"
    journal.write_text(edited := journal.read_text().replace(old, new))
    with pytest.raises(qcvar.InputError, match=message):
        qcvar.estimate_risk(backend=Interrupted(), **broken)
    assert journal.read_text() == edited


def test_counts_of_another_circuit_are_kept_and_not_used(broken, monkeypatch):
    """Another release's loader would ask for the same powers and shots at first."""
    journal = broken["run_dir"] / "journal.jsonl"
    before, build = journal.read_text(), qcvar.circuits.LoaderGate.listed_parts

    def build_another(gate):
        return iter([*build(gate), (ZGate(), (0,))])

    monkeypatch.setattr(qcvar.circuits.LoaderGate, "listed_parts", build_another)
    whole, rest = Interrupted(), Interrupted()
    unbroken = qcvar.estimate_risk(backend=whole, **broken | {"run_dir": None})
    with warnings.catch_warnings(), pytest.raises(qcvar.QcvarWarning, match="are not used"):
        warnings.simplefilter("error")
        qcvar.estimate_risk(backend=rest, **broken)
    assert rest.jobs == 0 and journal.read_text() == before
    with pytest.warns(qcvar.QcvarWarning, match="are not used"):
        resumed = qcvar.estimate_risk(backend=rest, **broken)
    assert (resumed.cvar, rest.jobs) == (unbroken.cvar, whole.jobs)
    assert journal.read_text().startswith(before) and "are not used" in resumed.notes[0]


def test_another_grover_operator_is_another_run(tmp_path):
    circuit = QuantumCircuit(1)
    circuit.ry(1, 0)
    problem = EstimationProblem(circuit, 0, circuit.power(2))
    qcvar.estimate_amplitude(problem, run_dir=tmp_path)
    problem.grover_operator = circuit.power(3)
    with pytest.raises(qcvar.InputError, match="grover_operator has changed"):
        qcvar.estimate_amplitude(problem, run_dir=tmp_path)


def test_one_process_at_a_time(broken):
    held = Journal(broken["run_dir"])
    with pytest.raises(qcvar.InputError, match="Another process"):
        qcvar.estimate_risk(backend=Interrupted(), **broken)
    held.close()


def test_a_refused_call_leaves_its_folder_free(table, tmp_path):
    with pytest.raises(qcvar.InputError, match="too small"):
        qcvar.estimate_risk(table(30), budget=3, run_dir=tmp_path)
    assert qcvar.estimate_risk(table(30), budget=10**4, run_dir=tmp_path).queries <= 10**4


def test_a_frontier_resumes_point_by_point(table, tmp_path):
    options = {"points": 3, "iterations": 3, "alpha": 0.9}
    whole, rest = Interrupted(), Interrupted()
    unbroken = qcvar.efficient_frontier(table(30), backend=whole, seed=1, **options)
    with pytest.raises(KeyboardInterrupt):
        stopping = Interrupted(whole.jobs // 2)
        qcvar.efficient_frontier(table(30), backend=stopping, seed=1, run_dir=tmp_path, **options)
    resumed = qcvar.efficient_frontier(table(30), backend=rest, run_dir=tmp_path, **options)
    assert resumed.to_frame().equals(unbroken.to_frame())
    assert rest.jobs == whole.jobs - whole.jobs // 2
