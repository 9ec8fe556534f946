"""Obligors' asset values on any correlated factors (Merton, 1974; Gupton and others, 1997).

Obligor ``j`` has the standard normal asset value ``a_j @ z + sqrt(1 - a_j @ C @ a_j) e_j``, where
the factors ``z`` have the correlation matrix ``C``. It ends in a worse state the lower that is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from qcvar_qiskit.checks import Floats, check_array, suggestion
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.laws import NORMAL, Law, Quantiles
from qcvar_qiskit.markets.structure import Parents

MOST_FACTORS = 200

#: A correlation matrix may be this far from symmetric, or from a diagonal of ones, by rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Loadings:
    """The matrix of all ``a_j``, and ``C``.

    Attributes:
        factors: Their names.
        correlation: ``None`` for independent factors.
    """

    values: Floats
    factors: tuple[str, ...]
    correlation: Floats | None = None

    @classmethod
    def of(cls, loadings: Any, correlation: Any, obligors: Sequence[str]) -> Self:
        """Return a user's loadings. Two DataFrames are matched by the factors' names."""
        values = check_array("loadings", loadings)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) != len(obligors) or not values.size:
            raise InputError(
                f"Give a row of loadings for each of the {len(obligors)} obligors, not shape "
                f"{values.shape}."
            )
        is_named = isinstance(loadings, pd.DataFrame)
        factors = tuple(map(str, loadings.columns if is_named else range(values.shape[1])))
        _check_count(len(factors))
        if correlation is not None:
            correlation = correlation_matrix(correlation, factors, is_named)
        found = cls(values, factors, correlation)
        for j in np.flatnonzero((variances := found.variances) > 1 + 1e-9)[:1]:
            raise InputError(
                f"The loadings of {obligors[j]} give the factors a variance of {variances[j]:.4g} "
                "in its asset value, whose whole variance is 1. Scale them down."
            )
        return found

    @classmethod
    def of_sectors(cls, rhos: Floats, sectors: Sequence[str], correlation: Any) -> Self:
        """Return the loadings ``sqrt(rho)`` of each obligor on its own sector's factor."""
        codes, names = pd.factorize(pd.Series(sectors, dtype=str))
        _check_count(len(names))
        if np.ndim(correlation) == 0:
            correlation = correlation + (1 - correlation) * np.eye(len(names))
        elif not isinstance(correlation, pd.DataFrame):
            raise InputError(
                "Give the correlations of the sectors as a DataFrame whose rows and columns are "
                "named after them."
            )
        matrix = correlation_matrix(correlation, tuple(names), True)
        return cls(np.sqrt(rhos)[:, None] * np.eye(len(names))[codes], tuple(names), matrix)

    @property
    def variances(self) -> Floats:
        """The part of each asset value's variance that the factors cause."""
        mixed = self.values if self.correlation is None else self.values @ self.correlation
        return (mixed * self.values).sum(axis=1)

    def independent(self, sizes: Floats) -> Floats:
        """Return loadings on as few independent factors as will do, the most telling first.

        They are the principal components of the asset values, weighted by the obligors' sizes.
        Sobol points are the most even in their first coordinates.
        """
        values = self.values
        if self.correlation is not None:
            eigenvalues, vectors = np.linalg.eigh(self.correlation)
            values = values @ (vectors * np.sqrt(np.maximum(eigenvalues, 0)))
        weights = np.sqrt(np.abs(sizes) / (np.abs(sizes).max() or 1) + 1e-6)
        found = values @ np.linalg.svd(weights[:, None] * values, full_matrices=False)[2].T
        is_used = np.abs(found).max(axis=0) > 1e-7
        found = found[:, is_used] if is_used.any() else 0 * found[:, :1]
        return found * np.where(weights @ found < 0, -1, 1)

    def encode(self) -> dict[str, Any]:
        """Return it in plain JSON."""
        correlation = None if self.correlation is None else self.correlation.tolist()
        return {"values": self.values.tolist(), "factors": self.factors, "correlation": correlation}

    @classmethod
    def decode(cls, content: dict[str, Any], obligors: Sequence[str]) -> Self:
        """Return what :meth:`encode` was given."""
        values = pd.DataFrame(content["values"], columns=content["factors"])
        return cls.of(values, content["correlation"], obligors)

    @property
    def arrays(self) -> list[Floats]:
        """Its numbers."""
        return [self.values, *([] if self.correlation is None else [self.correlation])]


def _check_count(factors: int) -> None:
    if factors > MOST_FACTORS:
        raise InputError(
            f"The book has {factors} factors; the limit is {MOST_FACTORS}. Merge the smallest."
        )


