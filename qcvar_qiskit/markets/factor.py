"""Factor models: a few qubits a factor hold very many scenarios."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import Floats, check_array, check_count, check_number
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.identity import rounded
from qcvar_qiskit.markets.base import Market, TailGuess, check_held
from qcvar_qiskit.markets.laws import NORMAL, student
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.registers import FixedGrid, Register, Variable, asset_names
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.structure import ModelPosition, Structure, own_value

MOST_ASSETS = 1000

#: The grid that is saved, and that ``scenario_count`` describes, while none is fixed.
_NOMINAL_QUBITS = 4


def check_model_size(assets: int) -> None:
    """Refuse a factor model that is too large, before its covariance is made."""
    if assets > MOST_ASSETS:
        raise InputError(
            f"A factor model takes at most {MOST_ASSETS:,} assets and twice as many factors, not "
            f"{assets:,}. Use fewer."
        )


class FactorModel(Model):
    """Returns ``mean + loadings @ f``, with independent factors of mean 0 and variance 1.

    Args:
        mean: Shape ``(assets,)``. A Series gives the names.
        loadings: Shape ``(assets, factors)``.
        assets: The names.
        qubits: Fixes each factor's register, from 1 to 12. By default the grids are chosen for
            each question, and intervals cover the continuous model.
        dof: Degrees of freedom of Student-t factors, above 2. Gaussian by default.
    """

    kind = "factor_model"

    def __init__(
        self,
        mean: TableLike,
        loadings: TableLike,
        *,
        assets: Sequence[str] | None = None,
        qubits: int | None = None,
        dof: float | None = None,
    ) -> None:
        intercept, matrix = check_array("mean", mean), check_array("loadings", loadings)
        if (
            intercept.ndim != 1
            or matrix.ndim != 2
            or len(matrix) != len(intercept)
            or not matrix.size
        ):
            raise InputError(
                f"mean has shape {intercept.shape} and loadings {matrix.shape}; they must be "
                "(assets,) and (assets, factors)."
            )
        check_model_size(max(len(matrix), matrix.shape[1] // 2))
        is_fixed = qubits is not None
        if (qubits := check_count("qubits", _NOMINAL_QUBITS if qubits is None else qubits)) > 12:
            raise InputError(f"A factor takes at most 12 qubits, not {qubits}.")
        if dof is not None and check_number("dof", dof) <= 2:
            raise InputError(f"dof must be above 2 for a factor to have a variance, not {dof}.")
        points, probabilities = _standard_grid(qubits, dof)
        matrix = matrix[:, matrix.any(axis=0)] if matrix.any() else matrix[:, :1]
        even = tuple(range(qubits)), points[0], points[1] - points[0]
        registers = [
            Register(f"factor{k}", probabilities, (Variable(f"factor{k}", *even),))
            for k in range(matrix.shape[1])
        ]
        names = asset_names(assets, len(intercept), mean, loadings)
        self._take(FixedGrid(names, registers, intercept, matrix), dof, is_fixed)

    def _take(self, grid: FixedGrid, dof: float | None, is_fixed: bool) -> None:
        self.assets, self.intercept, self.loadings = grid.assets, grid.intercept, grid.loadings
        self._grid, self.dof, self._is_fixed = grid, dof, is_fixed

    @classmethod
    def from_covariance(
        cls, mean: TableLike, covariance: TableLike, **options: Any
    ) -> "FactorModel":
        """Return the model with this mean and covariance, and one factor per dimension."""
        check_model_size(max(np.shape(covariance), default=0))
        matrix = check_array("covariance", covariance)
        if matrix.ndim != 2 or matrix.shape != matrix.T.shape or not np.allclose(matrix, matrix.T):
            raise InputError("covariance must be a square, symmetric matrix.")
        options["assets"] = asset_names(options.get("assets"), len(matrix), mean, covariance)
        loadings = _components(matrix)
        if (sizes := np.linalg.norm(loadings, axis=0)).all():
            # The symmetric root spreads a portfolio over all factors, whose grids then smooth one
            # another. On principal components it would rest on the few points of the first.
            loadings = loadings @ (loadings / sizes).T
        return cls(mean, loadings, **options)

    @classmethod
    def fit(cls, scenarios: MarketLike, factors: int = 3, **options: Any) -> "FactorModel":
        """Return ``factors`` principal components of a table, plus idiosyncratic risks."""
        scenarios = as_market(scenarios)
        if check_count("factors", factors, least=0) > len(scenarios.assets):
            raise InputError(
                f"{len(scenarios.assets)} assets cannot carry {factors} factors. Use fewer."
            )
        check_model_size(len(scenarios.assets))
        covariance = scenarios.covariance
        common = _components(covariance)[:, : int(factors)]
        own = np.diag(covariance) - (common**2).sum(axis=1)
        own = np.sqrt(np.where(own > 1e-12 * np.diag(covariance), own, 0))
        loadings = np.hstack([common, np.diag(own)])
        return cls(scenarios.mean, loadings, assets=scenarios.assets, **options).like(scenarios)

    @property
    def is_normal(self) -> bool:  # type: ignore[override]
        return self.dof is None

    @cached_property
    def structure(self) -> Structure:
        law = NORMAL if self.dof is None else student(self.dof)
        positions = [ModelPosition(own_value, law) for _ in self._grid.names]
        return Structure((), 0, positions, self.intercept, self.loadings, self._grid.names)

    @property
    def _moments(self) -> FixedGrid:
        return self._grid  # Its factors have exactly the model's mean and variance.

    @property
    def mean(self) -> Floats:
        return self._grid.mean

    @property
    def variable_means(self) -> Floats:
        """The mean of ``f``, shape ``(factors,)``."""
        return self._grid.variable_means

    @property
    def variable_covariance(self) -> Floats:
        """The covariance of ``f``, shape ``(factors, factors)``."""
        return self._grid.variable_covariance

    def to_frame(self) -> pd.DataFrame:
        """Return each asset's intercept, and its loading on each factor."""
        return self._grid.to_frame()

    @property
    def discrete(self) -> Market | None:
        return self._grid if self._is_fixed else None

    @property
    def continuous(self) -> Market | None:
        if not self._is_fixed:
            return None
        return FactorModel(self.intercept, self.loadings, assets=self.assets, dof=self.dof).like(
            self
        )

    def _divided_by(self, worth: Floats) -> Market:
        check_held(worth, self.assets)
        qubits = self._grid.registers[0].num_qubits if self._is_fixed else None
        mean = self.intercept / worth
        loadings = self.loadings / worth[:, None]
        model = FactorModel(mean, loadings, assets=self.assets, qubits=qubits, dof=self.dof)
        return model.like(self)

    def tail_guess(self, weights: Floats, alpha: float) -> TailGuess:
        return Market.tail_guess(self, weights, alpha)

    def describe(self) -> str:
        if self._is_fixed:
            return self._grid.describe()
        law = "normal" if self.dof is None else f"Student-t ({self.dof:g} degrees of freedom)"
        return f"{len(self.assets)} assets on {len(self._grid.names)} {law} factors"

    def _arrays(self) -> list[Floats]:
        return self._grid._arrays() + [np.zeros(1)] * (not self._is_fixed)

    def _identity(self) -> list[Any]:
        numbers = rounded(self.intercept), rounded(self.loadings)
        return [*numbers, self.dof, self._is_fixed, self.scenario_count]

    def first_fingerprint(self) -> str:
        if self._as_first_released is not None:
            return super().first_fingerprint()
        return self._grid.earlier_fingerprint()

    def _encode(self) -> dict[str, Any]:
        units = {"fully_invested": self.fully_invested, "horizon": self.horizon}
        return self._grid._encode() | {"dof": self.dof, "is_fixed": self._is_fixed} | units

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._take(FixedGrid._decode(content), content["dof"], content.get("is_fixed", True))
        model.fully_invested = content.get("fully_invested", True)
        model.horizon = content.get("horizon", model.horizon)
        return model


