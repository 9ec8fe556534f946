"""Which choices are slow, and the settings that keep a row quick."""

from benchmarks.crossings.calls import Call
from benchmarks.crossings.choices import is_command
from benchmarks.crossings.laws import droppable
from benchmarks.crossings.markets import FILES, TAPES
from benchmarks.crossings.tables import Row

#: These calls only count or score what another call returns, so they repeat none of its pairs.
COUNTING = {"sweep", "sweep of optima", "resources", "resources of a descent"}

#: With any of these a row runs circuits. Without, it takes the estimator "exact", which is quick.
OF_CIRCUITS = {"epsilon", "budget", "backend", "construction", "search", "method", "callback"}
OF_CIRCUITS |= {"iterations", "initial", "confidence", "seed"}

_TABLES = FILES - TAPES - {"factor", "normal", "lognormal"} | {"frame"}
_FACTOR_MODELS = ("factor", "normal", "gaussian")
_SLOW_BACKENDS = ("aer", "noisy", "device")

#: These take seconds. Their pairs are crossed once, first, and in as few rows as may be.
SLOW = {("backend", name) for name in _SLOW_BACKENDS} | {("market", "lognormal"), ("jobs", "2")}
SLOW |= {(name, "given") for name in ("lgd_std", "volatility_shock", "shock_correlation")}
SLOW |= {("report", "report.html"), ("device options", "given"), ("estimator", "amplified")}


def _has_slow_reference(row: Row) -> bool:
    """Return whether the estimator "exact" takes far longer on a row's market than circuits do."""
    kind = row.get("market")
    if kind in _FACTOR_MODELS:
        return bool(row.keys() & {"dof", "qubits", "option"})
    return kind in ("loans", "bonds", "obligors", "book")


def completed(call: Call, row: Row) -> dict[str, str]:
    """Return a row with what its call requires, and with settings that keep it quick."""
    found = {**call.required, **row}
    names = {choice.parameter for choice in call.choices}
    # Risk budgets want a gap so fine that a sampler, or a model's grid, takes many minutes for it.
    has_budgets = found.get("objective") in ("risk parity", "risk budgets")
    is_sampled = found.get("estimator") in ("mc", "sobol", "importance")
    has_circuits = bool(found.keys() & OF_CIRCUITS) or "estimator" in found
    is_on_grids = _has_slow_reference(found) or (
        has_circuits and found.get("market") in _FACTOR_MODELS
    )
    is_too_fine = has_budgets and (is_sampled or is_on_grids)
    is_slow = bool(found.items() & SLOW) or is_too_fine
    has_ties = found.get("market") == "ticks"  # Only an estimate can round a tie the wrong way.
    # EVaR on a model checks a far-reaching grid at each step, and a frontier has many steps.
    is_long = call.name == "frontier" and found.get("measure") == "evar"
    is_long = is_long and _has_slow_reference(found)
    extra = {"iterations": "3"} if is_slow or is_long else {}
    if is_slow or _has_slow_reference(found):
        extra |= {} if is_command(found) else {"reference": "False"}
    elif not (found.keys() & OF_CIRCUITS or call.name in COUNTING or has_ties):
        extra["estimator"] = "exact"
    if is_slow and "epsilon" not in found and found.get("estimator") != "exact":
        extra["budget"] = "given"
    if "iterations" not in found | extra:
        extra["tolerance"] = "0.03"
    if "threshold" in found and found.get("market") not in _TABLES:
        extra["construction"] = "ripple"  # No other is simulated without listing all scenarios.
    if "portfolios" in found and found.get("market") not in _TABLES and "budget" not in found:
        extra["epsilon"] = "given"  # By default a comparison is refined, on a far finer grid.
    if "output" in found:
        extra["gradient"] = "True"
    if "epsilons" not in found:
        extra["budgets"] = "given"
    return {name: label for name, label in extra.items() if name in names} | found


def quick_to_drop(call: Call, row: Row) -> list[str]:
    """Return the arguments that a row can do without, but for those that keep it quick."""

    def comes_back(name: str) -> bool:
        return name in completed(call, {key: label for key, label in row.items() if key != name})

    return [name for name in droppable(call, row) if not comes_back(name)]
