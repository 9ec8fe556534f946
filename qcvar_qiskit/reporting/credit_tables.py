"""What is shown of a result about a credit book."""

from collections.abc import Sequence
from typing import Any

from qcvar_qiskit.reporting.layout import Table, View, estimate_cells, levels
from qcvar_qiskit.reporting.text import Cell
from qcvar_qiskit.reporting.words import error_remarks, units
from qcvar_qiskit.results.number import decimals_for

#: Totals are shown by these columns, unless others are asked for.
_USUAL_TOTALS = ("borrower", "sector", "rating")

_HEADERS = {"expected_loss": "expected loss"}


def totalled(result: Any, by: Sequence[str] | None) -> Sequence[str]:
    """Return the columns to total by: those asked for, or the usual ones that group anything."""
    if by is not None or not (result.loans and result.gradient):
        return by or ()
    labels, count = result.loans.labels, len(result.assets)
    return [name for name in _USUAL_TOTALS if 1 < len(set(labels.get(name, ()))) < count]


def credit_view(result: Any, by: Sequence[str] | None = None) -> View:
    """Return exposure, expected loss, VaR, CVaR and capital; then contributions and totals."""
    exact, loans, expected = result.exact, result.loans, result.expected_loss
    basel, decimals = loans.basel_var, result.cvar.decimals

    def known(number: float) -> list[Cell]:
        return [f"{number:z,.{decimals}f}", None, None, None, None]

    exact_capital, basel_capital = (
        None if var is None else var - expected for var in (exact and exact.var, basel)
    )
    rows: list[Sequence[Cell]] = [
        ("exposure", *known(loans.exposures.sum())),
        ("expected loss", *known(expected)),
        ("VaR", *estimate_cells(result.var, exact and exact.var, basel)),
        (result.measure, *estimate_cells(result.cvar, exact and exact.cvar, None)),
        ("capital", *estimate_cells(result.capital, exact_capital, basel_capital)),
    ]
    tables = [Table(["", "estimate", "low", "high", "exact", "Basel"], rows)]
    remarks = [*units(result), "Capital is VaR less the expected loss."]
    if basel is not None:
        remarks.append(
            "Basel's one-factor formula takes the book as infinitely finely divided, with no "
            "adjustment for maturity."
        )
    if result.gradient:
        tables += [_totals(result, key) for key in (None, *totalled(result, by))]
        remarks.append(
            f"Contributions add up to {result.measure}. Capital is shared in proportion to "
            "contribution less expected loss."
        )
    title = f"Credit risk; {levels(result)}" + "; conditional tail" * (result.tail != "fractional")
    return View(title, tables, [*remarks, *error_remarks(result)])


def _totals(result: Any, by: str | None) -> Table:
    frame = result.totals(by)
    widths = (frame.pop("high") - frame.pop("low")) / 2
    frame.insert(frame.columns.get_loc("contribution") + 1, "+/-", widths)
    decimals = decimals_for(widths.max(), frame["contribution"].abs().max())
    rows = [
        (str(name), *(f"{number:z,.{decimals}f}" for number in numbers))
        for name, *numbers in frame.itertuples()
    ]
    return Table([by or "name", *(_HEADERS.get(key, key) for key in frame)], rows, is_ranked=True)
