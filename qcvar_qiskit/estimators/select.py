"""From what a user calls an estimator to the estimator itself."""

from qcvar_qiskit.backends.protocol import Backend
from qcvar_qiskit.checks import check_choice
from qcvar_qiskit.estimators.base import Estimator
from qcvar_qiskit.estimators.own_means import Overridden
from qcvar_qiskit.estimators.sampling import Sampling
from qcvar_qiskit.interop import AmplitudeEstimator
from qcvar_qiskit.registry import ESTIMATORS


def as_estimator(spec: object) -> Estimator | None:
    """Return an estimator object in the package's own form; ``None`` for anything else."""
    if isinstance(spec, Estimator):
        return spec
    if isinstance(spec, AmplitudeEstimator):
        from qcvar_qiskit.estimators.stock import StockEstimator

        return StockEstimator(spec)
    return None


def select_estimator(spec: object, backend: Backend, clocks: bool = True) -> Estimator:
    """Return the estimator that ``spec`` names or is; ``None`` takes the backend's default.

    Args:
        clocks: Whether the default may read a clock.
    """
    if (estimator := as_estimator(spec)) is not None:
        is_plain = getattr(estimator.estimate, "__func__", None) is Estimator.estimate
        return estimator if is_plain else Overridden(estimator)
    if spec is None:
        # A clock takes the fewest queries, but its qubits are dear where every step is really run.
        has_clocks = backend.runs_clocks and not backend.runs_every_step and clocks
        spec = "phase" if has_clocks else "mlae" if backend.prefers_fixed_schedule else "iqae"
    name = check_choice("estimator", spec, [*ESTIMATORS, Sampling.name, "exact"])
    return Sampling() if name == Sampling.name else ESTIMATORS[name]()
