"""Plots of what accuracy costs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qcvar_qiskit.reporting.text import quantity_name
from qcvar_qiskit.vocabulary import ROTATION_COST, TOFFOLI_COST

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
    axes.set(title=f"Error of {quantity_name(result)}", xlabel="queries", ylabel="median error")
    if result.unit and result.quantity != "optimum":
        unit = "money" if result.unit == "money" else "share of capital"
        axes.set_ylabel(f"median error over {result.horizon} ({unit})")
    axes.legend(fontsize="small")


def signal(result: DeviceCost, axes: Axes) -> None:
    """The predicted signal at each power."""
    frame = result.to_frame()
    axes.plot(frame.index, frame.signal, "o-", clip_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title=f"Predicted signal on {result.backend}", xlabel="power", ylabel="share left")
    axes.set_ylim(0, 1)


def blocks(result: ResourceResult, axes: Axes) -> None:
    """One bar for each block: its T count, by the kind of gate that it comes from."""
    found = {name.replace("_", " "): counts for name, counts in result.blocks.items()}
    kinds = {
        "Toffolis": [TOFFOLI_COST * counts.toffolis for counts in found.values()],
        "T gates": [counts.t_gates for counts in found.values()],
        "rotations": [ROTATION_COST * counts.rotations for counts in found.values()],
    }
    left = np.zeros(len(found))
    for label, costs in kinds.items():
        bars = axes.barh([*found], costs, 0.6, left, label=label)
        left += costs
    axes.bar_label(bars, [f"{total:,.0f}" for total in left], padding=3, fontsize="small")
    axes.invert_yaxis()
    axes.set_xlim(0, 1.15 * left.max() + 1)
    axes.set(title="Cost of each block of the deepest circuit", xlabel="T count, per use")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", title="from")


def machines(result: ResourceResult, axes: Axes) -> None:
    """The machines that none beats in both qubits and time, for each kind of factory."""
    for kind, marker in (("cultivation", "o"), ("distillation", "s")):
        if found := [cost for cost in result.frontier if cost.factory == kind]:
            qubits, seconds = zip(*((cost.qubits, cost.seconds) for cost in found), strict=True)
            axes.step(qubits, seconds, marker + "-", where="post", label=kind)
    axes.set(title="Qubits against time", xlabel="physical qubits", ylabel="run time, in seconds")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(fontsize="small", title="T states by")
