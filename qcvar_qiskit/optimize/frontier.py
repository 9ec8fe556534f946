"""The frontier of mean return against CVaR."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from qcvar_qiskit.checks import check_count, check_seed
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.optimize.constraints import Constraints, FeasibleSet
from qcvar_qiskit.optimize.minimize import minimize_cvar
from qcvar_qiskit.results import FrontierResult, MarketResult


def efficient_frontier(
    market: Market,
    points: int = 8,
    *,
    constraints: Constraints | None = None,
    seed: Any = None,
    **options: Any,
) -> FrontierResult:
    """Minimise CVaR at even steps of mean return, from the least-CVaR portfolio's to the greatest.

    Args:
        market: A scenario table or a market model.
        points: At least 2.
        constraints: Hold at every point.
        seed: An integer or a Generator; each point draws its own from it.
        options: As for :func:`minimize_cvar`.
    """
    count, seed = check_count("points", points, least=2), check_seed(seed)
    first_seed, *seeds = np.random.SeedSequence(seed).generate_state(count).tolist()
    first = minimize_cvar(market, constraints=constraints, seed=first_seed, **options)
    greatest = float(market.mean @ FeasibleSet(constraints, market).minimiser(-market.mean))
    targets = np.linspace(min(first.mean_return, greatest), greatest, count).tolist()
    results = [first]
    for target, own_seed in zip(targets[1:], seeds, strict=True):
        limits = replace(constraints or Constraints(), min_return=target)
        results.append(minimize_cvar(market, constraints=limits, seed=own_seed, **options))
    shared = {field.name: getattr(first, field.name) for field in fields(MarketResult)}
    shared |= {"seed": seed, "queries": sum(result.queries for result in results)}
    shared |= {"qubits": max(result.qubits for result in results)}
    return FrontierResult(**shared, targets=tuple(targets), points=tuple(results))
