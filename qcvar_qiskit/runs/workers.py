"""Independent runs through joblib: in this process, on several, or on a Dask cluster."""

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from qcvar_qiskit.checks import check_count
from qcvar_qiskit.errors import BackendError, InputError, import_extra
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.reporting.progress import no_progress, progress_bar

T = TypeVar("T")

_COPIED_CALLBACK = (
    "With jobs or cluster, each worker calls its own copy of callback, so what that stores does "
    "not reach your program. Read each result's history, or drop jobs and cluster."
)


def child_options(
    count: int, seed: int, run_dir: str | os.PathLike[str] | None
) -> list[dict[str, Any]]:
    """Return a seed and a run directory for each of some runs, whichever worker takes them."""
    seeds = np.random.SeedSequence(seed).generate_state(count).tolist()
    return [
        {"seed": own, "run_dir": None if run_dir is None else Path(run_dir, f"{i:04}").resolve()}
        for i, own in enumerate(seeds)
    ]


class Workers:
    """Where runs are made.

    Args:
        jobs: Processes on this machine; -1 for one per core.
        cluster: A Dask ``Client`` or cluster, or a scheduler's address.
        backends: What the runs use, which every worker has to get a copy of.
    """

    def __init__(self, jobs: int, cluster: Any, *backends: object) -> None:
        self.jobs = -1 if jobs == -1 else check_count("jobs", jobs)
        self.cluster = cluster
        if cluster is not None and self.jobs != 1:
            raise InputError("Give jobs or cluster, not both: a cluster brings its own workers.")
        if not self._is_serial and not all(getattr(b, "can_be_copied", True) for b in backends):
            raise InputError(
                "Runs on a device go one by one, so that its cap holds. Drop jobs and cluster."
            )

    @property
    def _is_serial(self) -> bool:
        return self.jobs == 1 and self.cluster is None

    def run(self, description: str, calls: Sequence[Callable[[], T]]) -> list[T]:
        """Return the result of each call, in order, and pass on its notes."""
        with self.batches(description, len(calls)) as run:
            return run(calls)

    @contextmanager
    def batches(self, description: str, total: int) -> Iterator[Callable[[Sequence[Any]], list]]:
        """Yield a function like :meth:`run`, for calls that come in batches under one bar."""
        found: list[Any] = []

        def run(calls: Sequence[Callable[[], Any]]) -> list[Any]:
            first = len(found)
            with self._results(calls) as results:
                for result, notes in results:
                    found.append(result)
                    note(*notes)
                    show(sum(result.queries for result in found), len(found))
            return found[first:]

        with progress_bar(description, total) as show:
            yield run

    @contextmanager
    def _results(
        self, calls: Sequence[Callable[[], Any]]
    ) -> Iterator[Iterator[tuple[Any, list[str]]]]:
        if self._is_serial:
            yield map(_alone, calls)
            return
        from joblib import Parallel, delayed, parallel_config

        tasks = (delayed(_on_a_copy)(call) for call in calls)
        with ExitStack() as stack:
            if self.cluster is None:
                try:
                    yield Parallel(self.jobs, return_as="generator")(tasks)
                except BrokenExecutor:
                    raise BackendError(
                        "A worker process was killed, perhaps for lack of memory. Use fewer jobs."
                    ) from None
            else:
                stack.enter_context(parallel_config("dask", client=self._client(stack)))
                yield Parallel(-1, return_as="generator")(tasks)

    def _client(self, stack: ExitStack) -> Any:
        dask = import_extra("distributed", "dask", "A cluster")
        if isinstance(self.cluster, dask.Client):
            return self.cluster
        address = getattr(self.cluster, "scheduler_address", self.cluster)
        try:
            # A client that fails on a malformed address takes a minute to go.
            dask.comm.resolve_address(address)
        except (OSError, TypeError, ValueError):
            raise InputError(
                f"Cannot resolve the cluster {address!r}. Give a Dask Client, or its scheduler's "
                "address as tcp://HOST:PORT."
            ) from None
        try:
            return stack.enter_context(dask.Client(self.cluster, set_as_default=False))
        except OSError as error:
            raise BackendError(f"No Dask scheduler answers at {address}: {error}.") from None


def _alone(call: Callable[[], T]) -> tuple[T, list[str]]:
    from threadpoolctl import threadpool_limits

    # Sums round differently on other numbers of threads, and a last bit can move a threshold.
    with threadpool_limits(1), no_progress(), collected_notes(issue=False) as notes:
        return call(), notes


def _on_a_copy(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    # The threads of a Dask worker would share one backend and its caches.
    result, notes = _alone(copy.deepcopy(call))
    if getattr(call, "keywords", {}).get("callback") is None:
        return result, notes
    return replace(result, notes=(*result.notes, _COPIED_CALLBACK)), [*notes, _COPIED_CALLBACK]
