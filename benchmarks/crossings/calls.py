"""The public calls about a market, each with the arguments that its real signature has."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from typing import Any

import qcvar_qiskit as qcvar
from benchmarks.crossings.choices import ARGUMENTS, MARKET, Choice
from benchmarks.crossings.tables import Row
from qcvar_qiskit.cli.arguments import build_parser
from qcvar_qiskit.optimize.objectives import Objective

CONSTRAINT_FIELDS = frozenset(item.name for item in fields(qcvar.Constraints))
OBJECTIVE_FIELDS = frozenset(item.name for item in fields(Objective))


def arguments_of(*functions: Callable[..., Any]) -> frozenset[str]:
    """Return the names of some functions' arguments, less the market and ``**options``."""
    names = {name for function in functions for name in inspect.signature(function).parameters}
    return frozenset(names - {"self", "market", "problem", "options", "source", "model"})


@cache
def flags_of(command: str) -> frozenset[str]:
    """Return the names under which the parser keeps a command's arguments."""
    return frozenset(vars(build_parser().parse_args([command])).keys() - {"command"})


@dataclass(frozen=True)
class Call:
    """One use of a public call.

    Attributes:
        functions: The call, and then any whose arguments it takes too.
        fixed: Arguments that make it this use.
        required: Choices that a row has unless it makes others.
        without: Parameters that belong to another use, or that the call sets itself.
    """

    name: str
    functions: tuple[Callable[..., Any], ...]
    command: str | None
    fixed: dict[str, Any] = field(default_factory=dict)
    required: Row = field(default_factory=dict)
    without: frozenset[str] = frozenset()

    @cached_property
    def arguments(self) -> frozenset[str]:
        return arguments_of(*self.functions)

    @property
    def is_descent(self) -> bool:
        return qcvar.minimize_cvar in self.functions

    @cached_property
    def choices(self) -> list[Choice]:
        """All choices that a row of it may make."""
        names = set(self.arguments)
        if self.is_descent:
            names |= CONSTRAINT_FIELDS | OBJECTIVE_FIELDS
        if self.command is not None:
            flags = flags_of(self.command)
            names |= flags & {"json", "report", "output", "by", "power"}
            names |= {"skip_unpriced"} if "weights" in names else set()
            names |= {"device options"} if "twirling" in flags else set()
        names -= self.without | self.fixed.keys()
        found = [*MARKET, *(choice for choice in ARGUMENTS if choice.parameter in names)]
        if self.command is None:
            return [choice for choice in found if choice.route != "command"]
        return found


_RISK, _DESCENT = qcvar.estimate_risk, qcvar.minimize_cvar
_WINDOWS = {"window": "given", "step": "given"}
_TRIALS = {"seeds": "2", "estimators": "['phase', 'mc']"}
_OF_DESCENT = frozenset({"objective", "constraints"})
_SET_BY_SWEEP = frozenset({"epsilon", "budget", "estimator", "reference"})
_NOT_COUNTED = frozenset({"backend", "run_dir"})
_ORACLE = qcvar.CVaROracle

CALLS = {
    call.name: call
    for call in (
        Call("risk", (_RISK,), "risk"),
        Call("gradient", (qcvar.estimate_gradient,), None),
        Call(
            "levels",
            (qcvar.estimate_levels, _RISK),
            "risk",
            required={"alphas": "[0.8, 0.96]"},
            without=frozenset({"alpha"}),
        ),
        Call(
            "comparison",
            (qcvar.compare_risk, _RISK),
            "compare",
            required={"portfolios": "by name"},
            without=frozenset({"weights"}),
        ),
        Call("oracle's risk", (_ORACLE, _ORACLE.risk), None),
        Call("oracle's gradient", (_ORACLE, _ORACLE.gradient), None),
        Call("circuit", (qcvar.tail_problem,), "circuit", required={"threshold": "given"}),
        Call(
            "amplitude",
            (qcvar.estimate_amplitude, qcvar.tail_problem),
            None,
            required={"threshold": "given"},
        ),
        Call(
            "backtest of weights",
            (qcvar.backtest, _RISK),
            "backtest",
            required=_WINDOWS | {"weights": "by name"},
            without=_OF_DESCENT,
        ),
        Call("sweep", (qcvar.sweep, _RISK), "sweep", required=_TRIALS, without=_SET_BY_SWEEP),
        Call("resources", (qcvar.estimate_resources, _RISK), "resources", without=_NOT_COUNTED),
        Call("optimum", (_DESCENT,), "optimize"),
        Call(
            "frontier", (qcvar.efficient_frontier, _DESCENT), "frontier", required={"points": "3"}
        ),
        Call(
            "backtest",
            (qcvar.backtest, _DESCENT),
            "backtest",
            required=_WINDOWS,
            without=frozenset({"weights"}),
        ),
        Call(
            "sweep of optima",
            (qcvar.sweep, _DESCENT),
            "sweep",
            {"quantity": "optimum"},
            _TRIALS | {"iterations": "3"},
            _SET_BY_SWEEP | {"weights"},
        ),
        Call(
            "resources of a descent",
            (qcvar.estimate_resources, _DESCENT),
            "resources",
            {"task": "optimize"},
            {"iterations": "3"},
            _NOT_COUNTED | {"weights"},
        ),
    )
}
