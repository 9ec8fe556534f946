"""The backend for IBM Quantum, its fake devices, and any Qiskit backend or sampler."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal
from weakref import WeakKeyDictionary

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError

from qcvar_qiskit.aliases import DeviceLike
from qcvar_qiskit.backends.devices import is_device
from qcvar_qiskit.backends.devices.compiling import (
    CompiledProblem,
    Price,
    check_against_target,
)
from qcvar_qiskit.backends.devices.packing import DeviceLimits, Submission, pack, shots_taken
from qcvar_qiskit.backends.devices.samplers import Connection, Queue, Simulator, connect_sampler
from qcvar_qiskit.backends.devices.spending import Spender, Tallies
from qcvar_qiskit.backends.protocol import Backend, Job, Noise, Round, problem_width
from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.backends.shots import count_hits
from qcvar_qiskit.checks import check_choice, check_positive
from qcvar_qiskit.circuits.any_problem import fixed
from qcvar_qiskit.circuits.export import OUTCOME
from qcvar_qiskit.circuits.problem import hit_mask
from qcvar_qiskit.errors import BackendError, InputError, import_extra
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.notes import note

#: A circuit that is predicted to keep less of its signal is refused, unless forced.
LEAST_SIGNAL = 0.1

#: The seconds from one job's end to the next one's start: to fetch its counts, and to send and load
#: the next. It is a guess, which no run on a device has checked.
_TURNAROUND = 10.0


class DeviceBackend(Backend):
    """Runs every circuit on a device, or on a simulator through Qiskit's sampler interface.

    Args:
        device: "ibm_NAME", "ibm_least_busy", "fake_NAME", a ``BackendV2`` or a ``BaseSamplerV2``.
        mode: "job", "batch" or "session", on IBM Quantum.
        twirling: Whether to twirl gates and measurements, on IBM and fake devices.
        dynamical_decoupling: Whether to pulse idle qubits, on IBM and fake devices.
        confirmed: Whether jobs that may cost money or quota may be submitted.
        max_seconds: A cap on the device time of all jobs of this object, and of the runs that it
            resumes. Copies share it.
        force: Whether to run circuits whose signal is predicted to be lost in noise.
        timeout: How many seconds to wait for one job on IBM Quantum; for ever by default.
        limits: What the device takes in one job.
    """

    prefers_fixed_schedule = True
    can_be_copied = False

    def __init__(
        self,
        device: DeviceLike,
        *,
        mode: Literal["job", "batch", "session"] = "job",
        twirling: bool = False,
        dynamical_decoupling: bool = False,
        confirmed: bool = False,
        max_seconds: float | None = None,
        force: bool = False,
        timeout: float | None = None,
        limits: DeviceLimits | None = None,
    ) -> None:
        check_choice("mode", mode, ["job", "batch", "session"])
        self.max_seconds, timeout = (
            None if value is None else check_positive(name, value)
            for name, value in (("max_seconds", max_seconds), ("timeout", timeout))
        )
        self.twirling, self.dynamical_decoupling = twirling, dynamical_decoupling
        self.confirmed, self.force, self.limits = confirmed, force, limits or DeviceLimits()
        self._mode, self._timeout = mode, timeout
        self._is_any_device = isinstance(device, str) and device == "ibm_least_busy"
        self._attach(device)

    def _attach(self, device: DeviceLike) -> None:
        self._connection = _connect(device, self._mode, self.twirling, self.dynamical_decoupling)
        self.name, self.target = self._connection.name, self._connection.target
        self._compiled: WeakKeyDictionary[EstimationProblem, CompiledProblem] = WeakKeyDictionary()
        self._spender: Spender | None = None
        if isinstance(queue := self._connection, Queue):
            self._spender = Spender(queue, self.max_seconds, self._timeout)
            self._spender.check_own_session()

    def __deepcopy__(self, memo: object) -> "DeviceBackend":
        """Return the object itself. A copy, as cross-validation makes, would have a fresh cap."""
        return self

    def __copy__(self) -> "DeviceBackend":
        return self

    def __getstate__(self) -> object:
        if self.is_paid:
            raise InputError(
                f"A backend for {self.name} keeps the books of its cap, so it cannot go to another "
                "process. Run with one job (n_jobs=1)."
            )
        return super().__getstate__()

    def follow(self, recorded: str) -> None:
        """Go back to the device that a journal's run was on, if any device was asked for."""
        name = recorded.partition(" ")[0]
        is_unused = self._spender is None or not self._spender.ledger.entries
        if self._is_any_device and is_unused and name != self.name and name.startswith("ibm_"):
            self._attach(name)

    @property
    def waiting_seconds(self) -> float:
        """What the wait between two jobs is predicted to be charged: nothing, but in a session."""
        return _TURNAROUND * (self._mode == "session")

    def __repr__(self) -> str:
        flags = [name for name in ("twirling", "dynamical_decoupling") if getattr(self, name)]
        return self.name + (f" with {' and '.join(flags)}" if flags else "")

    @property
    def is_paid(self) -> bool:
        """Whether jobs leave this machine, and so need ``confirmed``."""
        return isinstance(self._connection, Queue)

    @property
    def seconds_spent(self) -> float:
        """The device time so far: as charged where that is final, and else as it is allowed."""
        return self._spender.ledger.spent if self._spender else 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep one batch or session open for the length of a call."""
        try:
            yield
        finally:
            if self._spender:
                self._spender.close()

    def recall(self, journal: Records) -> None:
        """Count the journal's jobs toward the cap."""
        if self._spender:
            self._spender.ledger.recall(journal)

    def check_width(self, qubits: int) -> None:
        """Refuse a circuit that is wider than the device."""
        if self.target is not None and 0 < (self.target.num_qubits or 0) < qubits:
            raise InputError(
                f"The circuit has {qubits} qubits, and {self.name} has {self.target.num_qubits}. "
                "Use the compact or shallow construction, fewer scenarios, or a larger epsilon."
            )

    def compiled(self, problem: EstimationProblem) -> CompiledProblem:
        """Return a problem in the device's gates; its ``circuit(power)`` is what is submitted."""
        if (problem := fixed(problem)) not in self._compiled:
            self.check_width(problem_width(problem))
            decays = self._connection.gate_decays
            self._compiled[problem] = CompiledProblem(problem, self.target, decays)
        return self._compiled[problem]

    def noise(self, problem: EstimationProblem) -> Noise:
        """Return the loss of signal that the device's calibration predicts."""
        compiled = self.compiled(problem)
        if self.is_paid and not compiled.step.decay:
            note(
                f"{self.name} states no error rates, so it is taken for noiseless. Noise would "
                "make the interval wrong: give a backend whose target has error rates."
            )
        first, hits, errors = compiled.price(0).decay, hit_mask(problem), (0.0, 0.0)
        if hits.tolist() == [False, True] and compiled.step.decay:
            # One qubit's readout is corrected by its calibration, and so is no part of the decay.
            errors = self._connection.readout_errors(*compiled.objective)
            first -= compiled.readout_decay if any(errors) else 0
        return Noise.from_losses(first, compiled.step.decay, float(hits.mean()), *errors)

    def plan(self, job: Job) -> tuple[list[Price], list[Submission]]:
        """Return the price of each experiment's circuit, and the submissions that carry them."""
        prices = [self.compiled(problem).price(power) for problem, power, _ in job.experiments]
        shots = [experiment.shots for experiment in job.experiments]
        return prices, pack(shots, prices, self.limits, self._connection.overheads)

    def check_signal(self, signal: float) -> None:
        """Refuse a circuit that keeps too little of its signal, unless forced."""
        if signal < LEAST_SIGNAL and not self.force:
            raise InputError(
                f"On {self.name} a circuit of this run would keep {signal:.2g} of its signal, "
                f"and below {LEAST_SIGNAL} the counts are mostly noise. Use the shallow "
                "construction, fewer scenarios or a lower max_power; or run it anyway with --force "
                "(force=True)."
            )

    def weakest_signal(self, job: Job) -> float:
        """Return the least signal of a job's circuits. A is of no use if no Q can follow it."""
        return min(self.compiled(e.problem).price(max(e.power, 1)).signal for e in job.experiments)

    def run(self, job: Job) -> list[Round]:
        """Check, pack and run the job's circuits."""
        self.check_signal(self.weakest_signal(job))
        submissions = self.plan(job)[1]
        if isinstance(self._connection, Simulator):
            seeds = job.rng().integers(2**31, size=len(job.experiments)).tolist()
            found: Iterable[tuple[int, Sequence[int]]] = (
                (member, self._simulate(job, member, shots, seeds[member]))
                for member, shots in enumerate(shots_taken(submissions))
            )
        else:
            found = self._submit(job, submissions)
        rounds = [Round(experiment.power, 0, 0) for experiment in job.experiments]
        for member, (shots, hits) in found:
            before = rounds[member]
            rounds[member] = Round(before.power, before.shots + shots, before.hits + hits)
        return rounds

    def _circuits(self, job: Job, members: Sequence[int]) -> list[QuantumCircuit]:
        built = {}
        for member in set(members):
            problem, power, _ = job.experiments[member]
            built[member] = self.compiled(problem).circuit(power)
            if self.target is not None:
                check_against_target(built[member], self.target)
        return [built[member] for member in members]

    def _simulate(self, job: Job, member: int, shots: int, seed: int) -> tuple[int, int]:
        assert isinstance(self._connection, Simulator)
        qubits = self.compiled(job.experiments[member].problem).qubits
        sampler = self._connection.sampler(seed, shots, qubits)
        try:
            result = sampler.run(self._circuits(job, [member]), shots=shots).result()
        except QiskitError as error:
            raise BackendError(f"{self.name} could not run the circuit: {error}") from error
        return _tallies(job, [member], result)[0]

    def _submit(self, job: Job, planned: list[Submission]) -> Iterator[tuple[int, Sequence[int]]]:
        assert self._spender
        if not self.confirmed:
            raise InputError(
                f"Jobs on {self.name} may cost money or quota, so none was submitted. See the "
                "cost with dry_run(...), then pass DeviceBackend(..., confirmed=True)."
            )
        # A new calibration may pack the job differently, so a resumed run keeps the first plan.
        journal = job.journal or Records()
        plan = journal.once("plan", job.key, lambda: {"submissions": planned})
        submissions = [Submission(*fields) for fields in plan["submissions"]]
        found = self._spender.collect(
            journal,
            job.key,
            submissions,
            lambda members: self._circuits(job, members),
            lambda members, result: _tallies(job, members, result),
        )
        for submission, tallies in zip(submissions, found, strict=True):
            yield from zip(submission.members, tallies, strict=True)


