"""What books of loans and of bonds share: borrowers, labels, and the figures beside VaR."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.identity import rounded
from qcvar_qiskit.markets.basel import FormulaFigures
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.sums import Integers

MOST_OBLIGORS = 12_000

#: What each column must be, in words and as a test.
_RANGES = {
    "pd": ("lie in [0, 1]", lambda x: (x >= 0) & (x <= 1)),
    "rho": ("lie in [0, 1)", lambda x: (x >= 0) & (x < 1)),
    "lgd": ("lie in [0, 1]", lambda x: (x >= 0) & (x <= 1)),
    "lgd_std": ("lie in [0, 0.5)", lambda x: (x >= 0) & (x < 0.5)),
}


class LoanBook(Model):
    """Claims on borrowers. Each has the weight 1 unless given, and losses are in money.

    Attributes:
        labels: By claim, the columns that totals can be taken by, such as "borrower" and "sector".
    """

    fully_invested = False
    labels: pd.DataFrame

    @property
    @abstractmethod
    def exposures(self) -> Floats | None:
        """What each claim amounts to."""

    @property
    @abstractmethod
    def expected_losses(self) -> Floats:
        """Each claim's mean loss in the continuous model, less any income."""

    @property
    def mean(self) -> Floats:
        return -self.expected_losses if self.discrete is None else super().mean

    def formula_figures(self, weights: Floats, alpha: float) -> FormulaFigures:
        """Return the figures of Basel's formula and of the one-factor limit, where they apply."""
        return FormulaFigures()

    @property
    def borrower_codes(self) -> Integers:
        """Each claim's borrower, numbered in the order of their first claims."""
        if "borrower" not in self.labels:
            return np.arange(len(self.assets))
        return pd.factorize(self.labels["borrower"])[0]

    @property
    def first_claims(self) -> Integers:
        """Each borrower's first claim."""
        return np.unique(self.borrower_codes, return_index=True)[1]

    def _identity(self) -> list[Any]:
        labels = dict(sorted(self.labels.to_dict("list").items()))
        return [*map(rounded, self._arrays()), self.exposures, labels]

    def check_borrowers(self, columns: Mapping[str, Any]) -> None:
        """Refuse a borrower whose claims differ in a column that describes the borrower."""
        first = self.first_claims[self.borrower_codes]
        for name, column in columns.items():
            values = np.asarray(column).reshape(len(first), -1)
            for j, k in np.argwhere(values != values[first])[:1]:
                raise InputError(
                    f"The borrower {self.labels['borrower'].iloc[j]} has the {name} "
                    f"{values[first[j], k]} for {self.assets[first[j]]}, and {values[j, k]} for "
                    f"{self.assets[j]}. Its loans default together, so give them one {name}."
                )

    def _counted(self, kind: str, claim: str) -> str:
        count, borrowers = len(self.assets), len(self.first_claims)
        if borrowers < count:
            return f"{kind} of {count} {claim}s to {borrowers} borrower{'s' * (borrowers > 1)}"
        return f"{kind} of {count} obligor{'s' * (count > 1)}"


def check_obligors(count: int) -> None:
    """Refuse a book that is too large."""
    if count > MOST_OBLIGORS:
        raise InputError(
            f"The book has {count:,} obligors; the limit is {MOST_OBLIGORS:,}. Split it, or "
            "leave out the smallest loans."
        )


def column_of(name: str, given: Any, obligors: Sequence[str]) -> Floats:
    """Return a number for each obligor, from those or from one for all."""
    values = check_array(name, given)
    if values.shape not in ((), (len(obligors),)):
        raise InputError(
            f"Give one {name} for each of the {len(obligors)} obligors, not shape {values.shape}."
        )
    values = np.broadcast_to(values, len(obligors))
    words, is_allowed = _RANGES.get(name, ("", np.isfinite))
    if (wrong := np.flatnonzero(~is_allowed(values))).size:
        value = values[wrong[0]]
        hint = f" For {value:g}%, write {value / 100:g}." if 1 < value <= 100 else " Correct it."
        raise InputError(f"Each {name} must {words}, and {obligors[wrong[0]]} has {value:g}.{hint}")
    return values


def labels_of(obligors: Sequence[str], others: Any, **named: Any) -> pd.DataFrame:
    """Return the named columns that are given, and a user's others, all as text."""
    columns = {name: given for name, given in named.items() if given is not None}
    for name, given in columns.items():
        if np.shape(given) != (len(obligors),) or pd.isna(np.asarray(given, dtype=object)).any():
            raise InputError(f"Give a {name} for each of the {len(obligors)} obligors.")
    if not isinstance(others, Mapping | pd.DataFrame | None):
        raise InputError("Give labels as a DataFrame, or as {column: one label for each obligor}.")
    for name, given in () if others is None else others.items():
        if name in named:
            raise InputError(
                f"The {name} changes the model, so give it as {name}s=, not as a label."
            )
        if np.shape(given) != (len(obligors),):
            raise InputError(f"Give the label {name} for each of the {len(obligors)} obligors.")
        columns[str(name)] = given
    texts = {name: [*map(str, given)] for name, given in columns.items()}
    return pd.DataFrame(texts, list(obligors), dtype=object)
