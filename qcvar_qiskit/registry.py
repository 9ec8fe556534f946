"""The names that a user can ask for. Flags, help and error messages are all made from these.

An entry names its class as ``"module:Class"``, so that a name is checked without importing Qiskit.
"""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any


class Registry(Mapping[str, Any]):
    """Classes by name, each imported when it is first looked up."""

    def __init__(self, places: Mapping[str, str]) -> None:
        self.places = dict(places)

    def __getitem__(self, name: str) -> Any:
        module, _, attribute = self.places[name].partition(":")
        return getattr(import_module(f"qcvar_qiskit.{module}"), attribute)

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)


CONSTRUCTIONS = Registry(
    {
        "compact": "circuits.compact:CompactCircuits",
        "ripple": "circuits.ripple:RippleCircuits",
        "fault-tolerant": "circuits.tolerant.gate_set:FaultTolerantCircuits",
        "shallow": "circuits.shallow:ShallowCircuits",
    }
)

MEASURES = Registry({"cvar": "risk.measures.cvar:CVaR", "evar": "risk.measures.evar:EVaR"})

#: Each estimates one amplitude at a time.
ESTIMATORS = Registry(
    {
        "iqae": "estimators.iqae:IQAE",
        "mlae": "estimators.mlae:MLAE",
        "phase": "estimators.phase:Phase",
        "qae": "estimators.qae:QAE",
    }
)

#: The estimators and methods that add clock qubits, which would multiply a statevector.
CLOCKED = ("phase", "qae", "joint")

#: The other ways in which circuits answer.
METHODS = Registry(
    {"amplified": "risk.methods.amplified:AmplifiedSampling", "joint": "risk.methods.joint:Joint"}
)

#: The classical samplers.
BASELINES = Registry(
    {
        "mc": "classical.monte_carlo:MonteCarloOracle",
        "sobol": "classical.monte_carlo:SobolOracle",
        "importance": "classical.monte_carlo:ImportanceOracle",
    }
)

#: The estimators that run no circuit.
CLASSICAL = (*BASELINES, "exact")


def estimator_names() -> list[str]:
    """Return all that the argument ``estimator`` may be."""
    return [*ESTIMATORS, *METHODS, *CLASSICAL]
