"""The limits that a user puts on a portfolio."""

from collections.abc import Sequence
from dataclasses import dataclass

from qcvar_qiskit.aliases import WeightsLike
from qcvar_qiskit.markets.shares import Shares


class Unstated(float):
    """A default that can be told from the same number when it is given."""


DEFAULT_TOTAL = Unstated(1.0)


@dataclass(frozen=True)
class Group:
    """Limits on the total weight of some assets."""

    name: str
    assets: Sequence[str]
    min_weight: float | None = None
    max_weight: float | None = None


@dataclass(frozen=True)
class LinearLimit:
    """The limits ``at_least <= coefficients @ weights <= at_most``, such as on a beta.

    Attributes:
        coefficients: One per asset, or a mapping by name in which the others are zero.
    """

    name: str
    coefficients: WeightsLike
    at_least: float | None = None
    at_most: float | None = None


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """Limits on the weights, and what it costs to trade into them.

    Attributes:
        min_weight: A number, a sequence, or a mapping by name. Below zero allows short positions.
            It may be ``-inf`` if ``max_gross`` or ``max_weight`` bounds them.
        max_weight: Likewise; no limit by default.
        groups: Limits on groups of assets, which may overlap.
        min_return: The least mean return per scenario, after costs.
        total_weight: What the weights sum to; 0 for a market-neutral portfolio. By default 1; for a
            table of profits in money, the number of its positions.
            ``None`` leaves it free.
        max_gross: The most that ``sum(|w|)`` may be.
        linear: Any other linear limits.
        current: The weights that are held now, or their :class:`Shares`.
        max_turnover: The most that ``sum(|w - current|)`` may be.
        cost: Of trading one unit of weight, for all assets or for each. ``cost @ |w - current|``
            is taken off the return of every scenario.
        max_assets: The most assets that may be held.
        min_position: The least size of a weight that is not zero, for all assets or for each.
    """

    min_weight: WeightsLike | None = 0.0
    max_weight: WeightsLike | None = None
    groups: Sequence[Group] = ()
    min_return: float | None = None
    total_weight: float | None = DEFAULT_TOTAL
    max_gross: float | None = None
    linear: Sequence[LinearLimit] = ()
    current: WeightsLike | Shares | None = None
    max_turnover: float | None = None
    cost: WeightsLike | None = None
    max_assets: int | None = None
    min_position: WeightsLike | None = None
