"""The constructions of the circuit A, by name."""

from qcvar_qiskit.circuits.compact import CompactCircuits
from qcvar_qiskit.circuits.construction import TailCircuits
from qcvar_qiskit.circuits.shallow import ShallowCircuits
from qcvar_qiskit.circuits.tilted import TiltedCircuits
from qcvar_qiskit.circuits.tolerant.circuits import FaultTolerantCircuits

CONSTRUCTIONS: dict[str, type[TailCircuits]] = {
    kind.name: kind
    for kind in (CompactCircuits, TiltedCircuits, FaultTolerantCircuits, ShallowCircuits)
}
