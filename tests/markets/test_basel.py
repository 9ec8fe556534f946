"""Only Basel's own formula goes by Basel's name."""

from math import exp, sqrt
from pathlib import Path
from statistics import NormalDist

import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.reporting.summary import summarise
from qcvar_qiskit.reporting.tables import view

PDS, EXPOSURES = [0, 1e-4, 0.002, 0.03], [400, 300, 200, 100]
STORED = Path(__file__).parents[1] / "promises/stored"


def stressed(pd, rho, alpha):
    normal = NormalDist()
    if pd == 0:
        return 0
    return normal.cdf((normal.inv_cdf(pd) + sqrt(rho) * normal.inv_cdf(alpha)) / sqrt(1 - rho))


@pytest.mark.parametrize(("alpha", "rho"), [(0.95, "basel"), (0.999, "basel"), (0.99, 0.4)])
def test_basels_figures_take_neither_alpha_nor_the_books_correlation(alpha, rho):
    book = qcvar.CreditPortfolio(PDS, rho, EXPOSURES, lgd=0.45)
    var = mean = limit = 0
    for pd, own, exposure in zip(PDS, book.to_frame()["rho"], EXPOSURES, strict=True):
        floored = max(pd, 0.0005)
        correlation = 0.24 - 0.12 * (1 - exp(-50 * floored)) / (1 - exp(-50))
        var += 0.45 * exposure * stressed(floored, correlation, 0.999)
        mean += 0.45 * exposure * floored
        limit += 0.45 * exposure * stressed(pd, own, alpha)
    risk = qcvar.estimate_risk(book, alpha=alpha, estimator="exact", seed=1)
    expected = {"basel_var": var, "basel_capital": var - mean, "one_factor_var": limit}
    for name, figure in expected.items():
        assert getattr(risk.loans, name) == summarise(risk)[name] == pytest.approx(figure)
    own, basel = view(risk).tables[1].rows
    assert "not Basel's" in own[0] and float(own[1]) == pytest.approx(limit, abs=0.01)
    assert basel[0] == "Basel 99.9%"
    assert [*map(float, basel[1:])] == pytest.approx([var, var - mean], abs=0.01)


@pytest.mark.parametrize("release", ["v3", "31cb3ed"])
def test_a_stored_figure_at_another_level_is_not_shown_as_basels(release):
    risk = qcvar.load_result(STORED / release / "credit_risk.json")
    summary = summarise(risk)
    assert summary["basel_var"] is None and summary["one_factor_var"] == risk.loans.basel_var
    shown = risk._repr_html_()
    assert "99.9%" not in shown and "one-factor" in shown
