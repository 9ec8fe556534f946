"""From parsed flags to a public call."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import qcvar_qiskit as qcvar
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.optimize.constraints import Constraints, Group
from qcvar_qiskit.reading.weights import parse_weights

#: The function behind each command, and the flags that it takes under their own names.
_CALLS = {
    "risk": ("estimate_risk", "tail"),
    "optimize": ("minimize_cvar", ""),
    "frontier": ("efficient_frontier", "points jobs cluster"),
    "backtest": ("backtest", "window step jobs cluster"),
    "sweep": ("sweep", "quantity estimators budgets epsilons seeds jobs cluster"),
    "resources": ("estimate_resources", "task hardware error_budget sample_seconds"),
}
_SHARED = "alpha epsilon budget confidence estimator construction seed iterations method"


def build_call(args: Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return a command's function, and all its arguments but the market, backend and folder."""
    name, own = _CALLS[args.command]
    given = {key: value for key, value in vars(args).items() if value is not None}
    options = {key: given[key] for key in f"{_SHARED} {own}".split() if key in given}
    if "weights" in given:
        options["weights"] = parse_weights(args.weights)
    if args.command == "risk":
        options["gradient"] = not args.no_gradient
    if given.keys() & {"min_weight", "max_weight", "group", "min_return"}:
        options["constraints"] = Constraints(
            min_weight=_bound(args.min_weight),
            max_weight=_bound(args.max_weight),
            groups=[_group(text) for text in args.group or ()],
            min_return=args.min_return,
        )
    return getattr(qcvar, name), options


def _bound(text: str | None) -> Any:
    parsed = None if text is None else parse_weights(text)
    return parsed[0] if isinstance(parsed, list) and len(parsed) == 1 else parsed


def _group(text: str) -> Group:
    names, _, limits = text.rpartition("=")
    try:
        low, high = (float(limit) if limit.strip() else None for limit in limits.split(":"))
    except ValueError:
        raise InputError(f"Cannot read --group {text}. Write it as AAPL,MSFT=0.1:0.3.") from None
    return Group(names, [name.strip() for name in names.split(",")], low, high)
