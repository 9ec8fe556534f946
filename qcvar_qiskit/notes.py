"""The warnings of a run, which its result keeps. Threads do not see one another's."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qcvar_qiskit.errors import QcvarWarning

_OWN_FRAMES = ("qcvar_qiskit", "contextlib")

_collecting: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class Told(str):
    """A warning that the user has had already. Results keep it, and it is not issued again."""


def note(*messages: str) -> None:
    """Add warnings to the notes that are being collected, or issue them if there are none."""
    for message in messages:
        if (notes := _collecting.get()) is not None:
            notes += [message] * (message not in notes)
        elif not isinstance(message, Told):
            warn_now(message)


def warn_now(message: str) -> None:
    """Issue a warning that cannot wait for the end of the run."""
    warnings.warn(message, QcvarWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """Return the stack level of the user's line, which is where a warning should point."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    return next((i for i, name in enumerate(packages, 1) if name not in _OWN_FRAMES), 1)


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
        note(*notes)


def notes_so_far() -> tuple[str, ...]:
    """Return the notes that the innermost :func:`collected_notes` has gathered."""
    return tuple(map(str, _collecting.get() or ()))
