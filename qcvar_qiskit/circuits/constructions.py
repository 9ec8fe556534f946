"""The constructions of the circuit A, by name."""

from qcvar_qiskit.circuits.compact import CompactCircuits
from qcvar_qiskit.circuits.construction import TailCircuits
from qcvar_qiskit.circuits.ripple import RippleCircuits
from qcvar_qiskit.circuits.shallow import ShallowCircuits

CONSTRUCTIONS: dict[str, type[TailCircuits]] = {
    kind.name: kind for kind in (CompactCircuits, RippleCircuits, ShallowCircuits)
}
