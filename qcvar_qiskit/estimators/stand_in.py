"""Lets any estimator of qiskit-algorithms' kind ask for powers of a circuit that it never sees.

It is handed a problem on one qubit, whose A and Q rotate by a small known angle. However it builds
or compiles ``Q^k A``, the whole angle tells ``k``, and the shots come from the real problem.
"""

import math
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import Statevector

from qcvar_qiskit.backends.protocol import Experiment, Round
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.errors import QcvarError
from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.interop import EstimationProblem

#: A's angle. It is large enough that no compiler drops it, and wraps round after 1e5 steps.
_ANGLE = 2.0**-15

_MOST_ROUNDS = 10_000


class _StoppedError(QcvarError):
    """The sampler gives no more shots."""


class _Step(QuantumCircuit):
    """Takes the place of Q. A power of it is one gate, however high."""

    def power(self, power: float, *_: Any, **__: Any) -> QuantumCircuit:
        circuit = QuantumCircuit(1)
        circuit.ry(2 * _ANGLE * power, 0)
        return circuit


def stand_in_problem() -> EstimationProblem:
    """Return the problem that the estimator is handed."""
    prepare, step = QuantumCircuit(1), _Step(1)
    prepare.ry(_ANGLE, 0)
    step.ry(2 * _ANGLE, 0)
    return EstimationProblem(prepare, 0, step)


def _power(circuit: QuantumCircuit) -> int | None:
    """Return ``k`` if the circuit measures ``Q^k A`` of the stand-in problem."""
    if circuit.num_qubits != 1 or circuit.num_clbits != 1 or circuit.parameters:
        return None
    gates = circuit.remove_final_measurements(inplace=False)
    if gates.count_ops().keys() <= {"ry", "barrier"}:
        angle = sum(sum(item.params) for item in gates.data)
    elif gates.count_ops().keys() & {"measure", "reset"}:
        return None
    else:
        zero, one = Statevector(gates).data
        angle = 2 * math.atan2((one / zero).real, 1)
    steps = (angle / _ANGLE - 1) / 2
    return round(steps) if steps > -0.01 and abs(steps - round(steps)) < 0.01 else None


class RunnerSampler(BaseSamplerV2):
    """Answers circuits of the stand-in problem with shots of the real one.

    Attributes:
        is_spent: Whether it stopped the estimator at the end of its budget or rounds.
        met_other_circuit: Whether it was sent a circuit that is no ``Q^k A``.
        error: What the backend raised, if anything.
    """

    def __init__(self, problem: EstimationProblem, goal: Goal, runner: Runner, shots: int) -> None:
        self.problem, self.goal, self.runner, self.default_shots = problem, goal, runner, shots
        self.rounds: list[Round] = []
        self.is_spent = self.met_other_circuit = False
        self.error: QcvarError | None = None

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        asked = [SamplerPub.coerce(pub, shots or self.default_shots) for pub in pubs]
        experiments = []
        for pub in asked:
            if (power := _power(pub.circuit)) is None:
                self.met_other_circuit = True
                raise _StoppedError
            experiments.append(Experiment(self.problem, power, pub.shots))
        queries = sum(r.queries for r in self.rounds)
        queries += sum(e.shots * (2 * e.power + 1) for e in experiments)
        if queries > (self.goal.budget or queries) or len(self.rounds) > _MOST_ROUNDS:
            self.is_spent = True
            raise _StoppedError
        try:
            rounds = self.runner.sample(experiments)
        except QcvarError as error:
            self.error = error
            raise
        self.rounds += rounds
        results = []
        for pub, (_, taken, hits) in zip(asked, rounds, strict=True):
            bits = BitArray.from_counts({"1": hits, "0": taken - hits}, num_bits=1)
            data = DataBin(**{pub.circuit.cregs[0].name: bits})
            results.append(SamplerPubResult(data, {"shots": taken}))
        return SimpleNamespace(result=lambda: PrimitiveResult(results))
