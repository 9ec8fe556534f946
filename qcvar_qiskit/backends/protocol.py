"""The one protocol between estimators and whatever runs their circuits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from operator import sub
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.errors import BackendError
from qcvar_qiskit.sums import Integers

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

    from qcvar_qiskit.circuits.clocks.base import ClockCircuit
    from qcvar_qiskit.interop import EstimationProblem


class Experiment(NamedTuple):
    """A request for ``shots`` measurements of ``Q^power A``."""

    problem: "EstimationProblem"
    power: int
    shots: int

    @property
    def registers(self) -> Sequence[tuple[int, ...]]:
        """The qubits of each register that is read in a hit, beside the objective."""
        return ()

    @property
    def digest(self) -> bytes:
        """Changes with its circuit and its shots."""
        from qcvar_qiskit.circuits.any_problem import fingerprint

        return fingerprint(self.problem) + f"{self.power}:{self.shots}".encode()

    @property
    def num_qubits(self) -> int:
        """The width of its circuit."""
        return problem_width(self.problem)

    def queries(self, found: "Round") -> int:
        """Return what an answer to it has cost."""
        return found.queries

    def circuit(self) -> "QuantumCircuit":
        """Return ``Q^power A`` in standard gates, with the objective and the registers measured."""
        from qcvar_qiskit.circuits.any_problem import elementary_circuits
        from qcvar_qiskit.circuits.export import measured_power

        prepare, grover = elementary_circuits(self.problem)
        measured = [*self.problem.objective_qubits, *(q for part in self.registers for q in part)]
        return measured_power(prepare, grover, self.power, measured)

    def is_hit(self, bits: str) -> bool:
        """Return whether the outcome on the qubits that are measured first is a hit."""
        return bool(self.problem.is_good_state(bits))

    def tally(self, counts: Mapping[str, int]) -> "Round":
        """Return the round that the counts of :meth:`circuit` amount to, by bit string."""
        read = sum(map(len, self.registers))
        hits = {bits: int(count) for bits, count in counts.items() if self.is_hit(bits[read:])}
        found = Round(self.power, int(sum(counts.values())), sum(hits.values()))
        if not read:
            return found
        ends = accumulate(map(len, self.registers), sub, initial=read)
        numbers = [[int(bits[low:high] or "0", 2) for bits in hits] for high, low in pairwise(ends)]
        return found.with_readings(np.repeat(np.array(numbers, int), [*hits.values()], axis=1))


class ScenarioExperiment(Experiment):
    """Also reads the scenario of each hit. To price that scenario is one more query."""

    _registers: Sequence[tuple[int, ...]]

    def __new__(
        cls,
        problem: "EstimationProblem",
        power: int,
        shots: int,
        registers: Sequence[tuple[int, ...]],
    ) -> "ScenarioExperiment":
        experiment = super().__new__(cls, problem, power, shots)
        experiment._registers = registers
        return experiment

    @property
    def registers(self) -> Sequence[tuple[int, ...]]:
        return self._registers

    def queries(self, found: "Round") -> int:
        return found.queries + found.hits


class ClockExperiment(Experiment):
    """One shot of a circuit with clocks, whose registers they are. A hit is a shot that is kept.

    Attributes:
        clocked: That circuit.
    """

    clocked: "ClockCircuit"

    def __new__(cls, clocked: "ClockCircuit") -> "ClockExperiment":
        experiment = super().__new__(cls, clocked.problem, clocked.steps, 1)
        experiment.clocked = clocked
        return experiment

    @property
    def registers(self) -> Sequence[tuple[int, ...]]:
        return self.clocked.clocks

    @property
    def digest(self) -> bytes:
        return super().digest + self.clocked.digest

    @property
    def num_qubits(self) -> int:
        return problem_width(self.problem) + sum(self.clocked.added.values())

    def queries(self, found: "Round") -> int:
        return found.shots * self.clocked.queries

    def circuit(self) -> "QuantumCircuit":
        """Return the whole circuit in standard gates, with its measurements."""
        from qcvar_qiskit.circuits.export import in_standard_gates

        return in_standard_gates(self.clocked)

    def is_hit(self, bits: str) -> bool:
        return "1" not in bits


class Round(NamedTuple):
    """What an experiment gave. A device may take more shots than it was asked for."""

    power: int
    shots: int
    hits: int

    @property
    def queries(self) -> int:
        """Applications of A or its inverse."""
        return self.shots * (2 * self.power + 1)

    @property
    def readings(self) -> Integers:
        """The number on each of the experiment's registers in each hit, ``(registers, hits)``."""
        return np.zeros((0, self.hits), dtype=np.int64)

    @property
    def is_approximate(self) -> bool:
        """Whether a simulator drew it from an approximation of the circuit's law."""
        return False

    def with_readings(self, readings: ArrayLike, is_approximate: bool = False) -> "Round":
        """Return the round with those numbers."""
        found = _ReadRound(*self)
        found.numbers = np.array(readings, dtype=np.int64, ndmin=2)
        found.approximate = is_approximate
        return found


