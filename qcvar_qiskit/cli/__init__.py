"""The qcvar command. Nothing heavy is imported until the arguments have been checked."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from qcvar_qiskit.cli.arguments import parse
from qcvar_qiskit.errors import BackendError, QcvarError
from qcvar_qiskit.reporting.text import say


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 2 for bad input, 1 for a failed backend."""
    args = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            from qcvar_qiskit.cli.checking import check_flags

            check_flags(args)
            from qcvar_qiskit.cli.commands import run

            run(args)
        except QcvarError as error:
            say(f"qcvar: error: {error}")
            return 1 if isinstance(error, BackendError) else 2
        except KeyboardInterrupt:
            say("qcvar: interrupted")
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0
