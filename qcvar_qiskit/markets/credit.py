"""Books of loans that default independently, given some common factors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array, check_choice, check_count, check_positive
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.basel import FormulaFigures, basel_correlation, formula_figures
from qcvar_qiskit.markets.finance import linear_credit
from qcvar_qiskit.markets.latent import Dependence, Loadings, barriers_of
from qcvar_qiskit.markets.laws import (
    COIN,
    NORMAL,
    Discrete,
    Law,
    Quantiles,
    SmoothQuantiles,
    even_scores,
)
from qcvar_qiskit.markets.loan_book import LoanBook, check_obligors, column_of, labels_of
from qcvar_qiskit.markets.registers import FixedGrid, asset_names
from qcvar_qiskit.markets.severity import RANKS, RandomLossPosition
from qcvar_qiskit.markets.structure import MOST_QUBITS, ModelPosition, Structure, own_value
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.storage import encode

_NUMBERS = ["pd", "rho", "exposure", "lgd", "income"]

#: The correlation between the factors of two sectors, unless one is given.
_USUAL_SECTOR_CORRELATION = 0.5


def between_sectors(given: Any, sectors: Sequence[str] | None) -> float | pd.DataFrame:
    """Return the checked correlation of sectors: one number, or a matrix that is checked later."""
    if given is None:
        return _USUAL_SECTOR_CORRELATION
    if sectors is None:
        raise InputError(
            "sector_correlation (--sector-correlation) has no use without sectors. Give a sector "
            "for each obligor, or drop it."
        )
    if np.ndim(given):
        return given
    correlation = float(check_array("sector_correlation", given))
    if not 0 <= correlation <= 1:
        raise InputError(f"sector_correlation must lie in [0, 1], not {given}.")
    if len(set(map(str, sectors))) == 1:
        note("All obligors are in one sector, so sector_correlation changes nothing.")
    return correlation


class CreditPortfolio(LoanBook):
    r"""Obligors that default independently, given the economy's factor and their sector's.

    Obligor ``j`` defaults if :math:`\sqrt{\rho_j}\, y + \sqrt{1 - \rho_j}\, e_j` falls below
    :math:`\Phi^{-1}(p_j)`, where ``y`` is its factor and all are standard normal. Its "return" is
    its income less its loss on default, and its weight is 1 unless given. So the contributions of
    a gradient are each obligor's part of CVaR.

    Args:
        p_zeros: Each obligor's probability of default, from 0 to 1.
        rhos: Its asset correlation, from 0 to below 1; or "basel" for Basel's corporate formula.
        losses: Its exposure: what its default costs, before ``lgd``.
        lgd: The share of each exposure that is lost; all of it by default.
        lgd_std: Makes that share random, with a beta law of this standard deviation. It is
            independent between borrowers. The loans of one borrower take the same rank.
        borrowers: Each loan's. The loans of one borrower default together.
        labels: More columns by which a result's contributions can be totalled.
        incomes: What each loan earns in any case, for objectives that weigh return.
        sectors: Each obligor's sector. ``y`` is then that sector's factor.
        sector_correlation: Between the factors of any two sectors, through the economy's; 0.5 by
            default. Or a DataFrame with the correlation of each pair. It needs ``sectors``.
        dof: Makes the copula Student-t: the barrier becomes :math:`t^{-1}(p_j) \sqrt{x / dof}`,
            with one chi-squared ``x`` for all.
        n_z: Fixes the qubits of each factor. By default grids are chosen for each question.
        z_max: Fixes a normal factor's grid to end at so many standard deviations.
        approximation: "exact", or "linear" for qiskit-finance's circuit, whose rotation angle is
            linear in the factor. That takes ``n_z=2`` and ``z_max=2`` by default.
        names: Of the obligors.

    Example:
        >>> book = CreditPortfolio([0.15, 0.25], [0.1, 0.05], [1, 2])
        >>> round(estimate_risk(book, estimator="exact").cvar, 3)
        2.857
    """

    kind = "credit_portfolio"
    horizon = "the period of the default probabilities"

    _loadings: Loadings | None = None

    def __init__(
        self,
        p_zeros: TableLike,
        rhos: TableLike | Literal["basel"],
        losses: TableLike,
        *,
        lgd: TableLike | None = None,
        lgd_std: TableLike | None = None,
        incomes: TableLike | None = None,
        borrowers: Sequence[Any] | None = None,
        sectors: Sequence[str] | None = None,
        sector_correlation: float | pd.DataFrame | None = None,
        dof: float | None = None,
        n_z: int | None = None,
        z_max: float | None = None,
        approximation: Literal["exact", "linear"] = "exact",
        names: Sequence[str] | None = None,
        labels: Any = None,
    ) -> None:
        probabilities = check_array("p_zeros", p_zeros)
        if probabilities.ndim != 1 or not probabilities.size:
            raise InputError("p_zeros, rhos and losses must be lists with one entry per obligor.")
        check_obligors(count := len(probabilities))
        given = p_zeros, rhos, losses, lgd, lgd_std, incomes, borrowers, sectors, labels
        self.assets = asset_names(names, count, *given)
        self.labels = labels_of(self.assets, labels, borrower=borrowers, sector=sectors)
        self._table: pd.DataFrame | None = _table_of(
            self.assets, probabilities, rhos, losses, lgd, lgd_std, incomes
        )
        if sectors is not None:
            self._table["sector"] = self.labels["sector"].tolist()
        self.check_borrowers(self._table.filter(["pd", "rho", "sector"]).to_dict("series"))
        with collected_notes() as notes:
            between = between_sectors(sector_correlation, sectors)
        self.noting(notes)
        if isinstance(rhos, Loadings):
            self._loadings = rhos
            self.check_borrowers({"loading": rhos.values})
        elif sectors is not None and np.ndim(between):
            self._loadings = Loadings.of_sectors(self._table["rho"].to_numpy(), sectors, between)
            # As a stored book will have it, to the last digit.
            self._table["rho"] = np.minimum(self._loadings.variances, 1 - 1e-12)
            between = _USUAL_SECTOR_CORRELATION
        # Every book keeps a number as its sector_correlation, used or not: fingerprints hold it.
        self._options: dict[str, Any] = {
            "sector_correlation": between,
            "dof": None if dof is None else check_positive("dof", dof),
            "n_z": None if n_z is None else check_count("n_z", n_z),
            "z_max": None if z_max is None else check_positive("z_max", z_max),
            "approximation": check_choice("approximation", approximation, ["exact", "linear"]),
        }
        self._linear = self._linear_model() if approximation == "linear" else None
        if self._linear is None:
            if n_z is not None and n_z > MOST_QUBITS:
                raise InputError(f"A factor takes at most {MOST_QUBITS} qubits, not {n_z}.")
            self.check_size()

    @classmethod
    def from_loadings(
        cls,
        p_zeros: TableLike,
        loadings: TableLike,
        losses: TableLike,
        lgd: TableLike | None = None,
        lgd_std: TableLike | None = None,
        factor_correlation: TableLike | None = None,
        **options: Any,
    ) -> Self:
        r"""Return a book whose obligors each load on any of up to 200 factors.

        Obligor ``j`` has the asset value :math:`a_j \cdot z + \sqrt{1 - a_j C a_j}\, e_j`.

        Args:
            loadings: The :math:`a_j`, shape ``(obligors, factors)``.
            factor_correlation: :math:`C`. By default the factors are independent.
            options: As for the class. ``sectors`` are then labels only.

        Example:
            >>> book = CreditPortfolio.from_loadings([0.15, 0.25], [[0.3, 0.1], [0, 0.5]], [1, 2])
            >>> book.to_frame()["rho"].round(2).tolist()
            [0.1, 0.25]
        """
        if options.get("sector_correlation") is not None:
            raise InputError("With loadings, give factor_correlation, not sector_correlation.")
        count = check_array("p_zeros", p_zeros).size
        given = [p_zeros, loadings, losses, lgd, lgd_std]
        given += [options.get(name) for name in ("incomes", "borrowers", "sectors", "labels")]
        names = asset_names(options.pop("names", None), count, *given)
        checked: Any = Loadings.of(loadings, factor_correlation, names)
        return cls(p_zeros, checked, losses, lgd=lgd, lgd_std=lgd_std, names=names, **options)

    def _linear_model(self) -> FixedGrid:
        table, options = self.to_frame(), self._options
        is_plain = [*table] == _NUMBERS and len(self.first_claims) == len(table)
        is_plain &= not (options["dof"] or self._loadings)
        if not (is_plain and table["pd"].between(0, 1, "neither").all()):
            raise InputError(
                'approximation="linear" takes no sectors, loadings, borrowers, lgd_std or dof, and '
                "no pd of 0 or 1. Drop it."
            )
        return linear_credit(table, options["n_z"] or 2, options["z_max"] or 2)

    def _law(self, law: Law) -> Law:
        """Return a factor's law, or the grid that the user has fixed for it."""
        qubits, reach = self._options["n_z"], self._options["z_max"]
        if qubits is None and reach is None:
            return SmoothQuantiles(law.distribution) if isinstance(law, Quantiles) else law
        if reach is None or law is not NORMAL:
            return Discrete(*law.grid(qubits or 5, 1e-3))
        return Discrete(*even_scores(qubits or 2, reach))

    def _dependence(self) -> Dependence:
        table, first, dof = self.to_frame(), self.first_claims, self._options["dof"]
        barriers = barriers_of(table["pd"].to_numpy()[first], dof)
        if self._loadings is not None:
            sizes = table["exposure"] * table["lgd"] * np.sqrt(table["pd"])
            loadings = self._loadings.independent(sizes.to_numpy())[first]
            return Dependence.of_loadings(loadings, barriers[:, None], dof)
        codes = pd.factorize(table["sector"])[0] if "sector" in table else np.zeros(len(table), int)
        rhos, between = table["rho"].to_numpy()[first], self._options["sector_correlation"]
        return Dependence.of_sectors(rhos, codes[first], between, barriers, dof)

    @cached_property
    def structure(self) -> Structure:
        """A position for each borrower, whose variable is its default or the share that is lost."""
        table, dependence = self.to_frame(), self._dependence()
        means, sizes = table["lgd"].to_numpy(), table["exposure"].to_numpy(copy=True)
        deviations = table["lgd_std"].to_numpy() if "lgd_std" in table else 0 * means
        claims = pd.Series(range(len(table))).groupby(self.borrower_codes).indices
        positions, names, columns = list[ModelPosition](), list[str](), np.zeros(len(table), int)
        for code, given in enumerate(
            zip(dependence.parents, dependence.probabilities, strict=True)
        ):
            loans = claims[code]
            if deviations[loans].any():
                pairs = np.column_stack([means[loans], deviations[loans]])
                laws, firsts, which = np.unique(pairs, True, True, axis=0)
                shares = [(mean, deviation) for mean, deviation in laws.tolist()]
                positions.append(RandomLossPosition(own_value, RANKS, *given, laws=shares))
            else:
                firsts = which = np.zeros(1, int)
                positions.append(ModelPosition(own_value, COIN, *given))
                sizes[loans] *= means[loans]
            columns[loans] = len(names) + which.ravel()
            names += [self.assets[j] for j in loans[firsts]]
        loadings = sparse.csr_array((-sizes, (np.arange(len(table)), columns)))
        factors, income = [*map(self._law, dependence.laws)], table["income"].to_numpy()
        return Structure(factors, dependence.common, positions, income, loadings, names)

    @property
    def exposures(self) -> Floats | None:
        return None if self._table is None else self._table["exposure"].to_numpy()

    @property
    def expected_losses(self) -> Floats:
        table = self.to_frame()
        return (table["pd"] * table["exposure"] * table["lgd"] - table["income"]).to_numpy()

    def formula_figures(self, weights: Floats, alpha: float) -> FormulaFigures:
        """Return the figures of a book of long positions on one normal factor."""
        table = self.to_frame()
        sizes = weights * table["exposure"] * table["lgd"]
        is_plain = self._linear is not None or len(self.structure.laws) == 1
        if is_plain and self._loadings is not None:
            is_plain = bool(self._loadings.independent(sizes.to_numpy()).min() >= -1e-9)
        if not is_plain or sizes.min() < 0:
            return FormulaFigures()
        pds, rhos = table["pd"].to_numpy(), table["rho"].to_numpy()
        return formula_figures(sizes.to_numpy(), pds, rhos, float(weights @ table["income"]), alpha)

    @property
    def discrete(self) -> Market | None:
        return self._linear or super().discrete

    @property
    def continuous(self) -> Market | None:
        if self.discrete is None or self._table is None:
            return None
        return self._with(n_z=None, z_max=None, approximation="exact")

    def _with(self, **changes: Any) -> "CreditPortfolio":
        return self._decode(self._encode() | changes)

    def first_fingerprint(self) -> str:
        linear = self if self._linear else self._with(approximation="linear")
        return linear.earlier_fingerprint()

    def cautions(self, alpha: float) -> list[str]:
        if self._table is not None:
            return super().cautions(alpha)
        return [
            *super().cautions(alpha),
            "This stored model is qiskit-finance's linear approximation, which can understate a "
            "rare tail by half. Build it again with CreditPortfolio for the exact probabilities.",
        ]

    @property
    def has_unlike_exposures(self) -> bool:
        """Whether the loans differ in size."""
        return self._table is not None and self._table["exposure"].nunique() > 1

    @property
    def variable_means(self) -> Floats:
        """Each obligor's probability of default, as the model has it."""
        return self._moments.variable_means

    @property
    def variable_covariance(self) -> Floats:
        """The covariance of the defaults."""
        return self._moments.variable_covariance

    def to_frame(self) -> pd.DataFrame:
        """Return each obligor's pd, rho, exposure, lgd and income, and any lgd_std and sector."""
        return self._moments.to_frame() if self._table is None else self._table.copy()

    def _arrays(self) -> list[Floats]:
        if self._linear is not None:
            return self._linear._arrays()
        table = self.to_frame()
        sectors = pd.factorize(table.pop("sector"))[0] if "sector" in table else np.zeros(0)
        options = [
            self._options[name] or 0 for name in ("sector_correlation", "dof", "n_z", "z_max")
        ]
        arrays = [table.to_numpy(), sectors.astype(float), np.array(options, dtype=float)]
        if len(self.first_claims) < len(table):
            arrays.append(self.borrower_codes.astype(float))
        return arrays + (self._loadings.arrays if self._loadings else [])

    def describe(self) -> str:
        words, table = [self._counted("credit portfolio", "loan")], self._table
        if self._loadings is not None:
            words.append(f"{(count := len(self._loadings.factors))} factor{'s' * (count > 1)}")
        elif table is not None and "sector" in table:
            words.append(f"{table['sector'].nunique()} sectors")
        if table is not None and "lgd_std" in table and table["lgd_std"].any():
            words.append("random losses on default")
        if table is not None and (dof := self._options["dof"]):
            words.append(f"Student-t copula ({dof:g} degrees of freedom)")
        if self._linear is not None:
            words.append(f"linear approximation, {self.scenario_count} scenarios")
        return ", ".join(words)

    def _encode(self) -> dict[str, Any]:
        if self._table is None:
            return self._moments._encode()
        content = {"assets": self.assets, "table": self._table.to_dict("list")} | self._options
        content["labels"] = self.labels.drop(columns="sector", errors="ignore").to_dict("list")
        return encode(content) | {"loadings": self._loadings and self._loadings.encode()}

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        if table := content.get("table"):
            names, labels = content["assets"], dict(content.get("labels", {}))
            rhos = content.get("loadings") and Loadings.decode(content["loadings"], names)
            options = {name: content[name] for name in ("dof", "n_z", "z_max", "approximation")}
            between = float(content["sector_correlation"])
            if not rhos and len(set(table.get("sector", ()))) > 1:
                options["sector_correlation"] = between
            book = cls(
                table["pd"],
                rhos or table["rho"],
                table["exposure"],
                lgd=table["lgd"],
                lgd_std=table.get("lgd_std"),
                incomes=table["income"],
                borrowers=labels.pop("borrower", None),
                sectors=table.get("sector"),
                names=names,
                labels=labels,
                **options,
            )
            # Where it has nothing to act on, it is still part of the stored book's fingerprint.
            book._options["sector_correlation"] = between
            return book
        # Version 1 kept the linear circuit, and not the numbers that it was made from.
        model = cls.__new__(cls)
        model._table, model._linear = None, FixedGrid._decode(content)
        model.assets = model._linear.assets
        model.labels = labels_of(model.assets, None)
        return model


