"""The circuits of any estimation problem: the package's own, edited, or a user's."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

from qiskit import QuantumCircuit

from qcvar_qiskit.circuits.fingerprint import circuit_digest, digest_of
from qcvar_qiskit.circuits.lowering import lower, operations
from qcvar_qiskit.circuits.problem import (
    Block,
    BlockProblem,
    default_grover,
    hit_mask,
    safe_preparation,
)
from qcvar_qiskit.interop import EstimationProblem


class FixedProblem(EstimationProblem):
    """A copy of a user's problem as it was at one moment, about which backends may keep work."""

    def __init__(self, problem: EstimationProblem, fingerprint: bytes) -> None:
        grover = given_grover(problem)
        super().__init__(
            problem.state_preparation.copy(),
            list(problem.objective_qubits),
            None if grover is None else grover.copy(),
            is_good_state=problem.is_good_state,
        )
        self.fingerprint = fingerprint


_FIXED: WeakKeyDictionary[EstimationProblem, FixedProblem] = WeakKeyDictionary()


def fixed(problem: EstimationProblem) -> EstimationProblem:
    """Return a problem that stands for this one as it is now; another one after any edit."""
    if isinstance(problem, FixedProblem) or (
        isinstance(problem, BlockProblem)
        and not problem.is_edited()
        and problem.given_grover() is None
    ):
        return problem
    grover = given_grover(problem)
    digest = digest_of(
        f"{problem.state_preparation.num_qubits}{problem.objective_qubits}",
        hit_mask(problem).tobytes(),
        circuit_digest(problem.state_preparation),
        b"" if grover is None else circuit_digest(grover),
    )
    if problem not in _FIXED or _FIXED[problem].fingerprint != digest:
        _FIXED[problem] = FixedProblem(problem, digest)
    return _FIXED[problem]


def fingerprint(problem: EstimationProblem) -> bytes:
    """Return a digest of a problem's A, Q and good states."""
    return problem.digest if isinstance(problem, BlockProblem) else fixed(problem).fingerprint


def given_grover(problem: EstimationProblem) -> QuantumCircuit | None:
    """Return the Grover operator that the user supplied, if any."""
    if isinstance(problem, BlockProblem):
        return problem.given_grover()
    if type(problem).grover_operator is not EstimationProblem.grover_operator:
        return problem.grover_operator
    # The public property would build a default operator from deprecated classes.
    return problem._grover_operator


def blocks_of(problem: EstimationProblem) -> Sequence[Block]:
    """Return the top-level gates of A, for a problem that is :func:`fixed`."""
    if isinstance(problem, BlockProblem):
        return problem.blocks
    return [Block(*placed) for placed in operations(problem.state_preparation)]


def safe_circuits(problem: EstimationProblem) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return A and Q in standard gates and the package's own, with no foreign gate inverted."""
    if isinstance(problem := fixed(problem), BlockProblem):
        return problem.circuits()
    prepare = safe_preparation(problem.state_preparation)
    if (given := given_grover(problem)) is None:
        return prepare, default_grover(prepare, problem)
    # Either circuit may have work qubits that the other lacks.
    width = max(prepare.num_qubits, given.num_qubits)
    return QuantumCircuit(width).compose(prepare), QuantumCircuit(width).compose(lower(given))


def elementary_circuits(problem: EstimationProblem) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return A and Q of any problem in Qiskit's standard gates."""
    prepare, grover = safe_circuits(problem)
    return lower(prepare), lower(grover)
