"""What the benchmarks' figures and tables share."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent

#: With this flag, a benchmark replaces the figure in the docs.
FIGURES_FLAG = "--figures"


def chosen_parts(parts: Iterable[str]) -> list[str]:
    """Return the parts that the command line names, or else all."""
    named = [word for word in sys.argv[1:] if word != FIGURES_FLAG]
    if unknown := set(named) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()}. Choose from: {', '.join(parts)}.")
    return named or list(parts)


def keep_figure(figure: Figure, name: str, dpi: int = 100) -> None:
    """Write a figure to ``build/figures``; to the docs only if the command line asks for that."""
    folder = ROOT / ("docs" if FIGURES_FLAG in sys.argv else "build") / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=dpi)
    print(f"Wrote {(folder / name).relative_to(ROOT)}")


def band(axes: Axes, x: Any, runs: Any, label: str, **style: Any) -> np.ndarray:
    """Draw the median and quartiles of ``runs``, shape ``(points, seeds)``; return the median."""
    low, median, high = np.quantile(runs, [0.25, 0.5, 0.75], axis=1)
    (line,) = axes.plot(x, median, label=label, **style)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return median


def slope(x: Any, y: Any) -> float:
    """Return the slope of a log-log fit."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def crossover(queries: Any, errors: Any, classical: Any) -> float:
    """Return the queries from which ``errors`` stays below ``classical``, by interpolation."""
    ratios = np.log(np.divide(errors, classical))
    behind = np.flatnonzero(ratios >= 0)
    if not behind.size or behind[-1] == len(ratios) - 1:
        return float("inf") if behind.size else float(queries[0])
    pair = [behind[-1] + 1, behind[-1]]
    return float(np.exp(np.interp(0, ratios[pair], np.log(queries)[pair])))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in [headers, ["---"] * len(headers), *rows]:
        print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row), "|")
    print(flush=True)
