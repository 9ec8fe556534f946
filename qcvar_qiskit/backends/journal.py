"""The record of a run, from which it can go on after any interruption."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import check_format

FORMAT, VERSION = "qcvar-journal", 1
FILE_NAME = "journal.jsonl"


def has_begun(folder: Path) -> bool:
    """Return whether a folder's journal has a whole header."""
    try:
        with (folder / FILE_NAME).open("rb") as file:
            return file.readline().endswith(b"\n")
    except OSError:
        return False


class Journal:
    """Values filed by kind and key, in a file of JSON lines that only grows.

    The first line is the header. A later line for the same kind and key replaces an earlier one.

    Args:
        folder: Where the file is. Without one, the journal lives in memory.

    Attributes:
        header: What :meth:`begin` was given; ``None`` in a new journal.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.header: dict[str, Any] | None = None
        self._entries: dict[str, dict[str, Any]] = {}
        self._file: IO[bytes] | None = None
        if folder is None:
            return
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = (folder / FILE_NAME).open("a+b", buffering=0)
        except OSError as error:
            raise InputError(
                f"Cannot keep a journal in {folder}: {error.strerror}. Choose another folder."
            ) from None
        try:
            self._lock(self._file)
            self._read(self._file)
        except BaseException:
            self.close()
            raise

    def _lock(self, file: IO[bytes]) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another process is using the run in {self.folder}. Let it finish, or stop it."
            ) from None

    def _read(self, file: IO[bytes]) -> None:
        file.seek(0)
        *lines, torn = file.read().split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                entry = json.loads(line)
                if number > 1:
                    self._entries.setdefault(entry["kind"], {})[entry["key"]] = entry["value"]
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"Line {number} of {file.name} is damaged. Restore the file from a copy, or "
                    "start again in another folder."
                ) from None
            if number == 1:
                self.header = check_format(entry, FORMAT, VERSION, file.name)
        if torn:
            # What a line announces is done only after it is whole, so a torn one can go.
            file.truncate(file.tell() - len(torn))

    def begin(self, **header: Any) -> None:
        """Write the header of a new journal."""
        self.header = {"format": FORMAT, "version": VERSION, **header}
        self._write(self.header, durable=True)

    def entries(self, kind: str) -> dict[str, Any]:
        """Return the values of one kind, by key."""
        return self._entries.get(kind, {})

    def record(self, kind: str, key: str, value: Any, *, durable: bool = False) -> None:
        """File a value. It survives a kill; a ``durable`` one survives a power cut too."""
        self._write({"kind": kind, "key": key, "value": value}, durable)
        self._entries.setdefault(kind, {})[key] = value

    def once(self, kind: str, key: str, find: Callable[[], Any]) -> Any:
        """Return the value that is on file; the first time, find it and file it."""
        if key not in self.entries(kind):
            self.record(kind, key, find())
        return self.entries(kind)[key]

    def _write(self, entry: dict[str, Any], durable: bool) -> None:
        if self._file is None:
            return
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        try:
            while line:
                line = line[self._file.write(line) :]
            if durable:
                os.fsync(self._file.fileno())
        except OSError as error:
            raise InputError(
                f"Cannot write {self._file.name}: {error.strerror}. Mend that, then resume the run."
            ) from None

    def forget_if_unused(self) -> None:
        """Empty the journal of a run that was refused at once, so that its folder takes another."""
        if self._file is None or self.folder is None or self._entries.keys() - {"noise", "plan"}:
            return
        if not any(map(has_begun, self.folder.iterdir())):
            self._file.truncate(0)

    def close(self) -> None:
        """Release the file."""
        if self._file is not None:
            self._file.close()
