"""Adds up the gates of every shot of a run."""

from weakref import WeakKeyDictionary

from qcvar_qiskit.backends.ideal.backend import IdealBackend
from qcvar_qiskit.backends.protocol import Job, Round
from qcvar_qiskit.circuits.problem import BlockProblem
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.results.costs import GateCounts


class Tally(IdealBackend):
    """The ideal backend, which also adds up the gates of every shot.

    Attributes:
        problem: That of the deepest circuit.
        power: That circuit's power.
    """

    construction = "fault-tolerant"

    def __init__(self, counter: GateCounter) -> None:
        super().__init__()
        self.total = self.deepest = GateCounts()
        self.shots = self.power = 0
        self.problem: BlockProblem | None = None
        self._counter = counter
        self._counts: WeakKeyDictionary[BlockProblem, list[GateCounts]] = WeakKeyDictionary()

    def run(self, job: Job) -> list[Round]:
        for problem, power, shots in job.experiments:
            if problem not in self._counts:
                parts = problem.setup + problem.blocks, problem.grover_blocks
                self._counts[problem] = [self._counter.blocks(blocks) for blocks in parts]
            prepare, step = self._counts[problem]
            circuit = prepare.then(step, power)
            self.total = self.total.then(circuit, shots)
            self.shots += shots
            if self.problem is None or circuit.depth > self.deepest.depth:
                self.deepest, self.problem, self.power = circuit, problem, power
        return super().run(job)
