"""Stands in for IBM's job store, in a folder. The sampler, backend and job classes are real."""

import base64
import copy
import json
import os
import pickle
import signal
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
heron = cache(FakeBoston)


class Unpickler:
    is_applicable = staticmethod(lambda result: isinstance(result, str))
    decode = staticmethod(lambda text: pickle.loads(base64.b64decode(text)))


class JobStore(QiskitRuntimeService):
    """Runs each job at once, without noise.

    Attributes:
        states: The state of some jobs by number, or an error that asking for it raises.
        kill_after: The job after whose arrival the process is killed.
        lose_reply: The job after whose arrival the connection breaks.
    """

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self.states, self.sessions, self.circuits = {}, [], []
        self.kill_after = self.lose_reply = None

    @property
    def records(self):
        return [json.loads(path.read_text()) for path in sorted(self.folder.iterdir())]

    def backend(self, name):
        if name != "ibm_heron":
            raise QiskitBackendNotFoundError("No backend matches the criteria.")
        configuration = copy.copy(heron().configuration())
        configuration.backend_name = name
        device = IBMBackend(configuration, self, self)
        device._properties, device._target = heron().properties(), heron().target
        return device

    def least_busy(self, **filters):
        return self.backend("ibm_heron")

    def _run(self, program_id, options, inputs, session_id=None, **_):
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
        record = {
            "tags": options["job_tags"],
            "max_seconds": options["max_execution_time"],
            "session": session_id,
            "result": base64.b64encode(pickle.dumps(result)).decode(),
        }
        (self.folder / f"{number:04}").write_text(json.dumps(record))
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

    def job_get(self, job_id):
        state = self.states.get(int(job_id), {"status": "Completed"})
        if isinstance(state, Exception):
            raise state
        return {"state": state}

    def job_results(self, job_id):
        return json.loads((self.folder / job_id).read_text())["result"]

    def job_metadata(self, job_id):
        return {"usage": {"status": "complete", "qpu_charge_time_seconds": CHARGE}}

    def create_session(self, backend, instance, max_time, mode):
        self.sessions.append(mode)
        return {"id": mode}

    def close_session(self, session_id):
        self.sessions.append("closed")
