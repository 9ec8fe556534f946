"""IBM Quantum and its fake devices, through qiskit-ibm-runtime's ``Sampler``."""

import copy
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
import qiskit_ibm_runtime as runtime
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import exceptions, fake_provider
from qiskit_ibm_runtime.accounts import AccountManager, AccountNotFoundError
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2
from qiskit_ibm_runtime.utils.default_session import get_cm_session

from qcvar_qiskit.backends.devices.packing import RANDOMISATIONS, Overheads
from qcvar_qiskit.backends.devices.samplers import Connection, JobEndedError, Queue, Simulator
from qcvar_qiskit.backends.noise_models import gate_decays, noise_model_of
from qcvar_qiskit.checks import suggestion
from qcvar_qiskit.errors import BackendError, InputError, QcvarError
from qcvar_qiskit.notes import note

#: The longest that IBM lets a job and a session run.
_MOST_JOB_SECONDS, _MOST_SESSION_SECONDS = 3 * 3600, 8 * 3600


def connect_ibm(device: Any, mode: str, twirling: bool, decoupling: bool) -> Connection:
    """Return the connection to a device's name, a backend or a sampler of qiskit-ibm-runtime."""
    if isinstance(device, str):
        device = _fake_device(device) if device.startswith("fake_") else _real_device(device)
    sampler = device if isinstance(device, BaseSamplerV2) else runtime.Sampler(mode=device)
    options = copy.deepcopy(sampler.options)
    if twirling:
        options.twirling.enable_gates = options.twirling.enable_measure = True
    if decoupling:
        options.dynamical_decoupling.enable = True
    template = type(sampler)(mode=sampler.mode or sampler.backend(), options=options)
    is_remote = isinstance(sampler.backend(), runtime.IBMBackend)
    connection = IbmQueue(template, mode) if is_remote else LocalMode(template)
    connection.overheads = _overheads(template)
    return connection


def _overheads(sampler: BaseSamplerV2) -> Overheads:
    """Return the delay that the sampler or else its device states, and what is twirled."""
    options, delay = sampler.options, sampler.options.execution.rep_delay
    if not isinstance(delay, int | float):
        configuration = getattr(sampler.backend(), "configuration", lambda: None)()
        delay = getattr(configuration, "default_rep_delay", None)
        if delay is None:
            # Older devices state a period instead, some of them in the wrong unit.
            delay = max([*(getattr(configuration, "rep_times", None) or ()), Overheads().delay])
    return Overheads(delay, _is_twirled(options), options.twirling.enable_gates is True)


def _is_twirled(options: Any) -> bool:
    return True in (options.twirling.enable_gates, options.twirling.enable_measure)


def _fake_device(name: str) -> BackendV2:
    classes = {
        known: kind
        for kind in vars(fake_provider).values()
        if (known := getattr(kind, "backend_name", None))
    }
    if name not in classes:
        raise InputError(
            f"Unknown fake device {name!r}.{suggestion(name, classes)} Recent ones are "
            "fake_boston, fake_pittsburgh, fake_kingston, fake_fez and fake_torino."
        )
    return classes[name]()


def _real_device(name: str) -> BackendV2:
    try:
        with _guarded("Could not sign in to IBM Quantum", "Check the token and the network."):
            service = runtime.QiskitRuntimeService()
            if name == "ibm_least_busy":
                return service.least_busy(operational=True, simulator=False)
            return service.backend(name)
    except AccountNotFoundError:
        raise BackendError(
            "No IBM Quantum credentials were found. Set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE, "
            "or call QiskitRuntimeService.save_account once. fake_boston needs none."
        ) from None
    except QiskitBackendNotFoundError:
        raise InputError(
            f"Your IBM Quantum account has no device {name} online. Check its name and instance."
        ) from None


@contextmanager
def _guarded(what: str, remedy: str) -> Iterator[None]:
    """Turn a failure of the service into a message that cannot hold the token."""
    try:
        yield
    except (QcvarError, AccountNotFoundError, QiskitBackendNotFoundError):
        raise
    except Exception as error:
        raise BackendError(f"{what}: {_without_token(error)}. {remedy}") from None


@contextmanager
def _noted(what: str) -> Iterator[None]:
    """Turn a failure to read a charge into a warning."""
    try:
        yield
    except Exception as error:
        note(
            f"Could not read what {what} was charged: {_without_token(error)}. Its whole time "
            "limit counts as spent."
        )


