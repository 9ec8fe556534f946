"""Credit books on many factors: ``python -m benchmarks.credit [PART ...]``."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import gammaincc, ndtr, ndtri

import qcvar_qiskit as qcvar
from benchmarks.books import alone
from benchmarks.charts import chosen_parts, print_table
from benchmarks.peers.row import timed

Array = np.ndarray

#: One year's migration in percent, from the CreditMetrics Technical Document (1997), table 1.8;
#: and the value of its five-year bond in each end state.
STATES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
TRANSITIONS = pd.DataFrame(
    [
        [90.81, 8.33, 0.68, 0.06, 0.12, 0, 0, 0],
        [0.70, 90.65, 7.79, 0.64, 0.06, 0.14, 0.02, 0],
        [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06],
        [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18],
        [0.03, 0.14, 0.67, 7.73, 80.53, 8.84, 1.00, 1.06],
        [0, 0.11, 0.24, 0.43, 6.48, 83.46, 4.07, 5.20],
        [0.22, 0, 0.22, 1.30, 2.38, 11.24, 64.86, 19.79],
    ],
    STATES[:-1],
    STATES,
)
PRICES = np.array([109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13])


def glasserman_li() -> tuple[Array, Array, Array]:
    """Return the pds, loadings and exposures of the 21-factor book of Glasserman and Li (2005)."""
    number, ten = np.arange(1, 1001), np.eye(10)
    industries, regions = ten.repeat(100, axis=0), np.tile(ten.repeat(10, axis=0), (10, 1))
    loadings = np.column_stack([np.full(1000, 0.8), 0.4 * industries, 0.4 * regions])
    return (1 + np.sin(16 * np.pi * number / 1000)) / 100, loadings, 1 + 99 * (number - 1) / 999


def lumpy(count: int, sectors: int) -> tuple[Array, Array, Array]:
    """Return those of an invented book with very uneven exposures, in correlated sectors."""
    rng = np.random.default_rng(1)
    market = rng.uniform(0.45, 0.8, sectors)
    root = np.linalg.cholesky(np.outer(market, market) + np.diag(1 - market**2))
    loadings = root[np.arange(count) % sectors] * rng.uniform(0.35, 0.63, (count, 1))
    return np.geomspace(3e-4, 0.05, count), loadings, rng.lognormal(1.2, 1.2, count)


@dataclass
class Case:
    """A book, and the same for a simulation that shares no code with the package.

    Attributes:
        losses: From the obligors' asset values to each draw's loss.
    """

    book: Any
    loadings: Array
    losses: Callable[[Array, np.random.Generator], Array]

    def simulated(self, alpha: float = 0.999, batches: int = 100) -> tuple[float, float]:
        """Return CVaR and its standard error, from draws of which most are shifted to the tail."""
        rng, toward = np.random.default_rng(0), -self.loadings.sum(axis=0)
        shift, size = ndtri(alpha) * toward / np.linalg.norm(toward), 4096
        own, found = np.sqrt(1 - (self.loadings**2).sum(axis=1)), []
        for _ in range(batches):
            z = rng.standard_normal((size, len(shift)))
            z[size // 8 :] += shift
            values = z @ self.loadings.T + own * rng.standard_normal((size, len(own)))
            ratios = 8 / (1 + 7 * np.exp((z - shift / 2) @ shift))
            found.append([self.losses(values, rng), ratios])
        losses, ratios = np.hstack(found)
        level = 1 - (1 - alpha) / ratios.mean()
        var = np.quantile(losses, level, weights=ratios, method="inverted_cdf")
        excess = ratios * (losses - var).clip(0) / (1 - alpha)
        return var + excess.mean(), stats.sem(excess)


def loans(pds: Array, loadings: Array, exposures: Array, *lgd: float) -> Case:
    """Return a book of loans; ``lgd`` may give the mean and the deviation of a beta law."""

    def losses(values: Array, rng: np.random.Generator) -> Array:
        shares = 1.0 * (values < ndtri(pds))
        if lgd:
            size = lgd[0] * (1 - lgd[0]) / lgd[1] ** 2 - 1
            shares[shares > 0] = rng.beta(lgd[0] * size, (1 - lgd[0]) * size, int(shares.sum()))
        return shares @ exposures

    return Case(
        qcvar.CreditPortfolio.from_loadings(pds, loadings, exposures, *lgd), loadings, losses
    )


def bonds(count: int) -> Case:
    """Return an invented book of bonds on one factor."""
    rng = np.random.default_rng(1)
    ratings, sizes = rng.binomial(6, 0.5, count), rng.lognormal(1, 0.8, count) / 100
    loadings, rows = rng.uniform(0.3, 0.55, (count, 1)), TRANSITIONS.to_numpy()[ratings]
    barriers = ndtri(1 - (rows.cumsum(axis=1) / rows.sum(axis=1, keepdims=True)).clip(max=1))

    def losses(values: Array, rng: np.random.Generator) -> Array:
        states = sum(values < barrier for barrier in barriers.T[:-1])
        return (PRICES[ratings] - PRICES[states]) @ sizes

    names = [STATES[rating] for rating in ratings]
    book = qcvar.MigrationPortfolio(names, np.outer(sizes, PRICES), TRANSITIONS, loadings)
    return Case(book, loadings, losses)


CASES = {
    "Glasserman and Li": lambda: loans(*glasserman_li()),
    "500 loans in 30 sectors": lambda: loans(*lumpy(500, 30)),
    "the same with a random LGD": lambda: loans(*lumpy(500, 30), 0.45, 0.25),
    "200 bonds": lambda: bonds(200),
}


def books() -> None:
    """CVaR at 0.999 with the default settings, beside a simulation of 410,000 draws."""
    rows = []
    for name, make in CASES.items():
        theirs, (truth, error) = timed((case := make()).simulated)
        seconds, megabytes, risk = alone(qcvar.estimate_risk, case.book, alpha=0.999)
        rows.append(
            (
                name,
                str(risk.cvar),
                f"{truth:.5g} +/- {error:.2g}",
                seconds,
                seconds / theirs,
                megabytes,
            )
        )
    print_table(["book", "CVaR", "simulated", "seconds", "over the simulation's", "MB"], rows)


def contributions() -> None:
    """The same with all contributions."""
    rows = []
    for name, make in CASES.items():
        *cost, risk = alone(qcvar.estimate_risk, make().book, alpha=0.999, gradient=True)
        error = risk.gradient.error / np.linalg.norm(risk.gradient.value)
        rows.append((name, 100 * error, *cost))
    print_table(["book", "l2 bound in %", "seconds", "MB"], rows)


def scaling() -> None:
    """The time for ten times the obligors, or the factors."""
    sizes = {"300 x 20": (300, 20), "3,000 x 20": (3000, 20), "300 x 200": (300, 200)}
    found = [
        alone(qcvar.estimate_risk, loans(*lumpy(*s)).book, alpha=0.999) for s in sizes.values()
    ]
    rows = [
        (name, str(risk.cvar), seconds, seconds / found[0][0], megabytes)
        for name, (seconds, megabytes, risk) in zip(sizes, found, strict=True)
    ]
    print_table(["obligors x factors", "CVaR", "seconds", "ratio", "MB"], rows)


def by_moments(probabilities: Array, pds: Array, sizes: Array, alpha: float, count: int) -> float:
    """Return CVaR if the loss in each row of a table were normal, or gamma with three moments."""
    mean, variance = pds @ sizes, pds * (1 - pds) @ sizes**2 + 1e-100
    skew = np.maximum(pds * (1 - pds) * (1 - 2 * pds) @ sizes**3 / variance**1.5, 1e-3)

    def excess(z: float) -> Array:
        score = (z - mean) / np.sqrt(variance)
        if count == 2:
            return np.sqrt(variance) * (stats.norm.pdf(score) - score * ndtr(-score))
        shape = 4 / skew**2
        x = shape + np.sqrt(shape) * score
        beyond = shape * gammaincc(shape + 1, x.clip(0)) - x * gammaincc(shape, x.clip(0))
        return np.sqrt(variance / shape) * beyond

    with np.errstate(all="ignore"):
        found = optimize.minimize_scalar(
            lambda z: z + probabilities @ np.nan_to_num(excess(z)) / (1 - alpha),
            bounds=(0, sizes.sum()),
        )
    return float(found.fun)


def race() -> None:
    """Queries at 0.999 on one table of 512 factor states, whose exact answer is known.

    The table's own error is the same for all methods, and is left out.
    """
    from qcvar_qiskit.grids.error import Question
    from qcvar_qiskit.grids.factor_table import FactorTable
    from qcvar_qiskit.grids.pilot import Pilot

    for name in [*CASES][:2]:
        book = CASES[name]().book
        question = Question(np.ones(len(book.assets)), 0.999, 0.01)
        (pilot := Pilot(book.structure, np.random.default_rng(0))).fit(question)
        table = FactorTable(pilot, book.assets, 1).market(512, book.structure.coarsest, question)
        options = {"weights": question.weights, "alpha": 0.999, "reference": False}
        exact = qcvar.estimate_risk(table, estimator="exact", gradient=True, **options)
        seconds, _ = timed(qcvar.estimate_risk, table, estimator="exact", **options)
        size, rows = float(np.linalg.norm(exact.gradient.value)), []
        for what, call, ours, scale, shares in (
            ("CVaR", qcvar.estimate_risk, "phase", exact.cvar.value, (2e-3, 4e-4)),
            ("contributions", qcvar.estimate_gradient, "joint", size, (0.03, 0.01)),
        ):
            for share, estimator in product(shares, (ours, "importance")):
                given = options | {"epsilon": share * scale, "estimator": estimator}
                queries = np.median([call(table, seed=seed, **given).queries for seed in range(3)])
                rows.append((f"{what} to {100 * share:g}%", estimator, queries))
        print_table([name, "method", "queries"], rows)
        law = table.row_probabilities, table.row_means, table.exposures(question.weights)
        found = [timed(by_moments, *law, 0.999, count) for count in (2, 3)]
        rows = [(n, 100 * (cvar / exact.cvar - 1), 1e3 * s) for n, (s, cvar) in enumerate(found, 2)]
        print_table(["moments given the factors", "error in %", "ms"], rows)
        print(f"A convolution in each state is exact, and takes {seconds:.2g} s.\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qcvar.QcvarWarning)
    parts = {part.__name__: part for part in (books, contributions, scaling, race)}
    for chosen in chosen_parts(parts):
        parts[chosen]()
