"""The flags of each command."""

from argparse import ArgumentParser

from qcvar_qiskit import __version__


def build_parser() -> ArgumentParser:
    """Return the parser of ``qcvar``."""
    parser = ArgumentParser(prog="qcvar", description="Tail risk by quantum amplitude estimation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_input(sub)
        _add_models(sub)
        _add_estimation(sub)
        sub.add_argument("--json", action="store_true", help="print one JSON object and no table")
        return sub

    risk = command("risk", "VaR, CVaR and each asset's contribution, for one portfolio")
    risk.add_argument("--weights", help="A=0.6,B=0.4, or a CSV or JSON file (default: equal)")
    risk.add_argument(
        "--tail",
        choices=["fractional", "conditional"],
        default="fractional",
        help="count a share of the atom at VaR (default), or all of it as the paper does",
    )
    risk.add_argument("--no-gradient", action="store_true", help="estimate VaR and CVaR only")
    optimize = command("optimize", "the portfolio of least CVaR")
    _add_descent(optimize)
    optimize.add_argument("--output", metavar="FILE", help="write the weights as CSV or JSON")
    frontier = command("frontier", "least CVaR against mean return")
    _add_descent(frontier)
    frontier.add_argument("--points", type=int, default=8, help="how many (default: 8)")
    _add_circuit(
        commands.add_parser("circuit", help="draw or export a circuit", allow_abbrev=False)
    )
    return parser


def _add_circuit(parser: ArgumentParser) -> None:
    _add_input(parser)
    _add_models(parser)
    add = parser.add_argument
    add("--weights", help="A=0.6,B=0.4, or a CSV or JSON file (default: equal)")
    add("--threshold", type=float, required=True, metavar="LOSS", help="where the tail starts")
    add(
        "--payload",
        default="probability",
        help="probability (default), excess, or an asset or factor",
    )
    add("--construction", default="compact", help="compact (default), ripple or shallow")
    add("--resolution", type=float, metavar="X", help="the largest rounding error of a loss")
    add("--power", type=int, default=0, metavar="K", help="Grover steps (default: 0)")
    add("--output", metavar="FILE", help="write OpenQASM 3 (.qasm) or QPY (.qpy), and do not draw")


def _add_input(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="prices or returns; - for standard input; several are joined by date",
    )
    add("--assets", metavar="A,B", help="the assets to use")
    add("--last", type=int, metavar="N", help="keep the newest N returns")
    add("--start", metavar="DATE", help="the first date of a return to keep")
    add("--end", metavar="DATE", help="the last")
    add("--input", choices=["prices", "returns", "percent"], help="what the numbers are")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of a text file, such as cp1251")
    add("--sheet", help="of an xlsx workbook")


def _add_models(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("models").add_argument
    add(
        "--model",
        choices=["gaussian", "factor", "normal", "lognormal", "credit"],
        help="gaussian and credit need no file; the others are fitted to one",
    )
    add("--qubits", type=int, metavar="N", help="of each factor (default: 4; 2 for credit)")
    add("--size", type=int, metavar="N", help="assets of the gaussian model (default: 10)")
    add("--factors", type=int, metavar="K", help="common factors to fit (default: 3)")
    add("--dof", type=float, help="makes the fitted factors Student-t")
    add("--obligor", action="append", metavar="NAME:P_ZERO:RHO:LOSS", help="one of a credit model")
    add("--z-max", type=float, metavar="X", help="cut-off of the credit factor (default: 2)")
    add(
        "--option",
        action="append",
        default=[],
        metavar="ASSET:KIND:STRIKE[:PREMIUM]",
        help="adds a call or put to a table, such as AAPL:put:0.98",
    )


def _add_estimation(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("estimation").add_argument
    add("--alpha", type=float, default=0.95, help="the CVaR level (default: 0.95)")
    add(
        "--epsilon", type=float, help="the accuracy, in return units (default: by the data's scale)"
    )
    add(
        "--budget",
        type=float,
        help="the most queries (per step, in a descent), in place of --epsilon",
    )
    add("--confidence", type=float, default=0.95, help="that the intervals hold (default: 0.95)")
    add("--estimator", help="iqae (default), mlae, or the classical mc and exact")
    add("--backend", default="auto", help="auto (default), aer or ideal")
    add("--construction", help="compact, ripple, or the classically precomputed shallow")
    add("--noise", type=float, metavar="P", help="run on Aer with depolarising noise P on each CX")
    add("--seed", type=int, help="repeats a run")


def _add_descent(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("optimisation").add_argument
    add("--iterations", type=int, metavar="N", help="steps (default: 120, or 24 on aer)")
    add("--method", choices=["sgd", "mirror"], default="sgd", help="projected or mirror descent")
    add("--max-weight", metavar="X", help="for every asset, or by name as A=0.1,B=0.2")
    add("--min-weight", metavar="X", help="likewise; below 0 allows short positions")
    add(
        "--group",
        action="append",
        default=[],
        metavar="A,B=MIN:MAX",
        help="limit a total weight; either limit may be empty",
    )
    add("--min-return", type=float, metavar="X", help="the least mean return per row")
