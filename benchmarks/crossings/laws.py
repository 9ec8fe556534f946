"""Runs a row, and then a neighbour that differs from it in one choice.

The row must be refused or right. The neighbour shows two more laws: an argument that is accepted
changes the result or its record, and a run's folder never answers for other inputs.
"""

import tempfile
import time
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import qcvar_qiskit as qcvar
from benchmarks.crossings.calls import Call
from benchmarks.crossings.cases import Case
from benchmarks.crossings.checks import faults_of
from benchmarks.crossings.choices import ARGUMENTS, can_be_said, is_command
from benchmarks.crossings.tables import Row
from qcvar_qiskit.storage import encode

#: These say where a run is made or shown, and must not change its numbers.
_IDLE = {"run_dir", "jobs", "cluster", "callback", "json", "report", "output", "by"}

#: These may be honoured and leave no trace: a bound that is met anyway, or the way to a device.
_NOT_DROPPED = {"resolution", "skip_unpriced", "device options"}

#: What a result records of the machine and the moment.
_PASSING = ("versions", "sample_seconds", "break_even")


@dataclass
class Outcome:
    """What became of one row.

    Attributes:
        refusal: The message, if it was refused.
        faults: What was wrong, if anything.
        was_unlucky: Whether it was wrong with one seed, and right with two others.
        dropped: The parameter that its neighbour did without.
    """

    call: str
    row: Row
    refusal: str | None = None
    faults: list[str] = field(default_factory=list)
    was_unlucky: bool = False
    dropped: str | None = None
    seconds: float = 0.0


def droppable(call: Call, row: Row) -> list[str]:
    """Return the arguments of a row that it can do without."""
    names = dict.fromkeys(choice.parameter for choice in ARGUMENTS if choice.parameter in row)
    found = [name for name in names if name not in {*call.required, *_NOT_DROPPED}]
    if "levels" in row and "alpha" in found:
        found.remove("alpha")  # It is the heaviest of those levels, which is the default there.
    return [name for name in found if can_be_said(_without(row, name))]


def _without(row: Row, name: str) -> dict[str, str]:
    found = {key: label for key, label in row.items() if key != name}
    return found | ({"route": "command"} if is_command(row) else {})


def try_row(call: Call, row: Row, dropped: str | None = None) -> Outcome:
    """Return a row's outcome. Intervals may miss, so a fault must show with two seeds of three."""
    start = time.perf_counter()
    outcome = _try_seed(call, row, dropped, 1)
    if outcome.faults and not any(_try_seed(call, row, dropped, seed).faults for seed in (2, 3)):
        outcome.faults, outcome.was_unlucky = [], True
    outcome.seconds = time.perf_counter() - start
    return outcome


def _try_seed(call: Call, row: Row, dropped: str | None, seed: int) -> Outcome:
    outcome = Outcome(call.name, row)
    with tempfile.TemporaryDirectory() as name:
        try:
            case = Case(call, row, Path(name), seed)
            result = case.run()
            outcome.faults = faults_of(result, case.mandate)
            if not outcome.faults and result is not None:
                outcome.faults = _neighbours_faults(case, result, dropped)
                outcome.dropped = dropped
        except qcvar.InputError as error:
            outcome.refusal = str(error).replace(name, "")
        except Exception:
            outcome.faults = [traceback.format_exc(limit=-3)]
    return outcome


def _answer(case: Case) -> Any:
    """Return a case's result, or ``None`` if it is refused."""
    try:
        return case.run()
    except qcvar.InputError:
        return None


def _record(result: Any) -> Any:
    """Return all that a result says."""
    if not isinstance(result, qcvar.results.base.Result):
        return (
            result.state_preparation.num_qubits,
            qcvar.IdealBackend().probability(result),
            result.construction,
        )
    return {key: value for key, value in encode(result).items() if key not in _PASSING}


def _numbers(result: Any) -> Any:
    return result.queries, result.to_frame().to_csv()


def _neighbours_faults(case: Case, result: Any, dropped: str | None) -> list[str]:
    call, row, folder = case.call, case.row, case.folder
    faults = []
    has_journal = "run_dir" in row and row.get("backend") != "device"
    if has_journal:
        changed = {**row, "other data": "given"}
        reused = _answer(Case(call, changed, folder, case.seed, case.run_dir))
        if reused is not None:
            right = Case(call, changed, folder / "other", case.seed).run()
            if _record(reused) != _record(right):
                faults.append("the run's folder answered for other data")
    if "callback" in row and not case.steps and not any("callback" in n for n in result.notes):
        faults.append("the callback was never called")
    if dropped is None:
        return faults

    neighbour = _without(row, dropped)
    fresh = Case(call, neighbour, folder / "neighbour", case.seed)
    other = _answer(fresh)
    if other is None:
        return faults
    faults += [f"without {dropped}: {fault}" for fault in faults_of(other, fresh.mandate)]
    if dropped in _IDLE:
        if _numbers(other) != _numbers(result):
            faults.append(f"{dropped} changed the numbers")
        return faults
    is_default = getattr(other, dropped, None) == row[dropped]
    is_default |= dropped == "reference" and call.command in ("backtest", "resources")
    is_price = isinstance(result, qcvar.DeviceCost)  # Two questions may well cost the same.
    is_same = _record(other) == _record(result) and fresh.warnings == case.warnings
    if is_same and not (is_default or is_price):
        faults.append(f"{dropped} was accepted, and left no trace")
    if has_journal:
        reused = _answer(Case(call, neighbour, folder, case.seed, case.run_dir))
        if reused is not None and _numbers(reused) != _numbers(other):
            faults.append(f"the run's folder answered for a call without {dropped}")
    return faults