def _seconds(stated: float | None, start: Any, end: Any) -> float:
    """Return a charge in seconds; where none is stated, the time from start to end, its most."""
    if stated is not None:
        return float(stated)
    if start is None or end is None:
        raise ValueError("IBM states it in no unit of time")
    return (pd.Timestamp(end) - pd.Timestamp(start)).total_seconds()


def _without_token(error: Exception) -> str:
    text = str(getattr(error, "message", None) or error).rstrip(". ") or type(error).__name__
    tokens = [os.environ.get("QISKIT_IBM_TOKEN")]
    try:
        tokens += [account.token for account in AccountManager.list().values()]
    except Exception:
        return type(error).__name__  # The saved tokens are unknown, so no text is safe.
    for token in filter(None, tokens):
        text = text.replace(token, "***")
    return re.sub(r"(?i)(bearer|apikey)[ =:]+\S+", r"\1 ***", text)


def _options(template: BaseSamplerV2, shots: int) -> Any:
    options = copy.deepcopy(template.options)
    if _is_twirled(options):
        # Left to itself, twirling rounds the shots up, which would break a budget.
        count = math.gcd(shots, RANDOMISATIONS) if shots > RANDOMISATIONS else shots
        options.twirling.num_randomizations = count
        options.twirling.shots_per_randomization = shots // count
    return options


class LocalMode(Simulator):
    """The runtime's local mode, in which Aer simulates a fake device's noise."""

    def __init__(self, template: BaseSamplerV2) -> None:
        self._device = template.backend()
        super().__init__(self._device.name, self._device.target)
        self._template = template
        if (model := noise_model_of(self._device)) is not None:
            self.gate_decays = gate_decays(model)
        self._patches: dict[frozenset[int], BackendV2] = {}

    def sampler(self, seed: int, shots: int, qubits: frozenset[int]) -> BaseSamplerV2:
        options = _options(self._template, shots)
        options.simulator.seed_simulator = seed
        if qubits not in self._patches:
            self._patches[qubits] = patch_simulator(self._device, qubits)
        return type(self._template)(mode=self._patches[qubits], options=options)


def patch_simulator(device: BackendV2, qubits: frozenset[int]) -> BackendV2:
    """Return a simulator of some qubits of a fake device; the whole takes seconds a circuit."""
    if not isinstance(device, FakeBackendV2):
        return device
    whole = device.target
    target = Target(
        num_qubits=whole.num_qubits,
        dt=whole.dt,
        qubit_properties=whole.qubit_properties,
        **vars(whole.timing_constraints()),
    )
    for name in whole.operation_names:
        if inside := {on: p for on, p in whole[name].items() if on and qubits.issuperset(on)}:
            target.add_instruction(whole.operation_from_name(name), inside, name)
    patch = copy.copy(device)
    patch._target = target
    return AerSimulator.from_backend(patch)


