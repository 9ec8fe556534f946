"""Every kind of market: what a row's choices mean, and how Python and the command line say so."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

import qcvar_qiskit as qcvar
from benchmarks.crossings.credit import credit_book, sobol_points
from benchmarks.crossings.tables import Row, history, period_losses, weighted_scenarios
from benchmarks.crossings.truth import Array, Truth

PRICED = frozenset({"prices", "factor", "normal", "lognormal"})
DATED = PRICED | {"returns", "percent", "log", "ticks", "pnl", "losses"}
TAPES = frozenset({"loans", "bonds"})
FILES = DATED | TAPES | {"weighted", "periods"}
KINDS = FILES | {"frame", "gaussian", "obligors", "book"}

#: The relative error allowed for a table that stands for a continuous model.
_MODEL_SLACK = 0.03

#: That table's normal scores are spread so much wider, to reach the tails, and weighted back.
_WIDER = 1.3

_DOF, _STRIKE, _PREMIUM, _VOLATILITY, _EXPIRY = 6.0, 0.995, 0.003, 0.01, 3.0


@dataclass(frozen=True)
class StatedMarket:
    """A market, said in three ways.

    Attributes:
        build: Makes it in Python.
        flags: The command line's arguments for it, by name; ``files`` is its file.
        reading: The arguments that its file is read with.
    """

    truth: Truth
    build: Callable[[], Any]
    flags: dict[str, Any]
    reading: dict[str, Any]


def state_market(row: Row, folder: Path) -> StatedMarket:
    """Return a row's market, and write its files to a folder."""
    kind = row["market"]
    if kind in ("loans", "bonds", "obligors"):
        return _credit(row, folder)
    if kind == "book":
        return _book(row)
    if kind == "gaussian":
        market = _gaussian(row)
    else:
        writer = {"weighted": weighted_scenarios, "periods": period_losses}.get(kind, history)
        truth, path, reading = writer(
            {**row, "market": "returns"} if kind == "frame" else row, folder
        )
        build = partial(qcvar.load_scenarios, path, **reading)
        market = StatedMarket(truth, build, {"files": path, **reading}, reading)
        if kind == "frame":
            market = replace(market, build=truth.returns.copy)
        elif kind in ("factor", "normal", "lognormal"):
            market = _fitted(market, row)
    return _with_put(market, row) if "option" in row else market


def _scores(dimensions: int) -> tuple[Array, Array]:
    """Return points that stand for independent standard normal scores, and their probabilities."""
    scores = _WIDER * ndtri(sobol_points(dimensions, 13))
    masses = np.exp((_WIDER**-2 - 1) * (scores**2).sum(axis=1) / 2)
    return scores, masses / masses.sum()


def _linear_model(mean: pd.Series, loadings: Array, dof: float | None) -> Truth:
    """Return a table with a model's very mean and covariance."""
    factors, probabilities = _scores(loadings.shape[1])
    if dof is not None:
        factors = np.sign(factors) * stats.t.isf(ndtr(-np.abs(factors)), dof)
    factors -= probabilities @ factors
    root = np.linalg.cholesky(np.atleast_2d(np.cov(factors.T, aweights=probabilities, ddof=0)))
    returns = mean.to_numpy() + factors @ np.linalg.inv(root).T @ loadings.T
    return Truth(pd.DataFrame(returns, columns=mean.index), probabilities, _MODEL_SLACK)


def _joint_grid(mean: pd.Series, covariance: Array, points: int, is_log: bool) -> Truth:
    """Return qiskit-finance's grid: even in each asset's price, and out to 3.5 deviations."""
    ends = mean.to_numpy()[:, None] + 3.5 * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
    axes = [
        np.log(np.linspace(*np.exp(e), points)) if is_log else np.linspace(*e, points) for e in ends
    ]
    values = np.array(list(product(*axes)))
    density = stats.multivariate_normal(mean, covariance, allow_singular=True).pdf(values)
    if is_log:
        density /= np.exp(values.sum(axis=1))
    return Truth(pd.DataFrame(values, columns=mean.index), density / density.sum(), 1e-6)


def _components(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]


def _gaussian(row: Row) -> StatedMarket:
    count = 5 if "other data" in row else 4
    volatility = pd.Series(np.linspace(0.01, 0.025, count), [f"A{i + 1}" for i in range(count)])
    covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(count))
    truth = _linear_model(0.03 * volatility, _components(covariance), None)
    fixed = {"qubits": 4} if "qubits" in row else {}
    build = partial(qcvar.gaussian_model, count, **fixed)
    return StatedMarket(truth, build, {"model": "gaussian", "size": count, **fixed}, {})


