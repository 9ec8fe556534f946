"""Results in sentences: what the numbers are, what they say, and what their terms mean."""

import math
from typing import Any

from qcvar_qiskit.reporting.text import cell_text, circuit_name, printable
from qcvar_qiskit.results.number import Estimate

#: A summary names so many assets, the largest first.
_MOST_NAMED = 6

#: Each term, the kinds of result that use it, and what it means.
_TERMS = [
    (
        "VaR",
        "risk gradient optimization backtest",
        "Value at risk: the loss that is exceeded with a probability of 1 - alpha.",
    ),
    (
        "CVaR",
        "risk gradient optimization frontier backtest sweep",
        "Conditional value at risk, or expected shortfall: the mean of the worst "
        "1 - alpha of losses.",
    ),
    (
        "EVaR",
        "risk gradient optimization frontier backtest sweep",
        "Entropic value at risk: the least bound on VaR that the exponential moments of the loss "
        "give. It lies between CVaR and the worst loss.",
    ),
    (
        "low, high",
        "risk optimization frontier amplitude",
        "The ends of an interval. All intervals of a result hold together at its "
        "confidence. They allow for the method's error, not for that of the history "
        "or the model.",
    ),
    (
        "exact",
        "risk gradient optimization frontier",
        "The same figure from an ordinary computer, as a check. It enters no estimate.",
    ),
    (
        "gradient",
        "risk gradient",
        "How much the risk rises for each unit added to an asset's weight.",
    ),
    (
        "contribution",
        "risk gradient",
        "Weight times gradient. The contributions add up to the risk.",
    ),
    ("gap", "optimization frontier", "How much better than this portfolio the best one can be."),
    (
        "breach",
        "backtest",
        "A loss beyond the forecast of VaR. A small p-value says that their "
        "number does not fit alpha.",
    ),
    (
        "amplitude",
        "amplitude",
        "The probability that the circuit's objective qubit is measured as 1.",
    ),
    (
        "Grover step",
        "amplitude resources device_cost",
        "The circuit run backward and forward again, to amplify a hit. The power counts them.",
    ),
    ("T gate", "resources", "The costly gate under error correction. Factories supply its states."),
    (
        "logical qubit",
        "resources",
        "A qubit whose errors are corrected, made of many physical ones.",
    ),
    ("signal", "device_cost", "The share of shots in which no gate or readout fails."),
    ("query", "", "One use of the quantum circuit, or one classical sample: the unit of cost."),
]


def cost_line(result: Any) -> str:
    """Return what ran, where, and at what cost."""
    cost = f"{result.queries:,} queries; estimator {result.estimator}; backend {result.backend}"
    if result.construction:
        cost += f"; {circuit_name(result.construction)} of {result.qubits} qubits"
    if result.law == "first-order":
        cost += ", whose clocks were simulated to first order"
    if draws := getattr(result, "grid_draws", 0):
        cost += f"; {draws:,} classical draws chose and checked the grid"
    return f"{cost}; seed {result.seed}"


def is_money(item: Any) -> bool:
    """Return whether a market's or a result's losses are in money."""
    return getattr(item, "unit", None) == "money" or not getattr(item, "fully_invested", True)


def measure(item: Any, what: str) -> str:
    """Return a quantity with its horizon and unit, as for an axis that shows returns in percent."""
    if not getattr(item, "horizon", None):
        return what
    unit = "money" if is_money(item) else "% of capital"
    gap = "\n" if len(item.horizon) > 12 else " "
    return f"{what} in {item.horizon}{gap}({unit})"


def amount(result: Any, loss: Estimate, number: float | None = None) -> str:
    """Return a loss as people say it, or another number to the same digits."""
    number = loss.value if number is None else number
    if getattr(result, "unit", None) != "return":
        return f"{number:z,.{max(loss.decimals - 1, 0)}f}"
    return f"{number:z.{min(max(loss.decimals - 3, 1), 4)}%}"


def units(result: Any, example: Estimate | None = None) -> list[str]:
    """Return the sentence that gives the unit, sign and horizon of a result's numbers."""
    if not getattr(result, "unit", None):
        return ["Losses are positive."]
    if is_money(result):
        return [f"Losses are positive, in money, over {result.horizon}."]
    text = f"Losses are positive, as a share of the capital, over {result.horizon}"
    if example is not None:
        kind = "loss" if example.value >= 0 else "gain"
        text += f": {example.value:z.{example.decimals}f} is a {kind} of {abs(example.value):.2%}"
    return [text + "."]


def error_remarks(result: Any) -> list[str]:
    """Return what a model's grid adds to the error of an estimate, and to that of its reference."""
    remarks, exact = [], result.exact
    if (grid := result.errors.discretisation) is not None:
        remarks.append(f"The discretisation error, from the model's grid, is {grid:z.2g}.")
    if exact and exact.cvar_error and result.estimator != "exact":
        remarks.append(
            f"The exact {result.measure} has one of its own, of at most {exact.cvar_error:.2g}."
        )
    return remarks


