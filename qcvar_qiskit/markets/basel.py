"""The loss of an infinitely finely divided book on one factor, and Basel's formula built on it."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from qcvar_qiskit.checks import Floats

#: Basel's level, and its floor on a corporate probability of default (CRE31 and CRE32).
BASEL_ALPHA, BASEL_LEAST_PD = 0.999, 5e-4


class FormulaFigures(NamedTuple):
    """What closed formulas give for a book, or ``None`` where they do not apply.

    Attributes:
        basel_var: The loss at 99.9% by Basel's formula, less any income.
        basel_capital: Basel's capital: that loss less the mean loss, both at the floored pds.
        one_factor_var: The same formula at any level, with the book's own pds and correlations.
    """

    basel_var: float | None = None
    basel_capital: float | None = None
    one_factor_var: float | None = None


def basel_correlation(probabilities: Floats) -> Floats:
    """Return Basel's asset correlation of corporate loans with these probabilities of default."""
    share = np.expm1(-50 * probabilities) / np.expm1(-50)
    return 0.12 * share + 0.24 * (1 - share)


def stressed_pds(pds: Floats, rhos: Floats, alpha: float) -> Floats:
    """Return the probabilities of default when the one factor is at its ``alpha`` worst."""
    return ndtr((ndtri(pds) + np.sqrt(rhos) * ndtri(alpha)) / np.sqrt(1 - rhos))


def formula_figures(
    sizes: Floats, pds: Floats, rhos: Floats, income: float, alpha: float
) -> FormulaFigures:
    """Return Basel's figures, which take neither ``rhos`` nor ``alpha``, and the book's own.

    Args:
        sizes: What each loan's default costs.
        pds: Each loan's probability of default.
        rhos: Its asset correlation in the book's model.
        income: What all loans earn together.
        alpha: The level of the run.
    """
    floored = np.maximum(pds, BASEL_LEAST_PD)
    stressed = stressed_pds(floored, basel_correlation(floored), BASEL_ALPHA)
    return FormulaFigures(
        basel_var=float(sizes @ stressed - income),
        basel_capital=float(sizes @ (stressed - floored)),
        one_factor_var=float(sizes @ stressed_pds(pds, rhos, alpha) - income),
    )
