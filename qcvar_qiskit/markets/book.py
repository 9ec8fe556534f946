"""Books of a user's own positions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qcvar_qiskit.checks import Floats, check_array, suggestion
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.laws import CERTAIN, COIN, Discrete, Law, law_of
from qcvar_qiskit.markets.model import PlainModel
from qcvar_qiskit.markets.registers import asset_names
from qcvar_qiskit.markets.structure import ModelPosition, Structure


@dataclass(frozen=True, eq=False)
class Position:
    """One position of a :class:`Book`.

    Attributes:
        loss: A function of NumPy arrays. Its parameters are named after the factors that it reads,
            and ``own`` for its idiosyncratic risk. Or a table, with an axis for each of ``factors``
            and a last one for its idiosyncratic risk, if all those are discrete.
        own: The law of its idiosyncratic risk, which is independent of all others given the
            factors.
        chance: In place of ``own``, a function of factors, named likewise: ``own`` is then 1 with
            that probability, and else 0.
        factors: The axes of a table; all of the book's factors by default.
    """

    name: str
    loss: Callable[..., ArrayLike] | ArrayLike
    own: Any = None
    chance: Callable[..., ArrayLike] | None = None
    factors: Sequence[str] | None = None


class Book(PlainModel):
    """Positions that are independent given a few common factors: ``loss = sum(w_j v_j(z, e_j))``.

    Weights are 1 unless given. A law is "normal", a mapping ``{value: probability}``, or a
    continuous distribution of ``scipy.stats``.

    Args:
        factors: The law of each common factor, by name. They are independent.
        positions: Each with its own loss.

    Example:
        >>> claim = Position("claim", lambda weather, own: np.exp(weather + own), own="normal")
        >>> book = Book({"weather": "normal"}, [claim])
    """

    fully_invested = False

    def __init__(self, factors: Mapping[str, Any], positions: Sequence[Position]) -> None:
        if not isinstance(factors, Mapping) or "own" in factors:
            raise InputError('Give the factors as {name: law}, with no factor named "own".')
        if not positions or not all(isinstance(position, Position) for position in positions):
            raise InputError("Give a list of at least one Position(name, loss).")
        laws = {name: law_of(law, f"The factor {name}") for name, law in factors.items()}
        names = asset_names([position.name for position in positions], len(positions))
        self._given_laws = dict(factors)
        self._given_positions = tuple(positions)
        parts = [_part(position, laws) for position in positions]
        loadings = -sparse.eye_array(len(names), format="csr")
        zeros = np.zeros(len(names))
        super().__init__(
            names, Structure([*laws.values()], len(laws), parts, zeros, loadings, names)
        )
        # A function that fails is named now, not in the middle of a run.
        size = max(self.structure.dimensions, 1), 256
        self.structure.variables(np.random.default_rng(0).uniform(-4, 4, size))

    def describe(self) -> str:
        return f"book of {len(self.assets)} positions on {self.structure.common} common factors"

    def _identity(self) -> list[Any]:
        terms = [(p.loss, p.own, p.chance, p.factors) for p in self._given_positions]
        return [*super()._identity(), self._given_laws, terms]

    def earlier_fingerprint_doubt(self) -> str:
        return "functions that differ only between or beyond the points of a coarse grid"

    def _encode(self) -> dict[str, Any]:
        raise InputError("A Book is made of your own code, so keep that. Its results can be saved.")


def _part(position: Position, laws: dict[str, Law]) -> ModelPosition:
    name = position.name
    own: Law = CERTAIN if position.chance is None else COIN
    if position.own is not None:
        if position.chance is not None:
            raise InputError(f"{name} has both own and chance. Keep one.")
        own = law_of(position.own, f"The idiosyncratic risk of {name}")
    known = [*laws, *["own"] * (own is not CERTAIN)]
    loss: Any = position.loss
    if callable(loss):
        reads = _parameters(name, loss, known)
    else:
        reads = [*(laws if position.factors is None else position.factors), *known[len(laws) :]]
        _check_names(name, reads, known)
        loss = _table(name, loss, {key: (laws | {"own": own})[key] for key in reads})
    asks = [] if position.chance is None else _parameters(name, position.chance, [*laws])
    used = [key for key in laws if key in reads or key in asks]
    parents = tuple(i for i, key in enumerate(laws) if key in used)
    probabilities = position.chance and partial(_probabilities, name, position.chance, used, asks)
    losses = partial(_losses, name, loss, used, reads)
    return ModelPosition(
        losses, own, parents, probabilities, any(key in laws for key in reads), name
    )


def _check_names(name: str, wanted: Sequence[str], known: Sequence[str]) -> None:
    for key in wanted:
        if key not in known:
            raise InputError(
                f"{name} reads {key!r}, which it is not given.{suggestion(key, known)} It may "
                f"read: {', '.join(known) or 'nothing'}."
            )


def _parameters(name: str, function: Callable[..., Any], known: list[str]) -> list[str]:
    items = inspect.signature(function).parameters.values()
    if any(item.kind is item.VAR_KEYWORD for item in items):
        return known
    wanted = [item.name for item in items if item.default is item.empty or item.name in known]
    _check_names(name, wanted, known)
    return wanted


def _table(name: str, given: ArrayLike, axes: dict[str, Law]) -> Callable[..., Floats]:
    table = check_array(f"The table of {name}", given)
    values = {key: law.values for key, law in axes.items() if isinstance(law, Discrete)}
    if len(values) < len(axes) or table.shape != tuple(map(len, values.values())):
        raise InputError(
            f"The table of {name} has shape {table.shape}. It needs an axis for each value of "
            f"{', '.join(axes)}, which must all be given as {{value: probability}}."
        )
    return partial(_look_up, table, values)


def _look_up(table: Floats, values: dict[str, Floats], /, **states: Floats) -> Floats:
    return table[
        tuple((states[key][..., None] == axis).argmax(axis=-1) for key, axis in values.items())
    ]


def _call(name: str, function: Callable[..., Any], arguments: dict[str, Floats]) -> Floats:
    try:
        with np.errstate(all="ignore"):  # Far out, overflows are usual and mostly harmless.
            found = function(**arguments)
        if np.iscomplexobj(found):
            raise TypeError("its values are complex")
        shape = np.broadcast_shapes((1, 1), *(array.shape for array in arguments.values()))
        return np.broadcast_to(np.asarray(found, dtype=float), shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A function of {name} failed on arrays ({error}). Write it with NumPy, such as "
            "np.maximum for max and np.where for if."
        ) from error


def _losses(
    name: str, loss: Any, used: list[str], reads: list[str], parents: Sequence[Floats], own: Floats
) -> list[Floats]:
    given = dict(zip(used, parents, strict=True)) | {"own": own}
    return [_call(name, loss, {key: given[key] for key in reads})]


def _probabilities(
    name: str, chance: Any, used: list[str], asks: list[str], parents: Sequence[Floats]
) -> list[Floats]:
    given = dict(zip(used, parents, strict=True))
    found = _call(name, chance, {key: given[key] for key in asks})
    found = np.where((found < 0) | (found > 1), np.nan, found)
    return [1 - found, found]
