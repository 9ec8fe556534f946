"""One line of the comparison."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Row:
    """A cost of ours, a peer's, and the limits on ours."""

    what: str
    ours: float
    peer: float | None = None
    most: float | None = None
    least: float | None = None

    def cells(self) -> list[Any]:
        """Return the row for printing."""
        target = ""
        if self.most is not None:
            target = f"<= {self.most:.3g}: {'met' if self.ours <= self.most else 'MISSED'}"
        if self.least is not None:
            target = f">= {self.least:.3g}: {'met' if self.ours >= self.least else 'MISSED'}"
        peer = (
            ["", ""]
            if self.peer is None
            else [float(self.peer), self.peer / (self.ours or math.nan)]
        )
        return [self.what, float(self.ours), *peer, target]


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    """Return the CPU seconds of a call, and its result."""
    start = time.process_time()
    result = function(*args, **options)
    return time.process_time() - start, result
