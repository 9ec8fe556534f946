"""Adds up the gates of every shot of a run."""

from weakref import WeakKeyDictionary

from qcvar_qiskit.backends.ideal.backend import IdealBackend
from qcvar_qiskit.backends.protocol import ClockExperiment, Experiment, Job, Round
from qcvar_qiskit.circuits.problem import Block, BlockProblem
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.results.costs import GateCounts


class Tally(IdealBackend):
    """The ideal backend, which also adds up the gates of every shot.

    Attributes:
        experiment: That of the deepest circuit.
    """

    construction = "fault-tolerant"
    runs_clocks = True

    def __init__(self, counter: GateCounter) -> None:
        super().__init__()
        self.total = self.deepest = GateCounts()
        self.shots = 0
        self.experiment: Experiment | None = None
        self._counter = counter
        self._counts: WeakKeyDictionary[BlockProblem, list[GateCounts]] = WeakKeyDictionary()

    def run(self, job: Job) -> list[Round]:
        for experiment in job.experiments:
            circuit = self._one_shot(experiment)
            self.total = self.total.then(circuit, experiment.shots)
            self.shots += experiment.shots
            if self.experiment is None or circuit.depth > self.deepest.depth:
                self.deepest, self.experiment = circuit, experiment
        return super().run(job)

    def _one_shot(self, experiment: Experiment) -> GateCounts:
        problem, count = experiment.problem, self._counter.blocks
        if problem not in self._counts:
            self._counts[problem] = [
                count(problem.setup).then(one := count(problem.blocks)),
                count(problem.grover_blocks),
                one,
            ]
        prepare, step, one = self._counts[problem]
        if not isinstance(experiment, ClockExperiment):
            return prepare.then(step, experiment.power)
        clocked, shared = experiment.clocked, {*problem.setup, *problem.blocks}
        shared |= {*clocked.inverse}

        def beside_a(blocks: list[Block]) -> GateCounts:
            return count(block for block in blocks if block not in shared)

        # A is counted once for each problem. All steps have the same gates but for Clifford ones.
        step = beside_a(clocked.step(0)).then(one, 2)
        ends = prepare.then(beside_a(clocked.start + clocked.end))
        return ends.then(step, clocked.steps).then(one, clocked.queries - 2 * clocked.steps - 1)
