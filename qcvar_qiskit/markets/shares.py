"""A portfolio that is given in numbers of shares."""

from dataclasses import dataclass
from typing import TypeAlias

from qcvar_qiskit.aliases import WeightsLike


@dataclass(frozen=True)
class Shares:
    """A portfolio as numbers of shares, valued at the market's last prices.

    It can stand wherever a portfolio's weights do, if the market was read from prices.

    Attributes:
        counts: One number for each asset, or a mapping by name.

    Example:
        >>> prices = pd.DataFrame({"A": [100, 90, 99], "B": [50, 50, 51]})
        >>> market = load_scenarios(prices, input="prices")
        >>> risk = estimate_risk(market, Shares({"A": 2}), alpha=0.5, estimator="exact")
        >>> print(risk.unit, f"{risk.cvar:.1f}")
        money 19.8
    """

    counts: WeightsLike


#: Weights, amounts of money or multiples of whole positions; or numbers of shares.
PortfolioLike: TypeAlias = WeightsLike | Shares
