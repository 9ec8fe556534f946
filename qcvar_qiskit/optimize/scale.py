"""The user's units, in which the optimiser's messages quote their numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    """What the optimiser's numbers are multiplied by to be the user's.

    The optimiser works on a portfolio of size 1, and computes nothing from this.

    Attributes:
        weight: The factor for a weight.
        loss: The factor for a loss or a return.
        meaning: What a weight is to the user, in words, unless it is a plain share of the capital.
    """

    weight: float = 1.0
    loss: float = 1.0
    meaning: str | None = None


UNSCALED = Scale()
