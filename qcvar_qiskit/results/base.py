"""What all results share."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from qcvar_qiskit.backends.executed import Executed
from qcvar_qiskit.display import Displayed
from qcvar_qiskit.files import write_atomically
from qcvar_qiskit.results.parts import PRECOMPUTED
from qcvar_qiskit.storage import NOT_STORED, Stored
from qcvar_qiskit.versions import software_versions


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Stored, Displayed):
    """What every result says about the run behind it.

    Attributes:
        queries: Applications of A or its inverse; samples for Monte Carlo; 0 for ``exact``.
        estimator: Its name.
        backend: The name of the backend that ran; "classical" if no circuit did.
        construction: Such as "compact", or "shallow" (which is classically precomputed);
            ``None`` where the package built no circuit.
        qubits: The width of the widest circuit.
        seed: Repeats the run. One is drawn if none was given.
        confidence: The probability that the intervals hold.
        epsilon: The accuracy asked for, or ``None`` under a budget.
        budget: The most queries allowed, or ``None``.
        notes: The warnings of the run.
        versions: Of the software that ran it.
        law: Where clocks were read, the law of their readings: "exact", or "first-order" if the
            simulator had to approximate it.
        executed: Each circuit that was run, in order, with its counts. An optimisation keeps its
            last 1,000. They are not saved or pickled, and a sweep of many runs keeps none.
    """

    queries: int
    estimator: str
    backend: str
    construction: str | None
    qubits: int
    seed: int
    confidence: float
    epsilon: float | None
    budget: int | None
    notes: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=software_versions, repr=False)
    law: str | None = None
    executed: tuple[Executed, ...] = field(default=(), repr=False, metadata=NOT_STORED)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executed": ()}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__repr__ = Displayed._summary  # type: ignore[assignment]  # In place of all its fields.

    @property
    def classically_precomputed(self) -> bool:
        """Whether the circuit was built from classically computed losses, as ``shallow`` is."""
        return self.construction in PRECOMPUTED

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the result's numbers as a table."""

    def report(self, path: str | os.PathLike[str], inputs: Mapping[str, str] | None = None) -> None:
        """Write one self-contained HTML page with the tables, plots, cost, versions and seed.

        Args:
            path: The file, which is written atomically.
            inputs: More lines for the page's list of inputs, by label.
        """
        write_atomically(path, self._page(inputs or {}))


@dataclass(frozen=True, eq=False, kw_only=True)
class MarketResult(Result):
    """A result about a market.

    Attributes:
        market: One line that describes the market.
        assets: Its asset names.
        scenarios: Its number of scenarios.
        alpha: The CVaR level.
        unit: Of losses: "return", a share of the capital, or "money". ``None`` in results that
            were saved without it.
        horizon: The time that a scenario spans, such as "one day"; likewise.
        grid_draws: Classical draws of a continuous model that only chose and checked its grid.
            They set the discretisation error, enter no estimate, and are not among ``queries``.
        measure: The risk measure. Where it is not CVaR, every field named ``cvar`` holds it.
    """

    market: str
    assets: tuple[str, ...]
    scenarios: int
    alpha: float
    unit: str | None = None
    horizon: str | None = None
    grid_draws: int = 0
    measure: str = "CVaR"


def shared_fields(results: Sequence[Result], base: Any = MarketResult) -> dict[str, Any]:
    """Return the fields of ``base`` for a result that sums up these, with the first's settings."""
    found = {item.name: getattr(results[0], item.name) for item in fields(base)}
    counts = found.keys() & {"queries", "grid_draws"}
    return (
        found
        | {name: sum(getattr(result, name) for result in results) for name in counts}
        | {
            "law": max(
                (result.law for result in results), key=[None, "exact", "first-order"].index
            ),
            "executed": (),
            "qubits": max(result.qubits for result in results),
            "notes": tuple(dict.fromkeys(note for result in results for note in result.notes)),
        }
    )
