"""The names and constants that many layers share. Nothing here is slow to import."""

from typing import Literal, TypeAlias, get_args

ConstructionName: TypeAlias = Literal["compact", "ripple", "fault-tolerant", "shallow"]
EstimatorName: TypeAlias = Literal[
    "iqae", "mlae", "amplified", "mc", "sobol", "importance", "exact"
]
SearchName: TypeAlias = Literal["guided", "bisection"]

CONSTRUCTION_NAMES: tuple[str, ...] = get_args(ConstructionName)
ESTIMATOR_NAMES: tuple[str, ...] = get_args(EstimatorName)

DEFAULT_CONFIDENCE = 0.95

#: The T gates that a Toffoli and a rotation by any angle count as.
TOFFOLI_COST, ROTATION_COST = 4, 50
