"""The gates of the circuit A, and its Grover operator."""

from qcvar_qiskit.circuits.comparator import FourierComparatorGate, RippleComparatorGate
from qcvar_qiskit.circuits.fourier_adder import FourierAdderGate
from qcvar_qiskit.circuits.loader import LoaderGate
from qcvar_qiskit.circuits.lookup import LookupGate
from qcvar_qiskit.circuits.payload import PayloadGate, SelectorPayloadGate
from qcvar_qiskit.circuits.reflection import ZeroReflectionGate
from qcvar_qiskit.circuits.ripple_adder import RippleAdderGate

__all__ = [
    "FourierAdderGate",
    "FourierComparatorGate",
    "LoaderGate",
    "LookupGate",
    "PayloadGate",
    "RippleAdderGate",
    "RippleComparatorGate",
    "SelectorPayloadGate",
    "ZeroReflectionGate",
]
