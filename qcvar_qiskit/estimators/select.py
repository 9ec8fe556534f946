"""From what a user calls an estimator to the estimator itself."""

from typing import Any

from qiskit_algorithms import AmplitudeEstimator

from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.checks import check_choice
from qcvar_qiskit.estimators.base import Estimator
from qcvar_qiskit.estimators.iqae import IQAE
from qcvar_qiskit.estimators.mlae import MLAE
from qcvar_qiskit.estimators.sampling import Sampling

_BY_NAME: dict[str, type[Estimator]] = {"iqae": IQAE, "mlae": MLAE, "mc": Sampling}


def select_estimator(spec: Any, backend: Backend) -> Estimator:
    """Return the estimator that ``spec`` names or is; ``None`` takes the backend's default."""
    if isinstance(spec, Estimator):
        return spec
    if isinstance(spec, AmplitudeEstimator):
        from qcvar_qiskit.estimators.stock import StockEstimator

        return StockEstimator(spec)
    if spec is None:
        spec = "mlae" if backend.prefers_fixed_schedule else "iqae"
    return _BY_NAME[check_choice("estimator", spec, [*_BY_NAME, "exact"])]()
