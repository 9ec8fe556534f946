"""The backend on which Aer simulates every Grover step, without noise."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveProbabilities, SaveStatevector, SetStatevector

from qcvar_qiskit.backends.aer_time import QUERIES_A_STEP, predicted_aer_seconds
from qcvar_qiskit.backends.native import compile_for_aer
from qcvar_qiskit.backends.protocol import (
    Backend,
    ClockExperiment,
    Experiment,
    Job,
    Round,
    problem_width,
)
from qcvar_qiskit.backends.shots import draw_flagged, draw_readings
from qcvar_qiskit.checks import Floats, check_count
from qcvar_qiskit.circuits.any_problem import safe_circuits
from qcvar_qiskit.circuits.clocks.base import ClockCircuit
from qcvar_qiskit.circuits.problem import Block, hit_mask
from qcvar_qiskit.errors import BackendError, InputError
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.notes import warn_now
from qcvar_qiskit.sums import Integers

#: Instructions per call of Aer; more would only take memory.
_MOST_INSTRUCTIONS = 20_000

#: Statevectors are kept between jobs up to this size in all; beyond it they are made again.
_KEPT_BYTES = 2**30

#: A run that is predicted to take longer than this says so at once.
_LONG_SECONDS = 90


@dataclass(eq=False)
class _Evolution:
    """One problem's compiled circuits, and how far Aer has taken them."""

    prepare: QuantumCircuit
    grover: QuantumCircuit
    objective: list[int]
    hits: NDArray[np.bool_]
    probabilities: list[float] = field(default_factory=list)
    state: Any = None
    joint: dict[tuple[Any, ...], Floats] = field(default_factory=dict)


class AerBackend(Backend):
    """Aer's statevector simulator.

    A and Q are compiled once. Aer applies Q step by step, and the shots at each power are drawn
    from the objective's distribution after that many steps, so all powers share one evolution.

    Args:
        max_qubits: Wider circuits are refused, as are those that would not fit in memory.
    """

    name = "aer"
    measures_scenarios = runs_clocks = True

    def __init__(self, *, max_qubits: int = 26) -> None:
        self.max_qubits = check_count("max_qubits", max_qubits)
        self._evolutions: WeakKeyDictionary[EstimationProblem, _Evolution] = WeakKeyDictionary()
        self._queries, self._has_warned = 0.0, False

    def __getstate__(self) -> dict[str, int]:
        return {"max_qubits": self.max_qubits}

    def __setstate__(self, state: dict[str, int]) -> None:
        AerBackend.__init__(self, **state)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep what has been simulated for the length of one call."""
        try:
            yield
        finally:
            self._evolutions.clear()
            self._queries, self._has_warned = 0.0, False

    def foresee(self, queries: float) -> None:
        """Keep the figure until a compiled circuit shows what a step costs."""
        self._queries = queries

    def _warn_if_long(self, qubits: int, grover: QuantumCircuit, steps: float) -> None:
        seconds = predicted_aer_seconds(qubits, len(grover), steps)
        if seconds > _LONG_SECONDS and not self._has_warned:
            self._has_warned = True
            warn_now(
                f"Aer may take about {float(f'{seconds / 60:.1g}'):,.0f} minutes, since it "
                f"simulates every Grover step on {qubits} qubits. The backend ideal "
                "(--backend ideal) draws the same noiseless shots in seconds."
            )

    def check_width(self, qubits: int) -> None:
        """Refuse a circuit whose statevector is too large, before any memory is taken."""
        check_statevector(qubits, self.max_qubits)

    def run(self, job: Job) -> list[Round]:
        """Simulate as far as the job's powers need, and draw the hits."""
        if isinstance(job.experiments[0], ClockExperiment):
            rng, first = job.rng(), job.experiments[0]
            if first.num_qubits <= self.max_qubits and not self._has_warned:
                steps = max(first.power, self._queries / 4)  # Clocks share no step between shots.
                self._warn_if_long(first.num_qubits, self._evolution(first.problem).grover, steps)
            return [run_clocks(experiment, rng, self.max_qubits) for experiment in job.experiments]
        probabilities = []
        for problem, power, _ in sorted(job.experiments, key=lambda e: -e.power):
            self._advance(self._evolution(problem), power)
        for problem, power, _ in job.experiments:
            probabilities.append(self._evolutions[problem].probabilities[power])
        return job.read(job.draw(probabilities), self)

    def measured(
        self,
        experiment: Experiment,
        registers: Sequence[tuple[int, ...]],
        hits: int,
        rng: np.random.Generator,
    ) -> Integers:
        """Draw the hits from the state after the experiment's own Grover steps."""
        evolution = self._evolution(experiment.problem)
        if (key := (experiment.power, *registers)) not in evolution.joint:
            circuit = evolution.prepare.copy()
            for _ in range(experiment.power):
                circuit.compose(evolution.grover, inplace=True, copy=False)
            qubits = [*(qubit for part in registers for qubit in part), *evolution.objective]
            circuit.append(SaveProbabilities(len(qubits)), qubits)
            evolution.joint = {key: _simulate(circuit)["probabilities"]}
        return draw_flagged(evolution.joint[key], registers, hits, rng)

    def _evolution(self, problem: EstimationProblem) -> _Evolution:
        if problem not in self._evolutions:
            self.check_width(problem_width(problem))
            prepare, grover = map(compile_for_aer, safe_circuits(problem))
            self._warn_if_long(grover.num_qubits, grover, self._queries / QUERIES_A_STEP)
            self._evolutions[problem] = _Evolution(
                prepare, grover, problem.objective_qubits, hit_mask(problem)
            )
        return self._evolutions[problem]

    def _advance(self, evolution: _Evolution, power: int) -> None:
        if power < len(evolution.probabilities):
            return
        if evolution.state is None:
            evolution.probabilities.clear()
        stride = _MOST_INSTRUCTIONS // len(evolution.grover) + 1
        while (first := len(evolution.probabilities)) <= power:
            powers = range(first, min(first + stride, power + 1))
            circuit = evolution.prepare.copy_empty_like()
            if first:
                circuit.append(SetStatevector(evolution.state), circuit.qubits)
            for k in powers:
                circuit.compose(
                    evolution.grover if k else evolution.prepare, inplace=True, copy=False
                )
                save = SaveProbabilities(len(evolution.objective), label=str(k))
                circuit.append(save, evolution.objective)
            circuit.append(SaveStatevector(circuit.num_qubits), circuit.qubits)
            data = _simulate(circuit)
            evolution.probabilities += [float(data[str(k)][evolution.hits].sum()) for k in powers]
            evolution.state = data["statevector"]
        kept = sum(
            16 << e.prepare.num_qubits for e in self._evolutions.values() if e.state is not None
        )
        if kept > _KEPT_BYTES:
            evolution.state = None


