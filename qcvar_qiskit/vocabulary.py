"""The constants that many layers share. Nothing here is slow to import."""

from typing import Literal, TypeAlias

SearchName: TypeAlias = Literal["guided", "bisection"]

DEFAULT_ALPHA = 0.95
DEFAULT_CONFIDENCE = 0.95

#: The T gates that a Toffoli and a rotation by any angle count as.
TOFFOLI_COST, ROTATION_COST = 4, 50
