"""From parsed flags to a public call."""

import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import qcvar_qiskit as qcvar
from qcvar_qiskit.cli.arguments import is_given
from qcvar_qiskit.cli.markets import holdings, portfolios
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.shares import Shares
from qcvar_qiskit.markets.weights import priced
from qcvar_qiskit.optimize.constraints import Constraints, Group, LinearLimit
from qcvar_qiskit.optimize.objectives import (
    LeastCVaR,
    MaxRatio,
    MaxReturn,
    MaxUtility,
    Objective,
    RiskBudgets,
)
from qcvar_qiskit.reading.weights import parse_weights

#: The function behind each command, and the flags that it takes under their own names.
_CALLS = {
    "risk": ("estimate_risk", "tail"),
    "compare": ("compare_risk", "tail"),
    "optimize": ("minimize_cvar", ""),
    "frontier": ("efficient_frontier", "points jobs cluster"),
    "backtest": ("backtest", "window step jobs cluster"),
    "sweep": ("sweep", "quantity estimators budgets epsilons seeds jobs cluster"),
    "resources": ("estimate_resources", "task hardware error_budget sample_seconds"),
}
_SHARED = (
    "alpha epsilon budget confidence estimator construction seed iterations method tolerance "
    "absolute_tolerance search measure"
)


def build_call(args: Namespace, market: Market) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return a command's function, and all its arguments but the market, backend and folder."""
    name, own = _CALLS[args.command]
    given = {key: value for key, value in vars(args).items() if value is not None}
    options = {key: given[key] for key in f"{_SHARED} {own}".split() if key in given}
    if "weights" in given:
        options["weights"] = holdings(args, args.weights)
    if args.command == "risk":
        options["gradient"] = not args.no_gradient
        if isinstance(args.alpha, list):
            name, options["alphas"] = "estimate_levels", options.pop("alpha")
    if args.command == "compare":
        held = portfolios(args)
        options["portfolios"] = (
            {n: Shares(each) for n, each in held.items()} if args.in_shares else held
        )
    for key in given.keys() & {"initial", "expected_returns"}:
        options[key] = parse_weights(given[key])
    if hasattr(args, "method"):
        found = {"objective": _objective(args), "constraints": _constraints(args, market)}
        options |= {key: value for key, value in found.items() if value is not None}
    return getattr(qcvar, name), options


def _constraints(args: Namespace, market: Market) -> Constraints | None:
    plain = ("min_return", "total_weight", "max_gross", "max_turnover", "max_assets")
    given: dict[str, Any] = {name: getattr(args, name) for name in plain}
    given |= {
        name: _bound(getattr(args, name))
        for name in ("min_weight", "max_weight", "cost", "min_position")
    }
    given["current"] = None if args.current is None else _current(args, market)
    given["groups"] = args.group and [_group(text) for text in args.group]
    given["linear"] = args.linear and [_linear(text) for text in args.linear]
    given = {name: value for name, value in given.items() if value is not None}
    return Constraints(**{"min_weight": None} | given) if given else None


def _current(args: Namespace, market: Market) -> Any:
    """Return what is held now, from weights, or from a file of money or of shares."""
    try:
        held = holdings(args, args.current)
    except InputError as error:
        if "Give it as --shares" not in str(error) or not market.context.prices:
            raise
        return Shares(priced(market.assets, holdings(args, args.current, "shares"), is_worth=False))
    # Only a file can say that it is in money. Weights that are typed are taken as they are.
    if getattr(held, "attrs", {}).get("money"):
        from qcvar_qiskit.api.units.problems import Units  # It imports the solvers, which is slow.

        held = Units(market, _total_alone(args)).weights_of_money(held)
    return priced(market.assets, held)


def _total_alone(args: Namespace) -> Constraints | None:
    return None if args.total_weight is None else Constraints(total_weight=args.total_weight)


def _objective(args: Namespace) -> Objective | None:
    flags = ["max_cvar", "risk_aversion", "max_ratio", "risk_parity", "risk_budgets"]
    if len(chosen := [flag for flag in flags if is_given(getattr(args, flag))]) > 1:
        first, second = (f"--{flag.replace('_', '-')}" for flag in chosen[:2])
        raise InputError(f"{first} and {second} are different objectives. Keep one.")
    if args.risk_free is not None and not args.max_ratio:
        raise InputError("--risk-free has no use without --max-ratio. Drop it.")
    risk: dict[str, Any] = {}
    if args.levels is not None:
        try:
            pairs = (item.split("=") for item in args.levels.split(","))
            risk["levels"] = {float(level): float(weight) for level, weight in pairs}
        except ValueError:
            raise InputError(
                f"Cannot read --levels {args.levels}. Write 0.9=0.5,0.99=0.5."
            ) from None
    if (name := args.benchmark) is not None:
        risk["benchmark"] = parse_weights(name) if "=" in name or os.path.isfile(name) else name
    if args.max_cvar is not None:
        return MaxReturn(args.max_cvar, **risk)
    if args.risk_aversion is not None:
        return MaxUtility(args.risk_aversion, **risk)
    if args.max_ratio:
        return MaxRatio(args.risk_free or 0.0, **risk)
    if chosen:
        return RiskBudgets(None if args.risk_parity else parse_weights(args.risk_budgets), **risk)
    return LeastCVaR(**risk) if risk else None


def _linear(text: str) -> LinearLimit:
    try:
        terms, *limits = text.rsplit(":", 2)
        low, high = (float(limit) if limit.strip() else None for limit in limits)
    except ValueError:
        raise InputError(f"Cannot read --linear {text}. Write it as A=1.2,B=0.8:0:1.") from None
    return LinearLimit(terms, parse_weights(terms), low, high)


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
