"""From a call's settings to the quantum oracle: its backend, construction and estimator."""

import math

from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.backends.select import is_auto, predicted_aer_seconds, select_backend
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.compact import CompactCircuits
from qcvar_qiskit.circuits.constructions import CONSTRUCTIONS
from qcvar_qiskit.circuits.inputs import Inputs, inputs_of
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.select import select_estimator
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.plan import plan_resolution
from qcvar_qiskit.risk.quantum import QuantumOracle
from qcvar_qiskit.risk.request import RiskRequest
from qcvar_qiskit.runs.settings import Settings

#: ``auto`` does not consider Aer for a market of more qubits than this.
_MOST_AUTO_QUBITS = 10


def quantum_oracle(
    market: Market,
    settings: Settings,
    journal: Records | None,
    only: tuple[Floats, RiskRequest] | None,
) -> Oracle:
    """Return the oracle for a discrete market; ``only`` is its one request, if it has no other."""
    inputs, seconds = inputs_of(market), math.inf
    if only is not None and is_auto(settings.backend):
        seconds = _aer_seconds(inputs, *only, settings.construction)
    backend = select_backend(settings.backend, seconds)
    is_amplified = settings.is_named("amplified")
    if is_amplified and not backend.measures_scenarios:
        raise InputError(
            f"Tail sampling runs on aer and ideal, not on {backend.name}: noise would pass other "
            "scenarios off as draws from the tail. Use the estimator mlae."
        )
    may_pick = (
        settings.estimator is None and backend.measures_scenarios and settings.search == "guided"
    )
    return QuantumOracle(
        inputs,
        CONSTRUCTIONS[settings.construction or backend.construction],
        select_estimator(None if is_amplified else settings.estimator, backend),
        Runner(backend, settings.seed, journal),
        owns_backend=backend is not settings.backend and backend.can_be_copied,
        sampling=None if may_pick else is_amplified,
        is_guided=settings.search == "guided",
    )


def _aer_seconds(
    inputs: Inputs, weights: Floats, request: RiskRequest, construction: str | None
) -> float:
    """Predict the time on Aer of what ``ideal`` would be asked."""
    is_narrow = construction is None or CONSTRUCTIONS[construction].suits_statevectors
    if inputs.num_qubits > _MOST_AUTO_QUBITS or not is_narrow:
        return math.inf
    request = request.with_default_accuracy(inputs.market, weights, costly=False)
    resolution = plan_resolution(inputs, weights, request, CompactCircuits)
    circuits = CompactCircuits(inputs, weights, resolution)
    if request.needs_tail and circuits.encoding.rounding > 1e-12:
        return math.inf  # Only the ripple circuit is wide enough to order all scenarios.
    width = circuits.num_qubits - 1
    problems = 3 + request.wants_gradient * len(inputs.payloads)
    steps = (request.budget or 0) / 30 or problems * inputs.market.loss_scale(weights) / resolution
    return predicted_aer_seconds(width, 10 * width, steps)
