"""The values that each argument is tried with, and the markets and routes that can state them.

A value may be a function of the :class:`Mandate` so far, which scales it to the market. All limits
leave room for one portfolio, :func:`_roomy`, so that few rows are refused as infeasible.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.crossings.markets import DATED, FILES, KINDS, PRICED, TAPES
from benchmarks.crossings.tables import Row
from benchmarks.crossings.truth import Mandate, value_at_risk

PYTHON, COMMAND = "python", "command"


class InShares(dict[str, float]):
    """A portfolio that the truth reads as weights, and that the call gets as ``Shares``."""


class BareCounts(InShares):
    """One that the call gets as plain numbers of shares."""


@dataclass(frozen=True)
class Choice:
    """One value of one parameter.

    Attributes:
        value: ``None`` where the label alone says what to do.
        needs: Other choices that a row must have with it.
        kinds: The kinds of market for which it can be said at all.
        route: The only route on which it can be said, if there is just one.
    """

    parameter: str
    label: str
    value: Any = None
    needs: Row = field(default_factory=dict)
    kinds: Collection[str] = KINDS
    route: str | None = None

    @property
    def key(self) -> tuple[str, str]:
        return self.parameter, self.label


def _plain(parameter: str, *values: Any, **rest: Any) -> list[Choice]:
    return [Choice(parameter, str(value), value, **rest) for value in values]


def _switches(parameters: str, **rest: Any) -> list[Choice]:
    return [Choice(name.replace("-", " "), "given", **rest) for name in parameters.split()]


def _by_name(mandate: Mandate, numbers: list[float], factor: float = 1.0) -> dict[str, float]:
    """Return some numbers for the first assets by the alphabet, and none for the others."""
    return {name: factor * x for name, x in zip(sorted(mandate.truth.names), numbers, strict=False)}


def _held(mandate: Mandate, factor: float = 1.0) -> dict[str, float]:
    numbers = [1.5, 1.0, 0.5, 2.0] if mandate.truth.is_positions else [0.4, 0.25, 0.2, 0.15]
    return _by_name(mandate, numbers, factor)


def _held_in_shares(mandate: Mandate) -> InShares:
    return InShares(_held(mandate, 1.0 if mandate.truth.is_positions else 1e5))


def _compared(first: dict[str, float]) -> dict[str, Any]:
    name = min(first)
    return {"now": first, "less": type(first)(first | {name: 0.6 * first[name]})}


def _roomy(mandate: Mandate) -> np.ndarray:
    return mandate.truth.vector(_by_name(mandate, [0.4, 0.3, 0.3], mandate.size))


def _beside(mandate: Mandate) -> dict[str, float]:
    """Return a portfolio to stand beside the optimised one."""
    return _by_name(mandate, [0.3, 0.2, 0.25, 0.25], mandate.size)


def _beside_in_shares(mandate: Mandate) -> InShares:
    # Shares are all of the capital, unless the weights are money or the market has a capital.
    is_whole = mandate.size <= 10 and mandate.truth.worth is None
    return InShares(_by_name(mandate, [0.3, 0.2, 0.25, 0.25], 1 if is_whole else mandate.size))


def _usual_loss(mandate: Mandate) -> float:
    """Return a typical loss of the row's portfolio, in the unit of its losses."""
    given, truth = mandate.given, mandate.truth
    if given["is_descent"]:
        return mandate.usual_loss
    held = truth.held(given.get("weights") or given.get("portfolios", {}).get("now"))
    return float(np.abs(held) @ np.sqrt(truth.probabilities @ truth.returns.to_numpy() ** 2))


def _runs_every_gate(mandate: Mandate) -> bool:
    return bool(mandate.given.get("backend", "ideal") != "ideal")


def _epsilon(mandate: Mandate) -> float:
    truth, share = mandate.truth, 0.5 if _runs_every_gate(mandate) else 0.05
    if mandate.given["is_gradient"]:
        sizes = np.sqrt(truth.probabilities @ truth.returns.to_numpy() ** 2)
        return 4 * share * float(sizes.mean())
    return share * _usual_loss(mandate)


def _budget(mandate: Mandate) -> int:
    return 1500 if _runs_every_gate(mandate) else 30_000


def _threshold(mandate: Mandate) -> float:
    truth = mandate.truth
    losses = truth.losses(truth.held(mandate.given.get("weights")))
    return float(value_at_risk(losses, truth.probabilities, 0.85))


def _views(mandate: Mandate) -> dict[str, float]:
    count = mandate.truth.count
    return _by_name(mandate, np.linspace(0.3, 0.1, count).tolist(), mandate.usual_return)


def _least_return(mandate: Mandate) -> float:
    return float(mandate.mean_return(_roomy(mandate))) - 0.002 * _usual_loss(mandate)


def _cap(mandate: Mandate) -> tuple[str, float]:
    return "return", float(mandate.risk(_roomy(mandate))) + 0.1 * _usual_loss(mandate)


