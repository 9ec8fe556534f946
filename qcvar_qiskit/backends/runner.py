"""One run on a backend."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import index
from typing import Any

import numpy as np

from qcvar_qiskit.backends.executed import Executed, current_log
from qcvar_qiskit.backends.protocol import (
    Backend,
    ClockExperiment,
    Experiment,
    Job,
    Noise,
    Round,
    ScenarioExperiment,
)
from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.circuits.any_problem import fingerprint
from qcvar_qiskit.errors import BackendError
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.sums import Integers


class Runner:
    """Numbers the jobs of a run, and counts every query.

    A run is a function of its seed and of its backend's answers. With a journal, the answers that
    it holds are given again, so the run retraces its path and then goes on.

    Attributes:
        queries: Spent so far.
        qubits: The widest circuit so far.
        law: "exact" once a clock has been read, or "first-order" if any reading was approximate.
        on_job: Called with the running total of queries after each job.
    """

    def __init__(self, backend: Backend, seed: int, journal: Records | None = None) -> None:
        self.backend = backend
        self.seed = seed
        self.journal = journal
        self.queries = 0
        self.qubits = 0
        self.law: str | None = None
        self.on_job: Callable[[int], None] | None = None
        self._jobs = 0
        self._predictions = 0

    def sample(self, experiments: Sequence[Experiment]) -> list[Round]:
        """Run the experiments as one job."""
        job = Job(experiments, self._jobs, self.seed, self.journal)
        rounds = self._journaled(job, self.journal) if self.journal else self._run(job)
        self._jobs += 1
        self.queries += sum(e.queries(found) for e, found in zip(experiments, rounds, strict=True))
        self.qubits = max(self.qubits, *(experiment.num_qubits for experiment in experiments))
        if any(found.is_approximate for found in rounds):
            self.law = "first-order"
        elif self.law is None and isinstance(experiments[0], ClockExperiment):
            self.law = "exact"
        if (log := current_log.get()) is not None:
            log.extend(map(Executed, experiments, rounds))
        if self.on_job:
            self.on_job(self.queries)
        return rounds

    def draw(
        self, experiment: Experiment, registers: Sequence[tuple[int, ...]]
    ) -> tuple[Round, Integers]:
        """Run an experiment, and measure some registers too. To price a hit is one more query."""
        (found,) = self.sample([ScenarioExperiment(*experiment, registers)])
        return found, found.readings.reshape(len(registers), found.hits)

    def _journaled(self, job: Job, journal: Records) -> list[Round]:
        if job.key not in journal.entries("counts"):
            journal.before_new_job(job.key)
            rounds = self._run(job)
            entry: dict[str, Any] = {"rounds": rounds}
            if any(experiment.registers for experiment in job.experiments):
                entry["readings"] = [found.readings.tolist() for found in rounds]
                entry["approximate"] = any(found.is_approximate for found in rounds)
            journal.record("counts", job.key, entry)
        entry = journal.entries("counts")[job.key]
        rounds = [Round(*counts) for counts in entry["rounds"]]
        for i, readings in enumerate(entry.get("readings", ())):
            if readings:
                rounds[i] = rounds[i].with_readings(readings, entry.get("approximate", False))
        return job.read(rounds, self.backend)

    def _run(self, job: Job) -> list[Round]:
        answers, rounds = self.backend.run(job), None
        with suppress(TypeError, ValueError):
            rounds = [_checked(*pair) for pair in zip(job.experiments, answers, strict=True)]
        if rounds is not None:
            return job.read(rounds, self.backend)
        raise BackendError(
            f"The backend {self.backend.name} must answer each experiment, in order, with a "
            "Round(power, shots, hits) of whole numbers. Mend its run method."
        )

    def rng(self) -> np.random.Generator:
        """Return a random stream for the choices that go into the next job's circuits."""
        return np.random.default_rng([self.seed, 2, self._jobs])

    def noise(self, problem: EstimationProblem) -> Noise:
        """Return the predicted noise. It is journaled, since devices are recalibrated."""
        if self.journal is None or not self.backend.prefers_fixed_schedule:
            return self.backend.noise(problem)
        key = f"{self._predictions}:{fingerprint(problem).hex()}"
        self._predictions += 1
        return Noise(*self.journal.once("noise", key, lambda: self.backend.noise(problem)))

    def charge(self, queries: int, qubits: int) -> np.random.Generator:
        """Count a job that is simulated outside the backend, and return its random stream."""
        self.queries += queries
        self.qubits = max(self.qubits, qubits)
        self._jobs += 1
        return Job((), self._jobs - 1, self.seed).rng()


def _checked(asked: Experiment, answer: Any) -> Round:
    found = Round(*map(index, answer))
    if found.power != asked.power or not 0 <= found.hits <= found.shots > 0:
        raise ValueError
    if not len(readings := getattr(answer, "readings", ())):
        return found
    shape = len(asked.registers), found.hits
    return found.with_readings(np.asarray(readings).reshape(shape), answer.is_approximate)
