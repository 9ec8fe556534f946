"""A scikit-learn estimator that follows skfolio's conventions. It needs the extra ``skfolio``."""

from qcvar_qiskit.skfolio.mean_risk import QuantumMeanRisk

__all__ = ["QuantumMeanRisk"]
