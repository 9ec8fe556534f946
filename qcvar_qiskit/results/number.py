"""An estimate, which acts as its number."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


def _on_value(operation: Callable[[Any, Any], Any], swapped: bool = False) -> Callable[..., Any]:
    def method(self: "Estimate", other: Any) -> Any:
        other = other.value if isinstance(other, Estimate) else other
        return operation(other, self.value) if swapped else operation(self.value, other)

    return method


def decimals_for(half_width: float, size: float) -> int:
    """Return the decimals that show two digits of a half-width, or else six of the number."""
    exact = 5 - math.floor(math.log10(abs(size))) if 1e-12 < abs(size) < math.inf else 6
    if not 1e-9 * abs(size) < half_width < math.inf:
        return max(exact, 0)
    return max(min(1 - math.floor(math.log10(half_width)), exact + 3), 0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number and the interval that holds the true value at the result's confidence.

    In arithmetic, comparisons and formats it acts as ``value``, and gives plain floats.

    Example:
        >>> cvar = Estimate(0.036982, 0.0368, 0.0372)
        >>> print(cvar, f"{cvar:.2%}", round(100 * cvar, 1), cvar < 0.04)
        0.03698 [0.03680, 0.03720] 3.70% 3.7 True
    """

    value: float
    low: float
    high: float

    @property
    def decimals(self) -> int:
        """The decimals that its interval warrants."""
        return decimals_for((self.high - self.low) / 2, self.value)

    @property
    def error_bound(self) -> float:
        """The distance from the value to the farther end of its interval."""
        return max(self.high - self.value, self.value - self.low)

    def times(self, factor: float) -> "Estimate":
        """Return the estimate of a positive multiple, with its interval."""
        return Estimate(factor * self.value, factor * self.low, factor * self.high)

    def __str__(self) -> str:
        value, low, high = (f"{number:z,.{self.decimals}f}" for number in vars(self).values())
        return value if low == high else f"{value} [{low}, {high}]"

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __eq__(self, other: object) -> Any:
        return vars(self) == vars(other) if isinstance(other, Estimate) else self.value == other

    def __hash__(self) -> int:
        return hash(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self.value), digits)

    def __neg__(self) -> float:
        return -self.value

    def __pos__(self) -> float:
        return self.value

    def __abs__(self) -> float:
        return abs(self.value)

    __add__, __radd__ = _on_value(operator.add), _on_value(operator.add, True)
    __sub__, __rsub__ = _on_value(operator.sub), _on_value(operator.sub, True)
    __mul__, __rmul__ = _on_value(operator.mul), _on_value(operator.mul, True)
    __truediv__, __rtruediv__ = _on_value(operator.truediv), _on_value(operator.truediv, True)
    __floordiv__, __rfloordiv__ = _on_value(operator.floordiv), _on_value(operator.floordiv, True)
    __mod__, __rmod__ = _on_value(operator.mod), _on_value(operator.mod, True)
    __pow__, __rpow__ = _on_value(operator.pow), _on_value(operator.pow, True)
    __lt__, __le__ = _on_value(operator.lt), _on_value(operator.le)
    __gt__, __ge__ = _on_value(operator.gt), _on_value(operator.ge)
