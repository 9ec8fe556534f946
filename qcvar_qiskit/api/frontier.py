"""The frontier of mean return against CVaR."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from qcvar_qiskit.aliases import (
    ClusterLike,
    PathLike,
    SeedLike,
)
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.api.options import options_for
from qcvar_qiskit.api.units.problems import Units
from qcvar_qiskit.checks import check_count, check_seed
from qcvar_qiskit.classical.optimum import is_one_program
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.objectives import LeastCVaR, Objective
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.estimates import FrontierResult, OptimizationResult
from qcvar_qiskit.risk.measures.base import select_measure
from qcvar_qiskit.runs.resuming import resumable
from qcvar_qiskit.runs.settings import backend_of
from qcvar_qiskit.runs.workers import Workers, child_options


@resumable
def efficient_frontier(
    market: MarketLike,
    points: int = 8,
    *,
    objective: Objective | None = None,
    constraints: Constraints | None = None,
    seed: SeedLike = None,
    jobs: int = 1,
    cluster: ClusterLike = None,
    run_dir: PathLike | None = None,
    **options: Any,
) -> FrontierResult:
    """Minimise CVaR at even steps of mean return, from the least-CVaR portfolio's to the greatest.

    Each point starts from the nearest one before it, and keeps its cuts.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        points: At least 2.
        objective: Its levels and benchmark say how risk is measured. With :class:`MaxReturn` the
            frontier ends at the cap; with any other it starts at that objective's optimum.
        constraints: Hold at every point.
        seed: An integer or a Generator; each point draws its own from it.
        jobs: Processes on this machine; -1 for one per core.
        cluster: A Dask ``Client``, or its scheduler's address, in place of ``jobs``.
        run_dir: As for :func:`estimate_risk`.
        options: As for :func:`minimize_cvar`.

    Example:
        >>> efficient_frontier(gaussian_model(3), points=3, seed=1).to_frame().shape
        (3, 7)
    """
    market = as_market(market)
    count, seed = check_count("points", points, least=2), check_seed(seed)
    workers = Workers(jobs, cluster, backend_of(options))
    options = options_for(minimize_cvar, options)
    with collected_notes(issue=False):  # Each point repeats them.
        measure = select_measure(options.get("measure", "cvar"))
        problem = Units(market, constraints).problem(
            options.get("alpha"), objective, measure, options.get("expected_returns")
        )
    has_start = options.get("estimator") != "exact" or not is_one_program(problem)
    children, found = child_options(count, seed, run_dir), dict[int, OptimizationResult]()
    cap, least = problem.objective.cap, None
    if objective is not None:
        least = LeastCVaR(
            **{item.name: getattr(objective, item.name) for item in fields(Objective)}
        )

    def solve(wanted: dict[int, tuple[Objective | None, Constraints | None]]) -> None:
        calls = []
        for i, (aim, limits) in wanted.items():
            own = options | children[i]
            if found and has_start:
                own["initial"] = found[min(found, key=lambda j: abs(j - i))]
            calls.append(partial(minimize_cvar, market, objective=aim, constraints=limits, **own))
        found.update(zip(wanted, run(calls), strict=True))

    with collected_notes(), workers.batches("Frontier", count) as run:
        solve({0: (objective if cap is None else least, constraints)})
        feasible = problem.feasible
        greatest = problem.scale.loss * float(feasible.net_return(feasible.most_return()))
        if cap is not None:
            solve({count - 1: (objective, constraints)})
            greatest = found[count - 1].mean_return
        targets = np.linspace(min(found[0].mean_return, greatest), greatest, count).tolist()
        limits = [replace(constraints or Constraints(), min_return=target) for target in targets]
        for wave in _waves(count):
            solve({i: (least, limits[i]) for i in wave if i not in found})
    results = [found[i] for i in range(count)]
    shared = shared_fields(results) | {"seed": seed}
    return FrontierResult(**shared, targets=tuple(targets), points=tuple(results))


def _waves(count: int) -> list[list[int]]:
    """Return the points in groups that run together: the ends, the middle, the quarters, ..."""
    waves, stride = [[count - 1]], 1 << (count - 1).bit_length()
    while stride := stride // 2:
        waves.append(list(range(stride, count - 1, 2 * stride)))
    return waves
