"""Results as the JSON objects that ``--json`` prints."""

from typing import Any

from qcvar_qiskit.storage import encode


def summarise(result: Any) -> dict[str, Any]:
    """Return a result in plain JSON values: its fields, with a flatter gradient and frontier."""
    summary = encode(result) | {"classically_precomputed": result.classically_precomputed}
    if result.kind == "frontier":
        pairs = zip(summary.pop("targets"), result.points, strict=True)
        summary["points"] = [summarise(point) | {"min_return": target} for target, point in pairs]
    if result.kind == "optimization":
        del summary["cuts"], summary["cuts_of"]
    if result.kind == "risk":
        del summary["gradient"], summary["losses"], summary["search"]
        if gradient := result.gradient:
            summary |= {
                "gradient": encode(gradient.value),
                "gradient_error": encode(gradient.error),
                "contributions": encode(gradient.contributions.to_dict("index")),
            }
    return summary
