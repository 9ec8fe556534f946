"""The versions of the software behind a result."""

import platform
from functools import cache
from importlib import metadata

from qcvar_qiskit import __version__

_PACKAGES = ["qiskit", "qiskit-aer", "qiskit-algorithms", "qiskit-finance", "numpy", "scipy"]
_EXTRAS = ["qiskit-ibm-runtime", "qdk"]


def software_versions() -> dict[str, str]:
    """Return the versions of Python, this package, and the packages that shape its numbers."""
    return {"qcvar-qiskit": __version__, "python": platform.python_version(), **_installed()}


@cache
def _installed() -> dict[str, str]:
    return {
        name: found.version
        for name in _PACKAGES + _EXTRAS
        for found in metadata.distributions(name=name)
    }
