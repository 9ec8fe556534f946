"""Markets from qiskit-finance's distribution circuits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array, check_count, check_probabilities
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.loaded import from_circuit, state_probabilities
from qcvar_qiskit.markets.registers import (
    RegisterModel,
    Source,
    Variable,
    asset_names,
    check_source_width,
)
from qcvar_qiskit.markets.scenarios import Scenarios

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


def from_distribution(
    circuit: "QuantumCircuit",
    *,
    assets: Sequence[str] | None = None,
    spot: TableLike | None = None,
) -> Market:
    """Return the market whose loader is a ``NormalDistribution`` or ``LogNormalDistribution``.

    Any other circuit with ``values`` and ``probabilities`` will do too, on any grid.

    Args:
        circuit: Of one or several dimensions, one asset each.
        assets: The names.
        spot: Today's prices, if the circuit's values are prices and not returns.
    """
    if not (hasattr(circuit, "values") and hasattr(circuit, "probabilities")):
        raise InputError(
            "Give a NormalDistribution or LogNormalDistribution of qiskit-finance, or use "
            "from_circuit(circuit, returns)."
        )
    prepared = state_probabilities(circuit)
    stated = check_probabilities(circuit.probabilities, len(prepared))
    if np.abs(stated - prepared).max() > 1e-7:
        raise InputError(
            "The circuit's gates do not prepare its `probabilities`. Correct one of them, or use "
            "from_circuit(circuit, returns), which goes by the gates."
        )
    values = check_array("values", circuit.values)
    if values.ndim not in (1, 2) or len(values) != len(stated):
        raise InputError(f"Give values for all {len(stated)} basis states, not {values.shape}.")
    values = values.reshape(len(stated), -1)
    names = asset_names(assets, values.shape[1])
    prices = np.ones(len(names)) if spot is None else np.atleast_1d(check_array("spot", spot))
    if prices.shape not in ((1,), (len(names),)) or prices.min() <= 0:
        raise InputError(f"spot must be one price above zero, or {len(names)} of them.")
    intercept = np.full(len(names), 0.0 if spot is None else -1.0)
    if (variables := _even_grids(names, values)) is None:
        return from_circuit(circuit, intercept + values / prices, assets=names)
    source = Source("distribution", np.array(circuit.probabilities), variables, circuit)
    return RegisterModel(names, [source], intercept, np.eye(len(names)) / prices)


def _even_grids(names: Sequence[str], values: Floats) -> tuple[Variable, ...] | None:
    """Return a variable per column, if the rows run through a product of even, rising grids."""
    # The last dimension varies fastest, so it is on the lowest qubits.
    variables, end = [], len(values).bit_length() - 1
    for name, column in zip(names, values.T, strict=True):
        grid = np.unique(column)
        if len(grid) < 2 or (start := end - (len(grid).bit_length() - 1)) < 0:
            return None
        variable = Variable(name, tuple(range(start, end)), grid[0], grid[1] - grid[0])
        read = variable.grid[np.arange(len(values)) % 2**end >> start]
        if np.abs(read - column).max() > 1e-9 * np.ptp(column):
            return None
        variables.append(variable)
        end = start
    return tuple(variables)


def fit_distribution(table: Scenarios, log: bool, qubits: int) -> Market:
    """Return a joint normal or log-normal circuit with a table's moments, out to 3.5 deviations."""
    from qiskit_finance.circuit.library import LogNormalDistribution, NormalDistribution

    count = len(table.assets)
    check_source_width(count * check_count("qubits", qubits))
    values = np.log1p(table.returns) if log else table.returns
    mean = table.probabilities @ values
    covariance = np.atleast_2d(np.cov(values.T, aweights=table.probabilities, ddof=0))
    if np.linalg.matrix_rank(covariance) < count:
        raise InputError("A constant or repeated asset has no density. Use --model factor.")
    ends = mean[:, None] + 3.5 * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
    bounds = [tuple(pair) for pair in (np.exp(ends) if log else ends)]
    arguments: tuple[Any, ...] = ([qubits] * count, mean, covariance, bounds)
    if count == 1:
        arguments = (qubits, mean[0], covariance[0, 0], bounds[0])
    circuit = (LogNormalDistribution if log else NormalDistribution)(*arguments)
    return from_distribution(circuit, assets=table.assets, spot=1 if log else None)
