"""Tells whether a call is the one that a journal was begun for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qcvar_qiskit.checks import check_seed
from qcvar_qiskit.circuits.any_problem import given_grover
from qcvar_qiskit.circuits.fingerprint import circuit_digest
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.markets.scenarios import as_market
from qcvar_qiskit.optimize.constraints import Constraints
from qcvar_qiskit.runs.descriptions import DETAILED_VERSION, describe, details
from qcvar_qiskit.runs.earlier import is_earlier_market
from qcvar_qiskit.runs.journal import RESULT_FILE, VERSION, Journal, has_begun
from qcvar_qiskit.runs.settings import settings_of
from qcvar_qiskit.versions import software_versions
from qcvar_qiskit.vocabulary import DEFAULT_ALPHA, DEFAULT_CONFIDENCE

#: Arguments that do not change the numbers.
_FREE = {"run_dir", "callback", "jobs", "cluster"}

#: What an argument stands for where it is ``None``.
_MEANT_BY_NONE = {"alpha": DEFAULT_ALPHA, "confidence": DEFAULT_CONFIDENCE}

#: Arguments whose descriptions are hashes, which would tell a user nothing.
_HASHED = ("market", "problem", "grover_operator", "initial")


def open_run(
    journal: Journal, call: str, arguments: Mapping[str, Any], defaults: Mapping[str, Any]
) -> int:
    """Begin a journal, or check that it is of this very call; return the run's seed."""
    header, estimators_own = journal.header, settings_of(arguments.get("estimator"))
    version = VERSION if header is None else header["version"]
    given_seed, estimators_seed = arguments["seed"], estimators_own.pop("seed", None)
    if given_seed is None:
        given_seed = estimators_seed
    arguments = _telling(arguments, estimators_own, version)
    # An older journal's market is matched in another way, so it need not be described.
    old_market = arguments.pop("market", None) if version < DETAILED_VERSION else None
    settings = {name: describe(value, version) for name, value in arguments.items()}

    if header is None:
        if (journal.folder / RESULT_FILE).exists():
            raise InputError(f"{journal.folder} has a {RESULT_FILE} of no run. Use another folder.")
        seed = check_seed(given_seed)
        found = {"settings": settings, "details": details(arguments)}
        journal.begin(call=call, seed=seed, **found, versions=software_versions())
        return seed

    _check_same(journal, "call", header["call"], call)
    if given_seed is not None and not isinstance(given_seed, np.random.Generator):
        _check_same(journal, "seed", header["seed"], given_seed)
    if version < DETAILED_VERSION and _is_part_of_a_run(journal):
        # The whole run has been matched. An earlier release may have put its parts in other words.
        return header["seed"]
    before = dict(header["settings"])
    if old_market is not None:
        if not is_earlier_market(journal, old_market):
            raise _another_run(journal, "market", "has changed")
        del before["market"]
    if version == 1:
        settings.pop("initial", None)  # The points of a frontier did not start from one another.
    for name in sorted(settings.keys() | before.keys()):
        # An argument that is newer than the journal had its default then.
        then, now = (found.get(name, defaults.get(name)) for found in (before, settings))
        _check_same(journal, name, then, now)
    if version >= DETAILED_VERSION:
        then, now = header["details"], details(arguments)
        for name in sorted(then.keys() | now.keys()):
            if then.get(name) != now.get(name):
                raise _another_run(journal, name, "has changed")
    return header["seed"]


def _telling(
    arguments: Mapping[str, Any], estimators_own: Mapping[str, Any], version: int
) -> dict[str, Any]:
    """Return the arguments that tell one run from another in a journal of some version."""
    found = {name: value for name, value in arguments.items() if name not in {*_FREE, "seed"}}
    if "market" in found:
        found["market"] = as_market(found["market"])
    # Version 1 knew neither an estimator's own settings nor a problem's own Grover operator.
    if version == 1:
        return found
    found |= {f"estimator's {name}": value for name, value in estimators_own.items()}
    if version >= DETAILED_VERSION and found.get("confidence") is None:
        found["confidence"] = estimators_own.get("confidence")
    if isinstance(found.get("problem"), EstimationProblem):
        grover = given_grover(found["problem"])
        found["grover_operator"] = None if grover is None else circuit_digest(grover).hex()
    return found


def _is_part_of_a_run(journal: Journal) -> bool:
    """Return whether a journal is that of a frontier's point, a sweep's trial or a window."""
    return journal.folder.name.isdecimal() and has_begun(journal.folder.parent)


def _check_same(journal: Journal, name: str, then: Any, now: Any) -> None:
    """Refuse a call one of whose arguments is described otherwise than in the journal."""
    then, now = (_MEANT_BY_NONE.get(name) if found is None else found for found in (then, now))
    if name == "constraints" and isinstance(then, dict):
        # Constraints that are newer than the journal must be unused.
        then = describe(Constraints(), VERSION) | then
    if then != now:
        change = "has changed" if name in _HASHED else f"was {then!r}, not {now!r}"
        raise _another_run(journal, name, change)
    if name == "portfolios" and list(then) != list(now):  # The first is the base of the others.
        raise _another_run(journal, name, f"came in the order {', '.join(then)}")


def _another_run(journal: Journal, name: str, change: str) -> InputError:
    return InputError(
        f"{journal.folder} holds another run: its {name} {change}. Restore the input and settings "
        "to resume it, or use another folder."
    )
