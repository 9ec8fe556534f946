"""VaR, CVaR and least-CVaR portfolios by quantum amplitude estimation."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that `qcvar --help` does not wait for Qiskit.
_HOMES = {
    "backends.aer": ["AerBackend"],
    "backends.ideal": ["IdealBackend"],
    "backends.noisy": ["NoisyAerBackend"],
    "circuits.tail_problem": ["tail_problem"],
    "errors": ["BackendError", "InputError", "MissingExtraError", "QcvarError", "QcvarWarning"],
    "estimators.iqae": ["IQAE"],
    "estimators.mlae": ["MLAE"],
    "markets.credit": ["CreditPortfolio"],
    "markets.finance": ["from_distribution", "from_provider"],
    "markets.options": ["Option", "with_options"],
    "markets.factor": ["FactorModel", "gaussian_model"],
    "markets.reading": ["load_scenarios"],
    "markets.scenarios": ["Scenarios"],
    "optimize.constraints": ["Constraints", "Group"],
    "optimize.minimize": ["minimize_cvar"],
    "optimize.frontier": ["efficient_frontier"],
    "results": [
        "AmplitudeResult",
        "Estimate",
        "GradientResult",
        "OptimizationResult",
        "RiskResult",
    ],
    "risk.amplitude": ["estimate_amplitude"],
    "risk.estimate": ["estimate_gradient", "estimate_risk"],
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
