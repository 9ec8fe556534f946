"""The classes of qiskit-algorithms that ours extend, and plain ones where it cannot be imported.

That package is no longer maintained and will not import on Qiskit 3. Only the features that are
built on it may then fail.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

__all__ = ["AmplitudeEstimator", "AmplitudeEstimatorResult", "EstimationProblem"]


class PlainProblem:
    """A circuit A with its good states, under the names that ``EstimationProblem`` has."""

    def __init__(
        self,
        state_preparation: Any,
        objective_qubits: int | list[int],
        grover_operator: Any = None,
        post_processing: Callable[[Any], Any] | None = None,
        is_good_state: Callable[[str], bool] | None = None,
    ) -> None:
        self._state_preparation, self._grover_operator = state_preparation, grover_operator
        self._is_good_state = is_good_state
        self.objective_qubits = (
            [objective_qubits] if isinstance(objective_qubits, int) else objective_qubits
        )
        self.post_processing = post_processing or float

    @property
    def state_preparation(self) -> Any:
        """The circuit A."""
        return self._state_preparation

    @property
    def grover_operator(self) -> Any:
        """Q, if one was given."""
        return self._grover_operator

    @property
    def is_good_state(self) -> Callable[[str], bool]:
        """Tells a hit by the bits of the objective qubits; by default all have to be 1."""
        return self._is_good_state or (lambda bits: "0" not in bits)

    @is_good_state.setter
    def is_good_state(self, function: Callable[[str], bool] | None) -> None:
        self._is_good_state = function


try:
    from qiskit_algorithms import AmplitudeEstimator, AmplitudeEstimatorResult, EstimationProblem
except Exception:  # A broken package may raise anything as it is imported.
    if not TYPE_CHECKING:
        AmplitudeEstimator = type("AmplitudeEstimator", (), {})
        AmplitudeEstimatorResult, EstimationProblem = SimpleNamespace, PlainProblem
