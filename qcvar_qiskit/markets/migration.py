"""Books of bonds whose value moves with their rating (CreditMetrics; Gupton and others, 1997)."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array, check_positive, suggestion
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.latent import Dependence, Loadings, barriers_of
from qcvar_qiskit.markets.laws import Discrete, Quantiles, SmoothQuantiles
from qcvar_qiskit.markets.loan_book import LoanBook, check_obligors, column_of, labels_of
from qcvar_qiskit.markets.registers import asset_names
from qcvar_qiskit.markets.structure import ModelPosition, Structure
from qcvar_qiskit.markets.transitions import (
    check_unnamed_values,
    checked_transitions,
    default_state,
    state_order,
)
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.storage import encode


class _Ordered(NamedTuple):
    """A checked transition matrix whose end states are to stay in their order."""

    matrix: pd.DataFrame


class MigrationPortfolio(LoanBook):
    r"""Bonds that each end in a rating or in default. A loss is against keeping the rating.

    Each issuer has an asset value, as in :meth:`CreditPortfolio.from_loadings`. Barriers cut its
    law into the probabilities of the issuer's row of ``transitions``, the lowest for default.

    Args:
        ratings: Each bond's rating now.
        values: Each bond's value in each end state. A DataFrame's columns are matched by name,
            and an array's follow those of ``transitions`` as given.
        transitions: The probability of going from each rating (a row) to each end state (a
            column), in fractions or in percent. Rows that miss a sum of 1 by rounding, up to
            0.05%, are normalised. States that do not run from the best to default are put in that
            order, by their probabilities of default and the bonds' values.
        loadings: Shape ``(bonds, factors)``; ``sqrt(rho)`` for one factor.
        factor_correlation: By default the factors are independent.
        dof: Makes the copula Student-t.
        borrowers: Each bond's issuer. The bonds of one issuer migrate together.
        names: Of the bonds; by default the index of ``values``.
        labels: More columns by which a result's contributions can be totalled.

    Example:
        >>> moves = pd.DataFrame([[0.9, 0.08, 0.02]], ["A"], ["A", "B", "D"])
        >>> values = pd.DataFrame([[100, 95, 40]], columns=moves.columns)
        >>> bond = MigrationPortfolio(["A"], values, moves, [0.4])
        >>> round(estimate_risk(bond, estimator="exact").cvar, 1)
        27.0
    """

    kind = "migration_portfolio"
    horizon = "the period of the transition matrix"

    def __init__(
        self,
        ratings: Sequence[str],
        values: TableLike,
        transitions: pd.DataFrame,
        loadings: TableLike,
        *,
        factor_correlation: TableLike | None = None,
        dof: float | None = None,
        borrowers: Sequence[Any] | None = None,
        names: Sequence[str] | None = None,
        labels: Any = None,
    ) -> None:
        is_ordered = isinstance(transitions, _Ordered)
        self._transitions = transitions.matrix if is_ordered else checked_transitions(transitions)
        if np.ndim(ratings) != 1 or not len(ratings):
            raise InputError("ratings must be a list with one rating for each bond.")
        check_obligors(len(ratings))
        self.assets = asset_names(names, len(ratings), values, ratings, loadings, borrowers, labels)
        self.labels = labels_of(self.assets, labels, borrower=borrowers, rating=ratings)
        self._states = _states_of(self.labels["rating"], self._transitions)
        self._values = _by_state("values", values, self._transitions.columns, len(ratings))
        if not is_ordered:
            self._order_states(has_names=isinstance(values, pd.DataFrame))
        if not isinstance(loadings, Loadings):
            loadings = Loadings.of(loadings, factor_correlation, self.assets)
        self._loadings: Any = loadings
        self._dof = None if dof is None else check_positive("dof", dof)
        self.check_borrowers({"rating": self.labels["rating"], "loading": self._loadings.values})
        self.check_size()

    def _order_states(self, has_names: bool) -> None:
        """Put the end states in order, from the best to default."""
        matrix = self._transitions
        default = default_state(
            matrix, pd.DataFrame(self._values, columns=matrix.columns).abs().sum()
        )
        if not has_names:
            check_unnamed_values(matrix, default, self._values)
        order = state_order(matrix, default, self._values, self.exposures)
        if order == list(matrix.columns):
            return
        self._transitions = matrix[order]
        self._values = np.ascontiguousarray(
            self._values[:, matrix.columns.get_indexer(pd.Index(order))]
        )
        self._states = _states_of(self.labels["rating"], self._transitions)

    @classmethod
    def from_spreads(
        cls,
        ratings: Sequence[str],
        exposures: TableLike,
        durations: TableLike,
        spreads: Mapping[str, float] | pd.Series,
        transitions: pd.DataFrame,
        loadings: TableLike,
        *,
        lgd: TableLike,
        **options: Any,
    ) -> Self:
        """Return the book whose values follow from each rating's credit spread.

        A bond is worth ``exposure * exp(-duration * (new spread - old spread))``, and
        ``exposure * (1 - lgd)`` in default.

        Args:
            exposures: Each bond's value if it keeps its rating.
            durations: Its spread duration at the horizon, in years.
            spreads: A year, by rating: 0.01 for 100 basis points.
            options: As for the class.
        """
        matrix = checked_transitions(transitions)
        given = ratings, exposures, durations, loadings, lgd
        labelled = options.get("borrowers"), options.get("labels")
        names = asset_names(options.pop("names", None), np.size(ratings), *given, *labelled)
        by_rating = pd.Series(spreads).rename(index=str)
        default = default_state_by_spreads(matrix, by_rating)
        matrix = matrix[[*matrix.columns.drop(default), default]]
        states = _states_of(pd.Series([*map(str, ratings)], names), matrix)
        levels = _by_state("spreads", by_rating.to_frame().T, matrix.columns[:-1], 1)[0]
        if np.abs(levels).max() > 1:
            raise InputError(
                f"A spread of {np.abs(levels).max():g} is more than 100% a year. Give fractions, "
                "such as 0.015 for 150 basis points."
            )
        if (states == len(levels)).any():
            raise InputError("A bond that is in default has no spread. Leave it out of the book.")
        years = column_of("duration", durations, names)[:, None]
        prices = np.exp(-years * (levels - levels[states, None]))
        prices = np.column_stack([prices, 1 - column_of("lgd", lgd, names)])
        values = column_of("exposure", exposures, names)[:, None] * prices
        order = state_order(matrix, default, values, values[np.arange(len(values)), states])
        values = np.ascontiguousarray(values[:, matrix.columns.get_indexer(pd.Index(order))])
        ordered: Any = _Ordered(matrix[order])
        with collected_notes() as notes:
            if default in by_rating.dropna():
                note(f"The spread of {default} is not used: lgd sets a bond's value in default.")
            book = cls(ratings, values, ordered, loadings, names=names, **options)
        return book.noting(notes)

    @property
    def exposures(self) -> Floats:
        return self._values[np.arange(len(self._states)), self._states]

    @property
    def _losses(self) -> Floats:
        return self.exposures[:, None] - self._values

    @property
    def _rows(self) -> Floats:
        return self._transitions.loc[self.labels["rating"]].to_numpy()

    @property
    def expected_losses(self) -> Floats:
        return (self._rows * self._losses).sum(axis=1)

    @cached_property
    def structure(self) -> Structure:
        """A position for each issuer, with a variable for each of its bonds."""
        rows, losses, first = self._rows, self._losses, self.first_claims
        worse = np.cumsum(rows[first, :0:-1], axis=1)[:, ::-1]
        worse = np.where(np.cumsum(rows[first], axis=1)[:, :-1] > 0, np.minimum(worse, 1), 1)
        loadings = self._loadings.independent(np.sqrt((rows * losses**2).sum(axis=1)))[first]
        dependence = Dependence.of_loadings(loadings, barriers_of(worse, self._dof), self._dof)
        order = np.argsort(self.borrower_codes, kind="stable")
        claims = np.split(order, np.cumsum(np.bincount(self.borrower_codes))[:-1])
        count = losses.shape[1]
        states = Discrete(np.arange(count, dtype=float), np.full(count, 1 / count))
        given = zip(claims, dependence.parents, dependence.probabilities, strict=True)
        positions = [
            ModelPosition(_LossesByState(losses[bonds]), states, parents, probabilities)
            for bonds, parents, probabilities in given
        ]
        laws = [
            SmoothQuantiles(law.distribution) if isinstance(law, Quantiles) else law
            for law in dependence.laws
        ]
        matrix = sparse.csr_array((-np.ones(len(order)), (order, np.arange(len(order)))))
        names = [self.assets[j] for j in order]
        return Structure(laws, len(laws), positions, np.zeros(len(order)), matrix, names)

    def cautions(self, alpha: float) -> list[str]:
        # Only a stored book can be out of order, since loading changes none of its numbers.
        states = list(self._transitions.columns)
        try:
            order = state_order(self._transitions, states[-1], self._values, self.exposures)
        except InputError:
            order = []
        if order == states:
            return super().cautions(alpha)
        return [
            *super().cautions(alpha),
            f"The end states of this stored book are out of order ({', '.join(states)}), which "
            "misstates its risk. Build it again with MigrationPortfolio or load_credit.",
        ]

    def to_frame(self) -> pd.DataFrame:
        """Return each bond's rating, and its value in each end state."""
        values = pd.DataFrame(self._values, list(self.assets), self._transitions.columns)
        return pd.concat([self.labels["rating"], values.add_prefix("value_")], axis=1)

    def _arrays(self) -> list[Floats]:
        others = np.append(self.borrower_codes, self._dof or 0.0)
        return [self._losses, self._rows, others, *self._loadings.arrays]

    def describe(self) -> str:
        factors = len(self._loadings.factors)
        words = [self._counted("migration portfolio", "bond")]
        words.append(f"{self._values.shape[1]} end states, {factors} factor{'s' * (factors > 1)}")
        if self._dof:
            words.append(f"Student-t copula ({self._dof:g} degrees of freedom)")
        return ", ".join(words)

    def _encode(self) -> dict[str, Any]:
        content = {"assets": self.assets, "values": self._values, "dof": self._dof}
        content |= {"labels": self.labels.to_dict("list"), "loadings": self._loadings.encode()}
        return encode(content | {"transitions": self._transitions.to_dict("split")})

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        names, labels = content["assets"], dict(content["labels"])
        loadings: Any = Loadings.decode(content["loadings"], names)
        ordered: Any = _Ordered(checked_transitions(pd.DataFrame(**content["transitions"])))
        return cls(
            labels.pop("rating"),
            content["values"],
            ordered,
            loadings,
            dof=content["dof"],
            borrowers=labels.pop("borrower", None),
            names=names,
            labels=labels,
        )


