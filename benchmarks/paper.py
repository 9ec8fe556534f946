"""The paper's experiments on real circuits: ``python -m benchmarks.paper``."""

import warnings
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import qcvar_qiskit as qcvar
from benchmarks.charts import band, crossover, keep_figure, print_table, slope

SEEDS = range(20)
ESTIMATORS = ["phase", "iqae", "mlae", "mc"]
OPTIONS = {"backend": "ideal", "reference": False}

#: Small enough to list, so that every estimate is compared with the very distribution it loads.
MODEL = qcvar.gaussian_model(assets=4, qubits=3)
GRADIENT = qcvar.estimate_gradient(MODEL, estimator="exact").value
OPTIMUM = qcvar.minimize_cvar(MODEL, estimator="exact").cvar.value


class PaperSteps(qcvar.StepRule):
    """The paper's literal rule: Euclidean steps of size ``c / sqrt(t)``. It gives no ``c``."""

    name = "paper"

    def step(self, state: qcvar.DescentState) -> np.ndarray:
        return state.weights - 15 / np.sqrt(state.iteration) * state.gradient


DESCENT = OPTIONS | {"method": PaperSteps(), "initial": MODEL.default_weights}


def errors(estimator: str, budgets: np.ndarray) -> np.ndarray:
    """Return the gradient's l2 error by budget and seed."""
    runs = [
        qcvar.estimate_gradient(MODEL, budget=budget, estimator=estimator, seed=seed, **OPTIONS)
        for budget, seed in product(budgets, SEEDS)
    ]
    return np.reshape([np.linalg.norm(run.value - GRADIENT) for run in runs], (len(budgets), -1))


def gradient_error(axes: Axes) -> None:
    """Error against budget."""
    budgets = np.geomspace(1e4, 1e7, 7).round()
    medians = {name: band(axes, budgets, errors(name, budgets), name) for name in ESTIMATORS}
    label = "paper's emulation:\nmc at N = M²"
    medians["emulation"] = band(axes, budgets, errors("mc", budgets**2), label, linestyle=":")
    axes.set(title="Gradient error", xlabel="budget M (queries)", ylabel="l2 error")
    print_table(
        ["estimator", "error at 1e4", "at 1e7", "slope", "below mc from"],
        [
            (name, m[0], m[-1], slope(budgets, m), crossover(budgets, m, medians["mc"]))
            for name, m in medians.items()
        ],
    )


def gap(weights: object) -> float:
    """Return the excess of a portfolio's CVaR over the least, relative to it."""
    return qcvar.estimate_risk(MODEL, weights, estimator="exact").cvar.value / OPTIMUM - 1


def descent(by_step: Axes, by_queries: Axes) -> None:
    """The iterates at equal budgets a step."""
    rows = []
    for name in ESTIMATORS:
        runs = [
            qcvar.minimize_cvar(
                MODEL, iterations=20, budget=10**4, estimator=name, seed=s, **DESCENT
            )
            for s in SEEDS
        ]
        gaps = np.transpose([[gap(step.weights) for step in run.history] for run in runs])
        queries = np.median([np.cumsum([s.queries for s in run.history]) for run in runs], axis=0)
        band(by_step, np.arange(1, 21), gaps, name)
        band(by_queries, queries, gaps, name)
        rows.append((name, float(np.median([gap(run.weights) for run in runs]))))
    by_step.set(title="Descent by step", xlabel="iteration", ylabel="relative gap")
    by_queries.set(title="Descent by queries", xlabel="queries", ylabel="relative gap")
    print_table(["estimator", "gap of the averaged weights"], rows)


def threshold_bias(axes: Axes) -> None:
    """Proposition 1: the paper's ratio of two amplitudes, at a threshold that is off by delta."""
    exact = qcvar.estimate_risk(MODEL, estimator="exact")
    deltas = np.geomspace(5e-4, 8e-3, 5)
    least = np.array([position.values.min() for position in MODEL.discrete.positions])
    biases = np.zeros((len(deltas), len(SEEDS)))
    for i, delta in enumerate(deltas):
        options = {"threshold": exact.var.value + delta, "resolution": 1e-8}
        problems = [
            qcvar.tail_problem(MODEL, payload=payload, construction="ripple", **options)
            for payload in ["probability", *MODEL.discrete.names]
        ]
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            mass, *sums = (
                p.post_processing(
                    qcvar.estimate_amplitude(p, epsilon=1e-6, backend="ideal", seed=rng).value
                )
                for p in problems
            )
            found = -MODEL.intercept - MODEL.loadings @ (least + np.array(sums) / mass)
            biases[i, seed] = np.linalg.norm(found - GRADIENT)
    median = band(axes, deltas, biases, "iqae")
    axes.set(title="Proposition 1", xlabel="threshold error", ylabel="l2 bias of the gradient")
    print_table(["bias against threshold error: slope"], [(slope(deltas, median),)])


def optimality_gap(axes: Axes) -> None:
    """Proposition 3: the gap of the averaged weights against steps and epsilon."""
    steps, rows = [2, 6, 18], []
    for epsilon in (0.2, 0.05, 0.01):
        runs = [
            qcvar.minimize_cvar(
                MODEL, iterations=count, epsilon=epsilon, estimator="iqae", seed=seed, **DESCENT
            )
            for count, seed in product(steps, SEEDS)
        ]
        gaps = np.reshape([gap(run.weights) for run in runs], (len(steps), -1))
        rows.append((epsilon, *band(axes, steps, gaps, f"epsilon {epsilon}", marker="o")))
    axes.set(title="Proposition 3", xlabel="steps", ylabel="relative gap")
    print_table(["epsilon", *(f"gap at {count} steps" for count in steps)], rows)


def dimension(axes: Axes) -> None:
    """Queries for one l2 accuracy against d, on 1,024 draws from the model of each size."""
    sizes, rows = [2, 4, 8, 16], []
    tables = []
    for size in sizes:
        model = qcvar.gaussian_model(size)
        draws = np.random.default_rng(size).normal(size=(1024, size))
        tables.append(qcvar.Scenarios(model.intercept + draws @ model.loadings.T))
    for name in ESTIMATORS:
        queries = [
            qcvar.estimate_gradient(
                table, epsilon=2e-4, estimator=name, seed=seed, **OPTIONS
            ).queries
            for table, seed in product(tables, SEEDS)
        ]
        median = band(axes, sizes, np.reshape(queries, (len(sizes), -1)), name, marker="o")
        rows.append((name, median[0], median[-1], slope(sizes, median)))
    axes.set(title="Queries for an l2 error of 2e-4", xlabel="assets d", ylabel="queries")
    print_table(["estimator", "queries at d = 2", "at d = 16", "slope in d"], rows)


def main() -> None:
    """Print the tables and write the figure."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    gradient_error(panels[0])
    descent(panels[1], panels[2])
    threshold_bias(panels[3])
    optimality_gap(panels[4])
    dimension(panels[5])
    for i, axes in enumerate(panels):
        axes.set(xscale="linear" if i in (1, 2) else "log", yscale="log")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(fontsize=8)
    panels[2].ticklabel_format(axis="x", scilimits=(0, 0))
    for axes, ticks in zip(
        panels[3:], ([0.0005, 0.002, 0.008], [2, 6, 18], [2, 4, 8, 16]), strict=True
    ):
        axes.set_xticks(ticks, map(str, ticks))
    keep_figure(figure, "paper.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qcvar.QcvarWarning)  # Short descents do not converge.
    main()
