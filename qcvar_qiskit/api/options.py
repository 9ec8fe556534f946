"""Checks of the options that one public call hands on to another."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from qcvar_qiskit.checks import suggestion
from qcvar_qiskit.errors import InputError

#: The arguments of ``minimize_cvar`` that an estimate for one portfolio does not take.
DESCENT_ARGUMENTS = frozenset(
    {"constraints", "iterations", "method", "callback", "objective", "initial"}
    | {"tolerance", "absolute_tolerance", "expected_returns"}
)


def check_options(options: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse an option that is not among those known."""
    for name in options:
        if name not in known:
            raise InputError(
                f"There is no argument {name!r} here.{suggestion(name, known)} Drop it."
            )


def options_for(call: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options to hand on to a call, and refuse any that it has no use for.

    An option that is ``None`` counts as not given.
    """
    known = inspect.signature(call).parameters.keys() - {"market"}
    given = {name: value for name, value in options.items() if value is not None}
    if "weights" in given and "weights" not in known:
        raise InputError("An optimisation finds its own weights. Drop them.")
    unused = given.keys() & DESCENT_ARGUMENTS - known
    if unused:
        raise InputError(f"{min(unused)} has no use without an optimisation. Drop it.")
    check_options(given, known)
    return given
