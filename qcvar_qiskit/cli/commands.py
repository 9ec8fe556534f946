"""From parsed flags to a public call and its output."""

import json
import os
import sys
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from qcvar_qiskit.cli.circuit import run_circuit
from qcvar_qiskit.cli.markets import build_market
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import check_writable
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.weights import parse_weights, write_weights
from qcvar_qiskit.optimize.constraints import Constraints, Group
from qcvar_qiskit.optimize.frontier import efficient_frontier
from qcvar_qiskit.optimize.minimize import minimize_cvar
from qcvar_qiskit.reporting.summary import summarise
from qcvar_qiskit.reporting.terminal import printable, show
from qcvar_qiskit.risk.estimate import estimate_risk


def say(message: str) -> None:
    """Print a message to standard error."""
    print(printable(message), file=sys.stderr)


def run(args: Namespace) -> None:
    """Carry out one command."""
    if (output := getattr(args, "output", None)) is not None:
        check_writable(output)
        if os.path.realpath(output) in map(os.path.realpath, args.files):
            raise InputError(f"--output {output} would overwrite the input. Choose another name.")
    market = build_market(args)
    names = ", ".join(market.assets[:20]) + ", ..." * (len(market.assets) > 20)
    say(f"Market: {market.describe()}. Assets: {names}")
    if args.command == "circuit":
        run_circuit(args, market)
        return
    result = _compute(args, market)
    if args.json:
        reading = getattr(market, "reading", None)
        print(
            json.dumps(summarise(result) | {"input": reading and asdict(reading)}, allow_nan=False)
        )
    else:
        show(result)
    if output is not None:
        write_weights(result.weights, output)


def _pick(args: Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names.split()}


def _compute(args: Namespace, market: Market) -> Any:
    options = _pick(args, "alpha epsilon budget confidence estimator backend construction seed")
    if args.noise is not None:
        if args.backend not in ("auto", "aer"):
            raise InputError(f"--noise runs on Aer, not on {args.backend}. Drop --backend.")
        from qcvar_qiskit.backends.noisy import NoisyAerBackend

        options["backend"] = NoisyAerBackend(args.noise)
    if args.command == "risk":
        weights = None if args.weights is None else parse_weights(args.weights)
        return estimate_risk(
            market, weights, tail=args.tail, gradient=not args.no_gradient, **options
        )
    options |= _pick(args, "iterations method")
    options["constraints"] = Constraints(
        min_weight=_bound(args.min_weight),
        max_weight=_bound(args.max_weight),
        groups=[_group(text) for text in args.group],
        min_return=args.min_return,
    )
    if args.command == "frontier":
        return efficient_frontier(market, args.points, **options)
    return minimize_cvar(market, **options)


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
