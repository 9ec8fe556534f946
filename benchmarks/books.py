"""Books and models at real size: ``python -m benchmarks.books [credit|options|gaussian ...]``."""

import resource
import sys
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

import qcvar_qiskit as qcvar
from benchmarks.charts import ROOT, print_table
from benchmarks.peers.row import timed


def loans(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the probabilities, correlations and whole exposures of an invented book."""
    rng = np.random.default_rng(0)
    exposures = np.ceil(rng.lognormal(1.2, 0.9, count)).astype(int)
    probabilities = np.exp(rng.uniform(np.log(3e-4), np.log(0.05), count))
    return probabilities, rng.uniform(0.12, 0.24, count), exposures


def sample_tape(count: int) -> Any:
    """Return the invented book of 100 or of 1,000 loans that the tests keep."""
    return qcvar.load_credit(ROOT / "tests" / "markets" / f"credit_{count}.csv")


def quadrature(
    probabilities: np.ndarray, rhos: np.ndarray, exposures: np.ndarray, alpha: float = 0.999
) -> float:
    """Return CVaR in plain NumPy, on 201 points of the factor."""
    z = np.linspace(-7, 7, 201)[:, None]
    defaults = ndtr((ndtri(probabilities) - np.sqrt(rhos) * z) / np.sqrt(1 - rhos))
    law = np.eye(1, exposures.sum() + 1).repeat(len(z), axis=0)
    for column, size, end in zip(defaults.T, exposures, exposures.cumsum() + 1, strict=True):
        moved = column[:, None] * law[:, : end - size]
        law[:, : end - size] -= moved
        law[:, size:end] += moved
    law = np.average(law, axis=0, weights=np.exp(-(z[:, 0] ** 2) / 2))
    var = np.searchsorted(law.cumsum(), alpha)
    return float(var + law[var:] @ np.arange(len(law) - var) / (1 - alpha))


def _measured(call: Callable[..., Any], market: Any, options: dict[str, Any]) -> tuple[Any, ...]:
    warnings.simplefilter("ignore", qcvar.QcvarWarning)
    qcvar.minimize_cvar(qcvar.gaussian_model(2), tolerance=0.5)  # Imports are not to be timed.
    seconds, result = timed(call, market, seed=1, reference=False, **options)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, result


def alone(call: Callable[..., Any], market: Any, **options: Any) -> tuple[Any, ...]:
    """Return the seconds, peak megabytes and result of a call in a process of its own."""
    with get_context("forkserver").Pool(1) as pool:
        return pool.apply(_measured, [call, market, options])


def credit() -> None:
    """CVaR at 0.999 beside the same quadrature in NumPy, and then all contributions."""
    rows = []
    for count in (100, 300, 1000, 3000):
        book = qcvar.CreditPortfolio(*loans(count))
        theirs, truth = timed(quadrature, *loans(count))
        ours, megabytes, risk = alone(qcvar.estimate_risk, book, alpha=0.999)
        whole = alone(qcvar.estimate_risk, book, alpha=0.999, gradient=True)[:2]
        error = 100 * (risk.cvar.value / truth - 1)
        rows.append((count, error, ours, theirs, ours / theirs, megabytes, *whole))
    headers = ["obligors", "error in %", "seconds", "NumPy's", "ratio", "MB"]
    print_table([*headers, "with contributions: seconds", "MB"], rows)


#: The kind, strike and days of the five options on each underlying.
TERMS = [("put", 0.92, 2), ("call", 0.96, 5), ("put", 1, 20), ("call", 1.04, 20), ("put", 1.08, 60)]


def option_book() -> tuple[Any, np.ndarray]:
    """Return 50 options on 10 underlyings, and weights that hold the options alone."""
    held = [
        qcvar.Option(f"A{i + 1}", kind, strike, expiry=days)
        for i in range(10)
        for kind, strike, days in TERMS
    ]
    book = qcvar.with_options(
        qcvar.gaussian_model(10), held, volatility_shock=0.1, shock_correlation=-0.5
    )
    return book, np.append(np.zeros(10), np.random.default_rng(0).normal(size=50))


def options() -> None:
    """That book, beside 4 million draws of the continuous model."""
    rng, volatility = np.random.default_rng(1), np.linspace(0.01, 0.025, 10)
    book, weights = option_book()
    sizes = weights[10:].reshape(10, 5)
    seconds, megabytes, risk = alone(qcvar.estimate_risk, book, weights=weights, alpha=0.99)

    def value(kind: str, price: Any, strike: float, deviation: Any) -> Any:
        score = np.log(price / strike) / deviation + deviation / 2
        return (
            price * ndtr(score)
            - strike * ndtr(score - deviation)
            + (kind == "put") * (strike - price)
        )

    market, other = rng.normal(size=(2, 4 * 10**6))
    shock, losses = np.exp(0.1 * (0.75**0.5 * other - 0.5 * market) - 0.005), 0.0
    for sigma, row in zip(volatility, sizes, strict=True):
        price = 1 + sigma * (0.03 + 0.3**0.5 * market + 0.7**0.5 * rng.normal(size=len(market)))
        for (kind, strike, days), size in zip(TERMS, row, strict=True):
            later = value(kind, price, strike, sigma * (days - 1) ** 0.5 * shock)
            losses = losses + size * (value(kind, 1.0, strike, sigma * days**0.5) - later)
    truth = np.sort(losses)[-len(market) // 100 :].mean()
    row = (risk.cvar.value, truth, 100 * (risk.cvar.value / truth - 1), seconds, megabytes)
    print_table(["CVaR at 0.99", "simulated", "difference in %", "seconds", "MB"], [row])


def gaussian() -> None:
    """The paper's model, with chosen grids and with four qubits a factor."""
    rows = []
    for qubits in (None, 4):
        for what, call, size in (
            ("gradient", qcvar.estimate_gradient, 60),
            ("optimum", qcvar.minimize_cvar, 10),
        ):
            found = alone(call, qcvar.gaussian_model(size, qubits))[:2]
            rows.append((f"{what} of {size} assets", qubits or "chosen", *found))
    print_table(["what", "qubits", "seconds", "MB"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["credit", "options", "gaussian"]:
        {"credit": credit, "options": options, "gaussian": gaussian}[part]()
