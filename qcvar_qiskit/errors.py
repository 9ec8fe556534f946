"""The package's exceptions and warnings."""

import importlib
from types import ModuleType


class QcvarError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(QcvarError, ValueError):
    """Bad input. The message names the cause and the fix."""


class BackendError(QcvarError, RuntimeError):
    """A backend could not deliver the counts that it was asked for."""


class MissingExtraError(QcvarError, ImportError):
    """An optional dependency is not installed. The message has the install line."""


class QcvarWarning(UserWarning):
    """The run goes on, but its result needs care."""


def import_finance(module: str, purpose: str) -> ModuleType:
    """Import a module of qiskit-finance, which only a few features need."""
    try:
        return importlib.import_module(f"qiskit_finance.{module}")
    except Exception as error:  # A broken package may raise anything as it is imported.
        raise MissingExtraError(
            f"{purpose} needs qiskit-finance, which cannot be imported here ({error}). Install it "
            "with Qiskit 2, or do without that option."
        ) from error


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it.

    Args:
        module: The module to import.
        extra: The extra of this package that brings it.
        purpose: What needs it, as the subject of a sentence: "Reading xlsx files".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}. "
            f'In your clone of qcvar-qiskit, run: pip install ".[{extra}]"'
        ) from error