def _fitted(table: StatedMarket, row: Row) -> StatedMarket:
    """Return the model that has a table's moments."""
    kind, returns = row["market"], table.truth.returns
    values = np.log1p(returns) if kind == "lognormal" and "shares" not in row else returns
    covariance = values.cov(ddof=0).to_numpy()
    loadings = _components(covariance)
    fit = {"factors": 1, "dof": _DOF, "qubits": 4 if kind == "factor" else 2}
    fit = {name: value for name, value in fit.items() if name in row}
    if kind == "factor":
        common = loadings[:, : fit.get("factors", 3)]
        own = np.sqrt(np.maximum(np.diag(covariance) - (common**2).sum(axis=1), 0))
        loadings = np.hstack([common, np.diag(own)])
    if kind != "factor" and "qubits" in fit:
        model = _joint_grid(values.mean(), covariance, 2 ** fit["qubits"], values is not returns)
    else:
        model = _linear_model(values.mean(), loadings, fit.get("dof"))
    truth = replace(
        table.truth,
        returns=model.returns if values is returns else np.expm1(model.returns),
        probabilities=model.probabilities,
        slack=model.slack * (2 if {"qubits", "dof"} & fit.keys() else 1),
        benchmark=None,
        gap=None,
    )

    def build() -> Any:
        return qcvar.FactorModel.fit(table.build(), **fit)

    return StatedMarket(truth, build, table.flags | fit | {"model": kind}, table.reading)


def _with_put(market: StatedMarket, row: Row) -> StatedMarket:
    """Return a market with a put on its first asset."""
    truth = market.truth
    asset = min(truth.names)
    price = np.maximum(1 + truth.returns[asset].to_numpy(), 1e-9)
    shock = {"volatility_shock": 0.2, "shock_correlation": -0.5}
    shock = {name: value for name, value in shock.items() if name in row}
    own = np.random.default_rng(0).standard_normal(len(price))
    moves = price - truth.probabilities @ price
    with_market, size = shock.get("shock_correlation", 0.0), shock.get("volatility_shock", 0.0)
    score = with_market * moves / np.sqrt(truth.probabilities @ moves**2)
    score += np.sqrt(1 - with_market**2) * own
    deviation = _VOLATILITY * np.sqrt(_EXPIRY - 1) * np.exp(size * score - size**2 / 2)
    high = np.log(price / _STRIKE) / deviation + deviation / 2
    value = _STRIKE * ndtr(deviation - high) - price * ndtr(-high)
    returns = truth.returns.assign(**{f"{asset} put {_STRIKE} at {_EXPIRY:g}": value - _PREMIUM})
    option = qcvar.Option(asset, "put", _STRIKE, _PREMIUM, None, _EXPIRY, _VOLATILITY)
    text = f"{asset}:put:{_STRIKE}:{_PREMIUM}@{_EXPIRY}:{_VOLATILITY}"

    def build() -> Any:
        return qcvar.with_options(market.build(), [option], **shock)

    flags = market.flags | shock | {"option": text}
    return StatedMarket(replace(truth, returns=returns), build, flags, market.reading)


def _credit(row: Row, folder: Path) -> StatedMarket:
    truth, path, options = credit_book(row, folder)
    flags = {"qubits" if name == "n_z" else name: value for name, value in options.items()}
    flags["model"] = "credit"
    if row["market"] != "obligors":
        build = partial(qcvar.load_credit, path, **options)
        return StatedMarket(truth, build, flags | {"files": path}, options)
    tape = pd.read_csv(path)[["name", "pd", "rho", "exposure"]]
    flags["obligor"] = tuple(":".join(map(str, loan)) for loan in tape.to_numpy())
    numbers = [tape[name].tolist() for name in ("pd", "rho", "exposure")]
    build = partial(qcvar.CreditPortfolio, *numbers, names=tape["name"].tolist(), **options)
    return StatedMarket(truth, build, flags, {})


def _book(row: Row) -> StatedMarket:
    """Return a book of the user's own functions. With other data, one has a far strike."""
    far = 300.0 if "other data" in row else 0.0
    losses: dict[str, Callable[..., Array]] = {
        "A": lambda x, y: 3 * x + far * np.maximum(y - 3.2, 0) - 0.9,
        "B": lambda x, y: x + 4 * y - 1.2,
        "C": lambda x, y: 5 * np.tanh(x - y) + x - 1.0,
        "D": lambda x, y: 6 * np.maximum(x + y, 0) - 4.9,
    }
    if "split" in row:
        losses["A2"] = losses["A"]
    if "unheld" in row:
        losses["E"] = lambda x, y: 2 * np.abs(y) + x - 2.0
    names = list(losses)[::-1] if "reorder" in row else list(losses)
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(-6, 6, 77), np.linspace(-6, 6, 121)))
    masses = np.exp(-(x**2 + y**2) / 2)
    returns = pd.DataFrame({name: -losses[name](x, y) for name in names})
    truth = Truth(returns, masses / masses.sum(), _MODEL_SLACK, is_positions=True)
    positions = [qcvar.Position(name, losses[name]) for name in names]
    return StatedMarket(
        truth, partial(qcvar.Book, {"x": "normal", "y": "normal"}, positions), {}, {}
    )
