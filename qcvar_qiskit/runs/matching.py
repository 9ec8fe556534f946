"""Tells whether a call is the one that a journal was begun for."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from qiskit.providers import BackendV2

from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.checks import check_seed
from qcvar_qiskit.circuits.any_problem import given_grover
from qcvar_qiskit.circuits.fingerprint import circuit_digest, digest_of
from qcvar_qiskit.circuits.lowering import expand, operations
from qcvar_qiskit.circuits.problem import hit_mask, safe_preparation
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import Estimator
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import as_market
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.optimize.objectives import Objective
from qcvar_qiskit.optimize.steps import StepRule
from qcvar_qiskit.results.base import Result
from qcvar_qiskit.risk.measures.base import Measure
from qcvar_qiskit.runs.journal import RESULT_FILE, Journal
from qcvar_qiskit.runs.settings import settings_of
from qcvar_qiskit.storage import encode
from qcvar_qiskit.versions import software_versions

#: Arguments that do not change the numbers.
_FREE = {"run_dir", "callback", "jobs", "cluster"}


def open_run(
    journal: Journal, call: str, arguments: dict[str, Any], defaults: dict[str, Any]
) -> int:
    """Begin a journal, or check that it is of this very call; return the run's seed."""
    header, own = journal.header, settings_of(arguments.get("estimator"))
    given = arguments.pop("seed")
    if "market" in arguments:
        arguments["market"] = as_market(arguments["market"])
    given = own.pop("seed", None) if given is None else given
    settings = {name: _describe(value) for name, value in arguments.items() if name not in _FREE}
    # Version 1 knew neither an estimator's own settings nor a problem's own Grover operator.
    if header is None or header["version"] > 1:
        settings |= {f"estimator's {name}": _describe(value) for name, value in own.items()}
        if isinstance(problem := arguments.get("problem"), EstimationProblem):
            grover = given_grover(problem)
            settings["grover_operator"] = None if grover is None else circuit_digest(grover).hex()
    if header is None:
        if (journal.folder / RESULT_FILE).exists():
            raise InputError(f"{journal.folder} has a {RESULT_FILE} of no run. Use another folder.")
        seed = check_seed(given)
        journal.begin(call=call, seed=seed, settings=settings, versions=software_versions())
        return seed
    if header["version"] == 1:
        market = arguments.get("market")
        if isinstance(market, Market) and header["settings"]["market"] != settings["market"]:
            with suppress(InputError):  # The same call may now make a better model.
                settings["market"] = f"sha256:{market.first_fingerprint()}"
        settings.pop("initial", None)  # The points of a frontier did not start from one another.
    before = header["settings"] | {"call": header["call"], "seed": header["seed"]}
    settings["call"] = call
    if given is not None and not isinstance(given, np.random.Generator):
        settings["seed"] = given
    for name in sorted(settings.keys() | header["settings"].keys(), key=lambda n: (n != "call", n)):
        # An argument that is newer than the journal had its default then.
        then, now = (found.get(name, defaults.get(name)) for found in (before, settings))
        if not _is_same(then, now):
            change = (
                "has changed"
                if name in ("market", "problem", "grover_operator", "initial")
                else f"was {then!r}, not {now!r}"
            )
            raise InputError(
                f"{journal.folder} holds another run: its {name} {change}. Restore the input and "
                "settings to resume it, or use another folder."
            )
    return header["seed"]


def _is_same(then: Any, now: Any) -> bool:
    """Compare two descriptions. Constraints that are newer than the journal must be unused."""
    if isinstance(then, dict) and isinstance(now, dict) and "min_weight" in then:
        then = _describe(Constraints()) | then
    return then == now


def _describe(value: Any) -> Any:
    """Return an argument in plain JSON, or a hash of it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Market):
        return f"sha256:{value.fingerprint()}"
    if isinstance(value, EstimationProblem):
        return f"sha256:{_circuit_hash(value)}"
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_describe(item) for item in value]
    if isinstance(value, Result):
        return (
            f"sha256:{digest_of(json.dumps(encode(replace(value, versions={}, notes=())))).hex()}"
        )
    if isinstance(value, pd.DataFrame):
        return _describe(value.to_numpy())
    if is_dataclass(value):
        described = {field.name: _describe(getattr(value, field.name)) for field in fields(value)}
        return described | ({"name": value.name} if isinstance(value, Objective) else {})
    if isinstance(value, Backend | Estimator | StepRule | Measure):
        return repr(value)
    return value.name if isinstance(value, BackendV2) else type(value).__name__


def _circuit_hash(problem: EstimationProblem) -> str:
    digest = hashlib.sha256(f"{problem.objective_qubits}".encode() + hit_mask(problem).tobytes())
    for gate, qubits in expand(operations(safe_preparation(problem.state_preparation))):
        digest.update(f"{gate.name}{qubits}{[float(p) for p in gate.params]}".encode())
    return digest.hexdigest()
