"""The flags of each command."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence

from qcvar_qiskit import __version__
from qcvar_qiskit.registry import BASELINES, CONSTRUCTIONS, ESTIMATORS, MEASURES, METHODS

#: What ``qcvar resume`` may change, since the numbers do not depend on it.
RESUME_FLAGS = ["yes", "force", "max_device_seconds", "timeout", "json"]

_JSON_HELP = "print one JSON object and no table"


def parse(arguments: Sequence[str]) -> Namespace:
    """Return the flags, with the words that they came from as ``arguments``."""
    return build_parser().parse_args(arguments, Namespace(arguments=list(arguments)))


def is_given(value: object) -> bool:
    """Return whether a flag was on the command line. A number counts even if it is zero."""
    return value is not None and value is not False and value != []


def build_parser() -> ArgumentParser:
    """Return the parser of ``qcvar``."""
    parser = ArgumentParser(prog="qcvar", description="Tail risk by quantum amplitude estimation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, *groups: Callable[[ArgumentParser], None]) -> None:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for add_group in groups:
            add_group(sub)

    market = _add_input, _add_models
    estimation = *market, _add_levels, _add_accuracy
    run = _add_backend, _add_output
    descent = *estimation, _add_descent, *run
    purpose = "VaR, CVaR and each asset's contribution, for one portfolio"
    command("risk", purpose, _add_weights, _add_risk, *estimation, *run)
    purpose = "several portfolios' VaR and CVaR, and their differences"
    command("compare", purpose, _add_compare, *estimation, *run)
    command("optimize", "the portfolio of least CVaR", _add_optimize, *descent)
    command("frontier", "least CVaR against mean return", _add_frontier, *descent, _add_workers)
    purpose = "least CVaR, or a portfolio's forecasts, out of sample"
    command("backtest", purpose, _add_backtest, *descent, _add_workers)
    purpose = "error and coverage over many seeds"
    command(
        "sweep",
        purpose,
        _add_weights,
        _add_sweep,
        *market,
        _add_levels,
        _add_descent,
        *run,
        _add_workers,
    )
    purpose = "gates, qubits and time on a fault-tolerant machine"
    command(
        "resources", purpose, _add_weights, _add_resources, *estimation, _add_descent, _add_output
    )
    command("circuit", "draw or export a circuit", _add_weights, _add_circuit, *market)
    command("resume", "go on with a run that was given --run-dir", _add_resume, _add_spending)
    return parser


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"cannot read {text!r}; write numbers as 1e4,1e5") from None


def _levels(text: str) -> float | list[float]:
    return found if len(found := _numbers(text)) > 1 else found[0]


def _add_weights(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weights", help="A=0.6,B=0.4, or a file of weights or holdings (default: equal)"
    )


def _add_risk(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--tail",
        choices=["fractional", "conditional"],
        help="count a share of the atom at VaR (default), or all of it as the paper does",
    )
    parser.add_argument("--no-gradient", action="store_true", help="estimate VaR and CVaR only")
    parser.add_argument("--by", metavar="A,B", help="a loan tape's columns to total by")
    parser.add_argument("--output", metavar="FILE", help="write all contributions as CSV or JSON")


def _add_compare(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--portfolio",
        "--weights",
        action="append",
        default=[],
        metavar="[NAME:]WEIGHTS",
        help="as now:A=0.6,B=0.4, or a file; give two or more, of which the first is the base",
    )
    parser.add_argument(
        "--in-shares",
        action="store_true",
        help="the portfolios are numbers of shares; the answer is in money",
    )
    parser.add_argument("--tail", choices=["fractional", "conditional"], help="as for risk")


def _add_optimize(parser: ArgumentParser) -> None:
    parser.add_argument("--output", metavar="FILE", help="write the weights as CSV or JSON")


def _add_frontier(parser: ArgumentParser) -> None:
    parser.add_argument("--points", type=int, help="how many (default: 8)")


def _add_backtest(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--weights", help="test this fixed portfolio's forecasts, and optimise nothing")
    add("--window", type=int, metavar="N", help="rows to estimate from (default: 500)")
    add("--step", type=int, metavar="N", help="rows to hold them for (default: 125)")


def _add_sweep(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--quantity", choices=["cvar", "var", "gradient", "optimum"], help="(default: cvar)")
    add("--estimators", type=lambda text: text.split(","), help="(default: iqae,mlae,mc)")
    add("--budgets", type=_numbers, help="(default: 1e4,1e5,1e6)")
    add("--epsilons", type=_numbers, help="in place of --budgets")
    add("--seeds", type=int, metavar="N", help="runs of each (default: 20)")


def _add_resources(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--task", choices=["gradient", "risk", "optimize"], help="(default: gradient)")
    add("--hardware", help="QDK's model of a qubit (default: qubit_gate_ns_e3)")
    add("--error-budget", type=float, metavar="P", help="of one shot (default: 0.01)")
    add("--sample-seconds", type=float, metavar="S", help="of Monte Carlo (default: timed here)")


def _add_resume(parser: ArgumentParser) -> None:
    parser.add_argument("run_dir", metavar="DIR", help="the folder that --run-dir named")
    parser.add_argument("--json", action="store_true", help=_JSON_HELP)


def _add_circuit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--threshold", type=float, metavar="LOSS", help="where the tail starts (default: VaR)")
    add("--alpha", type=float, help="the level of that VaR (default: 0.95)")
    add("--seed", type=int, help="repeats the search for it")
    add(
        "--estimator",
        choices=["phase", "joint"],
        help="in place of Q^k A, the last circuit with clocks that this estimator runs",
    )
    add("--epsilon", type=float, help="what it aims at (default: a rough estimate)")
    add(
        "--payload",
        help="probability (default), excess, or an asset or factor",
    )
    add(
        "--construction",
        default="compact",
        help=f"{', '.join(CONSTRUCTIONS)} (default: compact)",
    )
    add("--resolution", type=float, metavar="X", help="the largest rounding error of a loss")
    add("--power", type=int, default=0, metavar="K", help="Grover steps (default: 0)")
    add(
        "--output",
        metavar="FILE",
        help="write OpenQASM 3 (.qasm), QPY (.qpy) or a picture (.png, .svg)",
    )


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
    add(
        "--input",
        choices=["prices", "returns", "percent", "log", "pnl", "losses"],
        help="what the numbers are; pnl is profit and loss in money, losses are positive",
    )
    add("--periods", type=int, metavar="N", help="of a period loss table, with or without a row")
    add("--skip-unpriced", action="store_true", help="leave out holdings that have no prices")
    add(
        "--shares",
        metavar="A=100,B=50",
        help="held of each asset, or a file of holdings; the answer is in money",
    )
    add("--horizon", type=int, metavar="N", help="rows in a scenario, compounded (default: 1)")
    add("--no-overlap", action="store_true", help="lay those windows end to end")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    add("--row-order", choices=["oldest-first", "newest-first"], help="of rows without dates")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of a text file, such as cp1251")
    add("--sheet", help="of a workbook")
    add("--member", metavar="NAME", help="of a zip file")
    add("--table", type=int, metavar="N", help="of a file with several, from 1")
    add("--column", metavar="NAME", help="the price to use, of one asset's quotes or a long table")
    add("--date-column", metavar="NAME", help="the dates to use, where there are several")
    add("--missing", metavar="A,B", help="marks of a gap (default: -99.99, -999 and the like)")
    add("--abs-prices", action="store_true", help="read negative prices as CRSP's bid-ask means")


def _add_models(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("models").add_argument
    add(
        "--model",
        choices=["gaussian", "factor", "normal", "lognormal", "credit"],
        help="gaussian needs no file, credit reads a loan tape; others are fitted to prices",
    )
    add("--qubits", type=int, metavar="N", help="fixes each factor's grid (default: chosen)")
    add("--size", type=int, metavar="N", help="assets of the gaussian model (default: 10)")
    add("--factors", type=int, metavar="K", help="common factors to fit (default: 3)")
    add("--dof", type=float, help="makes the fitted factors, or the credit copula, Student-t")
    add("--rho", metavar="X", help="the asset correlation of a tape's loans: 0.2, or basel")
    add("--lgd", type=float, metavar="X", help="the share lost on default, if the tape has none")
    add("--lgd-std", type=float, metavar="X", help="makes that share random, with a beta law")
    add("--ratings", metavar="FILE", help="each rating's pd; with --transitions, its spread")
    add("--transitions", metavar="FILE", help="a matrix of rating migration")
    add("--factor-correlation", metavar="FILE", help="a matrix for a tape's sectors or loadings")
    add("--columns", metavar="FIELD=HEADER,...", help="a tape's own headers, as borrower=Parent")
    add("--ignore", metavar="A,B", help="columns of a tape that are to be mere labels")
    add("--obligor", action="append", metavar="NAME:P_ZERO:RHO:LOSS", help="one of a credit model")
    add("--z-max", type=float, metavar="X", help="fixes the cut-off of the credit factor")
    add("--sector-correlation", type=float, metavar="X", help="of sectors' factors (default: 0.5)")
    add("--approximation", choices=["exact", "linear"], help="linear is qiskit-finance's circuit")
    add(
        "--option",
        action="append",
        default=[],
        metavar="ASSET:KIND:STRIKE[:PREMIUM][@EXPIRY[:VOLATILITY]]",
        help="adds a call or put, such as AAPL:put:0.98",
    )
    add("--volatility-shock", type=float, metavar="X", help="relative, to a model's options")
    add("--shock-correlation", type=float, metavar="X", help="of that shock with the market")


def _add_levels(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("estimation").add_argument
    if parser.prog.endswith(" risk"):
        add("--alpha", type=_levels, help="the CVaR level (default: 0.95); or several: 0.975,0.99")
    else:
        add("--alpha", type=float, help="the CVaR level (default: 0.95)")
    add("--measure", help=f"of risk: {', '.join(MEASURES)} (default: cvar)")
    add("--confidence", type=float, help="that the intervals hold (default: 0.95)")
    add(
        "--construction",
        help=f"{', '.join(CONSTRUCTIONS)}; shallow is classically precomputed",
    )
    add("--seed", type=int, help="repeats a run")


def _add_accuracy(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy").add_argument
    add("--epsilon", type=float, help="in return units (default: by the data's scale)")
    add("--budget", type=float, help="the most queries (per step, in a descent), instead")
    add(
        "--estimator",
        help=f"{', '.join([*ESTIMATORS, *METHODS])}, or the classical "
        f"{', '.join(BASELINES)}, exact "
        "(default: the quantum one that should take the fewest queries)",
    )
    add("--search", choices=["guided", "bisection"], help="for VaR (default: guided)")


def _add_descent(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("optimisation").add_argument
    add(
        "--tolerance", type=float, metavar="X", help="the gap to certify, relative (default: 0.005)"
    )
    add("--absolute-tolerance", type=float, metavar="X", help="a gap that is always enough")
    add("--iterations", type=int, metavar="N", help="take exactly N steps")
    add("--method", choices=["level", "sgd", "mirror"], help="(default: level)")
    add("--initial", metavar="FILE", help="weights to start from (default: least variance)")
    add = parser.add_argument_group("objective (default: least CVaR)").add_argument
    add("--max-cvar", type=float, metavar="X", help="the most mean return with CVaR at most X")
    add("--risk-aversion", type=float, metavar="X", help="the most mean return less X times CVaR")
    add("--max-ratio", action="store_true", help="the best ratio of mean return to CVaR")
    add(
        "--risk-free", type=float, metavar="X", help="the return per row that --max-ratio takes off"
    )
    add("--expected-returns", metavar="A=0.001,...", help="your own per row, or a file of them")
    add("--risk-parity", action="store_true", help="equal contributions to CVaR")
    add("--risk-budgets", metavar="A=2,B=1", help="contributions in these proportions")
    add("--levels", metavar="0.9=0.5,0.99=0.5", help="risk is this weighted sum of CVaRs")
    add("--benchmark", metavar="NAME", help="returns are relative to this asset, or to weights")
    add = parser.add_argument_group("constraints").add_argument
    add("--max-weight", metavar="X", help="for every asset, or by name as A=0.1,B=0.2")
    add("--min-weight", metavar="X", help="likewise; below 0 allows short positions")
    add(
        "--group",
        action="append",
        metavar="A,B=MIN:MAX",
        help="limit a total weight; either limit may be empty",
    )
    add("--min-return", type=float, metavar="X", help="the least mean return per row")
    add("--total-weight", type=float, metavar="X", help="(default: 1; market-neutral is 0)")
    add("--max-assets", type=int, metavar="N", help="the most assets that may be held")
    add("--min-position", metavar="X", help="the least size of a weight that is not 0; or by name")
    add("--max-gross", type=float, metavar="X", help="the most that the sum of |weight| may be")
    add(
        "--linear",
        action="append",
        metavar="A=1.2,B=0.8:MIN:MAX",
        help="limit a weighted sum of the weights; either limit may be empty",
    )
    add("--current", metavar="FILE", help="the weights held now, or A=0.6,B=0.4")
    add(
        "--max-turnover", type=float, metavar="X", help="the most for the sum of |weight - current|"
    )
    add("--cost", metavar="X", help="of trading a unit of weight (0.001 is 10 bp); or by name")


def _add_backend(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("backend").add_argument
    names = "auto (default), aer, ideal, fake_NAME, ibm_NAME or ibm_least_busy"
    add("--backend", default="auto", help=names)
    add("--noise", type=float, metavar="P", help="run on Aer with depolarising noise P on each CX")
    add("--run-dir", metavar="DIR", help="keep a journal there, for qcvar resume")
    add = parser.add_argument_group("devices").add_argument
    add("--dry-run", action="store_true", help="print the cost, and submit nothing")
    add("--mode", choices=["job", "batch", "session"], help="(default: job)")
    add("--twirling", action="store_true", help="twirl gates and measurements")
    add("--dynamical-decoupling", action="store_true", help="pulse idle qubits")
    add("--limit", action="append", default=[], metavar="NAME=N", help="such as executions=5e6")
    _add_spending(parser)


def _add_spending(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("spending").add_argument
    add("--yes", action="store_true", help="submit paid jobs without asking")
    add("--max-device-seconds", type=float, metavar="S", help="a cap for the whole run")
    add("--force", action="store_true", help="run even if the signal would be lost in noise")
    add("--timeout", type=float, metavar="S", help="stop waiting for a job after so long")


def _add_workers(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("workers").add_argument
    add("--jobs", type=int, metavar="N", help="processes; -1 for one per core (default: 1)")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:PORT")


def _add_output(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help=_JSON_HELP)
    add("--save", metavar="FILE", help="write the whole result as JSON, for load_result")
    add("--report", metavar="FILE", help="write one HTML page with tables and plots")
