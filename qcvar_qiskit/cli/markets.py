"""From parsed flags to a market."""

import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from qcvar_qiskit.cli.arguments import is_given
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.credit import CreditPortfolio
from qcvar_qiskit.markets.factor import FactorModel, gaussian_model
from qcvar_qiskit.markets.finance import fit_distribution
from qcvar_qiskit.markets.options import Option, with_options
from qcvar_qiskit.markets.weights import with_extras
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.reading import load_scenarios
from qcvar_qiskit.reading.credit import load_credit
from qcvar_qiskit.reading.weights import parse_weights

_READING = ["assets", "shares", "last", "start", "end", "horizon", "no_overlap", "input", "member"]
_READING += [
    "periods",
    "table",
    "column",
    "date_column",
    "missing",
    "abs_prices",
    "date_order",
    "row_order",
]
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


def holdings(args: Namespace, text: str, unit: Any = "weights") -> Any:
    """Return the weights or shares that a flag gives, in itself or in a file."""
    return parse_weights(text, unit, skip_unpriced=args.skip_unpriced, decimal=args.decimal)


def portfolios(args: Namespace) -> dict[str, Any]:
    """Return the weights or shares of each ``--portfolio``, by its name or else by its file's."""
    found = {}
    for number, text in enumerate(args.portfolio, 1):
        name, colon, rest = text.partition(":")
        if not colon and os.path.isfile(text.partition("=")[2]):
            name, colon, rest = text.partition("=")
        if os.path.isfile(text) or not colon or "=" in name:
            name, rest = Path(text).stem if os.path.isfile(text) else f"portfolio {number}", text
        if name in found:
            raise InputError(f"Two portfolios are named {name}. Write each as NAME:WEIGHTS.")
        found[name] = holdings(args, rest, "shares" if args.in_shares else "weights")
    if len(found) < 2:
        raise InputError("Give two or more portfolios, each as --portfolio NAME:A=0.6,B=0.4.")
    return found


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
        options["shares"] = holdings(args, args.shares, "shares")
    table = load_scenarios(args.files, held=_held(args), **options)
    if args.model == "factor":
        factors = given.get("factors", min(3, len(table.assets)))
        return FactorModel.fit(table, factors, qubits=args.qubits, dof=args.dof)
    return fit_distribution(table, args.model == "lognormal", args.qubits) if args.model else table


def _held(args: Namespace) -> Any:
    """Return the weights, or the names of the assets that they rest on."""
    with collected_notes(issue=False):
        if args.command == "compare":
            each = [*portfolios(args).values()]
            if any(isinstance(weights, list) for weights in each):
                return None
            weights = (
                pd.concat([given.astype(float).abs() for given in each]).groupby(level=0).max()
            )
            cash = [name for given in each for name in given.attrs.get("cash", ())]
            weights = with_extras(weights, cash, skips=args.skip_unpriced)
        elif getattr(args, "weights", None):
            weights = holdings(args, args.weights)
        else:
            return None
    if not (args.option or args.model):
        return weights
    if isinstance(weights, list):
        return None
    held = weights[[not re.search(r" (call|put) ", name) for name in weights.index]] * 0 + 1.0
    for text in args.option:
        held[_option(text).asset] = 1.0
    return held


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
