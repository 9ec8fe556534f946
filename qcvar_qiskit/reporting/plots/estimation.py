"""Plots of how an estimate came about."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from qcvar_qiskit.reporting.plots.scales import in_units
from qcvar_qiskit.reporting.words import amount, measure

if TYPE_CHECKING:
    from qcvar_qiskit.results.estimates import AmplitudeResult, GradientResult, RiskResult


def distribution(result: RiskResult, axes: Axes) -> None:
    """The classical distribution of the loss, with the estimates of VaR and CVaR."""
    assert result.losses
    edges, masses = np.array(result.losses.edges), np.array(result.losses.probabilities)
    axes.stairs(masses, edges, fill=True, color="0.75", label="exact distribution")
    for name, found, colour in (("VaR", result.var, "C0"), (result.measure, result.cvar, "C3")):
        value, low, high = (amount(result, found, number) for number in vars(found).values())
        label = f"{name} {value}" + f"\n[{low}, {high}]" * (low != high)
        axes.axvline(found.value, color=colour, label=label)
        axes.axvspan(found.low, found.high, color=colour, alpha=0.2, linewidth=0)
    if masses[edges[1:] >= result.cvar.value].max(initial=0) < 0.05 * masses.max():
        axes.set_yscale("log")
    axes.locator_params(axis="x", nbins=6)
    axes.set(title=f"Loss at alpha {result.alpha:g}", ylabel="probability of a bin")
    in_units(axes.xaxis, result, "loss")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def search(result: RiskResult | GradientResult, axes: Axes) -> None:
    """Each threshold that was tried, and the probability of a loss beyond it, in percent."""
    steps, target = result.search, 100 * (1 - result.alpha)
    at = np.arange(len(steps))
    value, low, high = 100 * np.array([[*vars(s.probability).values()] for s in steps]).T
    edge = min(
        max(1.3 * np.median(np.abs(value - target)) + np.median(high - low), target / 20) * 3,
        2 * target,
    )
    left, right = max(target - edge, 0), target + edge
    axes.hlines(at, low, high, linewidth=6, alpha=0.35, label="interval")
    for marker, shown in (
        ("o", (left <= value) & (value <= right)),
        (">", value > right),
        ("<", value < left),
    ):
        axes.plot(
            value.clip(left, right)[shown], at[shown], "C0" + marker, markersize=4, clip_on=False
        )
    axes.axvline(target, color="0.2", linestyle=":", label="1 - alpha")
    every, percent = len(steps) // 19 + 1, 100 if result.unit == "return" else 1
    labels = [f"{percent * step.threshold:#.5g}" for step in steps]
    axes.set_yticks(at[::every], labels[::every], fontsize="small")
    axes.set(
        xlim=(left, right),
        ylim=(len(steps) - 0.5, -0.5),
        title="The search for VaR, from the top down",
    )
    axes.set_xlabel("probability of that loss or more (%)")
    axes.set_ylabel(measure(result, "loss tried").replace(" (", "\n("))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def likelihood(result: AmplitudeResult, axes: Axes) -> None:
    """The likelihood around the estimate, as deeper rounds sharpen it."""
    reach = 5 * (result.high - result.low)
    grid = np.linspace(max(result.low - reach, 0), min(result.high + reach, 1), 1500)
    powers = sorted({r.power for r in result.rounds})
    for i, power in enumerate(shown := powers[::-2][:3][::-1]):
        rounds = tuple(r for r in result.rounds if r.power <= power)
        scores = replace(result, rounds=rounds).likelihood(grid)
        alpha = (i + 1) / len(shown)
        axes.plot(
            grid, np.exp(scores - scores.max()), "C0", alpha=alpha, label=f"up to power {power}"
        )
    axes.axvspan(result.low, result.high, color="C1", alpha=0.2, linewidth=0, label="interval")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=5)
    axes.set(title="Likelihood of the counts", xlabel="amplitude", ylabel="relative likelihood")
    axes.legend(fontsize="small")
