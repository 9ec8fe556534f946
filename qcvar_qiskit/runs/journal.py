"""The record of a run, from which it can go on after any interruption."""

import json
import os
import sys
from contextlib import closing
from pathlib import Path
from typing import IO, Any

from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import check_format
from qcvar_qiskit.notes import warn_now

FORMAT, VERSION = "qcvar-journal", 4
FILE_NAME = "journal.jsonl"

#: The finished run, which later releases open even where they would take another path.
RESULT_FILE = "result.json"


def unused_counts(folder: Path) -> str:
    """Return the warning that a folder's counts will not be used."""
    return (
        f"{folder} holds counts that cannot be shown to come from the circuits that this release "
        "builds. They stay in the journal and are not used: their jobs run again, and on a device "
        "are paid for again. The versions in the journal's first line can go on from them."
    )


def has_unproven_counts(folder: Path) -> bool:
    """Return whether a run, or one of its parts, has only counts without fingerprints."""
    for path in folder.rglob(FILE_NAME):
        if has_begun(path.parent) and not (path.parent / RESULT_FILE).exists():
            with closing(Journal(path.parent)) as journal:
                keys = [*journal.entries("counts"), *journal.entries("plan")]
            if keys and not any(":" in key for key in keys):
                return True
    return False


def has_begun(folder: Path) -> bool:
    """Return whether a folder's journal has a whole header."""
    try:
        with (folder / FILE_NAME).open("rb") as file:
            return file.readline().endswith(b"\n")
    except OSError:
        return False


class Journal(Records):
    """Values filed by kind and key, in a file of JSON lines that only grows.

    The first line is the header. A later line for the same kind and key replaces an earlier one.

    A job's key is its number and the fingerprint of its circuits, powers and shots, so counts are
    only ever given to the circuits that they came from. Version 1 had the number alone. Its counts
    stay in the file, and match no job.

    Attributes:
        header: What :meth:`begin` was given; ``None`` in a new journal.
        warning: What the user was told, if counts on file could not be used.
    """

    folder: Path

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.header: dict[str, Any] | None = None
        self.warning: str | None = None
        self._earlier_jobs: dict[str, set[str]] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file: IO[bytes] = (folder / FILE_NAME).open("a+b", buffering=0)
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
        # Version 2 filed the scenarios of a job's one experiment apart from its counts.
        for key in self.entries("scenarios").keys() & self.entries("counts").keys():
            self.entries("counts")[key]["readings"] = [self.entries("scenarios")[key]]
        for key in {*self.entries("counts"), *self.entries("plan")}:
            self._earlier_jobs.setdefault(key.partition(":")[0], set()).add(key)

    def begin(self, **header: Any) -> None:
        """Write the header of a new journal."""
        self.header = {"format": FORMAT, "version": VERSION, **header}
        self._write(self.header, durable=True)

    def record(self, kind: str, key: str, value: Any, *, durable: bool = False) -> None:
        self._write({"kind": kind, "key": key, "value": value}, durable)
        super().record(kind, key, value)

    def before_new_job(self, key: str) -> None:
        """Tell the user, once and at once, if other counts are on file in this job's place."""
        earlier = self._earlier_jobs.get(key.partition(":")[0])
        if earlier and key not in earlier and self.warning is None:
            self.warning = unused_counts(self.folder)
            warn_now(self.warning)

    def _write(self, entry: dict[str, Any], durable: bool) -> None:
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
        if self._entries.keys() - {"noise", "plan"}:
            return
        if not any(map(has_begun, self.folder.iterdir())):
            self._file.truncate(0)

    def close(self) -> None:
        """Release the file."""
        self._file.close()
