"""The noiseless backend for circuits that are too wide for a statevector."""

import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit

from qcvar_qiskit.backends.ideal.branches import Branches, register
from qcvar_qiskit.backends.ideal.evolution import Evolver, InterferenceError
from qcvar_qiskit.backends.ideal.joint_law import (
    FlaggedStates,
    exact_law,
    first_order_readings,
    is_exact,
)
from qcvar_qiskit.backends.ideal.phase_law import draw_reading
from qcvar_qiskit.backends.ideal.summing import NotASumError, Summer
from qcvar_qiskit.backends.protocol import (
    Backend,
    ClockExperiment,
    Experiment,
    Job,
    Round,
    problem_width,
)
from qcvar_qiskit.backends.shots import draw_flagged, draw_readings
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.any_problem import blocks_of, fixed
from qcvar_qiskit.circuits.clocks.joint import JointCircuit
from qcvar_qiskit.circuits.clocks.phase import PhaseCircuit
from qcvar_qiskit.circuits.gates.lookup import LookupGate
from qcvar_qiskit.circuits.problem import (
    Block,
    BlockProblem,
    ReloadedProblem,
    hit_mask,
    number_on,
    qubit_mask,
    safe_preparation,
)
from qcvar_qiskit.circuits.summation import SumProblem
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.sums import Integers

#: The widest circuit with interference, which has to be run as a statevector.
MOST_DENSE_QUBITS = 26

_CACHE_BYTES = 2**28

#: A book's flagged states are listed up to so many qubits, and beyond that so many are drawn.
_MOST_LISTED_QUBITS, _MOMENT_DRAWS = 14, 2048


