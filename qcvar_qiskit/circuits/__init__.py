"""The gates of the circuit A, and its Grover operator."""

from qcvar_qiskit.circuits.gates.comparator import FourierComparatorGate, RippleComparatorGate
from qcvar_qiskit.circuits.gates.conditional_loader import ConditionalLoaderGate
from qcvar_qiskit.circuits.gates.fourier_adder import FourierAdderGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.gates.lookup import LookupGate
from qcvar_qiskit.circuits.gates.payload import PayloadGate, SelectorPayloadGate
from qcvar_qiskit.circuits.gates.reflection import ZeroReflectionGate
from qcvar_qiskit.circuits.gates.ripple_adder import RippleAdderGate

__all__ = [
    "ConditionalLoaderGate",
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
