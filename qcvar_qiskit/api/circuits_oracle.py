"""From a call's settings to the quantum oracle: its backend, construction and estimator."""

import math

from qcvar_qiskit.backends.aer_time import QUERIES_A_STEP, predicted_aer_seconds
from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.backends.select import is_auto, select_backend
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.compact import CompactCircuits
from qcvar_qiskit.circuits.inputs import Inputs, inputs_of
from qcvar_qiskit.estimators.select import select_estimator
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.registry import CLOCKED, CONSTRUCTIONS, METHODS
from qcvar_qiskit.risk.defaults import Defaults, RoughDefaults
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.risk.methods.amplitudes import Amplitudes
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.plan import plan_resolution
from qcvar_qiskit.risk.probe import Setup
from qcvar_qiskit.risk.quantum import QuantumOracle
from qcvar_qiskit.risk.request import Request
from qcvar_qiskit.runs.settings import Settings

#: ``auto`` does not consider Aer for a market of more qubits than this.
_MOST_AUTO_QUBITS = 10


def quantum_oracle(
    market: Market,
    measure: Measure,
    settings: Settings,
    journal: Records | None,
    only: tuple[Floats, Request] | None,
) -> Oracle:
    """Return the oracle for a discrete market; ``only`` is its one request, if it has no other."""
    inputs, seconds = inputs_of(market), math.inf
    # Clocks, and the fine losses of other measures, would multiply a statevector.
    has_clocks = getattr(settings.estimator, "name", settings.estimator) in CLOCKED
    if only is not None and is_auto(settings.backend) and measure.is_tail_mean and not has_clocks:
        seconds = _aer_seconds(inputs, *only, settings.construction)
    backend = select_backend(settings.backend, seconds)
    is_method = settings.is_named(*METHODS)
    methods = [Amplitudes, *(METHODS.values() if settings.estimator is None else ())]
    construction = settings.construction or backend.construction
    setup = Setup(
        inputs,
        CONSTRUCTIONS[construction],
        select_estimator(None if is_method else settings.estimator, backend),
        Runner(backend, settings.seed, journal),
        RoughDefaults() if backend.runs_every_step else Defaults(),
        is_guided=settings.search == "guided",
    )
    methods = [METHODS[str(settings.estimator)]] if is_method else methods
    owns_backend = backend is not settings.backend and backend.can_be_copied
    return QuantumOracle(setup, measure, methods, construction, owns_backend)


def _aer_seconds(
    inputs: Inputs, weights: Floats, request: Request, construction: str | None
) -> float:
    """Predict the time on Aer of what ``ideal`` would be asked."""
    is_narrow = construction is None or CONSTRUCTIONS[construction].suits_statevectors
    if inputs.num_qubits > _MOST_AUTO_QUBITS or not is_narrow:
        return math.inf
    request = Defaults().completed(request, inputs.market, weights)
    resolution = plan_resolution(inputs, weights, request, CompactCircuits)
    circuits = CompactCircuits(inputs, weights, resolution)
    if request.needs_tail and circuits.encoding.rounding > 1e-12:
        return math.inf  # Only the ripple circuit is wide enough to order all scenarios.
    width = circuits.num_qubits - 1
    problems = 3 + bool(request.gradient) * len(inputs.payloads)
    steps = problems * inputs.market.loss_scale(weights) / resolution
    if request.budget:
        steps = request.budget / QUERIES_A_STEP
    return predicted_aer_seconds(width, 10 * width, steps)
