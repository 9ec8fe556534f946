"""The one way in which a model is put on a grid.

A product of grids is tried first, and refined until its checks meet the need. Where that would be
too large, a table takes its place. Where nothing meets the need, the best is taken, with its error.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qcvar_qiskit.grids.checks import Check, Need, PairedCheck
from qcvar_qiskit.grids.entropic import FINER_QUBITS, MomentCheck, TiltedFactors, TiltedTable
from qcvar_qiskit.grids.error import Discretisation, Question
from qcvar_qiskit.grids.factor_table import FactorTable
from qcvar_qiskit.grids.likelihood import LikelihoodCheck
from qcvar_qiskit.grids.normal import NormalCheck
from qcvar_qiskit.grids.pilot import Pilot, power_of_two
from qcvar_qiskit.grids.scenario_table import LEAST_ROWS, ScenarioTable
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.structure import MOST_ENTRIES, MOST_QUBITS, Qubits

#: The proposal is fitted again once the weights have moved by this share of their volatility.
_LARGE_MOVE = 0.3

#: With up to so many idiosyncratic risks, a table of whole draws beats one of the factors alone.
_FEW_POSITIONS = 16

#: With more axes of factors, a product has too few points on each to reach where EVaR rests.
_FEW_AXES = 2

#: A table's own error counts so many times that of its positions' grids, whose bound is mostly the
#: noise of its check.
_ROWS_FIRST = 3

#: Beyond so many scenarios, a simulator takes the Fourier transform of each position in each row.
#: So many points of those take it a few seconds.
_FEW_SCENARIOS, _MOST_TRANSFORMED = 2**18, 2**29


@dataclass(frozen=True, eq=False)
class Grid:
    """A discrete market that stands for a model, and the bounds on its error.

    Attributes:
        effort: The least with which a chooser could have found it.
    """

    market: Market
    error: Discretisation
    effort: float


class _Form(ABC):
    """One kind of grid, at the size that it has reached. It never goes back to a coarser one."""

    def __init__(self, model: Model, effort: float) -> None:
        self._model, self._structure, self._most_effort = model, model.structure, effort
        self._built: tuple[object, Market] | None = None

    @abstractmethod
    def refined(self, question: Question, need: Need) -> Discretisation:
        """Grow until the need is met or a limit is reached, and return the error."""

    @property
    @abstractmethod
    def effort(self) -> float:
        """Its size, as a share of the limit."""

    @abstractmethod
    def _size(self) -> object: ...

    @abstractmethod
    def _build(self, question: Question) -> Market: ...

    @abstractmethod
    def forget(self) -> None:
        """Drop what rests on an earlier proposal."""

    def slowness(self, question: Question, need: Need) -> float:
        """Return the work of simulating it, as a multiple of what is reasonable."""
        return 0.0

    def market(self, question: Question) -> Market:
        """Return the grid, which stays the same object until it grows."""
        if self._built is None or self._built[0] != self._size():
            self._built = self._size(), self._build(question)
        return self._built[1]


def _finer(qubits: Qubits, axis: int) -> Qubits:
    return tuple(count + (i == axis) for i, count in enumerate(qubits))


class _Product(_Form):
    def __init__(self, model: Model, checks: list[Check], effort: float) -> None:
        super().__init__(model, effort)
        self._checks, self._qubits = checks, self._structure.coarsest

    @property
    def effort(self) -> float:
        return self._structure.size(self._qubits)[1] / MOST_ENTRIES

    def _size(self) -> Qubits:
        return self._qubits

    def _build(self, question: Question) -> Market:
        return self._structure.on_grid(self._model.assets, self._qubits, question.reach)

    def forget(self) -> None:
        for check in self._checks:
            check.forget()

    def refined(self, question: Question, need: Need) -> Discretisation:
        def shared(error: Discretisation) -> float:
            return len(self._checks) * need(error)

        while True:
            errors = {check: check.error(self._qubits, question, shared) for check in self._checks}
            total = sum(errors.values(), Discretisation.none(len(question.weights)))
            if need(total) <= 1:
                return total
            if not self._grow(errors, question, need):
                parts = (c.tightened(e, self._qubits, question) for c, e in errors.items())
                return sum(parts, Discretisation.none(len(question.weights)))

    def slowness(self, question: Question, need: Need) -> float:
        book, weights = self.market(question), question.weights
        assert isinstance(book, GridBook)
        # Where the factors move only probabilities, all rows share one transform of the values.
        pairs = zip(book.positions, self._structure.positions, strict=True)
        wide = sum(cells.probabilities.shape[1] > 2 and not p.is_coin for cells, p in pairs)
        # Each state of a sector's factor has a transform too, over that sector's part of the loss.
        sectors = [len(book.factors[s]) * len(own) for s, own in book.members if s is not None]
        work = wide**1.5 + sum(sectors) / max(len(sectors), 1)
        if not work or book.scenario_count <= _FEW_SCENARIOS:
            return 0.0
        # The loss is rounded about as finely as the grid may err; for a gradient, to scale / 500.
        error = replace(Discretisation.none(len(weights)), value=1.0)
        step = 1 / (need(error) or 500 / self._model.tail_guess(weights, question.alpha).scale)
        tables = book.loss_tables(weights)
        if all(np.array_equal(table, np.rint(table)) for table in tables):
            step = max(step, 1)
        span = sum(float(np.ptp(table)) for table in tables)
        return len(book.row_probabilities) * work * span / step / _MOST_TRANSFORMED

    def _grow(self, errors: dict[Check, Discretisation], question: Question, need: Need) -> bool:
        """Add a qubit to each axis whose error counts. Return whether any could take one."""
        needs: dict[int, float] = {}
        for check, error in errors.items():
            is_alone = len(check.axes) == 1
            found = {check.axes[0]: error} if is_alone else check.by_axis(self._qubits, question)
            needs |= {axis: need(part) for axis, part in found.items()}
        before, worst = self._qubits, max(needs.values())
        for axis in sorted(needs, key=needs.__getitem__, reverse=True):
            is_worth = needs[axis] == worst or needs[axis] > max(1, worst / 4)
            finer = _finer(self._qubits, axis)
            if is_worth and self._structure.fits(finer, int(self._most_effort * MOST_ENTRIES)):
                self._qubits = finer
        return self._qubits != before


def _enough_rows(rows: int, most: int, excess: float) -> int:
    """Return the rows at which an error that is so many times too large should have fallen."""
    return min(rows * min(power_of_two(min(2 * excess, 64)), 16), most)


class _Scenarios(_Form):
    def __init__(self, model: Model, pilot: Pilot, effort: float) -> None:
        super().__init__(model, effort)
        self._table, self._rows = ScenarioTable(pilot, model.assets, effort), LEAST_ROWS

    @property
    def effort(self) -> float:
        return self._most_effort * self._rows / self._table.most

    def _size(self) -> int:
        return self._rows

    def _build(self, question: Question) -> Market:
        return self._table.market(self._rows, question)

    def forget(self) -> None:
        self._built = None
        self._table.forget()

    def refined(self, question: Question, need: Need) -> Discretisation:
        while need(error := self._table.error(self._rows, question)) > 1:
            if self._rows == self._table.most:
                break
            self._rows = _enough_rows(self._rows, self._table.most, need(error))
        return error


class _States(_Form):
    def __init__(self, model: Model, table: FactorTable, own: Check | None, effort: float) -> None:
        super().__init__(model, effort)
        self._table, self._own = table, own
        self._rows, self._qubits = LEAST_ROWS, self._structure.coarsest

    @property
    def effort(self) -> float:
        return self._structure.size(self._qubits, self._rows)[1] / MOST_ENTRIES

    def _size(self) -> tuple[int, Qubits]:
        return self._rows, self._qubits

    def _build(self, question: Question) -> Market:
        return self._table.market(self._rows, self._qubits, question)

    def forget(self) -> None:
        self._built = None
        self._table.forget()
        if self._own:
            self._own.forget()

    def refined(self, question: Question, need: Need) -> Discretisation:
        table, own = self._table, Discretisation.none(len(question.weights))
        while True:
            error = table.error(self._rows, question)
            if self._own:
                own = self._own.error(self._qubits, question, lambda found: 2 * need(found))
            finer, most = _finer(self._qubits, self._structure.own_axis), table.most(self._qubits)
            if need(error + own) <= 1:
                return error + own
            # A qubit halves the one error, and leaves room for fewer rows, which adds to the other.
            fewer = table.most(finer)
            added = need(error) * (math.sqrt(self._rows / fewer) - math.sqrt(self._rows / most))
            is_worth = need(own) > max(need(error) * (fewer == most), 2 * _ROWS_FIRST * added)
            if is_worth and need(own) > 1 / 2 and finer[-1] <= MOST_QUBITS and fewer >= self._rows:
                self._qubits = finer
            elif self._rows < most and need(error) > need(own) / 4:
                self._rows = _enough_rows(self._rows, most, max(need(error), 1))
            else:
                return error + (
                    self._own.tightened(own, self._qubits, question) if self._own else own
                )


class GridChooser:
    """Chooses the grids of one model at one level, for one portfolio after another.

    Args:
        rng: For the classical draws.
        effort: Scales the limits on the sizes of grids and checks.
        is_cvar: Whether its questions are about CVaR, which has checks that other measures lack.
        by_moments: Whether they are about EVaR of a credit book, and have an entropy limit.
    """

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        is_cvar: bool = True,
        by_moments: bool = False,
    ) -> None:
        self._model, self._pilot = model, Pilot(model.structure, rng)
        self._is_cvar, self._draws_nothing = is_cvar, is_cvar and model.is_normal
        self._factors = TiltedFactors(self._pilot)
        candidates = self._entropic_candidates if by_moments else self._candidates
        self._forms = list(candidates(effort))
        self._fitted_to: np.ndarray | None = None
        self._is_settled = False

    @property
    def draws(self) -> int:
        """The classical draws so far."""
        return self._pilot.draws

    def _candidates(self, effort: float) -> Iterator[_Form]:
        model, structure, pilot = self._model, self._model.structure, self._pilot
        if self._draws_nothing:
            yield _Product(model, [NormalCheck(structure.free_axes, structure)], effort)
            return
        paired, checks = structure.free_axes, list[Check]()
        factors = [axis for axis in paired if axis != structure.own_axis]
        has_probabilities = any(part.probabilities for part in structure.positions)
        if factors and has_probabilities and not structure.reads_factors:
            paired = paired[len(factors) :]
            checks.append(LikelihoodCheck(factors, pilot))
        if paired:
            checks.append(PairedCheck(paired, pilot, effort))
        if structure.fits(structure.coarsest):
            yield _Product(model, checks, effort)
        is_many = len(structure.own_scores) > _FEW_POSITIONS and bool(structure.laws)
        is_many &= self._is_cvar
        if not is_many or any(
            p.reads_factors or not (p.is_coin or p.own.is_discrete) for p in structure.positions
        ):
            yield _Scenarios(model, pilot, effort)
        if is_many:
            table = FactorTable(pilot, model.assets, effort)
            yield _States(model, table, self._own_check(effort), effort)

    def _own_check(self, effort: float) -> Check | None:
        """Return the paired check of the idiosyncratic risks' grids, if they have any."""
        structure = self._model.structure
        if structure.own_axis not in structure.free_axes:
            return None
        return PairedCheck([structure.own_axis], self._pilot, effort)

    def _entropic_candidates(self, effort: float) -> Iterator[_Form]:
        """Yield the forms for EVaR of a credit book, which both keep the positions' own tables."""
        model, structure, pilot = self._model, self._model.structure, self._pilot
        axes = [axis for axis in structure.free_axes if axis != structure.own_axis]

        def product(qubits: Qubits, question: Question) -> GridBook:
            return structure.on_grid((), qubits, question.reach)

        checks: list[Check] = []
        if axes:
            checks.append(MomentCheck(LikelihoodCheck(axes, pilot), product, self._factors))
        if own := self._own_check(effort):
            checks.append(MomentCheck(own, product))
        far_reaching = tuple(
            FINER_QUBITS if axis in axes else count for axis, count in enumerate(structure.coarsest)
        )
        has_product = len(axes) <= _FEW_AXES and structure.fits(far_reaching)
        if has_product:
            yield _Product(model, checks, effort)
        if len(axes) > 1 or not has_product:
            if own := self._own_check(effort):
                own = MomentCheck(own, self._factors.trial_book)
            table = TiltedTable(pilot, model.assets, effort, self._factors)
            yield _States(model, table, own, effort)

    def choose(self, question: Question, need: Need) -> Grid:
        """Return a grid whose error meets the need, or the best within the limits."""
        if not self._draws_nothing and self._has_moved(question.weights):
            self._pilot.fit(question)
            self._fitted_to = question.weights.copy()
            self._factors.forget()
            for form in self._forms:
                form.forget()
        best, least = self._forms[0], math.inf
        for form in self._forms[:1] if self._is_settled else self._forms:
            found = form.refined(question, need)
            if (excess := need(found)) < least and len(self._forms) > 1:
                excess = max(excess, form.slowness(question, need))
            if excess < least or form is self._forms[0]:
                best, error, least = form, found, excess
            if least <= 1:
                break
        # The best goes first from now on; once all have fallen short, it stays.
        self._forms.sort(key=lambda form: form is not best)
        self._is_settled |= least > 1
        for form in self._forms[1:]:
            form.forget()
        return Grid(best.market(question), error, best.effort)

    def _has_moved(self, weights: np.ndarray) -> bool:
        if self._fitted_to is None:
            return True
        if np.array_equal(weights, self._fitted_to):
            return False
        # A position that is new or has changed sides may bring a tail of its own.
        model, old = self._model, self._fitted_to
        is_new = bool((np.abs(weights) > 4 * np.abs(old) + 0.02 * np.abs(old).max()).any())
        is_new |= bool((weights * old < -((0.02 * np.abs(old).max()) ** 2)).any())
        return is_new or model.volatility(weights - old) > _LARGE_MOVE * model.volatility(weights)
