"""What a result about a book of loans or bonds keeps of that book, and totals of contributions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import suggestion
from qcvar_qiskit.errors import InputError


@dataclass(frozen=True, eq=False)
class Loans:
    """The claims of a credit book, at the result's weights.

    Attributes:
        exposures: What each amounts to.
        expected_losses: Its mean loss, less any income.
        labels: For each column that totals can be taken by, every claim's label.
        basel_var: The loss at 99.9% by Basel's formula for corporate loans, less any income. It has
            Basel's correlations and floor on pd, whatever the book's own and the run's alpha, and
            no adjustment for maturity. ``None`` unless the book is long and on one normal factor.
        basel_capital: Basel's capital: that loss less the mean loss, both at the floored pds.
        one_factor_var: Not Basel's figure: VaR at the run's alpha, with the book's own pds and
            correlations, if the book were infinitely finely divided.
    """

    exposures: pd.Series
    expected_losses: pd.Series
    labels: dict[str, tuple[str, ...]]
    basel_var: float | None = None
    basel_capital: float | None = None
    one_factor_var: float | None = None

    def relabelled(self) -> "Loans":
        """Return it with each figure under its right name.

        A result that was stored without ``basel_capital`` has the one-factor VaR in ``basel_var``.
        """
        if self.basel_var is None or self.basel_capital is not None:
            return self
        return replace(self, basel_var=None, one_factor_var=self.basel_var)


def totals(
    parts: pd.DataFrame, weights: pd.Series, error: float, loans: Loans | None, by: Any
) -> pd.DataFrame:
    """Return the contributions of groups of assets, the largest first.

    A group's error is at most the sum of its members' errors. By Cauchy and Schwarz it is also at
    most the norm of their weights times the gradient's l2 error, which is often far less.
    """
    groups = _groups(weights.index, loans.labels if loans else {}, by)
    sums = parts.groupby(groups, sort=False).sum()
    width = np.sqrt((weights**2).groupby(groups, sort=False).sum()) * error
    found = {
        "contribution": sums["value"],
        "low": np.maximum(sums["low"], sums["value"] - width),
        "high": np.minimum(sums["high"], sums["value"] + width),
    }
    if loans:
        given = {"exposure": loans.exposures, "expected_loss": loans.expected_losses}
        found = {key: x.groupby(groups, sort=False).sum() for key, x in given.items()} | found
    frame = pd.DataFrame(found).rename_axis(by if isinstance(by, str) else None)
    return frame.sort_values("contribution", ascending=False, kind="stable")


def label_named(wanted: str, labels: list[str]) -> str:
    """Return the label that a name means, in any case."""
    if not (found := [name for name in labels if name.lower() == wanted.lower()]):
        raise InputError(
            f"There is no column {wanted!r} to total by.{suggestion(wanted, labels)} The book has: "
            f"{', '.join(labels) or 'none'}."
        )
    return wanted if wanted in found else found[0]


def _groups(assets: pd.Index, labels: dict[str, tuple[str, ...]], by: Any) -> pd.Series:
    if by is None:
        return assets.to_series()
    if isinstance(by, str):
        return pd.Series(labels[label_named(by, [*labels])], assets)
    is_named = hasattr(by, "keys")
    groups = pd.Series(by).rename(index=str).reindex(assets) if is_named else pd.Series(list(by))
    if len(groups) != len(assets) or groups.isna().any():
        raise InputError(f"Give a label for each of the {len(assets)} assets.")
    return groups.set_axis(assets)
