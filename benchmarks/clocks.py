"""The two methods with clocks: ``python -m benchmarks.clocks [--figures] [PART ...]``.

Figures are medians over 30 seeds, with the search for VaR included.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

import qcvar_qiskit as qcvar
from benchmarks.books import sample_tape
from benchmarks.charts import band, chosen_parts, crossover, keep_figure, print_table, slope
from benchmarks.peers.amplitude import runs
from benchmarks.peers.portfolio import sp500
from benchmarks.peers.row import Row
from qcvar_qiskit.backends.ideal.joint_law import FlaggedStates, first_order_readings
from qcvar_qiskit.circuits.clocks.joint import JointCircuit
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.resources.tally import Tally

SEEDS = range(30)


def alike(assets: int, rows: int = 1024) -> qcvar.Scenarios:
    """Return a table of assets with a volatility of 1% and a correlation of 0.3."""
    rng = np.random.default_rng(assets)
    common, own = rng.standard_normal((rows, 1)), rng.standard_normal((rows, assets))
    return qcvar.Scenarios(0.01 * (0.3**0.5 * common + 0.7**0.5 * own))


def gradients(market: Any, estimator: str, seeds: range = SEEDS, **options: Any) -> Iterator[Any]:
    """Yield a gradient for each seed."""
    for seed in seeds:
        yield qcvar.estimate_gradient(
            market, estimator=estimator, seed=seed, reference=False, **options
        )


def median_errors(market: Any, estimator: str, budgets: list[int]) -> np.ndarray:
    """Return the median l2 error at each budget."""
    exact = qcvar.estimate_gradient(market, estimator="exact").value
    errors = [
        [np.linalg.norm(found.value - exact) for found in gradients(market, estimator, budget=b)]
        for b in budgets
    ]
    return np.median(errors, axis=1)


def phase() -> Iterator[Row]:
    """One amplitude to 1e-4, beside IQAE."""
    for centre, most in ((0.05, 1.5), (0.5, 3)):
        costs = (
            1e-4 * np.median([r.queries for _, r in runs(centre, 60, epsilon=1e-4, estimator=name)])
            for name in ("phase", "iqae")
        )
        yield Row(f"queries x epsilon at a = {centre}", *costs, most)


def stocks() -> Iterator[Row]:
    """The error on 20 stocks and 2,048 days over Monte Carlo's, beside that of phase."""
    market, budgets = qcvar.Scenarios(sp500().tail(2048)), [10**5, 3 * 10**6]
    joint, single, plain = (median_errors(market, n, budgets) for n in ("joint", "phase", "mc"))
    for i, most in enumerate((0.12, 0.015)):
        what = f"error over Monte Carlo's at {budgets[i]:.0e} queries"
        yield Row(what, joint[i] / plain[i], single[i] / plain[i], most)


def dimension() -> Iterator[Row]:
    """The slope of the queries in the number of assets, beside that of phase."""
    sizes, slopes = [16, 32, 64, 128, 256], {}
    axes = (figure := Figure(figsize=(6, 4), layout="constrained")).subplots()
    for name, label, seeds in (
        ("phase", "phase: an amplitude for each asset", range(5)),
        ("joint", "joint: one circuit", SEEDS),
    ):
        queries = [
            [found.queries for found in gradients(alike(size), name, seeds, epsilon=2e-4)]
            for size in sizes
        ]
        slopes[name] = slope(sizes, band(axes, sizes, queries, label, marker="o"))
        axes.lines[-1].set_label(f"{label} (slope {slopes[name]:.2f})")
        print_table(["assets", name], zip(sizes, np.median(queries, axis=1), strict=True))
    axes.set(xscale="log", yscale="log", xlabel="assets d", ylabel="queries")
    axes.set_title("Queries for a gradient with an l2 bound of 2e-4")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.legend()
    keep_figure(figure, "dimension.png")
    yield Row("slope of the queries in d", slopes["joint"], slopes["phase"], 1.1)


def credit() -> Iterator[Row]:
    """All contributions of 1,000 loans at 0.999 to an l2 bound of 0.49, beside IQAE."""
    options, book = {"alpha": 0.999, "epsilon": 0.49}, sample_tape(1000)
    ours = np.median([found.queries for found in gradients(book, "joint", **options)])
    (theirs,) = gradients(book, "iqae", range(1), **options)
    yield Row("queries", ours, theirs.queries, 2.7e5)
    # So many draws would not fit in memory. A third of the accuracy takes a ninth of them.
    (sampled,) = gradients(book, "importance", range(1), alpha=0.999, epsilon=3 * 0.49)
    scaled = sampled.queries * (sampled.error / 0.49) ** 2
    yield Row("the same, beside importance sampling (scaled)", ours, scaled)


def t_gates() -> Iterator[Row]:
    """The T gates of that run in the fault-tolerant construction, beside IQAE's. One seed."""
    counts = []
    for name in ("joint", "iqae"):
        tally = Tally(GateCounter())
        options = {"alpha": 0.999, "epsilon": 0.49, "backend": tally}
        next(gradients(sample_tape(1000), name, **options))
        counts.append(tally.total.t_count)
    yield Row("T gates", *counts, counts[1] / 10)


def gaussian() -> Iterator[Row]:
    """The queries from which the gradient of the paper's model is ahead of the best sampler."""
    model, budgets = qcvar.gaussian_model(10), [2500, 5000, 10**4, 2 * 10**4, 10**5]
    errors = {
        name: median_errors(model, name, budgets) for name in ("joint", "sobol", "importance")
    }
    print_table(["queries", *errors], zip(budgets, *errors.values(), strict=True))
    best = np.minimum(errors["sobol"], errors["importance"])
    yield Row("ahead from", crossover(budgets, errors["joint"], best), most=1e4)


