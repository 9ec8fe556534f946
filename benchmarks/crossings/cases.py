"""A row as a call in Python, or as a command."""

import json
import warnings
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import cache
from io import StringIO
from pathlib import Path
from typing import Any

import pandas as pd

import qcvar_qiskit as qcvar
from benchmarks.crossings.calls import CONSTRAINT_FIELDS, OBJECTIVE_FIELDS, Call, arguments_of
from benchmarks.crossings.choices import ARGUMENTS, BareCounts, InShares, is_command
from benchmarks.crossings.markets import state_market
from benchmarks.crossings.tables import BENCHMARK, POSITION, Row, daily_returns
from benchmarks.crossings.truth import Mandate
from qcvar_qiskit.cli import main

#: The class of each kind of objective, and its flag with a number and without one.
_OBJECTIVES = {
    "return": (qcvar.MaxReturn, ["max_cvar"]),
    "utility": (qcvar.MaxUtility, ["risk_aversion"]),
    "ratio": (qcvar.MaxRatio, ["risk_free", "max_ratio"]),
    "budgets": (qcvar.RiskBudgets, ["risk_budgets", "risk_parity"]),
}

_BRIEFLY: dict[str, Any] = {"iterations": 3, "tolerance": 0.1, "reference": False, "seed": 1}
_NOISE, _DEVICE = 1e-5, "fake_guadalupe"
_DEVICE_OPTIONS = {"mode": "batch", "twirling": True, "dynamical_decoupling": True, "yes": True}
_DEVICE_OPTIONS |= {"force": True, "timeout": 60, "max_device_seconds": 1e9}
_DEVICE_OPTIONS |= {"limit": "executions=5e6"}

#: What a row's Shares are worth in all, where they are the whole capital.
_CAPITAL = 2e4


@cache
def _cluster() -> Any:
    """Return a Dask cluster that lives in this process, for as long as the process does."""
    from distributed import LocalCluster

    return LocalCluster(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None)


def cluster_address() -> str:
    return str(_cluster().scheduler_address)