_ONE_BOOK = TAPES | {"obligors"}
_OF_ASSETS = KINDS - {"gaussian"}
_MODELS_WITH_PUTS = {"factor", "gaussian"}

#: How a market is stated. ``markets`` reads these labels.
MARKET = [
    *(Choice("market", kind, kinds={kind}) for kind in sorted(KINDS)),
    Choice("route", COMMAND, kinds=KINDS - {"frame", "book"}, route=COMMAND),
    *_switches("reorder unheld", kinds=_OF_ASSETS),
    *_switches("split", kinds=_OF_ASSETS - {"obligors"}),
    *_switches("shares", kinds=DATED),
    *_switches("assets last start end horizon missing date_order date_column", kinds=DATED),
    *_switches("row_order table", kinds=DATED),
    *_switches("held", kinds=DATED, route=PYTHON),
    *_switches("overlap", kinds=DATED, needs={"horizon": "given"}),
    *_switches("column abs_prices", kinds=PRICED),
    *_switches("decimal encoding sheet", kinds=FILES),
    *_switches("member", kinds=FILES - TAPES),
    *_switches("qubits", kinds={"gaussian", "factor", "normal", "lognormal", "loans", "obligors"}),
    *_switches("factors", kinds={"factor"}),
    *_switches("dof", kinds=_ONE_BOOK | {"factor"}),
    *_switches("option", kinds=DATED - {"lognormal"} | {"weighted", "frame", "gaussian"}),
    *_switches("volatility_shock", kinds=_MODELS_WITH_PUTS, needs={"option": "given"}),
    *_switches(
        "shock_correlation",
        kinds=_MODELS_WITH_PUTS,
        needs={"option": "given", "volatility_shock": "given"},
    ),
    *(Choice("rho", label, kinds=TAPES) for label in ("0.3", "basel")),
    *_switches("sector_correlation factor_correlation columns ignore", kinds=TAPES),
    *_switches("ratings", kinds={"loans"}),
    *_switches("lgd", kinds={"loans", "obligors"}),
    *_switches("z_max approximation", kinds={"loans", "obligors"}, needs={"qubits": "given"}),
    *_switches("lgd_std", kinds={"loans", "obligors"}, needs={"lgd": "given"}),
]

_WITH_SHARES = {"shares": "given"}

#: A backend that runs every gate takes minutes for any but the smallest circuits.
_FEW_QUBITS, _SMALL_TABLES = {"construction": "shallow"}, {"prices", "pnl", "weighted"}
_ON_A_DEVICE = {"backend": "device"} | _FEW_QUBITS

