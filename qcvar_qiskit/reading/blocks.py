"""What the user has settled about a table, and what was found in it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reading.columns import Column
from qcvar_qiskit.reading.headers import (
    key,
)


@dataclass(frozen=True)
class Choices:
    """What the user has settled about a table."""

    assets: Collection[str] = ()
    column: str | None = None
    date_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    kind: str | None = None
    row_order: str | None = None


@dataclass(eq=False)
class Block:
    """Columns that share their dates.

    Attributes:
        label: What names or numbers the rows, where they have no dates.
        assets: The name and the column of each; in a long table, of the one column of values.
        ticker: The column that names each row's asset, in a long table.
        kind: "prices" where the header or the layout says so.
        left_out: Columns that are no assets, and that the user should hear of.
        rivals: Columns that may be the adjusted form of its one price.
        factor: A column that adjusts that price for splits.
    """

    date: Column | None = None
    clock: Column | None = None
    label: Column | None = None
    assets: list[tuple[str, Column]] = field(default_factory=list)
    ticker: Column | None = None
    kind: str | None = None
    left_out: list[Column] = field(default_factory=list)
    rivals: list[Column] = field(default_factory=list)
    factor: Column | None = None


def column_named(columns: Sequence[Column], name: str, flag: str) -> Column:
    """Return the column that a flag names."""
    found = [c for c in columns if c.label == name] or [c for c in columns if c.key == key(name)]
    if not found:
        listed = ", ".join(column.label for column in columns[:30])
        raise InputError(f"There is no column {name!r} for {flag}. The columns are: {listed}.")
    return found[0]
