"""The frontier of mean return against CVaR."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qcvar_qiskit.aliases import (
    ClusterLike,
    PathLike,
    SeedLike,
)
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.checks import check_count, check_seed
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.optimize.constraints import Constraints, FeasibleSet
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.estimates import FrontierResult
from qcvar_qiskit.runs.resuming import resumable
from qcvar_qiskit.runs.settings import backend_of
from qcvar_qiskit.runs.workers import Workers, child_options


@resumable
def efficient_frontier(
    market: Market,
    points: int = 8,
    *,
    constraints: Constraints | None = None,
    seed: SeedLike = None,
    jobs: int = 1,
    cluster: ClusterLike = None,
    run_dir: PathLike | None = None,
    **options: Any,
) -> FrontierResult:
    """Minimise CVaR at even steps of mean return, from the least-CVaR portfolio's to the greatest.

    Args:
        market: A scenario table or a market model.
        points: At least 2.
        constraints: Hold at every point.
        seed: An integer or a Generator; each point draws its own from it.
        jobs: Processes on this machine; -1 for one per core.
        cluster: A Dask ``Client``, or its scheduler's address, in place of ``jobs``.
        run_dir: As for :func:`estimate_risk`.
        options: As for :func:`minimize_cvar`.
    """
    count, seed = check_count("points", points, least=2), check_seed(seed)
    workers = Workers(jobs, cluster, backend_of(options))
    own, *others = child_options(count, seed, run_dir)
    minimize = partial(minimize_cvar, market, **options)
    with collected_notes():
        (first,) = workers.run("Least CVaR", [partial(minimize, constraints=constraints, **own)])
        greatest = float(market.mean @ FeasibleSet(constraints, market).minimiser(-market.mean))
        targets = np.linspace(min(first.mean_return, greatest), greatest, count).tolist()
        limits = [replace(constraints or Constraints(), min_return=target) for target in targets]
        pairs = zip(limits[1:], others, strict=True)
        calls = [partial(minimize, constraints=limit, **own) for limit, own in pairs]
        results = [first, *workers.run("Frontier", calls)]
    shared = shared_fields(results) | {"seed": seed}
    return FrontierResult(**shared, targets=tuple(targets), points=tuple(results))