def _tallies(job: Job, members: Sequence[int], result: Any) -> Tallies:
    """Return the shots that each circuit really took, and its hits."""
    tallies = []
    for member, outcome in zip(members, result, strict=True):
        bits, problem = outcome.data[OUTCOME], job.experiments[member].problem
        tallies.append((bits.num_shots, count_hits(problem, bits.get_int_counts())))
    return tallies


def _connect(device: Any, mode: str, twirling: bool, decoupling: bool) -> Connection:
    if not is_device(device):
        raise InputError(
            f"{device!r} is no device. Give ibm_NAME, ibm_least_busy, fake_NAME, a BackendV2 or "
            "a BaseSamplerV2."
        )
    packages = {kind.__module__.partition(".")[0] for kind in type(device).__mro__}
    if isinstance(device, str) or "qiskit_ibm_runtime" in packages:
        import_extra("qiskit_ibm_runtime", "ibm", "An IBM or fake device")
        from qcvar_qiskit.backends.devices.ibm import connect_ibm

        return connect_ibm(device, mode, twirling, decoupling)
    if mode != "job" or twirling or decoupling:
        raise InputError(
            "mode, twirling and dynamical_decoupling are options of IBM and fake devices. "
            "Drop them, or set the like on the sampler itself."
        )
    return connect_sampler(device)
