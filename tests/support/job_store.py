"""Stands in for IBM's job store, in a folder. The sampler, backend and job classes are real."""

import base64
import copy
import json
import math
import os
import pickle
import signal
from datetime import UTC, datetime, timedelta
from functools import cache

from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor, IBMBackend, QiskitRuntimeService, RuntimeJobV2
from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound
from qiskit_ibm_runtime.fake_provider import FakeBoston
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from qiskit_ibm_runtime.results.quantum_program import QuantumProgramResult

CHARGE = 3.0
STOPPED = {"status": "Cancelled", "reason": "too long", "reason_code": 1305}
heron = cache(FakeBoston)


class Unpickler:
    is_applicable = staticmethod(lambda result: isinstance(result, str))
    decode = staticmethod(lambda text: pickle.loads(base64.b64decode(text)))


class JobStore(QiskitRuntimeService):
    """Runs each job at once, without noise, and bills as IBM's guides describe.

    A job is billed for what it used, whether it ended well or not, and is stopped at its limit. A
    session is billed for its jobs and the time between them. At its own limit it takes no new job,
    and one that has begun runs to its end. A private job's result can be read once.

    Attributes:
        states: The state of some jobs by number, or an error that asking for it raises.
        kill_after: The job after whose arrival the process is killed.
        lose_reply: The job after whose arrival the connection breaks.
        wanted: The seconds that a job takes.
        idle: The seconds that a session waits before each job.
        batch_jobs: A batch closes after so many jobs.
        twice: Whether each submission arrives twice, and its twin waits until it is cancelled.
        usage: How charges are stated: in "seconds", or in "units" with or without "times".
        least_busy_name: The device that is least busy.
        pending: Whether charges are still pending.
        on_call: Called with the name of each request, before it is served.
    """

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self.states, self.sessions, self.circuits = {}, [], []
        self.kill_after = self.lose_reply = None
        self.wanted, self.idle, self.pending = CHARGE, 0.0, False
        self.on_call = lambda name: None
        self.opened, self.read, self.cancelled = {}, set(), []
        self.batch_jobs, self.twice, self.usage = math.inf, False, "seconds"
        self.least_busy_name = "ibm_heron"

    @property
    def bill(self):
        dedicated = {name: s for name, s in self.opened.items() if name.startswith("dedicated")}
        jobs = [r["used"] for r in self.records if r["session"] not in dedicated]
        return sum(jobs) + sum(session["elapsed"] for session in dedicated.values())

    @property
    def records(self):
        return [json.loads(path.read_text()) for path in sorted(self.folder.iterdir())]

    def backend(self, name):
        if name not in ("ibm_heron", "ibm_other"):
            raise QiskitBackendNotFoundError("No backend matches the criteria.")
        configuration = copy.copy(heron().configuration())
        configuration.backend_name = name
        device = IBMBackend(configuration, self, self)
        device._properties, device._target = heron().properties(), heron().target
        return device

    def least_busy(self, **filters):
        return self.backend(self.least_busy_name)

    def _run(self, program_id, options, inputs, session_id=None, **_):
        self.on_call("run")
        if session := self.opened.get(session_id):
            waited = session["elapsed"] + self.idle
            if session["state"] == "closed" or waited >= session["limit"]:
                session |= {
                    "elapsed": max(session["elapsed"], min(waited, session["limit"])),
                    "state": "closed",
                }
                raise RuntimeError("Session has been closed.")
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[Executor._SCHEMA_VERSION]
        program, _ = converter.decoder(converter.model.model_validate(inputs))
        number, items = len(self.records), []
        for i, item in enumerate(program.items):
            self.circuits.append((item.circuit, program.shots))
            if hasattr(item, "samplex"):
                item.samplex.finalize()
            single = copy.copy(program)
            single.items = [item]
            seeded = SimulatorOptions(seed_simulator=10**7 * (1000 * number + i))
            items += run_quantum_program(AerSimulator(), single, seeded)
        result = QuantumProgramResult(items, None, passthrough_data=program.passthrough_data)
        result._semantic_role = "sampler_v2"
        limit = options["max_execution_time"] or math.inf
        assert limit == math.inf or limit <= 3 * 3600
        if session:
            session["elapsed"] += self.idle + min(self.wanted, limit)
            session["jobs"] += 1
            if session_id.startswith("batch") and session["jobs"] >= self.batch_jobs:
                session["state"] = "closed"
        record = {
            "used": min(self.wanted, limit),
            "stopped": self.wanted > limit,
            "private": options.get("private"),
            "bytes": len(json.dumps(inputs, default=str)),
            "tags": options["job_tags"],
            "max_seconds": options["max_execution_time"],
            "session": session_id,
            "result": base64.b64encode(pickle.dumps(result)).decode(),
        }
        (self.folder / f"{number:04}").write_text(json.dumps(record))
        if self.twice:
            (self.folder / f"{number + 1:04}").write_text(json.dumps(record | {"used": 1.0}))
        self.on_call("arrived")
        if number == self.kill_after:
            os.kill(os.getpid(), signal.SIGKILL)
        if number == self.lose_reply:
            raise ConnectionError("connection reset")
        return self.job(f"{number:04}")

    def job(self, job_id):
        if not (self.folder / job_id).exists():
            raise RuntimeJobNotFound(job_id)
        decoders = [Unpickler, *DEFAULT_DECODERS["executor"][1:]]
        return RuntimeJobV2(None, self, job_id, "executor", self, result_decoder=decoders)

    def jobs(self, job_tags):
        found = [i for i, record in enumerate(self.records) if job_tags[0] in record["tags"]]
        return [self.job(f"{i:04}") for i in found]

    def _get_api_client(self, instance):
        return self

    def _record(self, job_id):
        return json.loads((self.folder / job_id).read_text())

    def job_get(self, job_id):
        self.on_call("status")
        usual = STOPPED if self._record(job_id)["stopped"] else {"status": "Completed"}
        if isinstance(state := self.states.get(int(job_id), usual), Exception):
            raise state
        return {"state": state}

    def job_results(self, job_id):
        self.on_call("results")
        record, was_read = self._record(job_id), job_id in self.read
        self.read.add(job_id)
        return None if was_read and record["private"] else record["result"]

    def job_metadata(self, job_id):
        self.on_call("usage")
        if self.pending:
            return {"usage": {"status": "pending", "qpu_charge_time_seconds": 0}}
        used = self._record(job_id)["used"]
        if self.usage == "seconds":
            return {"usage": {"status": "complete", "qpu_charge_time_seconds": used}}
        times = dict(zip(("running", "finished"), self._times(used), strict=True))
        return {"usage": {"status": "complete", "value": 7 * used}, "timestamps": times}

    def _times(self, seconds):
        start = datetime(2026, 1, 1, tzinfo=UTC)
        ends = start.isoformat(), (start + timedelta(seconds=seconds)).isoformat()
        return ends if self.usage == "times" else (None, None)

    def job_cancel(self, job_id):
        self.on_call("cancel")
        self.cancelled.append(job_id)

    def create_session(self, backend, instance, max_time, mode):
        self.on_call("open")
        assert (max_time or 0) <= 8 * 3600
        name = mode + "'" * len(self.opened)
        self.sessions.append(mode)
        limit = max_time or math.inf
        self.opened[name] = {"limit": limit, "elapsed": 0.0, "state": "active", "jobs": 0}
        return {"id": name}

    def session_details(self, session_id):
        self.on_call("usage")
        session = self.opened[session_id]
        is_stated = self.usage == "seconds" and not self.pending
        start, end = self._times(session["elapsed"])
        return {
            "state": session["state"],
            "accepting_jobs": session["state"] != "closed"
            and session["elapsed"] < session["limit"],
            "started_at": start,
            "closed_at": end,
        } | ({"elapsed_time": session["elapsed"]} if is_stated else {})

    def close_session(self, session_id):
        self.on_call("close")
        self.sessions.append("closed")
        self.opened[session_id]["state"] = "closed"
