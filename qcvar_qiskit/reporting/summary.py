"""Results as the JSON objects that ``--json`` prints."""

from dataclasses import asdict, fields
from typing import Any

from qcvar_qiskit.results import FrontierResult, MarketResult, OptimizationResult, RiskResult


def summarise(result: RiskResult | OptimizationResult | FrontierResult) -> dict[str, Any]:
    """Return a result in plain JSON values."""
    summary = {field.name: getattr(result, field.name) for field in fields(MarketResult)}
    if isinstance(result, FrontierResult):
        pairs = zip(result.targets, result.points, strict=True)
        return summary | {"points": [summarise(p) | {"min_return": target} for target, p in pairs]}
    summary |= {
        "weights": result.weights.to_dict(),
        "var": asdict(result.var),
        "cvar": asdict(result.cvar),
    }
    if isinstance(result, OptimizationResult):
        check = result.exact
        return summary | {
            "mean_return": result.mean_return,
            "method": result.method,
            "constraints": result.constraints,
            "history": [
                vars(step) | {"weights": step.weights.to_dict()} for step in result.history
            ],
            "exact": check and {"cvar": check.cvar, "optimum": check.optimum},
        }
    summary |= {"tail": result.tail, "errors": asdict(result.errors)}
    if gradient := result.gradient:
        summary |= {
            "gradient": gradient.value.to_dict(),
            "gradient_error": gradient.error,
            "contributions": gradient.contributions.to_dict("index"),
        }
    if exact := result.exact:
        summary["exact"] = {
            "var": exact.var,
            "cvar": exact.cvar,
            "gradient": exact.gradient.to_dict(),
        }
    return summary
