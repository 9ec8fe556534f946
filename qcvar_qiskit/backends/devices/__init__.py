"""Devices and Qiskit samplers: compiling for them, packing jobs, and spending with care."""


def is_device(spec: object) -> bool:
    """Return whether ``spec`` names an IBM or fake device, or is a Qiskit backend or sampler."""
    if isinstance(spec, str):
        return spec.startswith(("ibm_", "fake_"))
    from qiskit.primitives import BaseSamplerV2
    from qiskit.providers import BackendV2

    return isinstance(spec, BackendV2 | BaseSamplerV2)
