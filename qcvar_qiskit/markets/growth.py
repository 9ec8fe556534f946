"""Whether a model's loss has exponential moments, which no draw or grid could show.

``E[exp(s L)]`` is infinite for all ``s > 0`` if the loss, far out along some risk, grows faster
than minus the logarithm of that risk's density.
"""

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.markets.laws import Law
from qcvar_qiskit.markets.structure import Structure

#: The ratio of the loss to minus the log-density is compared at so many spreads of each law.
_DISTANCES = np.array([0.0, 1e3, 1e6, 0.0, -1e3, -1e6])


def outgrows_exponentials(structure: Structure, weights: Floats) -> str | None:
    """Return the risk along which a portfolio's loss does so, if there is one."""
    exposures, zeros = structure.exposures(weights), np.zeros((len(_DISTANCES), 1))
    medians = [law.at(zeros) for law in structure.laws]
    by_factor, start = np.zeros((len(medians), len(_DISTANCES))), 0
    for position in structure.positions:
        given, own = [medians[i] for i in position.parents], position.own.at(zeros)
        usual = position.variables(given, own)
        sizes = exposures[start : (start := start + usual.shape[2])]
        if not (held := sizes != 0).any():
            continue
        if not position.own.is_discrete:
            values = position.variables(given, _far(position.own))
            if _outgrows(values[:, 0, held] @ sizes[held], position.own):
                return structure.names[start - 1]
        for place, i in enumerate(position.parents if position.reads_factors else ()):
            if not structure.laws[i].is_discrete:
                moved = [*given[:place], _far(structure.laws[i]), *given[place + 1 :]]
                with np.errstate(all="ignore"):
                    by_factor[i] += position.variables(moved, own)[:, 0, held] @ sizes[held]
    for number, (losses, law) in enumerate(zip(by_factor, structure.laws, strict=True)):
        if losses.any() and _outgrows(losses, law):
            return f"the common factor {number + 1}"
    return None


def _far(law: Law) -> Floats:
    low, middle, high = law.at(np.array([-1.0, 0.0, 1.0]))
    return (middle + (high - low) / 2 * _DISTANCES)[:, None]


def _outgrows(losses: Floats, law: Law) -> bool:
    with np.errstate(all="ignore"):
        logs = law.log_density(_far(law)[:, 0]).reshape(2, 3)
        rises = losses.reshape(2, 3)[:, 1:] - losses[0]
        ratios = rises / (logs[:, :1] - logs[:, 1:])
    is_faster = (rises[:, 1] > 0) & (ratios[:, 1] > 2 * ratios[:, 0])
    return bool((np.isfinite(logs[:, 2]) & (is_faster | np.isposinf(rises[:, 1]))).any())
