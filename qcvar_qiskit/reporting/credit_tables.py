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
    exact, loans, expected = result.exact, result.loans.relabelled(), result.expected_loss
    decimals = result.cvar.decimals

    def known(number: float) -> list[Cell]:
        return [f"{number:z,.{decimals}f}", None, None, None]

    exact_var, exact_cvar = (exact.var, exact.cvar) if exact else (None, None)
    exact_capital = None if exact_var is None else exact_var - expected
    rows: list[Sequence[Cell]] = [
        ("exposure", *known(loans.exposures.sum())),
        ("expected loss", *known(expected)),
        ("VaR", *estimate_cells(result.var, exact_var)),
        (result.measure, *estimate_cells(result.cvar, exact_cvar)),
        ("capital", *estimate_cells(result.capital, exact_capital)),
    ]
    tables = [Table(["", "estimate", "low", "high", "exact"], rows)]
    remarks = [*units(result), "Capital is VaR less the expected loss."]
    if loans.one_factor_var is not None:
        tables.append(_formulas(result, loans))
        remarks.append("The one-factor formula takes this book as infinitely finely divided.")
    if loans.basel_var is not None:
        remarks.append(
            "Basel's formula is at 99.9% whatever alpha is, with its own correlations, a floor of "
            "0.05% on pd, and no adjustment for maturity."
        )
    if result.gradient:
        tables += [_totals(result, key) for key in (None, *totalled(result, by))]
        remarks.append(
            f"Contributions add up to {result.measure}. Capital is shared in proportion to "
            "contribution less expected loss."
        )
    title = f"Credit risk; {levels(result)}" + "; conditional tail" * (result.tail != "fractional")
    return View(title, tables, [*remarks, *error_remarks(result)])


def _formulas(result: Any, loans: Any) -> Table:
    """Return VaR and capital by the closed formulas, each with its level in its label."""
    limit = loans.one_factor_var
    label = f"one-factor {100 * result.alpha:g}%, not Basel's"
    figures = {label: (limit, limit - result.expected_loss)}
    if loans.basel_var is not None:
        figures["Basel 99.9%"] = (loans.basel_var, loans.basel_capital)
    rows = [
        (name, *(f"{number:z,.{result.cvar.decimals}f}" for number in numbers))
        for name, numbers in figures.items()
    ]
    return Table(["formula", "VaR", "capital"], rows)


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
