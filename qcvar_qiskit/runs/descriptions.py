"""A call's arguments as a journal's header holds them: in plain JSON, or as hashes."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from qiskit.providers import BackendV2

from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.circuits.fingerprint import digest_of
from qcvar_qiskit.circuits.lowering import expand, operations
from qcvar_qiskit.circuits.problem import hit_mask, safe_preparation
from qcvar_qiskit.estimators.base import Estimator
from qcvar_qiskit.identity import constructor_arguments, digest, is_users
from qcvar_qiskit.interop import AmplitudeEstimator, EstimationProblem
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.optimize.constraints import Unstated
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.steps import StepRule
from qcvar_qiskit.results.base import Result
from qcvar_qiskit.results.estimates import OptimizationResult
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.storage import encode

#: From this version of the journal on, a description comes with the details that it leaves out.
DETAILED_VERSION = 4


def describe(value: Any, version: int) -> Any:
    """Return an argument as a journal of some version describes it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Market):
        return f"sha256:{value.fingerprint()}"
    if isinstance(value, EstimationProblem):
        return f"sha256:{_circuit_hash(value)}"
    if isinstance(value, Mapping | pd.Series):
        return {str(key): describe(item, version) for key, item in value.items()}
    if isinstance(value, list | tuple | range | pd.Index):
        return [describe(item, version) for item in value]
    if isinstance(value, Result):
        return f"sha256:{_result_hash(value, version)}"
    if isinstance(value, pd.DataFrame):
        return describe(value.to_numpy(), version)
    if is_dataclass(value):
        described = {f.name: describe(getattr(value, f.name), version) for f in fields(value)}
        return described | ({"name": value.name} if isinstance(value, Objective) else {})
    if isinstance(value, Backend | Estimator | StepRule | Measure):
        return repr(value)
    return value.name if isinstance(value, BackendV2) else type(value).__name__


def details(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Return a hash of what :func:`describe` leaves out, for each argument where that matters."""
    found = {name: list(_left_out(value)) for name, value in arguments.items()}
    return {name: digest(parts) for name, parts in found.items() if parts}


def _left_out(value: Any) -> Iterator[Any]:
    """Yield the parts of an argument that can change a result, and that its description lacks."""
    if isinstance(value, Unstated):
        yield "not given"
    elif value is None or isinstance(value, str | int | float | np.ndarray | Market | Result):
        return
    elif isinstance(value, pd.DataFrame):
        yield value.index, value.columns
    elif isinstance(value, pd.Series):
        if value.index.has_duplicates:
            yield value
        if value.attrs:
            yield value.attrs
    elif isinstance(value, Mapping):
        for key in sorted(value, key=str):
            yield from _left_out(value[key])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _left_out(item)
    elif isinstance(value, EstimationProblem):
        yield from _processing(value)
    elif isinstance(value, Measure | StepRule | AmplitudeEstimator):
        yield from _own_settings(value)
    elif is_dataclass(value):
        yield from _left_out([getattr(value, field.name) for field in fields(value)])
    else:
        yield from _noise_of(value)


def _processing(problem: EstimationProblem) -> Iterator[Any]:
    """Yield what a problem's ``post_processing`` makes of some amplitudes."""
    for amplitude in np.linspace(0, 1, 17).tolist():
        try:
            yield f"{float(problem.post_processing(amplitude)):.10g}"
        except (ArithmeticError, TypeError, ValueError):
            yield None


def _own_settings(part: Measure | StepRule | AmplitudeEstimator) -> Iterator[Any]:
    """Yield the code of a user's class, and the plain values that an object was made with."""
    if is_users(type(part)):
        yield type(part)
    elif isinstance(part, Estimator):  # Its description has all its settings.
        return
    for name, setting in constructor_arguments(part).items():
        # A call takes these over from its estimator, and describes them by themselves.
        if name.lstrip("_") not in ("sampler", "transpiler", "backend", "seed"):
            yield name, setting
        elif name.lstrip("_") == "sampler":
            yield getattr(setting, "default_shots", None)


def _noise_of(backend: Any) -> Iterator[Any]:
    """Yield the noise model that a backend, a simulator or a sampler runs with, if it has one."""
    from qiskit_aer.noise import NoiseModel

    from qcvar_qiskit.backends.noise_models import noise_model_of

    candidates = backend, getattr(backend, "noise_model", None), noise_model_of(backend)
    for model in candidates:
        if isinstance(model, NoiseModel):
            # Each error has a random id.
            errors = model.to_dict(serializable=True)["errors"]
            yield [{key: error[key] for key in error if key != "id"} for error in errors]
            return


def _result_hash(result: Result, version: int) -> str:
    if not isinstance(result, OptimizationResult):
        return digest(encode(result))
    if version >= DETAILED_VERSION:  # This is all that a run takes from an earlier one.
        return digest(result.weights.to_dict(), encode(result.cuts), result.cuts_of)
    stored = encode(replace(result, versions={}, notes=()))
    del stored["absolute_tolerance"]  # Results of version 3 had no such field.
    return digest_of(json.dumps(stored)).hex()


def _circuit_hash(problem: EstimationProblem) -> str:
    found = hashlib.sha256(f"{problem.objective_qubits}".encode() + hit_mask(problem).tobytes())
    for gate, qubits in expand(operations(safe_preparation(problem.state_preparation))):
        found.update(f"{gate.name}{qubits}{[float(p) for p in gate.params]}".encode())
    return found.hexdigest()
