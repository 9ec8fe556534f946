"""Carries out a command: checks its files, runs its call, and writes what was asked for."""

import json
import os
import shlex
from argparse import Namespace
from contextlib import chdir
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from qcvar_qiskit.backends.devices import is_device
from qcvar_qiskit.checks import check_seed
from qcvar_qiskit.cli.calls import build_call
from qcvar_qiskit.cli.devices import approve, build_backend
from qcvar_qiskit.cli.markets import build_market
from qcvar_qiskit.cli.runs import keep_command, stored_command
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import check_writable
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.loan_book import LoanBook
from qcvar_qiskit.notes import collected_notes
from qcvar_qiskit.reading.weights import write_table, write_weights
from qcvar_qiskit.reporting.summary import contribution_table, summarise
from qcvar_qiskit.reporting.terminal import show
from qcvar_qiskit.reporting.text import say
from qcvar_qiskit.results.loans import label_named
from qcvar_qiskit.runs.journal import RESULT_FILE, has_begun, has_unproven_counts, unused_counts


def run(args: Namespace) -> None:
    """Carry out one command."""
    if args.command == "resume":
        stored, directory = stored_command(args)
        with chdir(directory):
            return run(stored)
    _check_outputs(args)
    market = build_market(args)
    names = ", ".join(market.assets[:20]) + ", ..." * (len(market.assets) > 20)
    say(f"Market: {market.describe()}. Assets: {names}")
    if args.command == "circuit":
        from qcvar_qiskit.cli.circuit import run_circuit

        return run_circuit(args, market)
    if args.command == "risk":
        _check_contributions(args, market)
    result = _compute(args, market)
    try:
        _write(args, market, result)
    finally:
        # A file that fails does not cost the numbers, nor a closed pipe the files.
        _print(args, market, result)


def _check_outputs(args: Namespace) -> None:
    taken = {os.path.realpath(path): "the input" for path in args.files}
    for flag in ("weights", "current", "benchmark", "risk_budgets", "expected_returns"):
        if weights := getattr(args, flag, None):
            taken[os.path.realpath(weights)] = "the weights"
    for text in getattr(args, "portfolio", ()):
        for path in (text, text.partition(":")[2], text.partition("=")[2]):
            taken[os.path.realpath(path)] = "the weights"
    for flag in ("shares", "ratings", "transitions", "factor_correlation"):
        if path := getattr(args, flag, None):
            taken[os.path.realpath(path)] = "an input"
    for flag in ("output", "save", "report"):
        if (path := getattr(args, flag, None)) is not None:
            check_writable(path)
            if (real := os.path.realpath(path)) in taken:
                raise InputError(
                    f"--{flag} {path} would overwrite {taken[real]}. Choose another name."
                )
            taken[real] = f"the file of --{flag}"


def _compute(args: Namespace, market: Market) -> Any:
    with collected_notes() as notes:
        call, options = build_call(args, market)
    market.noting(notes)
    if args.command == "resources":
        return call(market, **options)
    backend = build_backend(args)
    folder = None if args.run_dir is None else Path(args.run_dir)
    resumed = folder is not None and has_begun(folder)
    if not resumed:
        options["seed"] = check_seed(args.seed)
    if is_device(args.backend):
        from qcvar_qiskit.runs.dry_run import dry_run

        rehearse = partial(dry_run, call, market, backend=backend, **options)
        if args.dry_run:
            return rehearse()
        if not (folder and (folder / RESULT_FILE).exists()):
            if folder and resumed and has_unproven_counts(folder):
                say(f"warning: {unused_counts(folder)}")
            approve(backend, rehearse)
    if folder and not resumed:
        keep_command(args, backend.name if is_device(args.backend) else args.backend)
    try:
        return call(market, backend=backend, run_dir=folder, **options)
    except KeyboardInterrupt:
        if folder:
            say(f"Go on with: qcvar resume {shlex.quote(str(folder))}")
        raise


def _write(args: Namespace, market: Market, result: Any) -> None:
    if args.save is not None:
        result.save(args.save)
    if getattr(args, "output", None) is not None and not args.dry_run:
        if args.command == "risk":
            write_table(contribution_table(result), args.output)
        else:
            write_weights(result.weights, args.output)
    if args.report is not None:
        command = shlex.join(["qcvar", *args.arguments])
        result.report(
            args.report, {"command": command, "SHA-256 of the market": market.fingerprint()}
        )


def _print(args: Namespace, market: Market, result: Any) -> None:
    if args.json:
        reading = getattr(market, "reading", None)
        print(
            json.dumps(
                summarise(result, _by(args)) | {"input": reading and asdict(reading)},
                allow_nan=False,
            )
        )
    else:
        show(result, by=_by(args))


def _by(args: Namespace) -> list[str] | None:
    return None if getattr(args, "by", None) is None else [*map(str.strip, args.by.split(","))]


def _check_contributions(args: Namespace, market: Market) -> None:
    """Refuse, before the run, what could not be shown or written after it."""
    if args.no_gradient and (args.by or args.output):
        raise InputError("--by and --output are about contributions. Drop --no-gradient.")
    if args.by is not None and not isinstance(market, LoanBook):
        raise InputError("--by names a column of a loan tape. Drop it, or give --model credit.")
    for name in _by(args) or ():
        label_named(name, [*getattr(market, "labels", ())])