#: The arguments of the calls, in the order in which their values are worked out.
ARGUMENTS = [
    Choice("weights", "by name", _held),
    Choice("weights", "in order", lambda m: m.truth.vector(_held(m)).tolist()),
    Choice("weights", "money", lambda m: _held(m, 1e6)),
    Choice("weights", "long and short", lambda m: _by_name(m, [1.2, -0.6, 0.4])),
    Choice("weights", "in shares", _held_in_shares, route=PYTHON),
    Choice("weights", "bare counts", lambda m: BareCounts(_held(m)), _WITH_SHARES, DATED),
    Choice("portfolios", "by name", lambda m: _compared(_held(m))),
    Choice("portfolios", "money", lambda m: _compared(_held(m, 1e6))),
    Choice("portfolios", "in shares", lambda m: _compared(_held_in_shares(m))),
    Choice(
        "portfolios", "bare counts", lambda m: _compared(BareCounts(_held(m))), _WITH_SHARES, DATED
    ),
    Choice("skip_unpriced", "given", True, {"weights": "by name"}, PRICED, COMMAND),
    *_plain("alpha", 0.9),
    *_plain("alphas", [0.8, 0.96]),
    *_plain("measure", "evar"),
    *_plain("tail", "conditional"),
    *_plain("gradient", True),
    *_plain("reference", False, route=PYTHON),
    # The constraints and the objective.
    *_plain("total_weight", 1e6, 2.0),
    Choice("total_weight", "neutral", 0.0, {"min_weight": "short"}),
    Choice("total_weight", "free", lambda m: None, {"max_weight": "for all"}, route=PYTHON),
    Choice("min_weight", "short", lambda m: -0.2 * m.size),
    Choice("min_weight", "by name", lambda m: _by_name(m, [0.1, 0.22], m.size)),
    Choice("max_weight", "for all", lambda m: 0.45 * m.size),
    Choice("max_gross", "given", lambda m: 1.2 * m.size),
    Choice("groups", "given", lambda m: (_by_name(m, [1, 1]), -0.1 * m.size, 0.72 * m.size)),
    Choice("linear", "given", lambda m: (_by_name(m, [1.5, 0.5, -1]), -m.size, 0.5 * m.size)),
    Choice("max_assets", "3", 3),
    Choice("min_position", "given", lambda m: 0.15 * m.size),
    Choice("current", "weights", _beside),
    Choice("current", "in shares", _beside_in_shares, route=PYTHON),
    Choice("max_turnover", "given", lambda m: 0.6 * m.size, {"current": "weights"}),
    Choice("cost", "given", lambda m: 0.1 * m.usual_return, {"current": "weights"}),
    *_plain("levels", {0.9: 0.6, 0.975: 0.4}),
    Choice("benchmark", "an asset", lambda m: max(m.truth.names)),
    Choice("benchmark", "weights", lambda m: _by_name(m, [0.7, 0.1, 0.1, 0.1], m.size)),
    Choice("benchmark", "in shares", _beside_in_shares, route=PYTHON),
    *_plain("benchmark_returns", "series", "daily series", "market", kinds=DATED, route=PYTHON),
    Choice("expected_returns", "given", _views),
    Choice("min_return", "given", _least_return),
    Choice("objective", "most return", _cap),
    Choice("objective", "utility", ("utility", 0.3)),
    Choice("objective", "ratio", ("ratio", 0.0)),
    Choice(
        "objective", "ratio above a rate", lambda m: ("ratio", 0.05 * _usual_loss(m) / m.invested)
    ),
    Choice("objective", "risk parity", ("budgets", None)),
    Choice("objective", "risk budgets", lambda m: ("budgets", _by_name(m, [3, 1, 2, 1, 1, 1, 1]))),
    # The descent.
    *_plain("tolerance", 0.03),
    Choice("absolute_tolerance", "given", lambda m: 0.05 * _usual_loss(m)),
    Choice("initial", "weights", _beside),
    Choice("initial", "in shares", _beside_in_shares, route=PYTHON),
    *_plain("initial", "earlier result", "result on other data", route=PYTHON),
    *_plain("iterations", 3),
    *_plain("method", "sgd", "mirror", needs={"iterations": "3"}),
    *_plain("callback", "given", route=PYTHON),
    # The estimation.
    *_plain("confidence", 0.99),
    *_plain("estimator", "exact", "phase", "iqae", "mlae", "joint", "amplified"),
    *_plain("estimator", "mc", "sobol", "importance"),
    *_plain("backend", "ideal"),
    *_plain("backend", "aer", "noisy", "device", needs=_FEW_QUBITS, kinds=_SMALL_TABLES),
    Choice("epsilon", "given", _epsilon),
    Choice("budget", "given", _budget),
    *_plain("construction", "ripple", "shallow"),
    *_plain("search", "bisection"),
    *_plain("seed", 7),
    *_plain("run_dir", "given"),
    *_plain("jobs", 2),
    *_plain("cluster", "given"),
    # What single calls take.
    *_plain("points", 3),
    Choice("window", "given", lambda m: len(m.rates) // 2),
    Choice("step", "given", lambda m: len(m.rates) // 4 + 1),
    *_plain("quantity", "var", "gradient"),
    *_plain("estimators", ["phase", "mc"]),
    Choice("budgets", "given", lambda m: [_budget(m)]),
    Choice("epsilons", "given", lambda m: [_epsilon(m)]),
    *_plain("seeds", 2),
    *_plain("task", "risk"),
    *_plain("hardware", "qubit_gate_us_e4"),
    *_plain("error_budget", 0.001),
    *_plain("sample_seconds", 1e-7),
    Choice("threshold", "given", _threshold),
    *_plain("payload", "excess"),
    *_plain("share", 0.5, route=PYTHON),
    Choice("resolution", "given", lambda m: 0.01 * _usual_loss(m)),
    *_plain("power", 1, route=COMMAND),
    # What only a command takes.
    *_plain("json", True, route=COMMAND),
    *_plain("report", "report.html", route=COMMAND),
    *_plain("output", "given", route=COMMAND),
    *_plain("by", "rating", needs={"gradient": "True"}, kinds=TAPES, route=COMMAND),
    *_plain("device options", "given", needs=_ON_A_DEVICE, route=COMMAND),
]

CHOICES = {choice.key: choice for choice in (*MARKET, *ARGUMENTS)}

#: Pairs of parameters that no file can have together.
_APART = [("row_order", name) for name in ("date_order", "date_column", "column")]


def is_command(row: Row) -> bool:
    """Return whether a row goes through the command line."""
    is_asked = any(CHOICES[key].route == COMMAND for key in row.items() & CHOICES.keys())
    return is_asked or row.get("market") in ("normal", "lognormal")


def can_be_said(row: Row) -> bool:
    """Return whether a row's choices can be put into one call, be it right or wrong."""
    choices = [CHOICES[key] for key in row.items()]
    if "market" in row and not all(row["market"] in choice.kinds for choice in choices):
        return False
    if not all(choice.needs.items() <= row.items() for choice in choices):
        return False
    if any(first in row and second in row for first, second in _APART):
        return False
    is_python = row.get("market") in ("frame", "book")
    is_python |= any(choice.route == PYTHON for choice in choices)
    return not (is_python and is_command(row))
