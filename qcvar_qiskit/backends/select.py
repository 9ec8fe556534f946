"""From what a user calls a backend to the backend itself."""

from typing import TYPE_CHECKING, Any, TypeAlias

from qcvar_qiskit.aliases import DeviceLike
from qcvar_qiskit.backends.devices import is_device
from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.checks import suggestion
from qcvar_qiskit.errors import InputError

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

#: "auto", "aer", "ideal" or a device's name; a backend; a device or sampler; or a noise model.
BackendLike: TypeAlias = "Backend | DeviceLike | NoiseModel | None"

#: ``auto`` takes Aer for runs that are predicted to be no longer than this.
_AUTO_SECONDS = 1.0


def select_backend(spec: BackendLike, aer_seconds: float = float("inf")) -> Backend:
    """Return the backend that ``spec`` names or is.

    Args:
        spec: A name, a ``Backend``, a Qiskit backend or sampler, or an Aer ``NoiseModel``.
        aer_seconds: The predicted time on Aer, by which "auto" chooses.
    """
    if isinstance(spec, Backend):
        return spec
    if is_auto(spec):
        spec = "aer" if aer_seconds <= _AUTO_SECONDS else "ideal"
    if is_device(spec):
        from qcvar_qiskit.backends.devices.device import DeviceBackend

        return DeviceBackend(spec)
    if isinstance(spec, str):
        return _named(spec)

    from qiskit_aer.noise import NoiseModel

    if isinstance(spec, NoiseModel):
        from qcvar_qiskit.backends.noisy import NoisyAerBackend

        return NoisyAerBackend(spec)
    raise InputError(
        f"A backend is a name, a backend of this package, a BackendV2, a BaseSamplerV2 or a "
        f"NoiseModel, not {type(spec).__name__}."
    )


def is_auto(spec: Any) -> bool:
    """Return whether the choice of backend is left to the package."""
    return spec is None or (isinstance(spec, str) and spec == "auto")


def _named(name: str) -> Backend:
    if name == "ideal":
        from qcvar_qiskit.backends.ideal.backend import IdealBackend

        return IdealBackend()
    if name == "aer":
        from qcvar_qiskit.backends.aer import AerBackend

        return AerBackend()
    raise InputError(
        f"Unknown backend {name!r}.{suggestion(name, ['auto', 'aer', 'ideal'])} "
        "Choose from: auto, aer, ideal, ibm_NAME, ibm_least_busy, fake_NAME."
    )