def gaussian_model(assets: int = 10, qubits: int | None = None) -> FactorModel:
    """Return the paper's model: Gaussian returns with one correlation and unequal variances.

    The paper gives no parameters. Here the correlation is 0.3, the daily volatilities run evenly
    from 1% to 2.5%, and each mean is 3% of the asset's volatility.
    """
    check_model_size(count := check_count("assets", assets))
    volatility = np.linspace(0.01, 0.025, count)
    covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(count))
    names = [f"A{i + 1}" for i in range(count)]
    model = FactorModel.from_covariance(0.03 * volatility, covariance, assets=names, qubits=qubits)
    model.horizon = "one day"
    return model


def _components(covariance: Floats) -> Floats:
    """Return loadings whose product with their transpose is the covariance, largest first."""
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] < -1e-9 * abs(variances[-1]):
        raise InputError(
            f"covariance is not positive semi-definite: it has the eigenvalue {variances[0]:.3g}."
        )
    variances = np.where(variances > 1e-12 * variances[-1], variances, 0)
    return (axes * np.sqrt(variances))[:, ::-1]


def _standard_grid(qubits: int, dof: float | None) -> tuple[Floats, Floats]:
    """Return an even grid and its probabilities, with mean 0 and variance 1 exactly."""
    points = 2**qubits
    # Wider grids reach further into the tail, narrower ones resolve it better.
    reach = 0.75 + 0.8 * qubits if dof is None else 0.9 * points ** (0.45 + 0.9 / dof)
    grid = reach * (2 * np.arange(points) - (points - 1)) / (points - 1)
    density = np.exp(-(grid**2) / 2) if dof is None else (1 + grid**2 / dof) ** (-(dof + 1) / 2)
    probabilities = density / density.sum()
    return grid / np.sqrt(probabilities @ grid**2), probabilities
