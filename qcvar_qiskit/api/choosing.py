"""From a call's settings to the oracle that serves it."""

from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.backends.select import is_auto, select_backend
from qcvar_qiskit.checks import Floats, check_choice
from qcvar_qiskit.classical.exact import exact_oracle
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.notes import note
from qcvar_qiskit.registry import BASELINES, CLASSICAL, estimator_names
from qcvar_qiskit.risk.gridded import GriddedOracle
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import Request
from qcvar_qiskit.runs.settings import Settings


def choose_oracle(
    market: Market,
    measure: Measure,
    settings: Settings,
    journal: Records | None = None,
    only: tuple[Floats, Request] | None = None,
) -> Oracle:
    """Return the oracle that the settings name.

    Args:
        only: The weights and the request, if there is just one; ``auto`` may then take Aer.
    """

    def on_discrete(grid: Market, only: tuple[Floats, Request] | None) -> Oracle:
        if settings.is_named(*BASELINES):
            return BASELINES[str(settings.estimator)](grid, measure, settings.seed)
        from qcvar_qiskit.api.circuits_oracle import quantum_oracle  # Qiskit is slow to import.

        return quantum_oracle(grid, measure, settings, journal, only)

    if isinstance(settings.estimator, str):
        check_choice("estimator", settings.estimator, estimator_names())
    if settings.is_named(*CLASSICAL):
        warn_of_circuit_settings(settings)
    if settings.is_named("exact"):
        return exact_oracle(market, measure)
    if (discrete := market.discrete) is not None:
        oracle = on_discrete(discrete, only)
        oracle.subject = market
        return oracle
    assert isinstance(market, Model)
    # The inner oracle is moved to a grid before it is asked anything.
    zeros = pd.DataFrame([np.zeros(len(market.assets))], columns=market.assets)
    return GriddedOracle(market, on_discrete(Scenarios.of_returns(zeros), None), settings.seed)


def warn_of_circuit_settings(settings: Settings) -> None:
    """Warn of the settings that a classical estimator has no use for."""
    if not is_auto(settings.backend):
        select_backend(settings.backend)  # A wrong name is still an error.
    is_given = {
        "backend": not is_auto(settings.backend),
        "construction": settings.construction is not None,
        "search": settings.search != "guided",
    }
    warn_of_unused(is_given, f"the estimator {settings.estimator}, which runs no circuit")


def warn_of_unused(is_given: dict[str, bool], beside: str) -> None:
    """Warn of each argument that was given, but has no use beside something else."""
    for name in filter(is_given.get, is_given):
        note(f"{name} has no use with {beside}. Drop it.")


def shared_by_results(oracle: Oracle, settings: Settings, alpha: float) -> dict[str, Any]:
    """Return the fields that all results about a market share."""
    names = ("queries", "estimator", "backend", "construction", "qubits", "grid_draws", "law")
    return settings.fields(
        **{name: getattr(oracle, name) for name in names},
        market=oracle.subject.describe(),
        assets=oracle.market.assets,
        scenarios=oracle.scenarios,
        alpha=alpha,
        measure=oracle.measure.name,
        horizon=oracle.subject.horizon,
    )