class Case:
    """One row of one call, with its files in a folder.

    Attributes:
        mandate: The truth, and each argument's value as the truth reads it.
        steps: What the callback was given.
        warnings: What the call warned of.
    """

    def __init__(
        self, call: Call, row: Row, folder: Path, seed: int, run_dir: Path | None = None
    ) -> None:
        self.call, self.row, self.folder, self.seed = call, row, folder, seed
        self.run_dir = run_dir or folder / "run"
        folder.mkdir(parents=True, exist_ok=True)
        self.market = state_market(row, folder)
        is_gradient = "gradient" in call.name or row.get("quantity") == "gradient"
        is_gradient |= call.name == "resources" and "task" not in row
        given: dict[str, Any] = {"is_descent": call.is_descent, "is_gradient": is_gradient}
        self.mandate = Mandate(self.market.truth, given)
        self._values: dict[str, Any] = {}
        for choice in ARGUMENTS:
            if choice.key in row.items():
                value = choice.value(self.mandate) if callable(choice.value) else choice.value
                given[choice.parameter] = self._values[choice.parameter] = value
        if call.name == "amplitude" and "epsilon" in row:
            given["epsilon"] = self._values["epsilon"] = 0.01
        self.steps: list[Any] = []
        self.warnings: set[str] = set()

    def run(self) -> Any:
        """Return the result, or ``None`` from a command that has none; or raise ``InputError``."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", qcvar.QcvarWarning)
            result = self._run_command() if is_command(self.row) else self._run_python()
        texts = (str(warning.message) for warning in caught)
        self.warnings = {text.replace(str(self.folder), "") for text in texts}
        return result

    def _shared(self) -> dict[str, Any]:
        """Return the arguments that both routes start from."""
        options = self._values | self.call.fixed
        if "seed" in self.call.arguments:
            options["seed"] = self.seed + options.get("seed", 0)
        if "run_dir" in options:
            options["run_dir"] = self.run_dir
        if "cluster" in options:
            options["cluster"] = cluster_address()
        return options

    def _counts(self, name: str, weights: InShares) -> dict[str, float]:
        """Return the numbers of shares that some weights amount to."""
        truth, mandate = self.mandate.truth, self.mandate
        worth = pd.Series(weights)
        if name in ("weights", "portfolios"):
            worth *= 1 if truth.worth is None else truth.worth.reindex(worth.index, fill_value=1)
        elif truth.worth is not None:
            worth *= mandate.capital
        elif mandate.size <= 10:
            worth *= _CAPITAL
        prices = 1.0 if truth.prices is None else truth.prices.reindex(worth.index, fill_value=1.0)
        return (worth / prices).to_dict()

    def _portfolio(self, name: str, value: Any) -> Any:
        if not isinstance(value, InShares):
            return value
        counts = self._counts(name, value)
        return counts if isinstance(value, BareCounts) else qcvar.Shares(counts)

    def python_options(self) -> dict[str, Any]:
        """Return the arguments of the call, but for the market."""
        options = {name: self._portfolio(name, value) for name, value in self._shared().items()}
        if "portfolios" in options:
            each = options["portfolios"].items()
            options["portfolios"] = {name: self._portfolio("portfolios", w) for name, w in each}
        if "groups" in options:
            members, least, most = options["groups"]
            options["groups"] = [qcvar.Group("pair", list(members), least, most)]
        if "linear" in options:
            options["linear"] = [qcvar.LinearLimit("beta", *options["linear"])]
        if "benchmark_returns" in options:
            options["benchmark_returns"] = self._benchmark(options["benchmark_returns"])
        if "callback" in options:
            options["callback"] = self.steps.append
        if options.get("backend") == "noisy":
            options["backend"] = qcvar.NoisyAerBackend(_NOISE)

        limits = {name: options.pop(name) for name in CONSTRAINT_FIELDS & options.keys()}
        if limits:
            options["constraints"] = qcvar.Constraints(**limits)
        of_risk = {name: options.pop(name) for name in OBJECTIVE_FIELDS & options.keys()}
        if "objective" in options:
            kind, number = options["objective"]
            options["objective"] = _OBJECTIVES[kind][0](number, **of_risk)
        elif of_risk:
            options["objective"] = qcvar.LeastCVaR(**of_risk)
        return options

    def _benchmark(self, form: str) -> Any:
        """Return the benchmark: on the market's rows, day by day, or as a market of its own."""
        series = self.mandate.truth.benchmark
        if series is None:
            return daily_returns(self.row)[BENCHMARK]
        if form == "series":
            return series
        daily = daily_returns(self.row)[BENCHMARK]
        if self.mandate.truth.is_profits:
            daily = daily * POSITION
        if form == "daily series":
            return daily
        names = {"horizon", "overlap", "start", "end", "last"} & self.market.reading.keys()
        span = {name: self.market.reading[name] for name in names}
        kind = "pnl" if self.mandate.truth.is_profits else "returns"
        return qcvar.load_scenarios(daily.to_frame(), input=kind, **span)

    def _earlier_result(self, options: dict[str, Any]) -> Any:
        """Return an optimum to start from, with the cuts of a few steps."""
        row = dict(self.row)
        if row["initial"] == "result on other data" and row["market"] != "gaussian":
            row["other data"] = "given"
        (self.folder / "earlier").mkdir(exist_ok=True)
        market = state_market(row, self.folder / "earlier").build()
        same = {"alpha", "measure", "objective", "constraints", "expected_returns"} & options.keys()
        if "objective" in same and options["objective"].cap is not None:
            options = options | {"objective": replace(options["objective"], max_cvar=1e15)}
        problem = {name: options[name] for name in same}
        if row.get("objective", "").startswith("risk "):  # Its cuts are those of any objective.
            of_risk = {name: getattr(problem["objective"], name) for name in OBJECTIVE_FIELDS}
            problem["objective"] = qcvar.LeastCVaR(**of_risk)
        if "budget" in options:  # Without it, this run can take far longer than the row's own.
            problem["budget"] = options["budget"]
        return qcvar.minimize_cvar(market, **problem, **_BRIEFLY)

    def _run_python(self) -> Any:
        market, options = self.market.build(), self.python_options()
        if isinstance(options.get("initial"), str):
            options["initial"] = self._earlier_result(options)
        function, *others = self.call.functions
        if function is qcvar.CVaROracle:
            own = {name: options.pop(name) for name in arguments_of(function) & options.keys()}
            return others[0](function(market, **own), **options)
        if function is qcvar.estimate_amplitude:
            own = {name: options.pop(name) for name in arguments_of(*others) & options.keys()}
            market = qcvar.tail_problem(market, **own)
        if options.get("backend") == "device":
            return qcvar.dry_run(function, market, **options | {"backend": _DEVICE})
        return function(market, **options)

    def words(self) -> list[str]:
        """Return the command line."""
        flags = self.market.flags | self._shared()
        if flags.pop("overlap", True) is False:
            flags["no_overlap"] = True
        if self.call.command == "risk" and not flags.pop("gradient", False):
            flags["no_gradient"] = True
        if "alphas" in flags:
            flags["alpha"] = flags.pop("alphas")
        if isinstance(flags.get("weights"), InShares):
            flags["weights"] = self._counts("weights", flags["weights"])
        if "skip_unpriced" in flags:
            flags["weights"] = flags["weights"] | {"GONE": 0.1}
        if "portfolios" in flags:
            flags |= self._portfolio_flags(flags.pop("portfolios"))
        flags = _with_limits(flags)
        if flags.get("backend") == "noisy":
            flags |= {"backend": "aer", "noise": _NOISE}
        if flags.get("backend") == "device":
            flags |= {"backend": _DEVICE, "dry_run": True}
        if flags.pop("device options", None):
            flags |= _DEVICE_OPTIONS
        if "report" in flags:
            flags["report"] = self.folder / "report.html"
        if "output" in flags:
            is_circuit = self.call.command == "circuit"
            flags["output"] = self.folder / ("output.qpy" if is_circuit else "output.csv")
        if self.call.command != "circuit":
            flags["save"] = self.folder / "saved.json"

        words = [str(self.call.command), *([str(flags.pop("files"))] if "files" in flags else [])]
        for name, value in flags.items():
            flag = "--" + name.replace("_", "-")
            for each in value if isinstance(value, tuple) else [value]:
                words.append(flag if each is True else f"{flag}={_text(each)}")
        return words

    def _portfolio_flags(self, portfolios: dict[str, Any]) -> dict[str, Any]:
        first = portfolios["now"]
        if isinstance(first, InShares):
            portfolios = {name: self._counts("portfolios", w) for name, w in portfolios.items()}
        flags = {"portfolio": tuple(f"{name}:{_text(w)}" for name, w in portfolios.items())}
        return flags | ({"in_shares": True} if type(first) is InShares else {})

    def _run_command(self) -> Any:
        printed = _qcvar(self.words())
        if self.call.command == "circuit":
            return None
        result = qcvar.load_result(self.folder / "saved.json")
        if "json" in self.row:
            assert json.loads(printed)["queries"] == result.queries
        if "report" in self.row:
            assert (self.folder / "report.html").stat().st_size
        if "run_dir" in self.row and self.row.get("backend") != "device":
            resumed = _qcvar(["resume", str(self.run_dir), "--json"])
            assert json.loads(resumed)["queries"] == result.queries
        return result


def _with_limits(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags with the objective and the sums of weights in the command line's form."""
    if "groups" in flags:
        members, least, most = flags.pop("groups")
        flags["group"] = f"{','.join(members)}={least}:{most}"
    if "linear" in flags:
        flags["linear"] = ":".join(map(_text, flags["linear"]))
    if "objective" in flags:
        kind, number = flags.pop("objective")
        with_number, *plain = _OBJECTIVES[kind][1]
        if number:
            flags[with_number] = number
        if kind == "ratio" or not number:
            flags[plain[0]] = True
    return flags


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={item}" for key, item in value.items())
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _qcvar(words: list[str]) -> str:
    """Run a command, and return what it printed. Its refusal is raised as an ``InputError``."""
    printed, said = StringIO(), StringIO()
    with redirect_stdout(printed), redirect_stderr(said):
        try:
            code = main(words)
        except SystemExit as stop:  # The parser has no such flag.
            code = stop.code
    if code == 2:
        raise qcvar.InputError(said.getvalue().rpartition("error: ")[2].strip())
    assert code == 0, said.getvalue()
    return printed.getvalue()
