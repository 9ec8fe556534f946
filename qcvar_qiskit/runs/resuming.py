"""Gives a public call its ``run_dir``: called again, it goes on from where it stopped."""

import inspect
from collections.abc import Callable
from contextlib import closing
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.notes import note
from qcvar_qiskit.results.base import Result
from qcvar_qiskit.runs.journal import RESULT_FILE, Journal
from qcvar_qiskit.runs.loading import load_result
from qcvar_qiskit.runs.settings import backend_of

#: The journal of the innermost public call.
current_journal: ContextVar[Journal | None] = ContextVar("journal", default=None)

P = ParamSpec("P")
R = TypeVar("R", bound=Result)


def resumable(call: Callable[P, R]) -> Callable[P, R]:
    """Make a call that has the arguments ``run_dir`` and ``seed`` keep a journal in that folder."""
    signature = inspect.signature(call)
    defaults = {name: item.default for name, item in signature.parameters.items()}

    def run(journal: Journal | None, *args: Any, **kwargs: Any) -> R:
        token = current_journal.set(journal)
        try:
            return call(*args, **kwargs)
        finally:
            current_journal.reset(token)

    @wraps(call)
    def resuming(*args: P.args, **kwargs: P.kwargs) -> R:
        folder: Any = kwargs.get("run_dir")
        if folder is None:
            return run(None, *args, **kwargs)
        # That module imports every kind of argument, which is slow.
        from qcvar_qiskit.runs.matching import open_run

        with closing(Journal(Path(folder))) as journal:
            header = journal.header or {}
            if header.get("version") == 1 and header["settings"].get("method") == "sgd":
                kwargs.setdefault("method", "sgd")  # That was the default.
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            arguments = dict(bound.arguments)
            arguments |= arguments.pop("options", {})
            if isinstance(backend := backend_of(arguments), Backend) and header:
                settings = header["settings"]
                backend.follow(str(settings.get("estimator's backend") or settings.get("backend")))
            seed = open_run(journal, call.__name__, arguments, defaults)
            if isinstance(backend, Backend):
                backend.recall(journal)
            if (finished := Path(folder, RESULT_FILE)).exists():
                result = load_result(finished)
                note(*result.notes)
                return result
            try:
                result = run(journal, *args, **kwargs | {"seed": seed})
            except InputError:
                journal.forget_if_unused()
                raise
            if journal.warning:
                result = replace(result, notes=(journal.warning, *result.notes))
            result.save(finished)
            return result

    return resuming
