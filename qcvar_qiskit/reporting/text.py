"""Numbers and names as people read them."""

import sys
from typing import Any

Cell = str | int | float | None

_QUANTITIES = {"var": "VaR", "gradient": "the gradient", "optimum": "the optimum"}

_UNITS = {"years": 31_557_600, "days": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}


def printable(text: str) -> str:
    """Return text with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(message: str) -> None:
    """Print a message to standard error."""
    print(printable(message), file=sys.stderr)


def cell_text(cell: Cell) -> str:
    """Return a table's cell: six decimals, a count, or a name."""
    if isinstance(cell, float):
        if 1e-10 < abs(cell) < 1e-5:
            return f"{cell:.2e}"
        return f"{cell:z.6f}" if abs(cell) < 100 else f"{cell:,.2f}"
    if isinstance(cell, int):
        return f"{cell:,}" if abs(cell) < 10**9 else f"{cell:.3g}"
    return printable(cell or "")


def duration(seconds: float) -> str:
    """Return a time in the largest unit that it reaches."""
    name = next((name for name, size in _UNITS.items() if seconds >= size), "us")
    return f"{seconds / _UNITS[name]:.3g} {name}"


def circuit_name(construction: str) -> str:
    """Return a construction's name, with the label that a precomputed one must carry."""
    from qcvar_qiskit.results.parts import PRECOMPUTED  # The command starts without pandas.

    return f"{construction} circuit" + " (classically precomputed)" * (construction in PRECOMPUTED)


def quantity_name(sweep: Any) -> str:
    """Return what a sweep has scored."""
    return _QUANTITIES.get(sweep.quantity, sweep.measure)
