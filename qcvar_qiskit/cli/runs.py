"""The command line that a run directory keeps, so that ``qcvar resume`` needs only the folder."""

import json
import os
from argparse import Namespace
from pathlib import Path

from qcvar_qiskit.cli.arguments import RESUME_FLAGS, is_given, parse
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import read_stored, write_atomically

FORMAT, VERSION = "qcvar-command", 1
_FILE_NAME = "command.json"


def keep_command(args: Namespace, backend: str) -> None:
    """Store the command in its run directory, with the device that its backend came to be."""
    folder = Path(args.run_dir)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make {folder}: {error.strerror}. Choose another folder."
        ) from None
    command = {"arguments": args.arguments, "directory": os.getcwd(), "backend": backend}
    write_atomically(
        folder / _FILE_NAME, json.dumps({"format": FORMAT, "version": VERSION} | command)
    )


def stored_command(resume: Namespace) -> tuple[Namespace, str]:
    """Return the flags of the run that is to be resumed, and the directory that it ran in."""
    folder = Path(resume.run_dir).resolve()
    if not (folder / _FILE_NAME).is_file():
        raise InputError(
            f"{resume.run_dir} holds no command to resume. Give a folder that --run-dir made. If "
            "the run stopped before it began, or came from Python, make the same call again."
        )
    stored = read_stored(folder / _FILE_NAME, FORMAT, VERSION)
    try:
        args, directory = parse(stored["arguments"]), stored["directory"]
        args.backend = stored["backend"]
    except (KeyError, TypeError):
        raise InputError(f"{folder / _FILE_NAME} is damaged. Restore it from a copy.") from None
    # A confirmation is for one sitting.
    args.run_dir, args.yes = str(folder), False
    for name in RESUME_FLAGS:
        if is_given(value := getattr(resume, name)):
            setattr(args, name, value)
    # Where the folder has moved, the inputs may have moved with it. Their hash decides.
    return args, directory if os.path.isdir(directory) else os.getcwd()
