"""Exact classical answers. They are shown beside estimates and never enter one."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.factor import FactorModel
from qcvar_qiskit.markets.registers import RegisterModel
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.results.parts import ErrorBudget, Estimate, ExactRisk, Histogram
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import GradientEstimate, RiskEstimate, RiskRequest

#: Larger models are convolved on a grid of this many points, which rounds a loss by a few
#: millionths of its range.
MOST_LISTED = 2**18
_GRID_POINTS = 2**18


def tail_shares(
    losses: Floats, probabilities: Floats, alpha: float, conditional: bool = False
) -> tuple[float, Floats]:
    """Return VaR, and the share of each scenario that lies in the tail. Ties share alike."""
    order = np.argsort(losses)
    order = order[probabilities[order] > 0]
    beyond = np.cumsum(probabilities[order][::-1])
    rank = min(int(np.searchsorted(beyond, (1 - alpha) * (1 + 1e-9), "right")), len(order) - 1)
    var = float(losses[order[-1 - rank]])
    tied = np.abs(losses - var) <= 1e-13 * np.abs(losses).max()
    above = (losses > var) & ~tied
    share = (1 - alpha - probabilities @ above) / (probabilities @ tied)
    return var, above + tied * (1.0 if conditional else max(share, 0.0))


def listed(market: Market) -> tuple[Floats, Floats] | None:
    """Return all returns and their probabilities, unless there are too many."""
    if isinstance(market, Scenarios):
        return market.returns, market.probabilities
    assert isinstance(market, RegisterModel)
    if market.scenario_count > MOST_LISTED:
        return None
    states = np.indices([len(s.probabilities) for s in market.sources]).reshape(
        len(market.sources), -1
    )
    pairs = list(zip(market.sources, states, strict=True))
    values = np.hstack([source.values[state] for source, state in pairs])
    probabilities = np.prod([source.probabilities[state] for source, state in pairs], axis=0)
    return market.intercept + values @ market.loadings.T, probabilities


def _distribution(
    market: Market, weights: Floats
) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
    """Return losses, their probabilities, and the map from tail shares to ``E[-r share]``."""
    if (table := listed(market)) is not None:
        returns, probabilities = table
        return -returns @ weights, probabilities, lambda shares: -(probabilities * shares) @ returns
    assert isinstance(market, RegisterModel)
    ends = np.cumsum([len(source.variables) for source in market.sources])
    slopes = np.split(-weights @ market.loadings, ends[:-1])
    parts = [source.values @ slope for source, slope in zip(market.sources, slopes, strict=True)]
    unit = sum(np.ptp(part) for part in parts) / (_GRID_POINTS - len(parts) - 1) or 1.0
    cells = [np.rint((part - part.min()) / unit).astype(int) for part in parts]
    spectra = [
        np.fft.rfft(np.bincount(cell, source.probabilities), _GRID_POINTS)
        for cell, source in zip(cells, market.sources, strict=True)
    ]
    density = np.fft.irfft(reduce(np.multiply, spectra))
    density[density < 1e-16] = 0
    grid = unit * np.arange(_GRID_POINTS)
    losses = grid - density @ grid - weights @ market.mean

    def tail_sum(shares: Floats) -> Floats:
        sums = []
        for i, source in enumerate(market.sources):
            others = reduce(np.multiply, spectra[:i] + spectra[i + 1 :], np.ones(len(spectra[0])))
            given_cell = np.fft.irfft(np.fft.rfft(shares) * others.conj())
            sums.append((source.probabilities * given_cell[cells[i]]) @ source.values)
        return -market.intercept * (density @ shares) - market.loadings @ np.concatenate(sums)

    return losses, density, tail_sum


def exact_cvar(market: Market, weights: Floats, alpha: float) -> float:
    """Return the CVaR of one portfolio."""
    losses, probabilities, _ = _distribution(market, weights)
    tail = probabilities * tail_shares(losses, probabilities, alpha)[1]
    return float(tail @ losses / tail.sum())


def exact_risk(
    market: Market, weights: Floats, alpha: float, tail: str = "fractional"
) -> ExactRisk:
    """Return VaR, CVaR and a subgradient of one portfolio."""
    losses, probabilities, tail_sum = _distribution(market, weights)
    var, shares = tail_shares(losses, probabilities, alpha, tail == "conditional")
    mass = probabilities @ shares
    return ExactRisk(
        var=var,
        cvar=float((probabilities * shares) @ losses / mass),
        gradient=pd.Series(tail_sum(shares) / mass, list(market.assets)),
    )


def loss_histogram(market: Market, weights: Floats) -> Histogram:
    """Return the distribution of one portfolio's loss, less the far ends of a model's grid."""
    losses, probabilities, _ = _distribution(market, weights)
    ends = np.quantile(losses, [1e-6, 1 - 1e-6], weights=probabilities, method="inverted_cdf")
    masses, edges = np.histogram(losses, 100, tuple(ends), weights=probabilities)
    return Histogram(tuple(edges.tolist()), tuple(masses.tolist()))


def gaussian_risk(market: RegisterModel, weights: Floats, alpha: float) -> tuple[float, Floats]:
    """Return CVaR and its gradient for normal returns of the model's mean and covariance."""
    from scipy.special import ndtri

    multiple = np.exp(-(ndtri(alpha) ** 2) / 2) / np.sqrt(2 * np.pi) / (1 - alpha)
    pull = market.loadings @ market.variable_covariance @ (weights @ market.loadings)
    gradient = multiple * pull / (np.sqrt(max(float(weights @ pull), 0)) or 1) - market.mean
    return float(weights @ gradient), gradient


def discretisation_error(
    market: Market, weights: Floats, alpha: float, exact: ExactRisk
) -> tuple[float, float] | None:
    """Return how far CVaR and the gradient lie from the continuous model's, if there is one."""
    if not isinstance(market, FactorModel):
        return None
    if market.dof is None:
        cvar, gradient = gaussian_risk(market, weights, alpha)
    else:
        fine = FactorModel(market.intercept, market.loadings, qubits=12, dof=market.dof)
        limit = exact_risk(fine, weights, alpha)
        cvar, gradient = limit.cvar, limit.gradient.to_numpy()
    return exact.cvar - cvar, float(np.linalg.norm(exact.gradient.to_numpy() - gradient))


class ExactOracle(Oracle):
    """Goes through all scenarios. That costs no queries, and leaves no error."""

    estimator = "exact"

    def estimate(self, weights: Floats, request: RiskRequest) -> RiskEstimate:
        exact = exact_risk(self.market, weights, request.alpha, request.tail)
        vector, none = exact.gradient.to_numpy(), ErrorBudget(0.0, 0.0, 0.0)
        var, cvar = (Estimate(value, value, value) for value in (exact.var, exact.cvar))
        return RiskEstimate(var, 0, cvar, none, GradientEstimate(vector, vector, vector, 0.0, none))
