"""Results about several portfolios, or several levels, whose intervals hold together."""

from dataclasses import dataclass

import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.results.base import MarketResult
from qcvar_qiskit.results.estimates import RiskResult
from qcvar_qiskit.results.number import Estimate


def difference(estimate: Estimate, base: Estimate) -> Estimate:
    """Return one estimate less another. Its interval holds whenever both of theirs do."""
    return Estimate(estimate.value - base.value, estimate.low - base.high, estimate.high - base.low)


def _row(risk: RiskResult) -> dict[str, float]:
    ends = {"": "value", "_low": "low", "_high": "high"}
    return {
        name + suffix: getattr(getattr(risk, name), end)
        for name in ("var", "cvar")
        for suffix, end in ends.items()
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class ComparisonResult(MarketResult):
    """Several portfolios' VaR and CVaR, and how each differs from the first's.

    Attributes:
        risks: Each portfolio's own result, by name.
    """

    kind = "comparison"

    risks: dict[str, RiskResult]

    @property
    def differences(self) -> dict[str, Estimate]:
        """Each later portfolio's CVaR less the first's."""
        (_, base), *others = self.risks.items()
        return {name: difference(risk.cvar, base.cvar) for name, risk in others}

    @property
    def var_differences(self) -> dict[str, Estimate]:
        """The same for VaR."""
        (_, base), *others = self.risks.items()
        return {name: difference(risk.var, base.var) for name, risk in others}

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each portfolio, with the difference in CVaR."""
        frame = pd.DataFrame({name: _row(risk) for name, risk in self.risks.items()}).T
        changes = pd.DataFrame({name: vars(found) for name, found in self.differences.items()}).T
        return frame.join(
            changes.set_axis(["difference", "difference_low", "difference_high"], axis=1)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelsResult(MarketResult):
    """One portfolio's VaR and CVaR at several levels. ``result[0.99]`` is the result at that one.

    Attributes:
        levels: Each level's own result. ``alpha`` is that of the first.
    """

    kind = "levels"

    levels: tuple[RiskResult, ...]

    def __getitem__(self, alpha: float) -> RiskResult:
        for risk in self.levels:
            if risk.alpha == alpha:
                return risk
        listed = ", ".join(f"{risk.alpha:g}" for risk in self.levels)
        raise InputError(f"There is no level {alpha!r}. The levels are {listed}.")

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each level."""
        return pd.DataFrame({risk.alpha: _row(risk) for risk in self.levels}).T.rename_axis("alpha")
