"""Writing files so that a failure loses nothing, and reading the versioned ones."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from qcvar_qiskit.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise an ``InputError`` if a file cannot be written at ``path``."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK) or (
        target.exists() and not os.access(target, os.W_OK)
    ):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace the file at ``path`` in one step."""
    check_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(target)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def read_stored(path: str | os.PathLike[str], name: str, newest: int) -> dict[str, Any]:
    """Return the JSON object in a file of the format ``name``, up to version ``newest``."""
    try:
        found = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not whole JSON. Restore it from a copy.") from None
    return check_format(found, name, newest, path)


def check_format(found: Any, name: str, newest: int, path: object) -> dict[str, Any]:
    """Return a stored object if it has the format ``name`` in a version that can be read."""
    if not (
        isinstance(found, dict)
        and found.get("format") == name
        and type(found.get("version")) is int
    ):
        raise InputError(f"{path} is not a {name} file. Check the path.")
    if found["version"] > newest:
        raise InputError(
            f"{path} has format version {found['version']}, and this release reads up to "
            f"{newest}. Upgrade qcvar-qiskit."
        )
    return found
