"""The two ways in which shots are taken: at once on this machine, or through a queue."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qcvar_qiskit.backends.devices.packing import Overheads
from qcvar_qiskit.backends.noise_models import gate_decays, noise_model_of
from qcvar_qiskit.errors import BackendError

_PLAIN_GATES = {"u", "u3", "rx", "ry", "rz", "sx", "x", "h", "cx", "cz", "ecr", "measure"}


class JobEndedError(BackendError):
    """A submitted job will never give counts, so its circuits have to be submitted again."""


class Connection:
    """What takes the shots.

    Attributes:
        name: What results call it.
        target: Its gates and error rates, if it states them.
        gate_decays: Each gate's ``-log`` fidelity, where a simulator has a noise model.
        overheads: What a job takes besides its gates.
    """

    overheads = Overheads()
    gate_decays: Mapping[str, float] = MappingProxyType({})

    def __init__(self, name: str, target: Target | None) -> None:
        self.name, self.target = name, target

    def readout_errors(self, qubit: int) -> tuple[float, float]:
        """Return the probability that a qubit's 0 is read as 1, and that its 1 is read as 0."""
        known = self.target["measure"].get((qubit,)) if self.target else None
        error = (known and known.error) or 0.0
        return error, error

    def close(self) -> None:
        """End the batch or session, if one is open."""


class Simulator(Connection, ABC):
    """A connection that is free, and on this machine."""

    @abstractmethod
    def sampler(self, seed: int, shots: int, qubits: frozenset[int]) -> BaseSamplerV2:
        """Return a sampler for one circuit on these qubits.

        Samplers with a fixed seed replay their shots on every circuit, so each gets a new one.
        """


class Queue(Connection, ABC):
    """A connection whose jobs may cost money, and may outlive this process.

    Attributes:
        stops_jobs: Whether a job is stopped at the seconds that it is allowed.
        opens_sessions: Whether its jobs need :meth:`open_session`.
    """

    stops_jobs = opens_sessions = False

    def is_in_own_session(self) -> bool:
        """Return whether a job would now go into a session that the user has opened."""
        return False

    def has_expired(self) -> bool:
        """Return whether our batch or session takes no more jobs. It never raises."""
        return False

    def cancel(self, tag: str, but: str | None = None) -> list[str]:
        """Cancel the jobs with a tag, but for one, and return their ids. It never raises."""
        return []

    @abstractmethod
    def submit(
        self, circuits: Sequence[QuantumCircuit], shots: int, tag: str, seconds: float | None
    ) -> Any:
        """Submit a job that may use so many seconds, and return it."""

    @abstractmethod
    def find(self, tag: str, job_id: str | None) -> Any:
        """Return a job of an earlier process, or ``None`` if it was surely never submitted."""

    @abstractmethod
    def wait(self, job: Any, timeout: float | None) -> Any:
        """Return a job's result, which may be readable only once."""

    def charge(self, job_id: str) -> float | None:
        """Return the seconds that a job was charged, if that is final. It never raises."""
        return None

    def open_session(self, seconds: int | None) -> str:
        """Open a session that is closed by force after so many seconds, and return its id."""
        raise NotImplementedError

    def session_charge(self, session_id: str) -> float | None:
        """Close a session, and return its seconds if those are final. It never raises."""
        return None


class QiskitSimulator(Simulator):
    """A sampler of Qiskit or Aer on a simulator."""

    def __init__(self, name: str, target: Target | None, sampler: BaseSamplerV2) -> None:
        super().__init__(name, target)
        self._sampler = sampler

    def sampler(self, seed: int, shots: int, qubits: frozenset[int]) -> BaseSamplerV2:
        # These classes take their seed at construction only.
        sampler = copy.copy(self._sampler)
        if isinstance(sampler, BackendSamplerV2):
            sampler._options = copy.copy(sampler.options)
            sampler.options.seed_simulator = seed
        else:
            sampler._seed = seed
        return sampler


class OtherProvider(Queue):
    """Any other sampler. Qiskit's interface gives no way to look its jobs up again."""

    def __init__(self, name: str, target: Target | None, sampler: BaseSamplerV2) -> None:
        super().__init__(name, target)
        self._sampler = sampler

    def submit(
        self, circuits: Sequence[QuantumCircuit], shots: int, tag: str, seconds: float | None
    ) -> Any:
        try:
            return self._sampler.run(circuits, shots=shots)
        except Exception as error:
            raise BackendError(f"{self.name} did not take the job: {error}") from error

    def find(self, tag: str, job_id: str | None) -> Any:
        raise JobEndedError(
            f"The run stopped while a job was on its way to {self.name}, whose jobs cannot be "
            "looked up. It may have been charged."
        )

    def wait(self, job: Any, timeout: float | None) -> Any:
        try:
            return job.result()
        except Exception as error:
            raise JobEndedError(f"Job {job.job_id()} failed on {self.name}: {error}") from error


def connect_sampler(device: BackendV2 | BaseSamplerV2) -> Connection:
    """Return the connection to a backend or sampler that is not of qiskit-ibm-runtime."""
    sampler = BackendSamplerV2(backend=device) if isinstance(device, BackendV2) else device
    backend = getattr(sampler, "_backend", None)
    name, target = type(sampler).__name__, None
    if isinstance(backend, BackendV2):
        name, target = backend.name, backend.target
    is_simulator = isinstance(sampler, StatevectorSampler | AerSampler) or (
        isinstance(sampler, BackendSamplerV2)
        and isinstance(backend, AerBackend | BasicSimulator | GenericBackendV2)
    )
    if not is_simulator:
        return OtherProvider(name, target, sampler)
    model = noise_model_of(sampler)
    if target is None or target.build_coupling_map() is None:
        # Compiling for all that a simulator offers would widen circuits to its whole memory.
        if model is not None:
            known = get_standard_gate_name_mapping().keys() & model.basis_gates
            target = Target.from_configuration(sorted({*known, "measure"}))
        elif target is not None:
            target = Target.from_configuration(sorted(_PLAIN_GATES & set(target.operation_names)))
    simulator = QiskitSimulator(name, target, sampler)
    if model is not None:
        simulator.gate_decays = gate_decays(model)
    return simulator


def is_noiseless_sampler(sampler: BaseSamplerV2) -> bool:
    """Return whether a sampler is known to draw its shots from the exact state."""
    on_aer = isinstance(sampler, AerSampler) or (
        isinstance(sampler, BackendSamplerV2)
        and isinstance(sampler.backend, AerBackend | BasicSimulator)
    )
    return isinstance(sampler, StatevectorSampler) or (on_aer and noise_model_of(sampler) is None)
