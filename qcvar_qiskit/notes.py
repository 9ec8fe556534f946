"""The warnings of a run, which its result keeps. Threads do not see one another's."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qcvar_qiskit.errors import QcvarWarning

_collecting: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(message: str) -> None:
    """Add a warning to the notes that are being collected, or issue it if there are none."""
    if (notes := _collecting.get()) is None:
        warnings.warn(message, QcvarWarning, stacklevel=2)
    elif message not in notes:
        notes.append(message)


@contextmanager
def collected_notes(*, issue: bool = True) -> Iterator[list[str]]:
    """Gather notes, each once, and with ``issue`` pass them on at the end."""
    notes: list[str] = []
    token = _collecting.set(notes)
    try:
        yield notes
    finally:
        _collecting.reset(token)
    if issue:
        for message in notes:
            note(message)
