"""Markets from qiskit-finance's distribution circuits."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array, check_count, check_probabilities
from qcvar_qiskit.errors import InputError, import_finance
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.derived import Derived, derived_structure
from qcvar_qiskit.markets.factor import FactorModel, check_model_size
from qcvar_qiskit.markets.loaded import from_circuit, state_probabilities
from qcvar_qiskit.markets.model import PlainModel
from qcvar_qiskit.markets.registers import (
    FixedGrid,
    Register,
    Variable,
    asset_names,
    check_register_width,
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
    register = Register("distribution", np.array(circuit.probabilities), variables, circuit)
    market = FixedGrid(names, [register], intercept, np.eye(len(names)) / prices)
    if (kind := type(circuit).__name__) in ("NormalDistribution", "LogNormalDistribution"):
        market.meant = _meant(names, values, stated, kind.startswith("Log"), intercept, prices)
        if market.meant is None:
            market.doubt = (
                f"The grid of this {kind} is too coarse to show its density, so the result may be "
                "far from the continuous model's. Use FactorModel.from_covariance."
            )
    return market


def _meant(
    names: Sequence[str],
    values: Floats,
    probabilities: Floats,
    log: bool,
    shift: Floats,
    prices: Floats,
) -> Market | None:
    """Return the continuous model of a circuit, which keeps its density but not its parameters."""
    seen = probabilities > 1e-280
    points = np.log(values[seen]) if log else values[seen]
    centre, scale = points.mean(axis=0), np.ptp(points, axis=0) + 1e-300
    x, pairs = (points - centre) / scale, np.triu_indices(len(names))
    terms = np.column_stack([np.ones(len(x)), x, x[:, pairs[0]] * x[:, pairs[1]]])
    fit, _, rank, _ = np.linalg.lstsq(terms, np.log(probabilities[seen]) + log * points.sum(axis=1))
    precision = np.zeros((len(names), len(names)))
    precision[pairs] = -fit[1 + len(names) :]
    precision += precision.T
    if rank < terms.shape[1] or np.linalg.eigvalsh(precision)[0] <= 0:
        return None
    covariance = np.linalg.inv(precision)
    mean = centre + scale * (covariance @ fit[1 : 1 + len(names)])
    covariance = (covariance + covariance.T) / 2 * np.outer(scale, scale)
    if log:
        return _lognormal(names, mean - np.log(prices), covariance, shift)
    return FactorModel.from_covariance(
        shift + mean / prices, covariance / np.outer(prices, prices), assets=names
    )


def _lognormal(names: Sequence[str], mean: Floats, covariance: Floats, shift: Floats) -> Market:
    """Return the model of the returns ``shift + exp(x)``, for a normal ``x``."""
    logs = FactorModel.from_covariance(mean, covariance, assets=names)
    found = derived_structure(logs, [Derived(name, i, _grown) for i, name in enumerate(names)])
    return PlainModel(names, replace(found, intercept=shift, loadings=found.loadings[len(names) :]))


def _grown(returns: Floats, shock: Floats | float) -> Floats:
    return np.exp(returns)


def linear_credit(table: pd.DataFrame, qubits: int, reach: float) -> FixedGrid:
    """Return the loans of a table on ``GaussianConditionalIndependenceModel``."""
    from qiskit.quantum_info import Statevector

    library = import_finance("circuit.library", "The linear approximation")

    check_register_width(qubits + len(table))
    variables = tuple(Variable(name, (qubits + k,), 0.0, 1.0) for k, name in enumerate(table.index))
    with warnings.catch_warnings():
        # The model is built from Qiskit classes that are deprecated but still work.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        circuit = library.GaussianConditionalIndependenceModel(
            qubits, reach, table["pd"].tolist(), table["rho"].tolist()
        )
        register = Register("credit", Statevector(circuit).probabilities(), variables, circuit)
    losses = -np.diag(table["exposure"] * table["lgd"])
    return FixedGrid(table.index, [register], table["income"].to_numpy(), losses)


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


def fit_distribution(table: Scenarios, log: bool, qubits: int | None) -> Market:
    """Return the normal or log-normal model with a table's moments.

    With ``qubits`` it is qiskit-finance's circuit, on so many an asset and out to 3.5 deviations.
    """
    check_model_size(count := len(table.assets))
    if not table.fully_invested and (log or qubits):
        raise InputError("This model needs returns, not money. Use --model normal or factor.")
    values = np.log1p(table.returns) if log else table.returns
    mean = table.probabilities @ values
    covariance = np.atleast_2d(np.cov(values.T, aweights=table.probabilities, ddof=0))
    meant: Market = FactorModel.from_covariance(mean, covariance, assets=table.assets)
    if log:
        meant = _lognormal(table.assets, mean, covariance, -np.ones(count))
    if qubits is None:
        meant._as_first_released = partial(fit_distribution, table, log, 4)
        return meant.like(table)

    library = import_finance("circuit.library", "A joint distribution on fixed qubits")
    check_register_width(count * check_count("qubits", qubits))
    if np.linalg.matrix_rank(covariance) < count:
        raise InputError("A constant or repeated asset has no density. Drop --qubits.")
    ends = mean[:, None] + 3.5 * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
    bounds = [tuple(pair) for pair in (np.exp(ends) if log else ends)]
    arguments: tuple[Any, ...] = ([qubits] * count, mean, covariance, bounds)
    if count == 1:
        arguments = (qubits, mean[0], covariance[0, 0], bounds[0])
    try:
        circuit = (library.LogNormalDistribution if log else library.NormalDistribution)(*arguments)
    except ValueError as error:  # Qiskit's synthesis fails on some states with tiny amplitudes.
        raise InputError(
            f"qiskit-finance cannot build this distribution on {qubits} qubits an asset ({error}). "
            "Drop --qubits, or give another number."
        ) from None
    market = from_distribution(circuit, assets=table.assets, spot=1 if log else None)
    if isinstance(market, FixedGrid):
        market.meant, market.doubt = meant, None
    return market.like(table)
