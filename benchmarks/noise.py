"""Plain and noise-aware MLAE under depolarising noise: ``python -m benchmarks.noise``."""

import math
import warnings
from functools import cache

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import qcvar_qiskit as qcvar
from benchmarks.charts import band, keep_figure, print_table

RUNS = 200
BUDGET = 30_000
POWER = 6

#: The shares of the signal that the noise is to leave at the deepest power.
SIGNALS = [0.95, 0.8, 0.6, 1 / 3, 0.15]


@cache
def problem(number: int) -> tuple[object, float]:
    """Return the shallow circuit for the mean excess of a table of 8 scenarios, and its value."""
    market = qcvar.Scenarios(0.01 * np.random.default_rng(number).normal(size=(8, 2)))
    circuit = qcvar.tail_problem(market, threshold=0, payload="excess", construction="shallow")
    return circuit, qcvar.IdealBackend().probability(circuit)


def noise_for(signal: float) -> float:
    """Return the depolarising probability that is predicted to leave this much signal."""
    noise = qcvar.NoisyAerBackend(1e-4).noise(problem(0)[0])
    return -1e-4 * math.log(signal) / (noise.per_query * noise.depth(POWER))


def errors(backend: qcvar.NoisyAerBackend, aware: bool) -> tuple[np.ndarray, float, float]:
    """Return the error of each run, the coverage and the median half-width."""
    estimator, rows = qcvar.MLAE(max_power=POWER, noise_aware=aware), []
    for seed in range(RUNS):
        circuit, exact = problem(seed % 20)
        found = qcvar.estimate_amplitude(
            circuit, budget=BUDGET, estimator=estimator, backend=backend, seed=seed
        )
        width = (found.high - found.low) / 2
        rows.append((abs(found.value - exact), found.low <= exact <= found.high, width))
    error, held, widths = np.transpose(rows)
    return error, held.mean(), np.median(widths)


def main() -> None:
    """Print the table and write the figure."""
    warnings.simplefilter("ignore", qcvar.QcvarWarning)
    levels = [noise_for(signal) for signal in SIGNALS]
    found = {
        name: [errors(qcvar.NoisyAerBackend(level), aware) for level in levels]
        for name, aware in (("plain MLAE", False), ("noise-aware MLAE", True))
    }
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    plain, aware = (
        band(axes, levels, [run[0] for run in runs], name, marker="o")
        for name, runs in found.items()
    )
    axes.set(xscale="log", yscale="log", ylabel="error of the amplitude")
    axes.set_xlabel(f"depolarising probability of a CX (signal left at power {POWER})")
    axes.set_xticks(levels, [f"{p:.1e}\n({s:.0%})" for p, s in zip(levels, SIGNALS, strict=True)])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend()
    keep_figure(figure, "noise.png", dpi=110)
    coverage = [[f"{run[1]:.1%}, {run[2]:.2g}" for run in runs] for runs in found.values()]
    print_table(
        [
            "noise",
            "signal",
            "plain",
            "aware",
            "ratio",
            "plain: held, half-width",
            "aware: the same",
        ],
        zip(levels, SIGNALS, plain, aware, aware / plain, *coverage, strict=True),
    )
    at = SIGNALS.index(1 / 3)
    met = aware[at] <= plain[at] / 2 and found["noise-aware MLAE"][at][1] >= 0.9
    print(
        f"At a third of the signal, half the error and 90% coverage: {'met' if met else 'MISSED'}"
    )


if __name__ == "__main__":
    main()
