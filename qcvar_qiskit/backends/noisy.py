"""The backend on which Aer simulates every shot under a noise model."""

from weakref import WeakKeyDictionary

from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qcvar_qiskit.backends.aer import check_statevector
from qcvar_qiskit.backends.noise_models import gate_decays
from qcvar_qiskit.backends.protocol import Backend, Job, Noise, Round, problem_width
from qcvar_qiskit.backends.shots import count_hits
from qcvar_qiskit.checks import check_fraction
from qcvar_qiskit.circuits.any_problem import elementary_circuits
from qcvar_qiskit.circuits.export import measured_power
from qcvar_qiskit.circuits.problem import hit_mask
from qcvar_qiskit.errors import BackendError
from qcvar_qiskit.interop import EstimationProblem

#: Every shot is a statevector run of its own, or all share one density matrix.
_MOST_QUBITS = 20


class NoisyAerBackend(Backend):
    """Aer with noise, on circuits compiled to the noise model's gates.

    Args:
        noise: An Aer ``NoiseModel``, or a depolarising probability for each CX, with a tenth of
            it on each one-qubit gate.
    """

    name = "aer (noisy)"
    prefers_fixed_schedule = True

    def __init__(self, noise: float | NoiseModel) -> None:
        self.noise_model = noise if isinstance(noise, NoiseModel) else _depolarising(noise)
        self._simulator = AerSimulator(noise_model=self.noise_model)
        self._compiled: WeakKeyDictionary[EstimationProblem, list[QuantumCircuit]]
        self._compiled = WeakKeyDictionary()
        self._gate_decay = gate_decays(self.noise_model)
        if not isinstance(noise, NoiseModel):
            self.name = f"aer (noise {noise:g})"
        self._noise = noise

    def __reduce__(self) -> tuple[type, tuple[float | NoiseModel]]:
        return type(self), (self._noise,)

    def check_width(self, qubits: int) -> None:
        """Refuse a circuit that is too wide to simulate shot by shot."""
        check_statevector(qubits, _MOST_QUBITS)

    def noise(self, problem: EstimationProblem) -> Noise:
        """Return the loss of signal if every fault of a gate wiped it out."""
        first, step = (
            sum(n * self._gate_decay.get(name, 0) for name, n in circuit.count_ops().items())
            for circuit in self._circuits(problem)
        )
        return Noise.from_losses(
            first + self._gate_decay["measure"] * len(problem.objective_qubits),
            step,
            float(hit_mask(problem).mean()),
        )

    def run(self, job: Job) -> list[Round]:
        """Simulate each experiment, with a seed of its own."""
        rng = job.rng()
        rounds = []
        for problem, power, shots in job.experiments:
            prepare, grover = self._circuits(problem)
            circuit = measured_power(prepare, grover, power, problem.objective_qubits)
            seed = int(rng.integers(2**62))
            result = self._simulator.run(circuit, shots=shots, seed_simulator=seed).result()
            if not result.success:
                raise BackendError(f"Aer could not run the circuit: {result.status}")
            hits = count_hits(problem, result.get_counts().int_outcomes())
            rounds.append(Round(power, shots, hits))
        return rounds

    def _circuits(self, problem: EstimationProblem) -> list[QuantumCircuit]:
        if problem not in self._compiled:
            self.check_width(problem_width(problem))
            # Level 1 keeps the qubits in place, so that compiled blocks can be joined.
            self._compiled[problem] = [
                transpile(
                    circuit,
                    basis_gates=self.noise_model.basis_gates,
                    optimization_level=1,
                    qubits_initially_zero=False,
                )
                for circuit in elementary_circuits(problem)
            ]
        return self._compiled[problem]


def _depolarising(probability: float) -> NoiseModel:
    probability = check_fraction("noise", probability)
    model = NoiseModel(basis_gates=["u", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(probability, 2), "cx")
    model.add_all_qubit_quantum_error(depolarizing_error(probability / 10, 1), "u")
    return model
