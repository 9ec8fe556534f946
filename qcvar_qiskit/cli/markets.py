"""From parsed flags to a market."""

import re
from argparse import Namespace
from typing import Any

from qcvar_qiskit.cli.arguments import is_given
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.credit import CreditPortfolio
from qcvar_qiskit.markets.factor import FactorModel, gaussian_model
from qcvar_qiskit.markets.finance import fit_distribution
from qcvar_qiskit.markets.options import Option, with_options
from qcvar_qiskit.reading import load_scenarios
from qcvar_qiskit.reading.credit import load_credit
from qcvar_qiskit.reading.weights import parse_shares, parse_weights

_READING = ["assets", "shares", "last", "start", "end", "horizon", "no_overlap", "input", "member"]
_READING += ["table", "column", "date_column", "missing", "abs_prices", "date_order", "row_order"]
_READING += ["decimal", "encoding", "sheet"]

_OPTIONS = ["option", "volatility_shock", "shock_correlation"]
_CREDIT = ["dof", "z_max", "sector_correlation", "approximation", "lgd", "lgd_std"]
_TAPE = ["rho", "ratings", "transitions", "factor_correlation", "columns", "ignore", *_READING[-3:]]

#: The flags that each model takes; no model, those of a table.
_FLAGS: dict[str | None, list[str]] = {
    None: ["files", *_OPTIONS, *_READING],
    "gaussian": ["size", "qubits", *_OPTIONS],
    "factor": ["files", "factors", "dof", "qubits", *_OPTIONS, *_READING],
    "normal": ["files", "qubits", *_OPTIONS, *_READING],
    "lognormal": ["files", "qubits", *_READING],
    "credit": ["files", "obligor", "qubits", *_CREDIT, *_TAPE],
}


def build_market(args: Namespace) -> Market:
    """Return the table or model that the flags describe."""
    names = {name for flags in _FLAGS.values() for name in flags}
    given: dict[str, Any] = {
        name: value for name in names if is_given(value := getattr(args, name, None))
    }
    for name in sorted(given.keys() - _FLAGS[args.model]):
        flag = "A file" if name == "files" else f"--{name.replace('_', '-')}"
        used = f"with --model {args.model}" if args.model else "without its --model"
        raise InputError(f"{flag} has no use {used}. Drop it, or choose another model.")
    market = _credit(args, given) if args.model == "credit" else _assets(args, given)
    shock = {name: given[name] for name in _OPTIONS[1:] if name in given}
    if not args.option:
        if shock:
            raise InputError("A shock to volatility has no use without --option. Drop it.")
        return market
    return with_options(market, map(_option, args.option), **shock)


def _assets(args: Namespace, given: dict[str, Any]) -> Market:
    if args.model == "gaussian":
        return gaussian_model(given.get("size", 10), args.qubits)
    if not args.files:
        raise InputError("Give a file of prices or returns, or --model gaussian.")
    options = {name: given[name] for name in _READING if name in given}
    if options.pop("no_overlap", False):
        if "horizon" not in given:
            raise InputError("--no-overlap has no use without --horizon. Drop it.")
        options["overlap"] = False
    if "shares" in given:
        if getattr(args, "weights", None):
            raise InputError("--shares and --weights both say what is held. Drop one.")
        options["shares"] = parse_shares(args.shares)
    table = load_scenarios(args.files, held=_held(args), **options)
    if args.model == "factor":
        factors = given.get("factors", min(3, len(table.assets)))
        return FactorModel.fit(table, factors, qubits=args.qubits, dof=args.dof)
    return fit_distribution(table, args.model == "lognormal", args.qubits) if args.model else table


def _held(args: Namespace) -> Any:
    """Return the weights, or the names of the assets that they rest on."""
    if not getattr(args, "weights", None):
        return None
    weights = parse_weights(args.weights)
    if not (args.option or args.model):
        return weights
    if isinstance(weights, list):
        return None
    names = [name for name in weights.index if not re.search(r" (call|put) ", name)]
    return [*dict.fromkeys([*names, *(_option(text).asset for text in args.option)])]


def _credit(args: Namespace, given: dict[str, Any]) -> Market:
    options = {name: given[name] for name in _CREDIT if name in given}
    options |= {"n_z": args.qubits} if "qubits" in given else {}
    reading = {name: given[name] for name in _TAPE if name in given}
    if len(args.files) + bool(args.obligor) != 1:
        raise InputError("Give one loan tape, or each obligor as --obligor NAME:P_ZERO:RHO:LOSS.")
    if args.files:
        if "rho" in reading and (text := args.rho.lower()) != "basel":
            (reading["rho"],) = _fields(text, 0, (1,), "--rho 0.2 or --rho basel")
        elif "rho" in reading:
            reading["rho"] = "basel"
        if "columns" in reading:
            pairs = (item.partition("=") for item in args.columns.split(","))
            reading["columns"] = {name.strip(): header.strip() for name, _, header in pairs}
        return load_credit(args.files[0], **reading, **options)
    for name in sorted(reading)[:1]:
        raise InputError(f"--{name.replace('_', '-')} is for a loan tape. Drop it.")
    rows = [_fields(text, 1, (3,), "--obligor A:0.15:0.1:1") for text in args.obligor]
    labels, p_zeros, rhos, losses = zip(*rows, strict=True)
    return CreditPortfolio(p_zeros, rhos, losses, names=labels, **options)


def _option(text: str) -> Option:
    terms, *later = text.split("@")
    example = "--option AAPL:put:0.98, or AAPL:put:0.98@20:0.015 with an expiry and a volatility"
    asset, kind, strike, *premium = _fields(terms, 2, (1, 2), example)
    timing = _fields("@".join(later), 0, (1, 2), example) if later else []
    return Option(asset, kind, strike, premium[0] if premium else None, None, *timing)


def _fields(text: str, words: int, counts: tuple[int, ...], example: str) -> list:
    """Split ``text`` at its colons into some words and one of ``counts`` numbers."""
    parts = text.split(":")
    try:
        if len(parts) - words in counts:
            return [*parts[:words], *map(float, parts[words:])]
    except ValueError:
        pass
    raise InputError(f"Cannot read {text!r}. Write it as {example}.")
