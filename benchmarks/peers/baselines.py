"""The default quantum method beside the classical samplers, in queries."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binom, norm

import qcvar_qiskit as qcvar
from benchmarks.books import loans
from benchmarks.charts import band, crossover, keep_figure
from benchmarks.credit import by_moments
from benchmarks.peers.portfolio import sp500
from benchmarks.peers.row import Row, timed

SEEDS = range(30)
METHODS = {
    None: {"label": "quantum (default)", "color": "C0", "linewidth": 2.5},
    "mc": {"label": "Monte Carlo", "color": "C7", "linestyle": ":"},
    "sobol": {"label": "Sobol points", "color": "C2", "linestyle": "-."},
    "importance": {"label": "importance sampling", "color": "C1", "linestyle": "--"},
}


def _errors(market: Any, budgets: list[int], name: str | None) -> list[list[float]]:
    exact = qcvar.estimate_gradient(market, estimator="exact").value

    def error(budget: int, seed: int) -> float:
        options = {"budget": budget, "estimator": name, "seed": seed, "reference": False}
        return float(np.linalg.norm(qcvar.estimate_gradient(market, **options).value - exact))

    return [[error(budget, seed) for seed in SEEDS] for budget in budgets]


def _gradients(axes: Axes, market: Any, budgets: list[int], title: str) -> dict[Any, np.ndarray]:
    axes.set(
        xscale="log", yscale="log", title=title, xlabel="queries", ylabel="l2 error, in returns"
    )
    return {
        name: band(axes, budgets, _errors(market, budgets, name), **style)
        for name, style in METHODS.items()
    }


def _stocks(axes: Axes) -> Iterator[Row]:
    budgets, limits = [2000, 10**4, 10**5, 3 * 10**6], [1, 0.85, 0.75, 0.12]
    medians = _gradients(axes, qcvar.Scenarios(sp500().tail(2048)), budgets, "Gradient, 20 stocks")
    axes.text(
        0.37,
        0.03,
        "All 2,048 rows in turn\ngive the exact answer.",
        transform=axes.transAxes,
        size=8,
    )
    axes.set_ylim(medians[None][-1] / 10, 2 * medians["mc"][0])
    ratios = {"last": medians[None] / medians["mc"]}
    first = qcvar.Scenarios(sp500().head(2048))
    ratios["first"] = np.divide(*(np.median(_errors(first, budgets, n), 1) for n in (None, "mc")))
    best = np.minimum(medians["sobol"], medians["importance"]) / medians["mc"]
    for days, found in ratios.items():
        for i, budget in enumerate(budgets):
            what = f"error over Monte Carlo's, {days} 2048 days, {budget:.0e} queries"
            yield Row(what, found[i], best[i] if days == "last" else None, limits[i])


def _model(axes: Axes) -> Iterator[Row]:
    budgets = [3000, 10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6]
    medians = _gradients(axes, qcvar.gaussian_model(10), budgets, "Gradient, 10 Gaussian assets")
    best = np.minimum(medians["sobol"], medians["importance"])
    yield Row(
        "the model's gradient is ahead from", crossover(budgets, medians[None], best), most=5e5
    )


def _given_the_factor(pds: Any, rhos: Any, sizes: Any) -> tuple[Any, Any, Any]:
    """Return the probabilities of a quadrature's points, the pds at each, and the exposures."""
    z = np.linspace(-7, 7, 141)[:, None]
    given = norm.cdf((norm.ppf(pds) - np.sqrt(rhos) * z) / np.sqrt(1 - rhos))
    return norm.pdf(z[:, 0]) / norm.pdf(z).sum(), given, np.asarray(sizes, dtype=float)


def _credit(axes: Axes) -> Iterator[Row]:
    book, shares, medians = qcvar.CreditPortfolio(*loans(1000)), np.array([5e-3, 1e-3, 2e-4]), {}
    exact = qcvar.estimate_risk(book, alpha=0.999, estimator="exact").cvar.value
    for name in (None, "importance"):
        options = {"alpha": 0.999, "estimator": name, "reference": False}
        queries = [
            [qcvar.estimate_risk(book, epsilon=e, seed=s, **options).queries for s in range(5)]
            for e in shares * exact
        ]
        low, medians[name], high = np.quantile(queries, [0.25, 0.5, 0.75], axis=1)
        axes.plot(medians[name], 100 * shares, **METHODS[name])
        axes.fill_betweenx(100 * shares, low, high, color=METHODS[name]["color"], alpha=0.2, lw=0)
    axes.set(xscale="log", yscale="log", xlabel="queries", ylabel="half-width, in % of CVaR")
    axes.set_yticks(100 * shares, [f"{100 * share:g}" for share in shares])
    axes.set_yticks([], minor=True)
    axes.set_title("CVaR at 99.9%, 1,000 obligors")
    for share, ours, theirs in zip(shares, *medians.values(), strict=True):
        most = min(theirs, 7e6) / 3 if share == shares[-1] else None
        yield Row(f"queries for the book's CVaR to {share:.2%}", ours, theirs, most)
    for count in (2, 3):
        seconds, cvar = timed(by_moments, *_given_the_factor(*loans(1000)), 0.999, count)
        yield Row(f"error in % from {count} moments, with no draw", 100 * (cvar / exact - 1))
        yield Row("its milliseconds", 1e3 * seconds)


def compare() -> Iterator[Row]:
    """Medians over 30 seeds, or 5 for the book. The peer is the better classical sampler."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for part, axes in zip((_stocks, _model, _credit), figure.subplots(1, 3), strict=True):
        yield from part(axes)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    keep_figure(figure, "crossover.png")


def coverage() -> Iterator[Row]:
    """The share of 200 results all of whose intervals hold."""
    cases = {
        "100 days, a tie": (qcvar.Scenarios(sp500().tail(100)), 0.95, 5000),
        "8312 days at 0.999": (qcvar.Scenarios(sp500()), 0.999, 30_000),
        "Gaussian at 0.999": (qcvar.gaussian_model(10), 0.999, 20_000),
        "50 loans at 0.999": (qcvar.CreditPortfolio(*loans(50)), 0.999, 20_000),
    }
    for case, (market, alpha, budget) in cases.items():
        exact = qcvar.estimate_risk(market, alpha=alpha, estimator="exact").exact
        truth = np.array([exact.var, exact.cvar, *exact.gradient])
        for name in ("amplified", "iqae", qcvar.IQAE(proved=True), "sobol", "importance"):
            held, options = 0, {"estimator": name, "gradient": True, "reference": False}
            for seed in range(200):
                r = qcvar.estimate_risk(market, alpha=alpha, budget=budget, seed=seed, **options)
                low = np.array([r.var.low, r.cvar.low, *r.gradient.low])
                high = np.array([r.var.high, r.cvar.high, *r.gradient.high])
                held += bool((abs(np.clip(truth, low, high) - truth) < 1e-9).all())
            yield Row(f"{case}, {name}", held / 200, least=binom.ppf(0.01, 200, 0.95) / 200)
