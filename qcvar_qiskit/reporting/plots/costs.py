"""Plots of what accuracy costs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qcvar_qiskit.reporting.text import QUANTITIES

if TYPE_CHECKING:
    from qcvar_qiskit.results.costs import DeviceCost, ResourceResult
    from qcvar_qiskit.results.sweeps import SweepResult


def error_by_queries(result: SweepResult, axes: Axes) -> None:
    """The median error and its quartiles against the queries spent."""
    summary = result.summary()
    for name, rows in summary.groupby("estimator", sort=False):
        rows = rows.sort_values("queries")
        (line,) = axes.plot(rows.queries, rows.error, "o-", markersize=4, label=name)
        axes.fill_between(
            rows.queries, rows.low, rows.high, color=line.get_color(), alpha=0.2, lw=0
        )
    if (summary.error > 0).any():
        axes.set(xscale="log", yscale="log")
    axes.set(
        title=f"Error of {QUANTITIES[result.quantity]}", xlabel="queries", ylabel="median error"
    )
    axes.legend(fontsize="small")


def signal(result: DeviceCost, axes: Axes) -> None:
    """The predicted signal at each power."""
    frame = result.to_frame()
    axes.plot(frame.index, frame.signal, "o-", clip_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title=f"Predicted signal on {result.backend}", xlabel="power", ylabel="share left")
    axes.set_ylim(0, 1)


def blocks(result: ResourceResult, axes: Axes) -> None:
    """The costly gates of each block."""
    at = np.arange(len(result.blocks))
    kinds = {"toffolis": "Toffolis", "t_gates": "T gates", "rotations": "rotations"}
    for i, (key, label) in enumerate(kinds.items()):
        counts = [getattr(block, key) for block in result.blocks.values()]
        axes.barh(at + 0.27 * (i - 1), counts, 0.27, label=label)
    axes.set_yticks(at, list(result.blocks))
    axes.invert_yaxis()
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set(title="Gates of each block of the deepest circuit", xlabel="gates")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
