"""What a run has asked and been answered, so that nothing is run or paid for twice."""

from collections.abc import Callable
from pathlib import Path
from typing import Any


class Records:
    """Values filed by kind and key. These live in memory; a run's journal keeps them in a file.

    Attributes:
        folder: Where they are kept, if they outlive the process.
    """

    folder: Path | None = None

    def __init__(self) -> None:
        self._entries: dict[str, dict[str, Any]] = {}

    def entries(self, kind: str) -> dict[str, Any]:
        """Return the values of one kind, by key."""
        return self._entries.get(kind, {})

    def record(self, kind: str, key: str, value: Any, *, durable: bool = False) -> None:
        """File a value. In a journal it survives a kill; a ``durable`` one a power cut too."""
        self._entries.setdefault(kind, {})[key] = value

    def once(self, kind: str, key: str, find: Callable[[], Any]) -> Any:
        """Return the value that is on file; the first time, find it and file it."""
        if key not in self.entries(kind):
            self.record(kind, key, find())
        return self.entries(kind)[key]

    def before_new_job(self, key: str) -> None:
        """Hear that a job has no counts on file, and so is about to be run."""
