"""Refuses bad flags before anything slow is imported. The library checks them all again."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

from qcvar_qiskit.checks import (
    check_accuracy,
    check_choice,
    check_count,
    check_fraction,
    check_positive,
)
from qcvar_qiskit.registry import CONSTRUCTIONS, MEASURES, estimator_names

_CHECKS: list[tuple[str, Callable[..., object]]] = [
    ("alpha confidence error_budget noise", check_fraction),
    ("tolerance resolution sample_seconds dof z_max", check_positive),
    ("last horizon table iterations qubits size seeds window step", check_count),
    ("seed power factors", partial(check_count, least=0)),
    ("estimator", partial(check_choice, choices=estimator_names())),
    ("construction", partial(check_choice, choices=CONSTRUCTIONS)),
    ("measure", partial(check_choice, choices=MEASURES)),
]


def check_flags(args: Namespace) -> None:
    """Raise an ``InputError`` for the first flag that is wrong by itself."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    for names, check in _CHECKS:
        for name in filter(given.__contains__, names.split()):
            for value in given[name] if isinstance(given[name], list) else [given[name]]:
                check(name.replace("_", "-"), value)
    check_accuracy(given.get("epsilon"), given.get("budget"))
    if not (backend := given.get("backend", "auto")).startswith(("ibm_", "fake_")):
        check_choice(
            "backend", backend, ["auto", "aer", "ideal", "ibm_NAME", "ibm_least_busy", "fake_NAME"]
        )
