"""The parts of a market's circuits that do not depend on the weights: a table's, or a grid's."""

from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.circuits.inputs.book import BookInputs
from qcvar_qiskit.circuits.inputs.table import TableInputs
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.scenarios import Scenarios


def inputs_of(market: Market) -> Inputs:
    """Return the circuit inputs of a market."""
    market = market.discrete or market
    if isinstance(market, Scenarios):
        return TableInputs(market)
    if isinstance(market, GridBook):
        return BookInputs(market)
    raise InputError(
        f"There are no circuits for a {type(market).__name__}. Build the market with Scenarios, "
        "FactorModel, Book or from_circuit."
    )
