"""Checks of the numbers and names that users pass in."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcvar_qiskit.errors import InputError

Floats = NDArray[np.float64]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_number(name: str, value: Any) -> float:
    """Return a finite number as a float."""
    if not _is_number(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_fraction(name: str, value: Any) -> float:
    """Return a number that lies strictly between 0 and 1."""
    if not (_is_number(value) and 0 < value < 1):
        hint = (
            f" For {value:g}%, use {value / 100:g}."
            if _is_number(value) and 1 < value < 100
            else ""
        )
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.{hint}")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    """Return a finite number above zero."""
    if not (_is_number(value) and value > 0):
        raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least ``least``; a float such as 1e6 counts as whole."""
    if not (_is_number(value) and value == int(value) and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_accuracy(epsilon: Any, budget: Any) -> tuple[float | None, int | None]:
    """Return an accuracy or a budget, or neither."""
    if epsilon is not None and budget is not None:
        raise InputError("Give epsilon or budget, not both: each one determines the other.")
    if epsilon is not None and (epsilon := check_positive("epsilon", epsilon)) < 1e-12:
        raise InputError(f"epsilon {epsilon:g} is beyond floating point. Use at least 1e-12.")
    if budget is not None and (budget := check_count("budget", budget)) > 10**14:
        raise InputError(f"A budget of {budget:g} is beyond floating point. Use at most 1e14.")
    return epsilon, budget


def check_seed(seed: Any) -> int:
    """Return a whole-number seed: the one given, one from a Generator, or a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    return check_count("seed", seed, least=0)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"Unknown {name} {value!r}.{suggestion(str(value), choices)} "
            f"Choose from: {', '.join(choices)}."
        )
    return value


def check_array(name: str, values: Any) -> Floats:
    """Return a copy of ``values`` as an array of finite floats."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers only ({error}).") from error
    if not np.isfinite(array).all():
        where = ", ".join(str(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise InputError(f"{name} has a NaN or infinite value at [{where}]. Remove or replace it.")
    return array


def check_probabilities(values: Any, count: int | None = None) -> Floats:
    """Return a probability vector, rescaled only to remove rounding in its sum."""
    array = check_array("probabilities", values)
    if array.ndim != 1 or not array.size or (count is not None and array.size != count):
        wanted = "a flat list of" if count is None else str(count)
        raise InputError(f"Give {wanted} probabilities, one per scenario; got shape {array.shape}.")
    if array.min() < 0:
        raise InputError(
            f"Probabilities cannot be negative: [{array.argmin()}] is {array.min():g}."
        )
    if abs(array.sum() - 1) > 1e-6:
        raise InputError(
            f"Probabilities sum to {array.sum():.8g}, not 1. Divide them by their sum."
        )
    return array / array.sum()


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for a near miss, or an empty string."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def check_budget(budget: int | None, least: int) -> None:
    """Refuse a budget that gives no answer."""
    if budget is not None and budget < least:
        raise InputError(
            f"A budget of {budget} queries is too small for an answer here. "
            f"Give at least {least}; useful intervals take about {100 * least}."
        )
