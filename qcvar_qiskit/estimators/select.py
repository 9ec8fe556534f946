"""From what a user calls an estimator to the estimator itself."""

from qiskit_algorithms import AmplitudeEstimator

from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.checks import check_choice
from qcvar_qiskit.estimators.base import Estimator
from qcvar_qiskit.estimators.iqae import IQAE
from qcvar_qiskit.estimators.mlae import MLAE
from qcvar_qiskit.estimators.own_means import Overridden
from qcvar_qiskit.estimators.sampling import Sampling

_BY_NAME: dict[str, type[Estimator]] = {"iqae": IQAE, "mlae": MLAE, "mc": Sampling}


def as_estimator(spec: object) -> Estimator | None:
    """Return an estimator object in the package's own form; ``None`` for anything else."""
    if isinstance(spec, Estimator):
        return spec
    if isinstance(spec, AmplitudeEstimator):
        from qcvar_qiskit.estimators.stock import StockEstimator

        return StockEstimator(spec)
    return None


def select_estimator(spec: object, backend: Backend) -> Estimator:
    """Return the estimator that ``spec`` names or is; ``None`` takes the backend's default."""
    if (estimator := as_estimator(spec)) is not None:
        is_plain = getattr(estimator.estimate, "__func__", None) is Estimator.estimate
        return estimator if is_plain else Overridden(estimator)
    if spec is None:
        spec = "mlae" if backend.prefers_fixed_schedule else "iqae"
    return _BY_NAME[check_choice("estimator", spec, [*_BY_NAME, "exact"])]()
