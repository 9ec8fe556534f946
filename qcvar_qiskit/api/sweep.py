"""Errors and coverage over many seeds."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np

from qcvar_qiskit.aliases import (
    ClusterLike,
    EstimatorLike,
    PathLike,
    SeedLike,
)
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.api.options import options_for
from qcvar_qiskit.api.risk import estimate_gradient, estimate_risk
from qcvar_qiskit.checks import check_accuracy, check_choice, check_count, check_seed
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.shares import PortfolioLike
from qcvar_qiskit.registry import CLASSICAL
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.sweeps import SweepResult, Trial
from qcvar_qiskit.runs.resuming import resumable
from qcvar_qiskit.runs.settings import backend_of
from qcvar_qiskit.runs.workers import Workers, child_options
from qcvar_qiskit.sweeps.scoring import score


@resumable
def sweep(
    market: MarketLike,
    weights: PortfolioLike | None = None,
    *,
    quantity: Literal["cvar", "var", "gradient", "optimum"] = "cvar",
    estimators: Sequence[EstimatorLike] = ("iqae", "mlae", "mc"),
    budgets: Sequence[float] | None = None,
    epsilons: Sequence[float] | None = None,
    seeds: int = 20,
    seed: SeedLike = None,
    jobs: int = 1,
    cluster: ClusterLike = None,
    run_dir: PathLike | None = None,
    **options: Any,
) -> SweepResult:
    """Repeat an estimate over seeds, and measure its error and coverage against the exact answer.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        weights: Equal by default.
        quantity: "cvar", "var", "gradient" (the l2 error), or "optimum" (the distance of the
            optimised weights' objective from the best).
        estimators: Names or objects.
        budgets: By default 1e4, 1e5 and 1e6 queries.
        epsilons: In place of ``budgets``.
        seeds: Runs of each estimator at each budget or epsilon.
        seed: An integer or a Generator; each run draws its own from it.
        jobs: Processes on this machine; -1 for one per core.
        cluster: A Dask ``Client``, or its scheduler's address, in place of ``jobs``.
        run_dir: As for :func:`estimate_risk`.
        options: As for :func:`estimate_risk`, or for "optimum" :func:`minimize_cvar`.

    Example:
        >>> found = sweep(gaussian_model(2), estimators=["mc"], budgets=[1e4], seeds=5, seed=1)
        >>> len(found.trials)
        5
    """
    market = as_market(market)
    check_choice("quantity", quantity, ["cvar", "var", "gradient", "optimum"])
    call: Any = {"gradient": estimate_gradient, "optimum": minimize_cvar}.get(
        quantity, estimate_risk
    )
    if budgets is not None and epsilons is not None:
        raise InputError("Give budgets or epsilons, not both.")
    if fixed := options.keys() & {"budget", "epsilon", "estimator", "reference"}:
        raise InputError(f"A sweep sets {min(fixed)} itself. Use budgets, epsilons or estimators.")
    varied, given = ("budget", budgets) if epsilons is None else ("epsilon", epsilons)
    settings = np.atleast_1d((1e4, 1e5, 1e6) if given is None else given).tolist()
    for setting in settings:
        check_accuracy(**{"epsilon": None, "budget": None, varied: setting})
    estimators = list(estimators) if isinstance(estimators, list | tuple) else [estimators]
    if not (settings and estimators):
        raise InputError(f"A sweep needs at least one estimator and one {varied}.")
    options = options_for(call, options | {"weights": weights})
    backends = (backend_of(options | {"estimator": estimator}) for estimator in estimators)
    workers, seed = Workers(jobs, cluster, *backends), check_seed(seed)

    # Seeds come outermost, so that a setting that is refused shows early.
    grid = list(product(range(check_count("seeds", seeds)), range(len(estimators)), settings))
    each = _options_by_estimator(estimators, options)
    calls = [
        partial(call, market, **{varied: setting}, **each[i], **own)
        for (_, i, setting), own in zip(grid, child_options(len(grid), seed, run_dir), strict=True)
    ]
    results = workers.run("Sweeping", calls)
    # Two objects of one class are told apart by their settings.
    names = [results[i * len(settings)].estimator for i in range(len(estimators))]
    names = [n if names.count(n) == 1 else str(e) for n, e in zip(names, estimators, strict=True)]
    trials = tuple(
        Trial(names[i], float(setting), result.seed, result.queries, *score(quantity, result))
        for (_, i, setting), result in zip(grid, results, strict=True)
    )
    # The circuits, not a classical estimator that comes first, are what the sweep ran on.
    shared = shared_fields(sorted(results, key=lambda result: result.construction is None))
    shared |= {"seed": seed, "estimator": ", ".join(names), "epsilon": None, "budget": None}
    return SweepResult(**shared, quantity=quantity, varied=varied, trials=trials)


def _options_by_estimator(
    estimators: Sequence[EstimatorLike], options: dict[str, Any]
) -> list[dict[str, Any]]:
    """Return each estimator's arguments. Those about circuits go to the ones that run circuits."""
    is_classical = [isinstance(each, str) and each in CLASSICAL for each in estimators]
    classical = options
    if not all(is_classical):
        about_circuits = ("backend", "construction", "search")
        classical = {name: value for name, value in options.items() if name not in about_circuits}
    return [
        (classical if is_plain else options) | {"estimator": estimator}
        for estimator, is_plain in zip(estimators, is_classical, strict=True)
    ]
