"""Books of loans that default independently, given a few common factors."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtrit

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array, check_choice, check_count, check_positive
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.finance import linear_credit
from qcvar_qiskit.markets.laws import (
    COIN,
    NORMAL,
    Discrete,
    Law,
    Quantiles,
    SmoothQuantiles,
    even_scores,
)
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.registers import FixedGrid, asset_names
from qcvar_qiskit.markets.structure import MOST_QUBITS, ModelPosition, Structure, own_value
from qcvar_qiskit.storage import encode

MOST_OBLIGORS = 12_000


class CreditPortfolio(Model):
    r"""Obligors that default independently, given the economy's factor and their sector's.

    Obligor ``j`` defaults if :math:`\sqrt{\rho_j}\, y + \sqrt{1 - \rho_j}\, e_j` falls below
    :math:`\Phi^{-1}(p_j)`, where ``y`` is its factor and all are standard normal. Its "return" is
    its income less its loss on default, and its weight is 1 unless given. So the contributions of
    a gradient are each obligor's part of CVaR.

    Args:
        p_zeros: Each obligor's probability of default, from 0 to 1.
        rhos: Its asset correlation, from 0 to below 1.
        losses: Its exposure: what its default costs, before ``lgd``.
        lgd: The share of each exposure that is lost; all of it by default.
        incomes: What each loan earns in any case, for objectives that weigh return.
        sectors: Each obligor's sector. ``y`` is then that sector's factor.
        sector_correlation: Between the factors of any two sectors, through the economy's.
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
    fully_invested = False
    horizon = "the period of the default probabilities"

    def __init__(
        self,
        p_zeros: TableLike,
        rhos: TableLike,
        losses: TableLike,
        *,
        lgd: TableLike | None = None,
        incomes: TableLike | None = None,
        sectors: Sequence[str] | None = None,
        sector_correlation: float = 0.5,
        dof: float | None = None,
        n_z: int | None = None,
        z_max: float | None = None,
        approximation: Literal["exact", "linear"] = "exact",
        names: Sequence[str] | None = None,
    ) -> None:
        probabilities = check_array("p_zeros", p_zeros)
        if probabilities.ndim != 1 or not probabilities.size:
            raise InputError("p_zeros, rhos and losses must be lists with one entry per obligor.")
        if (count := len(probabilities)) > MOST_OBLIGORS:
            raise InputError(
                f"The book has {count:,} obligors; the limit is {MOST_OBLIGORS:,}. Split it, or "
                "leave out the smallest loans."
            )
        self.assets = asset_names(names, count, p_zeros, rhos, losses, lgd, incomes, sectors)
        given = {
            "pd": probabilities,
            "rho": rhos,
            "exposure": losses,
            "lgd": 1 if lgd is None else lgd,
        }
        given["income"] = 0 if incomes is None else incomes
        columns = {name: _column(name, values, self.assets) for name, values in given.items()}
        self._table: pd.DataFrame | None = pd.DataFrame(columns, list(self.assets))
        if sectors is not None:
            if np.shape(sectors) != (count,) or pd.isna(np.asarray(sectors, dtype=object)).any():
                raise InputError(f"Give a sector for each of the {count} obligors.")
            self._table["sector"] = list(map(str, sectors))
        if not 0 <= check_array("sector_correlation", sector_correlation) <= 1:
            raise InputError(f"sector_correlation must lie in [0, 1], not {sector_correlation}.")
        self._options: dict[str, Any] = {
            "sector_correlation": float(sector_correlation),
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

    def _linear_model(self) -> FixedGrid:
        table, options = self.to_frame(), self._options
        if "sector" in table or options["dof"] or not table["pd"].between(0, 1, "neither").all():
            raise InputError(
                'approximation="linear" takes no sectors, no dof, and no pd of 0 or 1. Drop it.'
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

    @cached_property
    def structure(self) -> Structure:
        table, dof = self.to_frame(), self._options["dof"]
        codes = pd.factorize(table["sector"])[0] if "sector" in table else np.zeros(len(table), int)
        # One sector alone, or sectors that move as one, are the economy.
        through = self._options["sector_correlation"] if codes.any() else 1.0
        laws: list[Law] = [NORMAL]
        barriers = ndtri(table["pd"].to_numpy())
        if dof is not None:
            from scipy.stats import chi

            laws.append(Quantiles(chi(dof, scale=1 / math.sqrt(dof))))
            barriers = np.where(
                np.isfinite(barriers), stdtrit(dof, table["pd"].to_numpy()), barriers
            )
        common = tuple(range(len(laws)))
        parts = [
            ModelPosition(
                own_value,
                COIN,
                common + (len(common) + code,) * (through < 1),
                partial(_default_probabilities, barrier, rho, through, dof is not None),
            )
            for barrier, rho, code in zip(barriers, table["rho"], codes.tolist(), strict=True)
        ]
        laws += [NORMAL] * (int(codes.max()) + 1) * (through < 1)
        loadings = sparse.diags_array(-(table["exposure"] * table["lgd"]).to_numpy()).tocsr()
        income = table["income"].to_numpy()
        return Structure(
            list(map(self._law, laws)), len(common), parts, income, loadings, self.assets
        )

    @property
    def discrete(self) -> Market | None:
        return self._linear or super().discrete

    @property
    def continuous(self) -> Market | None:
        if self.discrete is None or self._table is None:
            return None
        return self._with(n_z=None, z_max=None, approximation="exact")

    def _with(self, **changes: Any) -> "CreditPortfolio":
        return self._of(self.to_frame().to_dict("list"), self.assets, self._options | changes)

    @classmethod
    def _of(cls, table: dict[Any, Any], names: Sequence[str], options: dict[str, Any]) -> Self:
        more = {"lgd": table["lgd"], "incomes": table["income"], "sectors": table.get("sector")}
        return cls(table["pd"], table["rho"], table["exposure"], names=names, **more, **options)

    def first_fingerprint(self) -> str:
        return (self if self._linear else self._with(approximation="linear")).fingerprint()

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
        """Return each obligor's pd, rho, exposure, lgd, income and sector."""
        return self._moments.to_frame() if self._table is None else self._table.copy()

    def _arrays(self) -> list[Floats]:
        if self._linear is not None:
            return self._linear._arrays()
        table = self.to_frame()
        sectors = pd.factorize(table.pop("sector"))[0] if "sector" in table else np.zeros(0)
        options = [
            self._options[name] or 0 for name in ("sector_correlation", "dof", "n_z", "z_max")
        ]
        return [table.to_numpy(), sectors.astype(float), np.array(options, dtype=float)]

    def describe(self) -> str:
        count, table = len(self.assets), self._table
        words = [f"credit portfolio of {count} obligor{'s' * (count > 1)}"]
        if table is not None and "sector" in table:
            words.append(f"{table['sector'].nunique()} sectors")
        if table is not None and (dof := self._options["dof"]):
            words.append(f"Student-t copula ({dof:g} degrees of freedom)")
        if self._linear is not None:
            words.append(f"linear approximation, {self.scenario_count} scenarios")
        return ", ".join(words)

    def _encode(self) -> dict[str, Any]:
        if self._table is None:
            return self._moments._encode()
        return encode({"assets": self.assets, "table": self._table.to_dict("list")} | self._options)

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        if "table" in content:
            names = ("sector_correlation", "dof", "n_z", "z_max", "approximation")
            return cls._of(
                content["table"], content["assets"], {name: content[name] for name in names}
            )
        # Version 1 kept the linear circuit, and not the numbers that it was made from.
        model = cls.__new__(cls)
        model._table, model._linear = None, FixedGrid._decode(content)
        model.assets = model._linear.assets
        return model


def _default_probabilities(
    barrier: float, rho: float, through: float, is_scaled: bool, parents: Sequence[Floats]
) -> list[Floats]:
    factor = math.sqrt(through) * parents[0] + math.sqrt(1 - through) * parents[-1]
    score = (barrier * (parents[1] if is_scaled else 1) - math.sqrt(rho) * factor) / math.sqrt(
        1 - rho
    )
    return [ndtr(-score), ndtr(score)]


#: What each column must be, in words and as a test.
_RANGES = {
    "pd": ("lie in [0, 1]", lambda x: (x >= 0) & (x <= 1)),
    "rho": ("lie in [0, 1)", lambda x: (x >= 0) & (x < 1)),
    "lgd": ("lie in [0, 1]", lambda x: (x >= 0) & (x <= 1)),
}


def _column(name: str, given: Any, obligors: Sequence[str]) -> Floats:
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
