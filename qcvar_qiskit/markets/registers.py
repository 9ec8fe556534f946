"""Grids that the user has fixed: a few independent registers, each an even grid of variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.grid_book import GridBook, GridPosition
from qcvar_qiskit.notes import note
from qcvar_qiskit.storage import decode, encode

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

_MOST_REGISTER_QUBITS = 18


@dataclass(frozen=True)
class Variable:
    """The number ``low + step * x``, where ``x`` is the integer on some qubits of a register.

    Attributes:
        qubits: Positions within the register, least significant first.
        step: The grid's spacing, above zero.
    """

    name: str
    qubits: tuple[int, ...]
    low: float
    step: float

    @property
    def grid(self) -> Floats:
        """The values that the variable can take, in the order of ``x``."""
        return self.low + self.step * np.arange(2 ** len(self.qubits))


@dataclass(frozen=True, eq=False)
class Register:
    """One register, independent of all others, and the variables that are read from it.

    Attributes:
        probabilities: Of each basis state in Qiskit's order, shape ``(2**qubits,)``.
        variables: On disjoint qubits. Qubits of no variable are latent.
        circuit: Prepares the register. By default a loader is built from ``probabilities``.
    """

    name: str
    probabilities: Floats
    variables: tuple[Variable, ...]
    circuit: "QuantumCircuit | None" = None

    @property
    def num_qubits(self) -> int:
        """The width of the register."""
        return len(self.probabilities).bit_length() - 1

    @cached_property
    def values(self) -> Floats:
        """Each variable in each basis state, shape ``(2**qubits, variables)``."""
        states = np.arange(len(self.probabilities))
        columns = [
            variable.grid[sum((states >> q & 1) << i for i, q in enumerate(variable.qubits))]
            for variable in self.variables
        ]
        return np.column_stack(columns)

    def to_json(self) -> dict[str, Any]:
        """Return the register in plain values."""
        return encode(replace(self, circuit=circuit_to_json(self.circuit)))

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Register":
        """Return the register that :meth:`to_json` describes."""
        circuit = circuit_from_json(content["circuit"], len(content["probabilities"]))
        probabilities = check_array("probabilities", content["probabilities"])
        variables = decode(content["variables"], tuple[Variable, ...])
        return cls(content["name"], probabilities, variables, circuit)


class FixedGrid(GridBook):
    """A book without common factors, whose positions are registers. Unlike other grids it is saved.

    Attributes:
        meant: The continuous model that the grid stands for, if that is known.
        doubt: A warning, if it is not.
    """

    kind = "model"
    meant: Market | None = None
    doubt: str | None = None

    def __init__(
        self,
        assets: Sequence[str],
        registers: Sequence[Register],
        intercept: Floats,
        loadings: Floats,
    ) -> None:
        self.registers = tuple(registers)
        positions = [
            GridPosition((), r.probabilities[None], r.values[None], r.circuit) for r in registers
        ]
        names = [variable.name for register in registers for variable in register.variables]
        # One memory order, so that equal models round alike.
        super().__init__(assets, (), 0, positions, intercept, np.ascontiguousarray(loadings), names)

    @property
    def register_widths(self) -> dict[str, int]:
        return {f"factor{i}": register.num_qubits for i, register in enumerate(self.registers)}

    @property
    def continuous(self) -> Market | None:
        return self.meant

    def cautions(self, alpha: float) -> list[str]:
        return super().cautions(alpha) + ([self.doubt] if self.doubt else [])

    def to_frame(self) -> pd.DataFrame:
        """Return each asset's intercept, and its loading on each variable."""
        table = np.column_stack([self.intercept, self.loadings])
        return pd.DataFrame(table, list(self.assets), ["intercept", *self.names])

    def _arrays(self) -> list[Floats]:
        grids = [table for r in self.registers for table in (r.probabilities, r.values)]
        return [self.intercept, self.loadings, *grids]

    def _encode(self) -> dict[str, Any]:
        registers = [register.to_json() for register in self.registers]
        arrays = {"intercept": self.intercept, "loadings": self.loadings}
        return encode({"assets": self.assets, "sources": registers} | arrays)

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        arrays = (check_array(name, content[name]) for name in ("intercept", "loadings"))
        return cls(content["assets"], [*map(Register.from_json, content["sources"])], *arrays)

    def describe(self) -> str:
        qubits = sum(self.register_widths.values())
        return f"{len(self.assets)} assets, {len(self.registers)} registers, 2^{qubits} scenarios"


def asset_names(given: Sequence[str] | None, count: int, *labelled: Any) -> tuple[str, ...]:
    """Return the names given, else the labels of the pandas inputs, else the positions."""
    indexes = [list(item.index) for item in labelled if isinstance(item, pd.Series | pd.DataFrame)]
    if any(index != indexes[0] for index in indexes):
        raise InputError("The inputs list different assets, or in another order. Align them first.")
    names = tuple(map(str, given if given is not None else indexes[0] if indexes else range(count)))
    if len(names) != count:
        raise InputError(f"Give {count} distinct asset names, not {len(names)}.")
    if len(set(names)) != count:
        twice = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise InputError(f"The name {twice!r} appears twice. Give {count} distinct asset names.")
    labels = tuple(indexes[0]) if indexes else names
    if labels != names and set(labels) == set(names):
        note(
            "The names are the inputs' own labels in another order. They rename the rows, and do "
            "not reorder them. Drop the names, or reindex the inputs."
        )
    return names


def check_register_width(qubits: int) -> None:
    """Refuse a register whose states are too many to list."""
    if qubits > _MOST_REGISTER_QUBITS:
        raise InputError(
            f"One joint register would have {qubits} qubits; the limit is {_MOST_REGISTER_QUBITS}. "
            "Use fewer assets, obligors or qubits, or a factor model."
        )


def circuit_to_json(circuit: "QuantumCircuit | None") -> Any:
    """Return a loader as the qubits and angles of each U and CX gate."""
    if circuit is None:
        return None
    from qiskit import transpile

    flat = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    gates = (item for item in flat.data if item.name in ("u", "cx"))
    return encode([[[flat.find_bit(q).index for q in i.qubits], i.params] for i in gates])


def circuit_from_json(gates: Any, states: int) -> "QuantumCircuit | None":
    """Return the loader of so many basis states that :func:`circuit_to_json` describes."""
    if gates is None:
        return None
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(states.bit_length() - 1)
    for qubits, angles in gates:
        (circuit.u if angles else circuit.cx)(*angles, *qubits)
    return circuit