def opening(result: Any) -> str | None:
    """Return what a result says, for a reader who knows none of its terms."""
    if result.kind not in ("risk", "optimization") or getattr(result, "risk_measure", None):
        return None
    var, cvar, share = result.var, result.cvar, f"{100 * (1 - result.alpha):.4g}%"
    whose = "this portfolio" if result.kind == "risk" else "the portfolio that was found"
    of = " of its capital" * (result.unit == "return")
    text = (
        f"Over {result.horizon or 'one period'}, {whose} loses more than {amount(result, var)}{of} "
        f"in the worst {share} of cases, and "
    )
    if result.measure == "CVaR":
        text += f"in those cases it loses {amount(result, cvar)} on average"
    else:
        text += f"its {result.measure} is {amount(result, cvar)}"
    if (low := amount(result, cvar, cvar.low)) != (high := amount(result, cvar, cvar.high)):
        text += f" (between {low} and {high}, with {100 * result.confidence:g}% confidence)"
    return text + "." + " A loss below zero is a gain." * (var.value < 0)


def terms(result: Any) -> dict[str, str]:
    """Return the meaning of the terms that a result uses."""
    unused = {"CVaR", "EVaR"} - {getattr(result, "measure", "")}
    kind = "risk" if result.kind in ("comparison", "levels") else result.kind
    used = ((term, text) for term, kinds, text in _TERMS if not kinds or kind in kinds.split())
    return {term: text for term, text in used if term not in unused}


def _by_asset(label: str, values: Any, decimals: int) -> str:
    shown = values.loc[values.abs().nlargest(_MOST_NAMED).index]
    more = f", and {len(values) - len(shown)} more" * (len(values) > len(shown))
    listed = ", ".join(f"{name[:16]} {value:z.{decimals}f}" for name, value in shown.items())
    return f"{label}: {listed}{more}"


def _lines(result: Any) -> list[str]:
    match result.kind:
        case "amplitude":
            return [f"Amplitude {Estimate(result.value, result.low, result.high)}"]
        case "risk" | "optimization":
            lines = [
                f"VaR  {result.var}",
                f"{result.measure} {result.cvar}",
                *units(result, result.cvar),
            ]
            if getattr(result, "loans", None):
                expected = f"{result.expected_loss:z,.{result.cvar.decimals}f}"
                lines[2:2] = [f"Expected loss {expected}; capital {result.capital}"]
            if result.kind == "optimization":
                proof = f"Certified within {result.gap:.2g} of the optimum." if result.gap else ""
                proof = "Nothing is certified of the optimum." if result.gap == math.inf else proof
                return [*lines, _by_asset("Weights", result.weights, 4), proof]
            parts = result.gradient and result.gradient.contributions["value"]
            return (
                lines
                if parts is None
                else [*lines, _by_asset("Contributions", parts, max(result.cvar.decimals - 1, 0))]
            )
        case "gradient":
            decimals = Estimate(result.value.abs().max(), 0, 2 * result.error).decimals
            error = f"Its l2 error is at most {result.error:.2g}."
            return [_by_asset("Gradient", result.value, decimals), error, *units(result)]
        case "frontier":
            least, most = result.points[0].cvar, result.points[-1].cvar
            return [
                f"{len(result.points)} portfolios, of {result.measure} {least} to {most}",
                *units(result),
            ]
        case "backtest":
            found = result.strategies.items()
            return [
                *(
                    f"{n}: {result.measure} {cell_text(p.cvar)}, {p.breaches} breaches"
                    for n, p in found
                ),
                *units(result),
            ]
        case "comparison":
            first, changes = next(iter(result.risks)), result.differences.items()
            lines = [f"{n}: {result.measure} {risk.cvar}" for n, risk in result.risks.items()]
            return [
                *lines,
                *(f"{n} less {first}: {change}" for n, change in changes),
                *units(result),
            ]
        case "levels":
            lines = [f"{r.alpha:g}: VaR {r.var}, {result.measure} {r.cvar}" for r in result.levels]
            return [*lines, *units(result)]
        case "sweep":
            return [f"{len(result.trials)} trials of the {result.quantity}; see .summary()"]
        case "device_cost":
            return [f"{result.jobs} job(s), {result.shots:,} shots, {result.seconds:.3g} s"]
    machine = result.physical and f"at least {result.physical.qubits:,} physical qubits"
    return [f"T count {result.total.t_count:.2e}; {result.qubits} logical qubits", machine or ""]


def summary(result: Any) -> str:
    """Return a few lines of text about a result."""
    title = type(result).__name__ + (
        f" at alpha {result.alpha:g}"
        if hasattr(result, "alpha") and result.kind != "levels"
        else ""
    )
    title += f", with intervals at {100 * result.confidence:g}% confidence" * hasattr(
        result, "cvar"
    )
    warnings = f"{len(result.notes)} warning(s); see .notes" * bool(result.notes)
    lines = filter(None, [*_lines(result), cost_line(result), warnings])
    return "\n  ".join(map(printable, [title, *lines]))
