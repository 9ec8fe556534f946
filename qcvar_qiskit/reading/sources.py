"""Opens a source and unpacks it, and refuses one past the limits before it is held in memory."""

import gzip
import io
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np

from qcvar_qiskit.errors import InputError

MOST_BYTES = 2**30
MOST_ROWS = 5_000_000
MOST_ASSETS = 10_000
MOST_COLUMNS = 100_000
MOST_CELLS = 100_000_000

#: Files are gone through in pieces of this size, which no line may exceed.
PIECE = 2**23

_FAULTS = (OSError, EOFError, zlib.error, UnicodeError, zipfile.BadZipFile, RuntimeError)


def check_size(what: str, count: int, limit: int) -> None:
    """Refuse input beyond a limit."""
    if count > limit:
        raise InputError(f"The input has more than {limit:,} {what}, the limit. Split or trim it.")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table beyond the limits."""
    check_size("rows", rows, MOST_ROWS)
    check_size("columns", columns, MOST_COLUMNS)
    check_size("cells", rows * columns, MOST_CELLS)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name in front of the errors about it."""
    try:
        yield
    except InputError as error:
        is_named = isinstance(source, str | os.PathLike) and source not in ("", "-")
        raise InputError(f"{source}: {error}" if is_named else str(error)) from None


def opened(source: Any, member: str | None, stack: ExitStack) -> IO[bytes]:
    """Return the source's own bytes, out of any gzip or zip file. ``stack`` closes them."""
    try:
        if isinstance(source, str) and source == "-":
            source = sys.stdin.buffer
        if not hasattr(source, "read"):
            is_plain = os.path.isfile(source)
            source = stack.enter_context(open(source, "rb"))  # noqa: SIM115
            file = source if is_plain else _copied(source, stack)
        else:
            file = _copied(source, stack)
        check_size("bytes", file.seek(0, io.SEEK_END), MOST_BYTES)
        for _ in range(2):
            if start(file).startswith(b"\x1f\x8b"):
                file.seek(-4, io.SEEK_END)  # The size that it states spares unpacking it.
                stated = int.from_bytes(file.read(), "little")
                if stated < 1100 * file.tell():
                    check_size("bytes", stated, MOST_BYTES)
                file.seek(0)
                file = _copied(gzip.GzipFile(fileobj=file, mode="rb"), stack)
            elif start(file).startswith(b"PK") and zipfile.is_zipfile(file):
                archive = zipfile.ZipFile(file)
                if "[Content_Types].xml" in archive.namelist():
                    check_size("bytes", sum(i.file_size for i in archive.infolist()), MOST_BYTES)
                    break
                file, member = _copied(archive.open(_member(archive, member)), stack), None
    except _FAULTS as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"It cannot be read: {reason}. Check the path and the file.") from None
    if member is not None:
        raise InputError("It is no zip file, so --member has no use. Drop it.")
    return file


def start(file: IO[bytes], size: int = 8) -> bytes:
    """Return a file's first bytes, and leave it at its start."""
    file.seek(0)
    found = file.read(size)
    file.seek(0)
    return found


def count_lines(file: IO[bytes]) -> int:
    """Return the lines of a text file, or refuse too many or too long ones."""
    feeds = returns = 0
    file.seek(0)
    while piece := file.read(PIECE):
        before = feeds + returns
        feeds += (found := int(np.count_nonzero(np.frombuffer(piece, np.uint8) == 10)))
        returns += 0 if found else piece.count(b"\r")
        check_size("rows", feeds + returns, MOST_ROWS)
        if feeds + returns == before:
            check_size("bytes in one line", len(piece), PIECE - 1)
    return feeds + returns


def _copied(stream: IO[Any] | gzip.GzipFile, stack: ExitStack) -> IO[bytes]:
    """Return a stream as a file, which is kept on disk if it is large."""
    file = stack.enter_context(SpooledTemporaryFile(8 * PIECE))  # noqa: SIM115
    while piece := stream.read(PIECE):
        file.write(piece.encode() if isinstance(piece, str) else piece)
        check_size("bytes", file.tell(), MOST_BYTES)
    return file


def _member(archive: zipfile.ZipFile, wanted: str | None) -> zipfile.ZipInfo:
    if "mimetype" in archive.namelist():
        raise InputError("This is an OpenDocument file. Save it as xlsx or CSV.")
    files = {item.filename: item for item in archive.infolist() if not item.is_dir()}
    names = [name for name in files if not _is_clutter(PurePosixPath(name))]
    if wanted is not None:
        names = [name for name in files if wanted in (name, PurePosixPath(name).name)]
    if len(names) != 1:
        listed = ", ".join([*files][:20]) or "it is empty"
        raise InputError(f"Choose a file of the archive with --member: {listed}.")
    check_size("bytes", files[names[0]].file_size, MOST_BYTES)
    return files[names[0]]


def _is_clutter(path: PurePosixPath) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    is_prose = path.suffix.lower() in (".pdf", ".md", ".html") or "checksum" in path.name.lower()
    return is_hidden or is_prose or path.name.lower().startswith(("readme", "licen", "metadata"))