def check_statevector(qubits: int, max_qubits: int = 26) -> None:
    """Raise an ``InputError`` if a statevector of this width is over the limit or the memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        memory = 2**34
    # Aer's copy, the saved state and the one that it replaces: 64 bytes an amplitude is enough.
    limit = min(max_qubits, (memory // 64).bit_length() - 1)
    if qubits > limit:
        raise InputError(
            f"The circuit has {qubits} qubits, and the aer backend takes at most {limit} here. Use "
            "the ideal backend, which runs any size; or fewer scenarios, fewer assets or a larger "
            "epsilon with the compact construction."
        )


def clock_probabilities(clocked: ClockCircuit, width: int) -> Floats:
    """Return the probability that a shot is kept with each joint reading of its clocks."""
    compiled: dict[Block, QuantumCircuit] = {}
    circuit = QuantumCircuit(width, 1)
    for block in clocked.blocks():
        if block not in compiled:
            one = QuantumCircuit(width)
            one.append(block.gate, block.qubits, copy=False)
            compiled[block] = compile_for_aer(one)
        circuit.compose(compiled[block], inplace=True, copy=False)
        if len(circuit) > _MOST_INSTRUCTIONS:
            circuit.append(SaveStatevector(width), circuit.qubits)
            state, circuit = _simulate(circuit)["statevector"], QuantumCircuit(width, 1)
            circuit.append(SetStatevector(state), circuit.qubits)
    read = [qubit for clock in clocked.clocks for qubit in clock]
    circuit.append(SaveProbabilities(len(read) + len(clocked.checked)), [*read, *clocked.checked])
    return _simulate(circuit)["probabilities"][: 1 << len(read)]


def run_clocks(experiment: Experiment, rng: np.random.Generator, max_qubits: int) -> Round:
    """Simulate every gate of a circuit with clocks, and draw its shot."""
    assert isinstance(experiment, ClockExperiment)
    clocks = sum(map(len, experiment.registers))
    try:
        check_statevector(experiment.num_qubits, max_qubits)
    except InputError as error:
        raise InputError(f"Its clocks take {clocks} qubits. {error}") from None
    law = clock_probabilities(experiment.clocked, experiment.num_qubits)
    return draw_readings(experiment, law, rng)


def outcome_probabilities(circuit: QuantumCircuit, qubits: Sequence[int]) -> Floats:
    """Return the distribution of some qubits after a circuit."""
    compiled = compile_for_aer(circuit)
    compiled.append(SaveProbabilities(len(qubits)), list(qubits))
    return _simulate(compiled)["probabilities"]


def statevectors(*circuits: QuantumCircuit) -> list[NDArray[np.complex128]]:
    """Return the state after each of some circuits that follow one another."""
    joined = QuantumCircuit(circuits[0].num_qubits, 1)
    for i, circuit in enumerate(circuits):
        joined.compose(compile_for_aer(circuit), inplace=True)
        joined.append(SaveStatevector(joined.num_qubits, label=str(i)), joined.qubits)
    data = _simulate(joined)
    return [np.asarray(data[str(i)]) for i in range(len(circuits))]


@cache
def _simulator() -> AerSimulator:
    # On narrower circuits, threads spend their time waiting for one another.
    return AerSimulator(
        method="statevector",
        statevector_parallel_threshold=18,
        fusion_enable=False,
        enable_truncation=False,
        zero_threshold=0.0,
    )


def _simulate(circuit: QuantumCircuit) -> dict[str, Any]:
    result = _simulator().run(circuit, shots=1).result()
    if not result.success:
        raise BackendError(f"Aer could not run the circuit: {result.status}")
    return result.data(0)
