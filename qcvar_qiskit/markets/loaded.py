"""A market from any loader circuit, with its own table of values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.registers import (
    asset_names,
    check_register_width,
    circuit_from_json,
    circuit_to_json,
)
from qcvar_qiskit.markets.scenarios import Scenarios

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


class LoadedScenarios(Scenarios):
    """A table with a row for each basis state of a user's own loader circuit."""

    kind = "loaded_scenarios"

    def describe(self) -> str:
        return f"{super().describe()}, from a loader circuit"

    def _encode(self) -> dict[str, Any]:
        return super()._encode() | {"loader": circuit_to_json(self.loader)}

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        market = super()._decode(content)
        market.loader = circuit_from_json(content["loader"], market.scenario_count)
        return market


def from_circuit(
    circuit: "QuantumCircuit", returns: TableLike, *, assets: Sequence[str] | None = None
) -> Scenarios:
    """Return the market whose scenarios a circuit prepares, such as a trained generator.

    The circuit becomes the loader of every problem about the market.

    Args:
        circuit: A unitary circuit on ``n`` qubits, at most 18, with all parameters bound.
        returns: Shape ``(2**n, assets)``. Row ``s`` holds the returns in the basis state ``s``,
            in Qiskit's order: qubit 0 is the lowest bit.
        assets: The names. A DataFrame's columns by default.
    """
    probabilities = state_probabilities(circuit)
    values = check_array("returns", returns)
    if values.ndim not in (1, 2) or len(values) != len(probabilities):
        raise InputError(
            f"The circuit has {len(probabilities)} basis states, and returns has shape "
            f"{values.shape}. Give one row of returns for each state."
        )
    frame = pd.DataFrame(returns).reset_index(drop=True)
    frame.columns = list(asset_names(frame.columns if assets is None else assets, frame.shape[1]))
    market = LoadedScenarios(frame, probabilities)
    market.loader = circuit.copy()
    return market


def state_probabilities(circuit: "QuantumCircuit") -> Floats:
    """Return the probability of each basis state that a loader circuit prepares."""
    from qiskit import QuantumCircuit
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Statevector

    if not isinstance(circuit, QuantumCircuit) or not circuit.num_qubits:
        raise InputError(f"A loader is a QuantumCircuit with qubits, not {type(circuit).__name__}.")
    check_register_width(circuit.num_qubits)
    if circuit.parameters:
        raise InputError("The circuit has unbound parameters. Call assign_parameters on it first.")
    try:
        probabilities = Statevector(circuit).probabilities()
    except QiskitError as error:
        raise InputError(
            f"A loader must be unitary ({error.message}). Remove its measurements."
        ) from None
    # What is left of an amplitude of zero would count as a scenario.
    return np.where(probabilities > 1e-28, probabilities, 0.0)
