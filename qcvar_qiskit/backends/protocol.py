"""The one protocol between estimators and whatever runs their circuits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from qiskit_algorithms import EstimationProblem


class Experiment(NamedTuple):
    """A request for ``shots`` measurements of ``Q^power A``."""

    problem: "EstimationProblem"
    power: int
    shots: int


class Round(NamedTuple):
    """What an experiment gave. A device may take more shots than it was asked for."""

    power: int
    shots: int
    hits: int

    @property
    def queries(self) -> int:
        """Applications of A or its inverse."""
        return self.shots * (2 * self.power + 1)


@dataclass(frozen=True)
class Job:
    """Experiments that are asked for together.

    Attributes:
        number: The job's place in its run, from 0.
        run_seed: The seed of the whole run.
    """

    experiments: Sequence[Experiment]
    number: int
    run_seed: int

    def rng(self) -> np.random.Generator:
        """Return the job's own random stream, so that no two jobs replay the same shots."""
        return np.random.default_rng(
            np.random.SeedSequence(self.run_seed, spawn_key=(self.number,))
        )

    def draw(self, chances: Sequence[float]) -> list[Round]:
        """Return rounds whose shots hit with these chances, one per experiment."""
        rng = self.rng()
        return [
            Round(power, shots, int(rng.binomial(shots, min(chance, 1.0))))
            for (_, power, shots), chance in zip(self.experiments, chances, strict=True)
        ]


class Backend(ABC):
    """Runs circuits and reports hit counts, never amplitudes.

    Attributes:
        name: What results call the backend.
        construction: The circuits that suit it, unless the user chooses others.
        prefers_fixed_schedule: Whether every job is costly, so that few jobs beat few queries.
    """

    name: str
    construction: str = "compact"
    prefers_fixed_schedule: bool = False

    @abstractmethod
    def run(self, job: Job) -> list[Round]:
        """Return one round per experiment, in order."""

    def running(self) -> AbstractContextManager[None]:
        """Return the context in which all jobs of one public call are made."""
        return nullcontext()

    def check_width(self, qubits: int) -> None:  # noqa: B027 - by default any width will do
        """Raise an ``InputError`` that says what to change if circuits this wide cannot run."""

    def decay(self, problem: "EstimationProblem") -> float:
        """Return the predicted ``-log`` of the signal left by one query; 0 without noise."""
        return 0.0


class Runner:
    """One run on a backend: numbers its jobs, and counts every query.

    Attributes:
        queries: Spent so far.
        qubits: The widest circuit so far.
        on_job: Called with the running total of queries after each job.
    """

    def __init__(self, backend: Backend, seed: int) -> None:
        self.backend = backend
        self.seed = seed
        self.queries = 0
        self.qubits = 0
        self.on_job: Callable[[int], None] | None = None
        self._jobs = 0

    def sample(self, experiments: Sequence[Experiment]) -> list[Round]:
        """Run the experiments as one job."""
        rounds = self.backend.run(Job(experiments, self._jobs, self.seed))
        self._jobs += 1
        self.queries += sum(result.queries for result in rounds)
        self.qubits = max(self.qubits, *(problem_width(e.problem) for e in experiments))
        if self.on_job:
            self.on_job(self.queries)
        return rounds

    def charge(self, queries: int, qubits: int) -> np.random.Generator:
        """Count a job that is simulated outside the backend, and return its random stream."""
        self.queries += queries
        self.qubits = max(self.qubits, qubits)
        self._jobs += 1
        return Job((), self._jobs - 1, self.seed).rng()


def problem_width(problem: "EstimationProblem") -> int:
    """Return the qubits of A, without building a circuit that is assembled on demand."""
    return getattr(problem, "num_qubits", None) or problem.state_preparation.num_qubits
