"""Reading back whatever was saved."""

import importlib
from typing import Any

from qcvar_qiskit.aliases import PathLike
from qcvar_qiskit.storage import load

#: The modules that define stored kinds, which are known once they are imported.
_MODULES = [
    "markets.credit",
    "markets.factor",
    "markets.loaded",
    "markets.migration",
    "markets.options",
    "results.comparisons",
    "results.costs",
    "results.estimates",
    "results.sweeps",
]


def load_result(path: PathLike) -> Any:
    """Return the result or market that ``.save()`` wrote, in this release or an earlier one."""
    for module in _MODULES:
        importlib.import_module(f"qcvar_qiskit.{module}")
    return load(path)