class _LossesByState:
    """From an issuer's end state to the loss of each of its bonds."""

    def __init__(self, losses: Floats) -> None:
        self._losses = losses

    def __call__(self, parents: Sequence[Floats], own: Floats) -> list[Floats]:
        return [row[own.astype(np.int64)] for row in self._losses]


def default_state_by_spreads(matrix: pd.DataFrame, spreads: pd.Series) -> str:
    """Return the state of default of a checked matrix, which has no spread or the widest."""
    if spreads.index.has_duplicates:
        raise InputError("The spreads name a rating twice. Keep one.")
    return default_state(matrix, -pd.to_numeric(spreads, errors="coerce"))


def _states_of(ratings: pd.Series, transitions: pd.DataFrame) -> np.ndarray:
    """Return the end state in which each bond keeps its rating."""
    known = [name for name in transitions.index if name in transitions.columns]
    for bond, rating in ratings[~ratings.isin(known)].head(1).items():
        raise InputError(
            f"{bond} has the unknown rating {rating!r}.{suggestion(rating, known)} The transition "
            f"matrix has a row and a column for: {', '.join(known)}."
        )
    return transitions.columns.get_indexer(pd.Index(ratings))


def _by_state(what: str, given: Any, states: pd.Index, rows: int) -> Floats:
    """Return a table with a column for each state. A DataFrame's are matched by name."""
    if isinstance(given, pd.DataFrame):
        given = given.rename(columns=str)
        if missing := [state for state in states if state not in given]:
            raise InputError(f"The {what} lack the state {missing[0]!r}. Give one for each state.")
        if (extra := given.columns.difference(states)).size and what == "values":
            raise InputError(f"The transition matrix has no state {extra[0]!r}. Drop its values.")
        given = given[states]
    if (table := check_array(what, given)).shape != (rows, len(states)):
        raise InputError(f"Give {what} of shape {(rows, len(states))}, not {table.shape}.")
    return table
