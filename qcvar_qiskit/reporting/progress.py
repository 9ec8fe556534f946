"""A progress bar that appears only on long work, and only where a person is watching."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield ``show(queries, completed=0)``, which draws on standard error if that is a terminal."""
    watched = sys.stderr is not None and sys.stderr.isatty()
    due = time.monotonic() + _DELAY_SECONDS
    bar: Any = None

    def show(queries: int, completed: int = 0) -> None:
        nonlocal bar
        if not watched or time.monotonic() < due:
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TimeElapsedColumn

            columns = description, BarColumn(), "{task.description}", TimeElapsedColumn()
            bar = Progress(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            stack.enter_context(bar).add_task("", total=total)
        bar.update(bar.task_ids[0], completed=completed, description=f"{queries:,} queries")

    with ExitStack() as stack:
        yield show