def coverage() -> Iterator[Row]:
    """The share of 200 gradients whose intervals and l2 bound all hold."""
    rng = np.random.default_rng(0)
    cases = {
        "ties": (0.01 * rng.integers(-2, 3, (400, 8)), 0.95, 1e-3),
        "heavy tails": (0.01 * rng.standard_t(2.2, (1000, 20)), 0.95, 2e-3),
        "8312 days at 0.999": (sp500().to_numpy()[:, :8], 0.999, 2e-3),
        "1,000 assets": (alike(1000, 256).returns, 0.9, 5e-3),
    }
    for case, (returns, alpha, epsilon) in cases.items():
        losses, count = -returns.mean(axis=1).round(12), (1 - alpha) * len(returns)
        var = np.sort(losses)[-int(np.ceil(count - 1e-9))]
        above, at = losses > var, losses == var
        truth = -(above + at * (count - above.sum()) / at.sum()) @ returns / count
        for name in ("joint", "phase")[: 1 + (returns.shape[1] < 1000)]:
            found = gradients(
                qcvar.Scenarios(returns), name, range(200), alpha=alpha, epsilon=epsilon
            )
            held = [
                ((r.low <= truth) & (truth <= r.high)).all()
                and np.linalg.norm(r.value - truth) <= r.error
                for r in found
            ]
            yield Row(f"{case}, {name}", np.mean(held), least=binom.ppf(0.01, 200, 0.95) / 200)


def exact_marginal(clocked: JointCircuit, xs: np.ndarray, masses: np.ndarray, u: Any) -> np.ndarray:
    """Return the probability of a kept shot with each reading of the first clock.

    The other clocks hold the values ``u``. Their Fourier transforms do not change this clock's law,
    so its mean over their windows is the exact marginal. G is applied step by step.
    """
    window = clocked.window
    ys = np.pad(np.outer(window.values, xs[:, 0]) + xs[:, 1:] @ u, [(0, 0), (0, 1)])
    start, phases = np.sqrt(np.append(masses, 1 - masses.sum())), np.exp(2j * np.arctan(ys))
    state = np.tile(start.astype(complex), (len(ys), 1))
    for _ in range(clocked.applications):
        state *= phases
        state = 2 * np.outer(state @ start, start) - state
    kept = window.amplitudes * np.exp(1j * clocked.offsets[0] * window.values) * (state @ start)
    return np.abs(np.fft.fft(kept, norm="ortho")) ** 2


def _last_shot(assets: int, seed: int) -> tuple[JointCircuit, FlaggedStates]:
    """Return the last joint circuit of a run, and the states that its A flags."""
    backend, options = qcvar.IdealBackend(), {"epsilon": 1.2e-3 * assets**0.5, "alpha": 0.9}
    (found,) = gradients(
        alike(assets, 400), "joint", range(seed, seed + 1), backend=backend, **options
    )
    circuits = [getattr(run.experiment, "clocked", None) for run in found.executed]
    clocked = [circuit for circuit in circuits if isinstance(circuit, JointCircuit)][-1]
    return clocked, backend.flagged_states(clocked)


def first_order() -> Iterator[Row]:
    """The first clock's errors by the simulated law, beside its exact marginal."""
    rng = np.random.default_rng(0)
    for assets in (3, 20, 200):
        found = np.zeros((2, 3))
        for seed in range(6):
            clocked, states = _last_shot(assets, seed)
            window, xs = clocked.window, states.values(clocked)
            draws = rng.choice(window.values, (60, assets - 1), p=window.amplitudes**2)
            exact = np.mean([exact_marginal(clocked, xs, states.masses, u) for u in draws], axis=0)
            shots = [first_order_readings(clocked, states, rng) for _ in range(3000)]
            kept = [readings[0] for readings in shots if readings is not None]
            simulated = np.bincount(kept, minlength=len(exact)) / len(shots)
            # Errors are from the phase that the estimator takes a reading for.
            square = window.variance * states.masses @ (xs**2).sum(axis=1)
            aim = 2 * clocked.applications * states.means(clocked)[0] / (1 + square)
            phases = [clocked.phases(np.full(assets, y))[0] for y in range(len(exact))]
            errors = np.angle(np.exp(1j * (np.array(phases) - aim))) / window.noise
            for row, law in zip(found, (simulated, exact), strict=True):
                is_wild = np.abs(errors) > 6.5
                spread = np.sqrt(law @ (errors**2 * ~is_wild) / law.sum())
                row += np.array([spread, 1 - law.sum(), law @ is_wild / law.sum()]) / 6
        for what, ours, exact in zip(("spread", "lost shots", "wild"), *found, strict=True):
            # The slack is the sampling error of this comparison.
            slack = {"spread": 0.02 * exact, "lost shots": 0.01, "wild": 0.0}[what]
            yield Row(f"{assets} assets, {what}", ours, exact, least=exact - slack)


PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    part.__name__: part
    for part in (phase, stocks, dimension, credit, t_gates, gaussian, coverage, first_order)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", qcvar.QcvarWarning)
    for name in chosen_parts(PARTS):
        rows = [row.cells() for row in PARTS[name]()]
        print_table([name, "ours", "peer", "peer / ours", "target"], rows)
