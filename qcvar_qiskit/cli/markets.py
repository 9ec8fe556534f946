"""From parsed flags to a market."""

from argparse import Namespace

from qcvar_qiskit.cli.arguments import is_given
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.credit import CreditPortfolio
from qcvar_qiskit.markets.factor import FactorModel, gaussian_model
from qcvar_qiskit.markets.finance import fit_distribution
from qcvar_qiskit.markets.options import Option, with_options
from qcvar_qiskit.reading import load_scenarios

_READING = ["assets", "last", "start", "end", "input", "date_order", "decimal", "encoding", "sheet"]

#: The flags that each model takes; no model, those of a table.
_FLAGS: dict[str | None, list[str]] = {
    None: ["files", "option", *_READING],
    "gaussian": ["size", "qubits"],
    "factor": ["files", "factors", "dof", "qubits", *_READING],
    "normal": ["files", "qubits", *_READING],
    "lognormal": ["files", "qubits", *_READING],
    "credit": ["obligor", "qubits", "z_max"],
}


def build_market(args: Namespace) -> Market:
    """Return the table or model that the flags describe."""
    names = {name for flags in _FLAGS.values() for name in flags}
    given = {name: value for name in names if is_given(value := getattr(args, name))}
    for name in sorted(given.keys() - _FLAGS[args.model]):
        flag = "A file" if name == "files" else f"--{name.replace('_', '-')}"
        used = f"with --model {args.model}" if args.model else "without its --model"
        raise InputError(f"{flag} has no use {used}. Drop it, or choose another model.")
    if args.model == "gaussian":
        return gaussian_model(given.get("size", 10), given.get("qubits", 4))
    if args.model == "credit":
        if not args.obligor:
            raise InputError("Give each obligor as --obligor NAME:P_ZERO:RHO:LOSS.")
        rows = [_fields(text, 1, (3,), "--obligor A:0.15:0.1:1") for text in args.obligor]
        labels, *columns = zip(*rows, strict=True)
        p_zeros, rhos, losses = columns
        n_z, z_max = given.get("qubits", 2), given.get("z_max", 2)
        return CreditPortfolio(p_zeros, rhos, losses, n_z=n_z, z_max=z_max, names=labels)
    if not args.files:
        raise InputError("Give a file of prices or returns, or --model gaussian.")
    table = load_scenarios(args.files, **{name: getattr(args, name) for name in _READING})
    if args.model == "factor":
        factors = given.get("factors", min(3, len(table.assets)))
        return FactorModel.fit(table, factors, qubits=given.get("qubits", 4), dof=args.dof)
    if args.model:
        return fit_distribution(table, args.model == "lognormal", given.get("qubits", 4))
    options = [Option(*_fields(text, 2, (1, 2), "--option AAPL:put:0.98")) for text in args.option]
    return with_options(table, options) if options else table


def _fields(text: str, words: int, counts: tuple[int, ...], example: str) -> list:
    """Split ``text`` at its colons into some words and one of ``counts`` numbers."""
    parts = text.split(":")
    try:
        if len(parts) - words in counts:
            return [*parts[:words], *map(float, parts[words:])]
    except ValueError:
        pass
    raise InputError(f"Cannot read {text!r}. Write it as {example}.")
