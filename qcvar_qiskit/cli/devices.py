"""From parsed flags to a backend, and the checks that come before spending on a device."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from qcvar_qiskit.backends.devices import is_device
from qcvar_qiskit.checks import check_choice
from qcvar_qiskit.cli.arguments import is_given
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.reporting.terminal import show

_DEVICE_FLAGS = "mode twirling dynamical_decoupling max_device_seconds timeout limit dry_run force"


def build_backend(args: Namespace) -> Any:
    """Return the backend that the flags describe."""
    if args.noise is not None and args.backend not in ("auto", "aer"):
        raise InputError(f"--noise runs on Aer, not on {args.backend}. Drop --backend.")
    if is_device(args.backend):
        return _device(args)
    for name in _DEVICE_FLAGS.split():
        if is_given(getattr(args, name)):
            raise InputError(
                f"--{name.replace('_', '-')} is for devices. Add --backend fake_boston or "
                "--backend ibm_NAME, or drop it."
            )
    if args.noise is None:
        return args.backend
    from qcvar_qiskit.backends.noisy import NoisyAerBackend

    return NoisyAerBackend(args.noise)


def _device(args: Namespace) -> Any:
    from qcvar_qiskit.backends.devices.device import DeviceBackend
    from qcvar_qiskit.backends.devices.packing import DeviceLimits

    names, limits = list(vars(DeviceLimits())), {}
    for text in args.limit:
        name, _, number = text.partition("=")
        try:
            limits[check_choice("limit", name, names)] = float(number)
        except ValueError:
            raise InputError(
                f"Cannot read --limit {text}. Write NAME=NUMBER, with one of: {', '.join(names)}."
            ) from None
    return DeviceBackend(
        args.backend,
        mode=args.mode or "job",
        twirling=args.twirling,
        dynamical_decoupling=args.dynamical_decoupling,
        confirmed=args.yes,
        max_seconds=args.max_device_seconds,
        force=args.force,
        timeout=args.timeout,
        limits=DeviceLimits(**limits),
    )


def approve(device: Any, rehearse: Callable[[], Any]) -> None:
    """Show what a paid or capped run would cost, and get it refused or confirmed."""
    if not device.is_paid and device.max_seconds is None:
        return
    cost = rehearse()
    if cost.refusals:
        raise InputError(" ".join(cost.refusals))
    show(cost, stderr=True)
    if device.confirmed or not device.is_paid:
        return
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"Jobs on {device.name} cost money or quota. Add --yes to submit them.")
    print(f"Submit to {device.name}? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise InputError("Not confirmed, so nothing was submitted.")
    device.confirmed = True
