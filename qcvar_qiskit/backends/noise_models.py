"""What an Aer noise model costs each gate."""

import math

from qiskit.quantum_info import process_fidelity
from qiskit_aer.noise import NoiseModel


def gate_decays(model: NoiseModel) -> dict[str, float]:
    """Return each gate's ``-log`` fidelity: the median over qubits, where it depends on them."""
    errors = {name: list(local.values()) for name, local in model._local_quantum_errors.items()}
    errors |= {name: [error] for name, error in model._default_quantum_errors.items()}
    readouts = [*model._local_readout_errors.values(), model._default_readout_error]
    flips = [1 - error.probabilities.diagonal().min() for error in readouts if error is not None]
    decays = {"measure": -math.log(max(1 - 2 * max(flips, default=0), 1e-12))}
    for name, found in errors.items():
        fidelities = sorted(process_fidelity(error.to_quantumchannel()) for error in found)
        decays[name] = decays.get(name, 0) - math.log(max(fidelities[len(fidelities) // 2], 1e-12))
    return decays


def noise_model_of(device: object) -> NoiseModel | None:
    """Return the noise model that an Aer simulator, or a sampler on one, runs with."""
    options = getattr(device, "options", None)
    places = [getattr(options, name, None) or {} for name in ("run_options", "backend_options")]
    places += [options, getattr(getattr(device, "_backend", None), "options", None)]
    for place in places:
        model = getattr(place, "noise_model", None)
        if isinstance(place, dict):
            model = place.get("noise_model")
        if isinstance(model, NoiseModel):
            return None if model.is_ideal() else model
    return None
