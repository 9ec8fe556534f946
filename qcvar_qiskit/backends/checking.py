"""Checks a user's estimation problem before any shot is paid for."""

from weakref import WeakSet

import numpy as np
from qiskit import QuantumCircuit

from qcvar_qiskit.circuits.any_problem import fixed, given_grover, safe_circuits
from qcvar_qiskit.circuits.problem import BlockProblem, hit_mask, number_on
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.notes import note

#: A user's Grover operator is checked on a statevector, up to this width.
_MOST_CHECKED_QUBITS = 22

#: Two steps show that Q rotates the plane of the good and bad states, and a third that it does so
#: by the same phase each time.
_CHECKED_STEPS = 3

_passed: WeakSet[EstimationProblem] = WeakSet()


def checked_problem(problem: EstimationProblem) -> EstimationProblem:
    """Return the problem as it is now, or raise an ``InputError`` that says what is wrong."""
    if isinstance(problem, BlockProblem) and not problem.is_edited():
        width = problem.num_qubits
    elif isinstance(problem, EstimationProblem) and isinstance(
        problem.state_preparation, QuantumCircuit
    ):
        width = problem.state_preparation.num_qubits
    else:
        raise InputError("Give an EstimationProblem(circuit, objective_qubits).")
    objective = list(problem.objective_qubits)
    if not objective or len(set(objective) & set(range(width))) < len(objective):
        raise InputError(
            f"objective_qubits must be distinct qubits below {width}, not {objective}."
        )
    problem = fixed(problem)
    if problem not in _passed and (grover := given_grover(problem)) is not None:
        if max(width, grover.num_qubits) > _MOST_CHECKED_QUBITS:
            note(
                f"The problem's own grover_operator is too wide to check (the limit is "
                f"{_MOST_CHECKED_QUBITS} qubits). The result holds only if it fits A and the good "
                "states. Leave it out to have one built."
            )
        else:
            _check_grover(problem)
            _passed.add(problem)
    return problem


def _check_grover(problem: EstimationProblem) -> None:
    from qcvar_qiskit.backends.aer import statevectors

    prepare, grover = safe_circuits(problem)
    start, *later = statevectors(prepare, *[grover] * _CHECKED_STEPS)
    outcomes = number_on(np.arange(len(start)), problem.objective_qubits)
    signs, expected = np.where(hit_mask(problem)[outcomes], -1, 1), start
    for found in later:
        marked = signs * expected
        expected = 2 * np.vdot(start, marked) * start - marked
        if abs(np.vdot(expected, found)) < 1 - 1e-9:
            raise InputError(
                "The problem's grover_operator does not amplify its good states: it marks other "
                "states than is_good_state and objective_qubits do, or belongs to another "
                "state_preparation. Correct it, or leave it out to have one built."
            )