class IbmQueue(Queue):
    """A device of IBM Quantum. Every job carries a tag, by which it can be found without its id."""

    stops_jobs = True

    def __init__(self, template: BaseSamplerV2, mode: str) -> None:
        self._device = template.backend()
        with _guarded(f"Could not read {self._device.name}'s properties", "Try again."):
            super().__init__(self._device.name, self._device.target)
        self._template, self._mode = template, mode
        self._context: Any = None
        self.opens_sessions = mode == "session" and template.mode is None

    def is_in_own_session(self) -> bool:
        mode = self._context or self._template.mode
        if mode is None and not self.opens_sessions and self._mode != "batch":
            mode = get_cm_session()  # A sampler joins whatever ``with Session`` is open.
        return type(mode) is runtime.Session and mode is not self._context

    def has_expired(self) -> bool:
        with suppress(Exception):
            details = self._context.details()
            return details["accepting_jobs"] is False or details["state"] == "closed"
        return False

    def cancel(self, tag: str, but: str | None = None) -> list[str]:
        found = []
        try:
            for job in self._device.service.jobs(job_tags=[tag]):
                if job.job_id() != but:
                    found.append(job.job_id())
                    with suppress(exceptions.RuntimeInvalidStateError):  # It has ended already.
                        job.cancel()
        except Exception as error:
            note(f"Could not check the jobs with the tag {tag}: {_without_token(error)}.")
        return found

    def readout_errors(self, qubit: int) -> tuple[float, float]:
        if self._template.options.twirling.enable_measure is not True:  # That makes them alike.
            with suppress(Exception):
                stated = self._device.properties().qubit_property(qubit)
                return stated["prob_meas1_prep0"][0], stated["prob_meas0_prep1"][0]
        return super().readout_errors(qubit)

    def open_session(self, seconds: int | None) -> str:
        with _guarded("Could not open a session", "The Open plan has no sessions."):
            self._context = runtime.Session(
                self._device, max_time=seconds and min(seconds, _MOST_SESSION_SECONDS)
            )
            return self._context.session_id

    def session_charge(self, session_id: str) -> float | None:
        with _noted("a session"):
            session = runtime.Session(self._device, create_new=False)
            session._session_id = session_id  # Session.from_id would fetch the device again.
            if session.details()["state"] not in ("closed", None):
                session.close()
            if (details := session.details())["state"] in ("closed", None):
                return _seconds(details["usage_time"], details["started_at"], details["closed_at"])
        return None

    def charge(self, job_id: str) -> float | None:
        with _noted("a job"):
            job = self._device.service.job(job_id)
            # ``job.usage()`` would not tell a pending charge from none.
            if job.in_final_state():
                metrics = job.metrics()
                usage, times = (metrics.get(key) or {} for key in ("usage", "timestamps"))
                if usage.get("status") != "pending":
                    stated = usage.get("qpu_charge_time_seconds")
                    return _seconds(stated, times.get("running"), times.get("finished"))
        return None

    def submit(
        self, circuits: Sequence[QuantumCircuit], shots: int, tag: str, seconds: float | None
    ) -> Any:
        options = _options(self._template, shots)
        options.environment.job_tags = [*(options.environment.job_tags or []), tag]
        if seconds is not None:
            options.max_execution_time = min(
                int(seconds), options.max_execution_time or _MOST_JOB_SECONDS
            )
        if self._context is None and self._mode == "batch" and self._template.mode is None:
            with _guarded("Could not open a batch", "Try again."):
                self._context = runtime.Batch(self._device)
        with _guarded(f"Could not submit a job to {self.name}", "It may have arrived."):
            mode = self._context or self._template.mode or self._device
            return type(self._template)(mode=mode, options=options).run(circuits, shots=shots)

    def find(self, tag: str, job_id: str | None) -> Any:
        service = self._device.service
        with _guarded("Could not look up an earlier job", "Check the network."):
            if job_id is None:
                return next(iter(service.jobs(job_tags=[tag])), None)
            try:
                return service.job(job_id)
            except exceptions.RuntimeJobNotFound:
                raise JobEndedError(
                    f"IBM Quantum has no job {job_id}: it was deleted, or is of another account."
                ) from None

    def wait(self, job: Any, timeout: float | None) -> Any:
        name = f"Job {job.job_id()}"
        with _guarded(f"Lost the connection while waiting for job {job.job_id()}", "It goes on."):
            try:
                job.wait_for_final_state(timeout=timeout)
                if (result := job.result()) is None:
                    raise JobEndedError(f"{name} has no result left; a private one is read once.")
                return result
            except exceptions.RuntimeJobTimeoutError:
                raise BackendError(
                    f"{name} has not finished after {timeout:g} s of waiting. It goes on."
                ) from None
            except exceptions.RuntimeJobMaxTimeoutError:
                raise JobEndedError(
                    f"{name} was stopped at its limit of device time. Raise the cap."
                ) from None
            except exceptions.RuntimeInvalidStateError:
                raise JobEndedError(f"{name} was cancelled.") from None
            except exceptions.RuntimeJobFailureError as error:
                raise JobEndedError(
                    f"{name} failed on {self.name}: {_without_token(error)}."
                ) from None
            except Exception:
                # The runtime itself fails on a private job whose reason was read before.
                if getattr(job, "_status", None) in ("ERROR", "CANCELLED"):
                    raise JobEndedError(f"{name} failed on {self.name}.") from None
                raise

    def close(self) -> None:
        context, self._context = self._context, None
        if context is not None:
            try:
                with _guarded(f"Could not close the {self._mode}", "It will expire by itself."):
                    context.close()
            except BackendError as error:
                note(str(error))
