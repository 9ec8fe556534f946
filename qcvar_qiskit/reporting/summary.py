"""Results as the JSON objects that ``--json`` prints."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from qcvar_qiskit.reporting.credit_tables import totalled
from qcvar_qiskit.storage import MOST_EXACT, encode


def summarise(result: Any, by: Sequence[str] | None = None) -> dict[str, Any]:
    """Return a result in plain JSON values: its fields, with a flatter gradient and frontier."""
    summary = encode(result) | {"classically_precomputed": result.classically_precomputed}
    if (count := getattr(result, "scenarios", None)) is not None:
        number = count if count <= MOST_EXACT else float(count) if count < 2**1024 else None
        summary |= {"scenarios": number, "scenario_qubits": (count - 1).bit_length()}
    if result.kind == "frontier":
        pairs = zip(summary.pop("targets"), result.points, strict=True)
        summary["points"] = [summarise(point) | {"min_return": target} for target, point in pairs]
    if result.kind == "levels":
        summary["levels"] = [summarise(risk, by) for risk in result.levels]
    if result.kind == "comparison":
        summary["risks"] = {name: summarise(risk) for name, risk in result.risks.items()}
        summary["differences"] = encode(result.differences)
        summary["var_differences"] = encode(result.var_differences)
    if result.kind == "optimization":
        del summary["cuts"], summary["cuts_of"]
    if result.kind == "risk":
        del summary["gradient"], summary["losses"], summary["search"], summary["loans"]
        summary["capital"] = encode(result.capital)
        if result.loans:
            loans = result.loans.relabelled()
            summary |= {
                "exposure": float(loans.exposures.sum()),
                "basel_var": loans.basel_var,
                "basel_capital": loans.basel_capital,
                "one_factor_var": loans.one_factor_var,
            }
        if by := totalled(result, by):
            summary["totals"] = {key: encode(result.totals(key).to_dict("index")) for key in by}
        if gradient := result.gradient:
            summary |= {
                "gradient": encode(gradient.value),
                "gradient_error": encode(gradient.error),
                "contributions": encode(gradient.contributions.to_dict("index")),
            }
    return summary


def contribution_table(result: Any) -> Any:
    """Return a row for each asset of a risk result, the largest contribution first."""
    if result.kind == "levels":
        tables = {risk.alpha: contribution_table(risk) for risk in result.levels}
        return pd.concat(tables, names=["alpha"])
    slope, parts = result.gradient, result.totals()
    table = parts.assign(weight=slope.weights, gradient=slope.value)
    for name, labels in (result.loans.labels if result.loans else {}).items():
        table[f"{name} (label)" if name in table else name] = dict(
            zip(result.assets, labels, strict=True)
        )
    return table.rename_axis("asset")