class _ReadRound(Round):
    numbers: Integers
    approximate: bool

    @property
    def is_approximate(self) -> bool:
        return self.approximate

    @property
    def readings(self) -> Integers:
        return self.numbers


class Noise(NamedTuple):
    """The loss of signal that a backend predicts, as ``-log`` of the share that is left.

    Attributes:
        per_query: Half of one Grover step's loss; 0 without noise.
        start: The loss of A and the readout, in units of ``per_query``.
        floor: The probability of a hit once no signal is left.
        false_hit: The probability that the readout turns a miss into a hit.
        false_miss: The reverse.
        is_predicted: Whether the losses are known; if not, they are fitted from the counts alone.
    """

    per_query: float = 0.0
    start: float = 1.0
    floor: float = 0.5
    false_hit: float = 0.0
    false_miss: float = 0.0
    is_predicted: bool = True

    def observed(self, ideal: Any, signal: Any) -> Any:
        """Return the probability of a hit, from the noiseless one and the signal that is left."""
        before_readout = self.floor + signal * (ideal - self.floor)
        return self.false_hit + (1 - self.false_hit - self.false_miss) * before_readout

    def depth(self, power: Any) -> Any:
        """Return the noise depth of a power, or of an array: the loss in units of ``per_query``."""
        return self.start + 2 * power

    @classmethod
    def from_losses(cls, first: float, step: float, *others: Any) -> "Noise":
        """Return the noise of a circuit A, with its readout, and of one Grover step."""
        per_query = step / 2 or first * 1e-6
        return cls(per_query, first / per_query, *others) if per_query else cls()


@dataclass(frozen=True)
class Job:
    """Experiments that are asked for together.

    Attributes:
        number: The job's place in its run, from 0.
        run_seed: The seed of the whole run.
        journal: The run's journal, if it keeps one.
    """

    experiments: Sequence[Experiment]
    number: int
    run_seed: int
    journal: Records | None = None

    def rng(self) -> np.random.Generator:
        """Return the job's own random stream, so that no two jobs replay the same shots."""
        return np.random.default_rng(
            np.random.SeedSequence(self.run_seed, spawn_key=(self.number,))
        )

    @cached_property
    def key(self) -> str:
        """The job's number, and a fingerprint of its circuits, powers and shots."""
        from qcvar_qiskit.circuits.fingerprint import digest_of

        return f"{self.number}:{digest_of(*(e.digest for e in self.experiments)).hex()}"

    def draw(self, chances: Sequence[float]) -> list[Round]:
        """Return rounds whose shots hit with these probabilities, one per experiment."""
        shots = [experiment.shots for experiment in self.experiments]
        hits = self.rng().binomial(shots, np.minimum(chances, 1.0)).tolist()
        return [Round(e.power, e.shots, n) for e, n in zip(self.experiments, hits, strict=True)]

    def read(self, rounds: Sequence[Round], backend: "Backend") -> list[Round]:
        """Return the rounds, with the readings that they lack from ``backend.measured``."""
        found, rng = list(rounds), None
        for i, (asked, counts) in enumerate(zip(self.experiments, rounds, strict=True)):
            if asked.registers and counts.hits and not len(counts.readings):
                rng = rng or self.rng().spawn(1)[0]
                readings = backend.measured(asked, asked.registers, counts.hits, rng)
                found[i] = counts.with_readings(readings)
        return found