def _table_of(
    names: Sequence[str], pds: Floats, rhos: Any, losses: Any, lgd: Any, lgd_std: Any, incomes: Any
) -> pd.DataFrame:
    """Return the checked numbers of each loan."""
    if isinstance(rhos, str):
        check_choice("rho", rhos, ["basel"])
        rhos = basel_correlation(column_of("pd", pds, names))
    elif isinstance(rhos, Loadings):
        rhos = np.minimum(rhos.variances, 1 - 1e-12)
    given = pds, rhos, losses, 1 if lgd is None else lgd, 0 if incomes is None else incomes
    columns = {name: column_of(name, x, names) for name, x in zip(_NUMBERS, given, strict=True)}
    table = pd.DataFrame(columns, list(names))
    if lgd_std is not None:
        deviations, means = column_of("lgd_std", lgd_std, names), columns["lgd"]
        most = np.sqrt(means * (1 - means))
        for j in np.flatnonzero((deviations > 0) & (deviations >= (1 - 1e-9) * most))[:1]:
            raise InputError(
                f"No beta law has the mean {means[j]:g} and the deviation {deviations[j]:g} of the "
                f"lgd of {names[j]}. The deviation must stay below sqrt(lgd (1 - lgd)), which is "
                f"{most[j]:.3g}. Lower lgd_std, or correct lgd."
            )
        table["lgd_std"] = deviations
    return table
