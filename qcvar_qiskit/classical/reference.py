"""The classical answer beside an estimate. It never takes much longer than the estimate did."""

from dataclasses import replace

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.classical.books import least_work
from qcvar_qiskit.classical.exact import (
    ExactModelOracle,
    ExactOracle,
    book_of,
    exact_oracle,
    listed,
)
from qcvar_qiskit.notes import note
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import Request

#: A reference's grid may be so many times as large as the estimate's, and always has this effort.
_LARGER, LEAST_EFFORT = 2, 2**-6

#: So many additions of a convolution take a few seconds, and are always allowed. A sampler takes
#: as long as so many of them for each position of a draw.
_FREE_WORK, _WORK_A_DRAW = 2**32, 100


def reference_oracle(beside: Oracle, finest: float = 0.0) -> ExactOracle | ExactModelOracle | None:
    """Return the exact oracle to set beside one that has answered; ``None`` if it is too slow."""
    if isinstance(beside, ExactOracle | ExactModelOracle):
        return beside
    oracle = exact_oracle(
        beside.subject,
        beside.measure,
        min(max(_LARGER * beside.grid_effort, LEAST_EFFORT), 1),
        finest,
    )
    is_closed_form = isinstance(oracle, ExactOracle) and beside.subject.discrete is None
    # The ideal backend has just done a larger convolution.
    if is_closed_form or beside.backend == "ideal" or listed(beside.grid) is not None:
        return oracle
    book = book_of(beside.grid)
    if least_work(book) <= max(_FREE_WORK, _WORK_A_DRAW * beside.queries * len(book.positions)):
        return oracle
    note(
        "The classical reference is left out, since it would take far longer than the estimate. "
        'For it, use the estimator "exact".'
    )
    return None


def whole_request(request: Request) -> Request:
    """Return a request for all parts. Those that are added may have any accuracy."""
    free = Accuracy(request.parts[0].failure)
    return replace(request, value=request.value or free, gradient=request.gradient or free)