class Backend(ABC):
    """Runs circuits and reports counts, never amplitudes. A subclass supplies :meth:`run`.

    Attributes:
        name: What results call the backend.
        construction: The circuits that suit it, unless the user chooses others.
        prefers_fixed_schedule: Whether every job is costly, so that few jobs beat few queries.
        runs_every_step: Whether deep circuits take long, so that default accuracies are modest.
        can_be_copied: Whether parallel workers may each take a copy.
        measures_scenarios: Whether it reads an experiment's ``registers``, for amplified draws.
        runs_clocks: Whether it runs a :class:`ClockExperiment`, without noise. A subclass with a
            ``run`` of its own has to say so again.
    """

    name: str = "custom"
    construction: str = "compact"
    prefers_fixed_schedule: bool = False
    runs_every_step: bool = True
    can_be_copied: bool = True
    measures_scenarios: bool = False
    runs_clocks: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "run" in vars(cls) and "runs_clocks" not in vars(cls):
            cls.runs_clocks = False

    def __repr__(self) -> str:
        return self.name

    @abstractmethod
    def run(self, job: Job) -> list[Round]:
        """Return one round per experiment, in order."""

    def measured(
        self,
        experiment: Experiment,
        registers: Sequence[tuple[int, ...]],
        hits: int,
        rng: np.random.Generator,
    ) -> Integers:
        """Return the readings of a round that :meth:`run` gave without, ``(registers, hits)``."""
        raise BackendError(
            f"The backend {self.name} did not read the experiment's registers. Build its rounds "
            "with experiment.tally, from the counts of experiment.circuit()."
        )

    def has_exact_law(self, clock_qubits: int, scenarios: int) -> bool:
        """Return whether the readings of a joint circuit of this size follow their true law."""
        return True

    def running(self) -> AbstractContextManager[None]:
        """Return the context in which all jobs of one public call are made."""
        return nullcontext()

    def foresee(self, queries: float) -> None:  # noqa: B027
        """Hear how many queries a call is likely to take, before its first job."""

    def check_width(self, qubits: int) -> None:  # noqa: B027 - by default any width will do
        """Raise an ``InputError`` that says what to change if circuits this wide cannot run."""

    def noise(self, problem: "EstimationProblem") -> Noise:
        """Return the noise that the backend predicts for a problem."""
        return Noise()

    def follow(self, recorded: str) -> None:  # noqa: B027 - most backends have no choice to make
        """Hear what backend a journal's run had, before this one is compared with it."""

    def recall(self, journal: Records) -> None:  # noqa: B027 - most backends spend nothing
        """Take note of what an earlier part of the run has spent."""


def problem_width(problem: "EstimationProblem") -> int:
    """Return the qubits of A, without building a circuit that is assembled on demand."""
    return getattr(problem, "num_qubits", None) or problem.state_preparation.num_qubits


def clock_refusal(backend: Backend) -> str | None:
    """Return why a backend cannot run circuits with clocks, if it cannot."""
    if backend.runs_clocks:
        return None
    if backend.prefers_fixed_schedule:
        return (
            f"Clocks run on aer and ideal, not on {backend.name}: all their depth is in one "
            "shot, so one fault gives a wrong reading that nothing shows. Use the estimator mlae."
        )
    return (
        f"The backend {backend.name} does not say that it runs clocks. Set "
        "runs_clocks = True if its run method takes them, or use the estimator iqae."
    )
