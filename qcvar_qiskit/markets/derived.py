"""Positions that are functions of a factor model's returns, such as options."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.factor import FactorModel
from qcvar_qiskit.markets.factoring import few_common_factors
from qcvar_qiskit.markets.laws import CERTAIN, NORMAL, student
from qcvar_qiskit.markets.structure import ModelPosition, Structure, own_value


@dataclass(frozen=True)
class Derived:
    """A position's return, from that of one underlying and from a shock common to all."""

    name: str
    underlying: int
    value: Callable[[Floats, Floats | float], Floats]


def derived_structure(
    model: FactorModel, positions: Sequence[Derived], shock_correlation: float | None = None
) -> Structure:
    """Return the structure of the model's assets, followed by the positions.

    Args:
        shock_correlation: Of a standard normal shock with the first common factor, which rises
            with the underlyings; ``None`` for no shock.
    """
    chosen = sorted({position.underlying for position in positions})
    loadings = few_common_factors(model.loadings, chosen) if model.is_normal else model.loadings
    law = NORMAL if model.dof is None else student(model.dof)
    touches = loadings[chosen] != 0
    # An underlying keeps as its own the largest factor that no other one has. With a shock that
    # follows the market, the largest factor of all has to be common.
    sizes = np.abs(loadings[chosen]) * (touches.sum(axis=0) == 1)
    if shock_correlation and not (touches.sum(axis=0) > 1).any():
        sizes[:, np.abs(loadings[chosen]).sum(axis=0).argmax()] = 0
    own = {i: int(row.argmax()) for i, row in zip(chosen, sizes, strict=True) if row.any()}
    common = [k for k in np.flatnonzero(touches.any(axis=0)).tolist() if k not in own.values()]
    common.sort(key=lambda k: -np.abs(loadings[chosen, k]).sum())
    has_shock = shock_correlation is not None
    lead = 0.0
    if shock_correlation and common:
        lead = shock_correlation * (1 if loadings[chosen, common[0]].sum() >= 0 else -1)

    def values(i: int, parents: Sequence[Floats], move: Floats) -> list[Floats]:
        returns = model.intercept[i] + (loadings[i, own[i]] * move if i in own else 0 * move)
        for k, factor in zip(common, parents, strict=False):
            returns = returns + loadings[i, k] * factor
        shock = lead * parents[0] + np.sqrt(1 - lead**2) * parents[-1] if has_shock else 0.0
        held = [
            position.value(returns, shock) for position in positions if position.underlying == i
        ]
        return [move] * (i in own) + held

    parts, columns = [], list[int]()
    count, everything = loadings.shape[1], tuple(range(len(common) + has_shock))
    for i in chosen:
        own_law, name = law if i in own else CERTAIN, model.assets[i]
        parts.append(
            ModelPosition(partial(values, i), own_law, everything, None, bool(everything), name)
        )
        columns += [own[i]] if i in own else []
        columns += [count + j for j, position in enumerate(positions) if position.underlying == i]
    parts += [
        ModelPosition(_first_parent, CERTAIN, (place,), None, True) for place in range(len(common))
    ]
    free = [k for k in range(count) if k not in columns and k not in common]
    parts, columns = parts + [ModelPosition(own_value, law) for _ in free], columns + common + free

    matrix = np.zeros((len(loadings) + len(positions), count + len(positions)))
    matrix[: len(loadings), :count], matrix[len(loadings) :, count:] = (
        loadings,
        np.eye(len(positions)),
    )
    names = [f"factor{k}" for k in range(count)] + [position.name for position in positions]
    laws = [law] * len(common) + [NORMAL] * has_shock
    intercept = np.pad(model.intercept, (0, len(positions)))
    return Structure(
        laws, len(laws), parts, intercept, matrix[:, columns], [names[k] for k in columns]
    )


def _first_parent(parents: Sequence[Floats], own: Floats) -> list[Floats]:
    return [parents[0]]