class IdealBackend(Backend):
    r"""Runs the gates of A once, and draws the shots of :math:`Q^k A` from the law they imply.

    The gates run on the populated basis states only. That gives :math:`a = \sin^2 \theta`, and
    without noise a shot at power :math:`k` hits with probability :math:`\sin^2 (2k + 1) \theta`.
    The Grover operator is not run, so a problem's own is checked beforehand.
    """

    name = "ideal"
    construction = "ripple"
    runs_every_step = False
    measures_scenarios = runs_clocks = True

    def __init__(self) -> None:
        self._forget()

    def _forget(self) -> None:
        self._angles: WeakKeyDictionary[EstimationProblem, float] = WeakKeyDictionary()
        self._loaded: WeakKeyDictionary[Block, Any] = WeakKeyDictionary()
        self._flagged: WeakKeyDictionary[EstimationProblem, FlaggedStates] = WeakKeyDictionary()
        self._evolver = Evolver()
        self._states: OrderedDict[Any, Branches] = OrderedDict()
        self._cached_bytes = 0
        self._by_index: tuple[Any, Floats] = None, np.zeros(0)
        self._summer = Summer(self._evolver, self._load)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep what has been simulated for the length of one call."""
        try:
            yield
        finally:
            self._forget()

    def run(self, job: Job) -> list[Round]:
        """Draw the hits of each experiment."""
        if isinstance(job.experiments[0], ClockExperiment):
            rng = job.rng()
            return [self._run_clocks(experiment, rng) for experiment in job.experiments]
        probabilities = [
            math.sin((2 * power + 1) * self._angle(problem)) ** 2
            for problem, power, _ in job.experiments
        ]
        return job.read(job.draw(probabilities), self)

    def has_exact_law(self, clock_qubits: int, scenarios: int) -> bool:
        """Return whether it evolves every joint value of so many clock qubits."""
        return is_exact(clock_qubits, scenarios)

    def _run_clocks(self, experiment: Experiment, rng: np.random.Generator) -> Round:
        assert isinstance(experiment, ClockExperiment)
        clocked, kept = experiment.clocked, Round(experiment.power, 1, 1)
        if clocked.is_edited():  # No law is known but that of its gates.
            from qcvar_qiskit.backends.aer import run_clocks

            return run_clocks(experiment, rng, MOST_DENSE_QUBITS)
        if isinstance(clocked, PhaseCircuit):
            return kept.with_readings([[draw_reading(clocked, self._angle(clocked.problem), rng)]])
        assert isinstance(clocked, JointCircuit)
        states = self.flagged_states(clocked)
        if states.is_whole and is_exact(clocked.added["clocks"], len(states.masses)):
            return draw_readings(experiment, exact_law(clocked, states), rng)
        if (readings := first_order_readings(clocked, states, rng)) is None:
            return kept._replace(hits=0).with_readings(np.zeros((len(clocked.clocks), 0)), True)
        return kept.with_readings(readings[:, None], is_approximate=True)

    def flagged_states(self, clocked: JointCircuit) -> FlaggedStates:
        """Return what a joint circuit's A flags. No estimator sees it."""
        problem, reads = clocked.problem, {m.qubits: m.position for m in clocked.multipliers}
        if problem not in self._flagged or reads.keys() - self._flagged[problem].laws.keys():
            self._flagged[problem] = self._find_flagged(problem, reads)
        return self._flagged[problem]

    def _find_flagged(
        self, problem: BlockProblem, reads: dict[tuple[int, ...], int]
    ) -> FlaggedStates:
        qubits = sorted({qubit for read in reads for qubit in read})
        if isinstance(problem, SumProblem) and len(problem.reflected) > _MOST_LISTED_QUBITS:
            with suppress(NotASumError):
                laws = {read: self._summer.hits_by(problem, i, read) for read, i in reads.items()}
                # Second moments only scale the phases, so draws are enough for them.
                drawn = self._summer.draw(
                    problem, [*reads], _MOMENT_DRAWS, np.random.default_rng(0)
                )
                masses = np.full(_MOMENT_DRAWS, next(iter(laws.values())).sum() / _MOMENT_DRAWS)
                return FlaggedStates(laws, dict(zip(reads, drawn, strict=True)), masses, False)
        try:
            state = self._run(problem.blocks, qubit_mask([*qubits, *problem.objective_qubits]))
            masses = state.probabilities * state.integers(problem.objective_qubits)
            states, inverse = np.unique(state.integers(qubits)[masses > 0], return_inverse=True)
            masses = np.bincount(inverse, masses[masses > 0], len(states)).astype(float)
        except InterferenceError:
            masses = _dense_probabilities(
                problem.state_preparation, [*qubits, *problem.objective_qubits]
            )
            masses = masses[len(masses) // 2 :]
            masses = masses[states := np.flatnonzero(masses > 1e-24)]
        numbers = {read: number_on(states, map(qubits.index, read)) for read in reads}
        laws = {
            read: np.bincount(numbers[read], masses, 1 << len(read)).astype(float) for read in reads
        }
        return FlaggedStates(laws, numbers, masses, True)

    def angle(self, problem: EstimationProblem) -> float:
        """Return theta, from which shots are drawn. No estimator sees it."""
        return self._angle(fixed(problem))

    def _angle(self, problem: EstimationProblem) -> float:
        angle = self._angles.get(problem)
        if angle is None:
            angle = self._angles[problem] = math.asin(math.sqrt(self.probability(problem)))
        return angle

    def probability(self, problem: EstimationProblem) -> float:
        """Return the exact objective probability of A. It is for checks: no estimator sees it."""
        problem = fixed(problem)
        if isinstance(problem, SumProblem):
            with suppress(NotASumError):
                return min(max(self._summer.probability(problem), 0.0), 1.0)
        try:
            is_reloaded = isinstance(problem, ReloadedProblem)
            probability = (self._reloaded if is_reloaded else self._sparse_probability)(problem)
        except InterferenceError as error:
            width = problem_width(problem)
            if width > MOST_DENSE_QUBITS:
                raise InputError(
                    f"The ideal backend cannot run the gate {error.args[0]!r} here: it makes basis "
                    f"states interfere, and {width} qubits are too many for a statevector (the "
                    f"limit is {MOST_DENSE_QUBITS}). Use the ripple construction, or keep such "
                    "gates inside a loader gate on fresh qubits."
                ) from None
            outcomes = _dense_probabilities(problem.state_preparation, problem.objective_qubits)
            probability = float(outcomes[hit_mask(problem)].sum())
        return min(max(probability, 0.0), 1.0)

    def measured(
        self,
        experiment: Experiment,
        registers: Sequence[tuple[int, ...]],
        hits: int,
        rng: np.random.Generator,
    ) -> Integers:
        """Draw the hits from A's own flagged states, whose shares no Grover step changes."""
        problem = experiment.problem
        if isinstance(problem, SumProblem):
            with suppress(NotASumError):
                return self._summer.draw(problem, registers, hits, rng)
        qubits = [*(qubit for part in registers for qubit in part), *problem.objective_qubits]
        try:
            state = self._run(blocks_of(problem), qubit_mask(qubits))
        except InterferenceError:
            probabilities = _dense_probabilities(problem.state_preparation, qubits)
            return draw_flagged(probabilities, registers, hits, rng)
        probabilities = state.probabilities * state.integers(problem.objective_qubits)
        drawn = rng.choice(len(probabilities), hits, p=probabilities / probabilities.sum())
        return np.array([state.integers(part)[drawn] for part in registers])

    def _reloaded(self, problem: Any) -> float:
        """Find a hit's probability in each loaded state once, and weigh those by the loader."""
        loader, *rest = problem.blocks
        index, size = loader.data, 1 << len(loader.data)
        if self._by_index[0] != rest:
            state = self._run(
                [problem.usual, *rest], loader.mask | 1 << problem.objective_qubits[0]
            )
            hits = state.probabilities * state.integers(problem.objective_qubits)
            part, whole = (
                np.bincount(state.integers(index), p, size) for p in (hits, state.probabilities)
            )
            self._by_index = rest, part / np.maximum(whole, 1e-300)
        if loader not in self._loaded:
            loaded = self._evolver.apply(Branches(), loader.gate, loader.qubits)
            self._loaded[loader] = np.bincount(loaded.integers(index), loaded.probabilities, size)
        return float(self._loaded[loader] @ self._by_index[1])

    def _sparse_probability(self, problem: EstimationProblem) -> float:
        objective, hits = problem.objective_qubits, hit_mask(problem)
        blocks, mask = _just_in_time(blocks_of(problem)), qubit_mask(objective)
        # A table's index is kept, so that its payloads can reuse the sum.
        is_table = len(blocks) > 1 and isinstance(blocks[1].gate, LookupGate)
        if hits.tolist() == [False, True] and any(blocks[-1].mask & b.mask for b in blocks[:-1]):
            state = self._run(
                blocks[:-1], mask | (last := blocks[-1]).mask | blocks[0].mask * is_table
            )
            probability = self._evolver.flip_probability(
                state, last.gate, last.qubits, objective[0]
            )
            if probability is not None:
                return probability
        state = self._run(blocks_of(problem), mask | blocks[0].mask * is_table)
        return float(state.probabilities @ hits[state.integers(objective)])

    def _run(self, blocks: Sequence[Block], kept: int) -> Branches:
        """Return the branches after some blocks, on the qubits of a mask."""
        blocks, needed = _just_in_time(blocks), [kept]
        for block in reversed(blocks):
            needed.append(needed[-1] | block.mask)
        needed.reverse()

        # A state is known by the blocks that led to it and the qubits that it still holds.
        keys: list[Any] = [None]
        touched = [0]
        for block, live in zip(blocks, needed[1:], strict=True):
            touched.append(touched[-1] | block.mask)
            keys.append(_Key(keys[-1], block, live & touched[-1]))
        done = next((i for i in range(len(blocks), 0, -1) if keys[i] in self._states), 0)
        state = self._states[keys[done]] if done else Branches()
        for key in keys[1 : done + 1]:
            if key in self._states:
                self._states.move_to_end(key)

        for i in range(done, len(blocks)):
            block = blocks[i]
            if block.mask & touched[i]:
                if block.mask & ~touched[i]:
                    state = state.merged()
                state = self._evolver.apply(state, block.gate, block.qubits)
            else:
                state = state.merged().times(self._load(block))
            state = state.keeping(needed[i + 1])
            self._remember(keys[i + 1], state)
        return state

    def _load(self, block: Block) -> Branches:
        """Return the branches that a block makes of fresh qubits."""
        if (loaded := self._states.get(block)) is not None:
            return loaded
        try:
            loaded = self._evolver.apply(Branches(), block.gate, block.qubits)
        except InterferenceError:
            if len(block.qubits) > MOST_DENSE_QUBITS:
                raise
            circuit = QuantumCircuit(len(block.qubits))
            circuit.append(block.gate, circuit.qubits)
            probabilities = _dense_probabilities(circuit, range(circuit.num_qubits))
            states = np.flatnonzero(probabilities > 1e-28)
            loaded = register(block.qubits, states, probabilities[states])
        self._remember(block, loaded)
        return loaded

    def _remember(self, key: Any, state: Branches) -> None:
        self._states[key] = state
        self._cached_bytes += state.nbytes
        while len(self._states) > 8 and (
            self._cached_bytes > _CACHE_BYTES or len(self._states) > 256
        ):
            self._cached_bytes -= self._states.popitem(last=False)[1].nbytes


class _Key:
    """A sequence of blocks, each with the qubits kept after it, that hashes in constant time."""

    __slots__ = ("_hash", "block", "live", "previous")

    def __init__(self, previous: "_Key | None", block: Block, live: int) -> None:
        self.previous, self.block, self.live = previous, block, live
        self._hash = hash((previous, block, live))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        mine: _Key | None = self
        while isinstance(mine, _Key) and isinstance(other, _Key):
            if mine.block is not other.block or mine.live != other.live:
                return False
            mine, other = mine.previous, other.previous
        return mine is other


def _just_in_time(blocks: Sequence[Block]) -> list[Block]:
    """Hold back each block on untouched qubits until a later block needs one of them."""
    ordered: list[Block] = []
    waiting: list[Block] = []
    touched = 0
    for block in blocks:
        if block.mask & touched:
            ordered += [held for held in waiting if held.mask & block.mask]
            waiting = [held for held in waiting if not held.mask & block.mask]
            ordered.append(block)
        elif block.mask:
            waiting.append(block)
        touched |= block.mask
    return ordered + waiting


def _dense_probabilities(circuit: QuantumCircuit, qubits: Sequence[int]) -> Floats:
    from qcvar_qiskit.backends.aer import outcome_probabilities

    return outcome_probabilities(safe_preparation(circuit), qubits)
