"""A progress bar that appears only on long work, and only where a person is watching."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

_DELAY_SECONDS = 1.0
_REFRESH_SECONDS = 0.25

_hidden: ContextVar[bool] = ContextVar("progress_hidden", default=False)

Draw = Callable[[str, int], None]


@contextmanager
def no_progress() -> Iterator[None]:
    """Hide the bars of the work inside, which is part of something larger."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


@contextmanager
def progress_bar(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield ``show(queries, completed=0)``, which draws in a notebook or on a terminal."""
    open_bar = _bar_for_this_place()
    start = time.monotonic()
    due = start + _DELAY_SECONDS
    draw: Draw | None = None

    def show(queries: int, completed: int = 0) -> None:
        nonlocal draw, due
        if open_bar is None or (now := time.monotonic()) < due:
            return
        due = now + _REFRESH_SECONDS
        draw = draw or stack.enter_context(open_bar(description, total))
        draw(status(queries, completed, total, now - start), completed)

    with ExitStack() as stack:
        yield show


def status(queries: int, completed: int, total: int | None, elapsed: float) -> str:
    """Return the words beside a bar. Where the work has a known end, they say how far off it is."""
    if not total or not 0 < completed < total:
        return f"{queries:,} queries"
    minutes, seconds = divmod(round(elapsed * (total / completed - 1)), 60)
    return f"{queries:,} queries; about {minutes}:{seconds:02} left"


def _bar_for_this_place() -> Callable[[str, int | None], AbstractContextManager[Draw]] | None:
    if _hidden.get():
        return None
    if "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _notebook_bar
    return _terminal_bar if sys.stderr is not None and sys.stderr.isatty() else None


@contextmanager
def _terminal_bar(description: str, total: int | None) -> Iterator[Draw]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = description, BarColumn(), "{task.description}", TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda status, completed: bar.update(task, completed=completed, description=status)


@contextmanager
def _notebook_bar(description: str, total: int | None) -> Iterator[Draw]:
    """Update one display in place, which needs no widgets."""
    from IPython.display import display

    handle = display({"text/plain": description}, raw=True, display_id=True)

    def draw(status: str, completed: int) -> None:
        extent = f' value="{completed}" max="{total}"' if total else ""
        markup = f"{description} <progress{extent}></progress> {status}"
        handle.update({"text/html": markup, "text/plain": f"{description}: {status}"}, raw=True)

    try:
        yield draw
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
