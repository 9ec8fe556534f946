"""What can be optimised. Each objective is a score of a portfolio's reward and risk."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from qcvar_qiskit.aliases import TableLike, WeightsLike
from qcvar_qiskit.checks import check_number, check_positive
from qcvar_qiskit.markets.scenarios import Scenarios
from qcvar_qiskit.markets.shares import Shares
from qcvar_qiskit.optimize.scale import Scale


@dataclass(frozen=True, kw_only=True)
class Objective(ABC):
    """What all objectives share: how risk is measured.

    Attributes:
        levels: Makes the risk spectral: a weighted sum of CVaRs, as ``{alpha: weight}``. The
            weights sum to 1.
        benchmark: Makes all returns relative to a portfolio of the market's assets. An asset's
            name stands for that asset alone, which is then not held.
        benchmark_returns: Likewise, to a series with one return per row of a table, over the same
            horizon; or to a one-asset market from :func:`load_scenarios`. The benchmark is as
            large as the portfolio's total weight.
    """

    levels: Mapping[float, float] | None = None
    benchmark: WeightsLike | Shares | str | None = None
    benchmark_returns: TableLike | Scenarios | None = None

    #: What results call the objective, and its value.
    name: ClassVar[str]
    quantity: ClassVar[str]

    #: Whether the score is risk over reward; any other is linear in both.
    is_ratio: ClassVar[bool] = False

    #: The share of the tolerance that the score's gap has to meet.
    strictness: ClassVar[float] = 1.0

    @property
    def cap(self) -> float | None:
        """The most risk allowed, if there is a limit."""
        return None

    @abstractmethod
    def score(self, reward: Any, risk: Any) -> Any:
        """Return what is minimised. It never falls as risk rises."""

    def value(self, score: float) -> float:
        """Return a score as the quantity that users know."""
        return score

    def value_at(self, reward: float, risk: float) -> float:
        """Return that quantity for a portfolio with this reward and risk."""
        return self.value(self.score(reward, risk))

    def value_unit(self, scale: Scale) -> float:
        """Return the factor by which :meth:`value` differs in the user's units."""
        return scale.loss

    def slopes(self, reward: float, risk: float) -> tuple[float, float]:
        """Return the score's rise with risk, and its fall with reward."""
        if self.is_ratio:
            return 1 / reward, risk / reward**2
        return self.score(0.0, 1.0), -self.score(1.0, 0.0)


@dataclass(frozen=True)
class LeastCVaR(Objective):
    """Minimise CVaR. This is the default."""

    name = "least CVaR"
    quantity = "CVaR"

    def score(self, reward: Any, risk: Any) -> Any:
        return risk


@dataclass(frozen=True)
class MaxReturn(Objective):
    """Maximise the mean return, while CVaR stays at most ``max_cvar``."""

    max_cvar: float

    name = "most return"
    quantity = "mean return"

    def __post_init__(self) -> None:
        check_number("max_cvar", self.max_cvar)

    @property
    def cap(self) -> float:
        return self.max_cvar

    def score(self, reward: Any, risk: Any) -> Any:
        return -reward

    def value(self, score: float) -> float:
        return -score


@dataclass(frozen=True)
class MaxUtility(Objective):
    """Maximise the mean return less ``risk_aversion`` times CVaR."""

    risk_aversion: float

    name = "most utility"
    quantity = "utility"

    def __post_init__(self) -> None:
        check_positive("risk_aversion", self.risk_aversion)

    def score(self, reward: Any, risk: Any) -> Any:
        return self.risk_aversion * risk - reward

    def value(self, score: float) -> float:
        return -score


@dataclass(frozen=True)
class _Ratio(Objective):
    is_ratio = True

    def score(self, reward: Any, risk: Any) -> Any:
        return risk / reward if reward > 0 else math.inf


@dataclass(frozen=True)
class MaxRatio(_Ratio):
    """Maximise the mean return above ``risk_free``, over CVaR.

    ``risk_free`` is a rate per scenario, which the portfolio's total weight would earn.
    """

    risk_free: float = 0.0

    name = "best ratio"
    quantity = "return over CVaR"

    def __post_init__(self) -> None:
        check_number("risk_free", self.risk_free)

    def value(self, score: float) -> float:
        return 1 / score if score > 0 else math.inf

    def value_at(self, reward: float, risk: float) -> float:
        # All portfolios that lose have the same infinite score, but each has its own ratio.
        return reward / risk if reward < 0 < risk else super().value_at(reward, risk)

    def value_unit(self, scale: Scale) -> float:
        return 1.0


@dataclass(frozen=True)
class RiskBudgets(_Ratio):
    """Make each asset's contribution a given share of CVaR; equal shares are risk parity.

    That portfolio has the least ``CVaR(w) / prod(w_j ** share_j)``, which is what is minimised.
    Where other constraints bind, the contributions differ from the shares.

    Attributes:
        shares: Above zero, one per asset or by name. They are scaled to sum to 1.
    """

    shares: WeightsLike | None = None

    name = "risk budgets"
    quantity = "CVaR over mean weight"

    # The weights are the aim here, and their error is as the root of the score's.
    strictness = 0.002

    def value_unit(self, scale: Scale) -> float:
        return scale.loss / scale.weight
