"""Runs the estimators of qiskit-algorithms on the package's backends, counting true queries."""

import copy
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import qiskit_algorithms as stock
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.primitives import BitArray, DataBin, SamplerPubResult
from qiskit_algorithms import EstimationProblem

from qcvar_qiskit.backends.protocol import Experiment, Round, problem_width
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.problem import elementary_circuits
from qcvar_qiskit.errors import InputError, QcvarError
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal
from qcvar_qiskit.estimators.likelihood import Likelihood
from qcvar_qiskit.notes import note

_MOST_ROUNDS = 10_000


class StockEstimator(Estimator):
    """A stock estimator, which chooses the powers while the package's backend takes the shots.

    Its sampler only supplies the number of shots. Stock IQAE is given each goal's accuracy; the
    others keep their own schedule. Any of them is stopped before it would exceed a budget.
    """

    def __init__(self, estimator: stock.AmplitudeEstimator) -> None:
        super().__init__()
        self.estimator = estimator
        self.name = type(estimator).__name__

    def __repr__(self) -> str:
        return self.name

    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        canonical = isinstance(self.estimator, stock.AmplitudeEstimation)
        estimate = self._canonical if canonical else self._by_powers
        return [estimate(p, goal, runner) for p, goal in zip(problems, goals, strict=True)]

    @property
    def _shots(self) -> int:
        return getattr(getattr(self.estimator, "sampler", None), "default_shots", None) or 1024

    def _by_powers(self, problem: EstimationProblem, goal: Goal, runner: Runner) -> Amplitude:
        estimator = copy.copy(self.estimator)
        estimator._transpiler = None
        scale = 1.0
        if isinstance(estimator, stock.IterativeAmplitudeEstimation):
            estimator._alpha = goal.failure
            estimator.epsilon_target = min(goal.epsilon or 1 / (goal.budget or 1), 0.5)
        if getattr(estimator, "_rescale", False):
            estimator._rescale, scale = False, 16.0
            problem = EstimationProblem(
                problem.state_preparation,
                problem.objective_qubits,
                None,
                None,
                problem.is_good_state,
            ).rescale(0.25)
        estimator.sampler = sampler = _RunnerSampler(problem, goal, runner, self._shots)
        prepare = QuantumCircuit(1)
        try:
            result = estimator.estimate(EstimationProblem(prepare, 0, _StandInGrover(1)))
        except (_StoppedError, stock.AlgorithmError) as error:
            if not isinstance(error, _StoppedError) and not sampler.stopped:
                raise error.__cause__ or error from None
            result = None
        if not sampler.rounds:
            raise InputError(
                f"The budget is too small for {self.name} at {self._shots} shots a circuit. "
                "Raise the budget, or give its sampler fewer shots."
            )
        # Only stock IQAE's own interval is at the goal's confidence.
        if result is not None and isinstance(estimator, stock.IterativeAmplitudeEstimation):
            low, high = result.confidence_interval
        else:
            likelihood = Likelihood.for_failure(goal.failure)
            likelihood.add(sampler.rounds)
            low, high = likelihood.interval()
        value = likelihood.value() if result is None else min(max(result.estimation, low), high)
        value, low, high = (min(max(scale * float(x), 0), 1) for x in (value, low, high))
        return Amplitude(value, low, high, tuple(sampler.rounds))

    def _canonical(self, problem: EstimationProblem, goal: Goal, runner: Runner) -> Amplitude:
        from qiskit_aer.primitives import SamplerV2

        estimator = copy.copy(self.estimator)
        if runner.backend.name != "aer":
            raise InputError(f'{self.name} needs a controlled Grover operator: use backend="aer".')
        queries = self._shots * (2 * estimator._M - 1)
        if queries > (goal.budget or queries):
            raise InputError(f"{self.name} takes {queries} queries an estimate. Raise the budget.")
        qubits = problem_width(problem) + estimator._m
        runner.backend.check_width(qubits)
        prepare, grover = elementary_circuits(problem)
        seed = int(runner.charge(queries, qubits).integers(2**62))
        estimator.sampler = SamplerV2(default_shots=self._shots, seed=seed)
        estimator._transpiler = SimpleNamespace(
            run=lambda circuit: transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
        )
        estimator._transpiler_options = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", PendingDeprecationWarning)
            result = estimator.estimate(
                EstimationProblem(prepare, problem.objective_qubits, grover)
            )
        low, high = estimator.compute_confidence_interval(result, goal.failure)
        if goal.epsilon is not None and not goal.is_met(low, high):
            note(f"{self.name} needs more evaluation qubits.")
        return Amplitude(float(result.mle), float(low), float(high), ())


class _StoppedError(QcvarError):
    """The stock estimator has run out of budget or rounds."""


class _StandInGrover(QuantumCircuit):
    """Takes the place of Q, so that its powers are named and never built."""

    def power(self, power: int, *_: Any, **__: Any) -> QuantumCircuit:
        circuit = QuantumCircuit(1)
        circuit.append(Gate("grover_power", 1, [int(power)]), [0])
        return circuit


class _RunnerSampler:
    """Answers a stock estimator's stand-in circuits with shots of the real problem."""

    def __init__(self, problem: EstimationProblem, goal: Goal, runner: Runner, shots: int) -> None:
        self.problem, self.goal, self.runner, self.default_shots = problem, goal, runner, shots
        self.rounds: list[Round] = []
        self.stopped = False

    def run(self, pubs: Sequence[Any]) -> SimpleNamespace:
        circuits, experiments = [], []
        for pub in pubs:
            circuit, _, shots = (*pub, None, None)[:3] if isinstance(pub, tuple) else (pub, 0, 0)
            power = sum(
                int(i.operation.params[0]) for i in circuit.data if i.name == "grover_power"
            )
            circuits.append(circuit)
            experiments.append(Experiment(self.problem, power, shots or self.default_shots))
        queries = sum(r.queries for r in self.rounds)
        queries += sum(e.shots * (2 * e.power + 1) for e in experiments)
        if queries > (self.goal.budget or queries) or len(self.rounds) > _MOST_ROUNDS:
            self.stopped = True
            raise _StoppedError
        rounds = self.runner.sample(experiments)
        self.rounds += rounds
        results = []
        for circuit, (_, shots, hits) in zip(circuits, rounds, strict=True):
            bits = BitArray.from_counts({"1": hits, "0": shots - hits}, num_bits=1)
            results.append(
                SamplerPubResult(DataBin(**{circuit.cregs[0].name: bits}), {"shots": shots})
            )
        return SimpleNamespace(result=lambda: results)
