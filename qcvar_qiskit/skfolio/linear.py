"""skfolio's linear constraints, as limits on the weights of the investable assets."""

from typing import Any

import numpy as np

from qcvar_qiskit.checks import check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.optimize.constraints import LinearLimit


def matrix_limits(left: Any, right: Any, is_held: Any) -> list[LinearLimit]:
    """Return the limits ``left @ weights <= right``.

    Args:
        left: A column for each asset, or for each investable one.
        right: A number for each row.
        is_held: Whether each asset is investable.
    """
    if left is None and right is None:
        return []
    if left is None or right is None:
        raise InputError("Give left_inequality and right_inequality together.")
    rows = np.atleast_2d(check_array("left_inequality", left))
    ends = np.atleast_1d(check_array("right_inequality", right))
    if ends.shape != rows.shape[:1]:
        raise InputError("Give one number in right_inequality for each row of left_inequality.")
    if rows.shape[1] == len(is_held):
        rows = rows[:, is_held]
    return [LinearLimit(f"inequality {i + 1}", row, at_most=ends[i]) for i, row in enumerate(rows)]


def equation_limits(
    equations: Any, groups: Any, names: Any, is_held: Any, factor_model: Any
) -> list[LinearLimit]:
    """Return the limits that texts such as ``"Equity <= 0.6"`` state.

    One that names no investable asset, group or factor is dropped, with skfolio's own warning.

    Args:
        equations: skfolio's ``linear_constraints``.
        groups: skfolio's ``groups``. By default each asset is a group of its own name.
        names: Of all assets; ``None`` if the returns have no names.
        is_held: Whether each asset is investable.
        factor_model: The prior's, for the investable assets, if it has one.
    """
    from skfolio.utils.equations import equations_to_matrix
    from skfolio.utils.tools import input_to_array

    if equations is None:
        return []
    if groups is not None:
        mask = {} if is_held.all() else {"investable_mask": is_held}
        members = input_to_array(
            items=groups,
            n_assets=int(is_held.sum()),
            fill_value="",
            dim=2,
            assets_names=names,
            name="groups",
            **mask,
        )
    elif names is not None:
        members = np.asarray([names[is_held]])
    else:
        raise InputError("linear_constraints need names. Give groups, or returns as a DataFrame.")
    factors = {}
    if factor_model is not None:
        labels = [factor_model.factor_names]
        if factor_model.factor_families is not None:
            labels.append(factor_model.factor_families)
        factors = {"loading_matrix": factor_model.loading_matrix, "factor_groups": np.array(labels)}
    equal, values, rows, ends = equations_to_matrix(members, equations, **factors)
    limits = [(row, value, value) for row, value in zip(equal, values, strict=True)]
    limits += [(row, None, end) for row, end in zip(rows, ends, strict=True)]
    return [LinearLimit(f"linear constraint {i}", *limit) for i, limit in enumerate(limits, 1)]
