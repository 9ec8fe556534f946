"""Plots of how an estimate came about."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from qcvar_qiskit.results.estimates import AmplitudeResult, GradientResult, RiskResult


def distribution(result: RiskResult, axes: Axes) -> None:
    """The classical distribution of the loss, with the estimates of VaR and CVaR."""
    assert result.losses
    edges, masses = np.array(result.losses.edges), np.array(result.losses.probabilities)
    axes.stairs(masses, edges, fill=True, color="0.75", label="exact distribution")
    for name, found, colour in (("VaR", result.var, "C0"), ("CVaR", result.cvar, "C3")):
        label = f"{name} {found.value:.4g}\n[{found.low:.4g}, {found.high:.4g}]"
        axes.axvline(found.value, color=colour, label=label)
        axes.axvspan(found.low, found.high, color=colour, alpha=0.2, linewidth=0)
    if masses[edges[1:] >= result.cvar.value].max(initial=0) < 0.05 * masses.max():
        axes.set_yscale("log")
    axes.locator_params(axis="x", nbins=6)
    axes.set(title=f"Loss at alpha {result.alpha:g}", xlabel="loss", ylabel="probability of a bin")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def search(result: RiskResult | GradientResult, axes: Axes) -> None:
    """The bracket around VaR after each step of the bisection."""
    steps, found = np.arange(1, len(result.search) + 1), result.var.value
    low, high, tried = np.array([(s.low, s.high, s.threshold) for s in result.search]).T - found
    axes.vlines(steps, low, high, linewidth=7, alpha=0.35, label="bracket after the step")
    axes.plot(steps, tried, "o", markersize=4, label="threshold tried")
    if result.exact:
        axes.axhline(result.exact.var - found, color="0.2", linestyle=":", label="exact VaR")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    # The bracket halves at each step, so only a logarithmic scale shows the last ones.
    finest = max(high[-1] - low[-1], 1e-5 * (high[0] - low[0]), 1e-12)
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(finest)))
    axes.set(
        title="Bisection for VaR", xlabel="step", ylabel=f"loss less the final VaR, {found:.4g}"
    )
    axes.legend(fontsize="small")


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
