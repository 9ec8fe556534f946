"""The circuits that a call ran, as its result keeps them."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

from qcvar_qiskit.backends.protocol import ClockExperiment, Experiment, Round

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


@dataclass(frozen=True, eq=False, repr=False)
class Executed:
    """One circuit that was run, and what its shots gave.

    Attributes:
        experiment: The request. Its ``circuit()`` is in standard gates, ready to be exported.
        counts: The shots and the hits.
    """

    experiment: Experiment
    counts: Round

    def __repr__(self) -> str:
        kind = "clocks" if isinstance(self.experiment, ClockExperiment) else "Q^k A"
        power, shots, hits = self.counts
        size = f"{self.experiment.num_qubits} qubits, {power} steps"
        return f"<Executed: {kind}, {size}, {hits} hits in {shots} shots>"

    @property
    def queries(self) -> int:
        """What its shots cost."""
        return self.experiment.queries(self.counts)

    def circuit(self) -> "QuantumCircuit":
        """Return the circuit with one gate for each block, which suits a drawing."""
        from qcvar_qiskit.circuits.export import by_blocks

        if isinstance(self.experiment, ClockExperiment):
            return self.experiment.clocked.circuit()
        return by_blocks(self.experiment.problem, self.experiment.power)


#: Where runners put what they run, while a call keeps it.
current_log: ContextVar[deque[Executed] | None] = ContextVar("executed", default=None)


@contextmanager
def logged_circuits(most: int | None = None) -> Iterator[deque[Executed]]:
    """Collect the circuits that are run inside; only the last ``most``, if that is given."""
    token = current_log.set(log := deque[Executed](maxlen=most))
    try:
        yield log
    finally:
        current_log.reset(token)