def correlation_matrix(given: Any, factors: Sequence[str], by_name: bool) -> Floats:
    """Return the correlations of some factors, in their order."""
    if isinstance(given, pd.DataFrame) and by_name:
        given = given.rename(index=str, columns=str)
        if given.index.has_duplicates or given.columns.has_duplicates:
            raise InputError("The correlation matrix names a factor twice. Keep one.")
        for name in factors:
            if name not in given.index or name not in given.columns:
                raise InputError(
                    f"The correlation matrix needs a row and a column for {name!r}."
                    f"{suggestion(name, given.index)} Its rows are {', '.join(given.index[:30])}."
                )
        given = given.loc[list(factors), list(factors)]
    matrix = check_array("The correlation matrix", given)
    if matrix.shape != (len(factors), len(factors)):
        raise InputError(
            f"The correlation matrix has shape {matrix.shape}. Give a row and a column for each of "
            f"the {len(factors)} factors."
        )
    for i in np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING)[:1]:
        raise InputError(
            f"A correlation matrix has ones on its diagonal, and this has {matrix[i, i]:g} for "
            f"{factors[i]}. Give correlations from -1 to 1, not covariances or percentages."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)[:1]:
        raise InputError(
            f"The correlation matrix is not symmetric: it has {matrix[i, j]:g} and "
            f"{matrix[j, i]:g} for {factors[i]} with {factors[j]}. Correct one of them."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise InputError(
            f"That is no correlation matrix: it has the eigenvalue {least:.3g}, so a mix of the "
            "factors would have a negative variance. Repair it, as by statsmodels' corr_nearest."
        )
    return (matrix + matrix.T) / 2


def barriers_of(probabilities: Floats, dof: float | None) -> Floats:
    """Return the asset values below which an obligor lies with these probabilities."""
    barriers = ndtri(probabilities)
    if dof is None:
        return barriers
    return np.where(np.isfinite(barriers), stdtrit(dof, probabilities), barriers)


def scale_law(dof: float) -> Law:
    """Return the law of ``sqrt(x / dof)`` for a chi-squared ``x``, which scales all barriers."""
    from scipy.stats import chi

    return Quantiles(chi(dof, scale=1 / math.sqrt(dof)))


@dataclass(frozen=True, eq=False)
class Dependence:
    """How the factors move the obligors' probabilities, in the terms of a ``Structure``.

    Attributes:
        parents: For each obligor.
        probabilities: Likewise; from the best state to the worst.
    """

    laws: list[Law]
    common: int
    parents: list[tuple[int, ...]]
    probabilities: list[Callable[[Sequence[Floats]], list[Floats]]]

    @classmethod
    def of_loadings(cls, loadings: Floats, barriers: Floats, dof: float | None) -> Self:
        """Return it for independent factors, and a row of falling barriers for each obligor."""
        laws = [NORMAL] * loadings.shape[1] + ([] if dof is None else [scale_law(dof)])
        # An obligor without idiosyncratic risk keeps a trace, so that no score is 0 / 0.
        own = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1), 1e-12))[:, None]
        rows = np.pad(loadings / own, [(0, 0), (0, int(dof is not None))])
        functions = [
            partial(_by_loadings, *pair, dof is not None)
            for pair in zip(rows, barriers / own, strict=True)
        ]
        return cls(laws, len(laws), [tuple(range(len(laws)))] * len(rows), [*functions])

    @classmethod
    def of_sectors(
        cls, rhos: Floats, codes: Any, correlation: float, barriers: Floats, dof: float | None
    ) -> Self:
        """Return it for sectors that are independent given the economy, and one barrier each."""
        # One sector alone, or sectors that move as one, are the economy.
        through = correlation if codes.any() else 1.0
        laws = [NORMAL] + ([] if dof is None else [scale_law(dof)])
        common = tuple(range(len(laws)))
        parents = [common + (len(common) + code,) * (through < 1) for code in codes.tolist()]
        functions = [
            partial(_by_sector, barrier, rho, through, dof is not None)
            for barrier, rho in zip(barriers, rhos, strict=True)
        ]
        laws += [NORMAL] * (int(codes.max()) + 1) * (through < 1)
        return cls(laws, len(common), parents, [*functions])


def _by_loadings(
    loadings: Floats, barriers: Floats, is_scaled: bool, parents: Sequence[Floats]
) -> list[Floats]:
    stacked = (parents if isinstance(parents, Parents) else Parents(parents)).stacked
    factor, scale = (stacked @ loadings)[:, None], parents[-1] if is_scaled else 1
    below = [ndtr(barrier * scale - factor) for barrier in barriers]
    return [more - less for more, less in pairwise([1.0, *below, 0.0])]


def _by_sector(
    barrier: float, rho: float, through: float, is_scaled: bool, parents: Sequence[Floats]
) -> list[Floats]:
    factor = math.sqrt(through) * parents[0] + math.sqrt(1 - through) * parents[-1]
    score = barrier * (parents[1] if is_scaled else 1) - math.sqrt(rho) * factor
    score /= math.sqrt(1 - rho)
    return [ndtr(-score), ndtr(score)]
