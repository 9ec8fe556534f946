"""Tells whether a market is the one in a journal of version 1, 2 or 3.

Those journals hold a hash that says both too little and too much. It leaves out labels, and what
lies between the points of a coarse grid. And it covers the last digits of a model's tables, which
differ from one kind of processor to another.
"""

import math
from contextlib import suppress
from typing import Any

from qcvar_qiskit.classical.exact import exact_risk
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.notes import note
from qcvar_qiskit.results.estimates import RiskResult
from qcvar_qiskit.runs.journal import RESULT_FILE, Journal
from qcvar_qiskit.runs.loading import load_result

#: Two calculations of one number agree to this share of it, whatever the processor.
_SAME_NUMBER = 1e-9


def is_earlier_market(journal: Journal, market: Market) -> bool:
    """Return whether a run of an earlier release may be continued or opened for this market."""
    recorded = journal.entries("market").get("fingerprint")
    if recorded is not None:
        return bool(recorded == market.fingerprint())
    finished = journal.folder / RESULT_FILE
    if _has_same_hash(journal, market):
        if not finished.exists():
            return True
        _warn_of_doubt(journal, market.earlier_fingerprint_doubt())
        return _has_same_labels(load_result(finished), market)
    if isinstance(market, Scenarios) and market.loader is None:
        return False

    if not any(journal.folder.rglob(RESULT_FILE)):
        # Counts are only ever given to the circuits that they came from, so none can do harm.
        journal.record("market", "fingerprint", market.fingerprint())
    elif not (finished.exists() and _has_same_figures(load_result(finished), market)):
        raise InputError(
            f"{journal.folder} holds another run: its market has changed, or an earlier release "
            f"ran it on another kind of processor. load_result opens each {RESULT_FILE} in it. "
            "For a new run, use another folder."
        )
    _warn_of_doubt(journal, "a changed model and the same one on another kind of processor")
    return True


def _has_same_hash(journal: Journal, market: Market) -> bool:
    assert journal.header
    stored = journal.header["settings"]["market"].removeprefix("sha256:")
    if stored == market.earlier_fingerprint():
        return True
    if journal.header["version"] == 1:
        with suppress(InputError):  # The same call may now make a better model.
            return bool(stored == market.first_fingerprint())
    return False


def _has_same_labels(result: Any, market: Market) -> bool:
    """Return whether the loans of a result, or of the first in it, have the market's labels."""
    parts = getattr(result, "levels", None) or getattr(result, "risks", {"": result}).values()
    loans = getattr(next(iter(parts)), "loans", None)
    if loans is None:
        return True
    labels = getattr(market, "labels", {})
    return bool(loans.labels == {name: tuple(column) for name, column in labels.items()})


def _has_same_figures(result: object, market: Market) -> bool:
    """Return whether a market gives the classical figure that a stored risk was shown beside."""
    if not isinstance(result, RiskResult) or result.assets != market.assets:
        return False
    weights = result.weights.to_numpy()
    if result.expected_loss is not None:
        error = abs(result.expected_loss + weights @ market.mean)
        is_same = error <= _SAME_NUMBER * market.loss_scale(weights)
    elif result.exact is not None:
        now = exact_risk(market, weights, result.alpha, result.tail)
        allowed = result.exact.cvar_error + now.cvar_error
        is_same = math.isclose(result.exact.cvar, now.cvar, rel_tol=_SAME_NUMBER, abs_tol=allowed)
    else:
        return False
    return is_same and _has_same_labels(result, market)


def _warn_of_doubt(journal: Journal, doubt: str | None) -> None:
    if doubt is not None:
        note(
            f"{journal.folder} was run by an earlier release, which could not tell apart {doubt}. "
            "If the market may have changed since, use another folder."
        )
