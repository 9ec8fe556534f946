"""The parts of a market's circuits that do not depend on the weights: a file for each form."""

from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.circuits.inputs.book import BookInputs
from qcvar_qiskit.circuits.inputs.model import ModelInputs
from qcvar_qiskit.circuits.inputs.table import TableInputs
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market

_FORMS: list[type[Inputs]] = [TableInputs, ModelInputs, BookInputs]


def inputs_of(market: Market) -> Inputs:
    """Return the circuit inputs of a market."""
    market = market.discrete or market
    for form in _FORMS:
        if isinstance(market, form.serves):
            return form(market)  # type: ignore[call-arg]
    raise InputError(
        f"There are no circuits for a {type(market).__name__}. Build the market with Scenarios, "
        "FactorModel, Book or from_circuit."
    )
