"""Runs a circuit's gates on its populated basis states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import ControlledGate, Gate, Operation, Reset
from qiskit.circuit.library import XGate

from qcvar_qiskit.backends.ideal.branches import Branches, pack
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.fingerprint import is_edited
from qcvar_qiskit.circuits.gates.lookup import FanOut, LookupGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate
from qcvar_qiskit.circuits.gates.ripple_adder import RippleCarryGate
from qcvar_qiskit.circuits.lowering import is_standard, parts
from qcvar_qiskit.circuits.tolerant.ands import AndGate
from qcvar_qiskit.circuits.tolerant.rotations import GradientRotationGate
from qcvar_qiskit.sums import Integers


class InterferenceError(Exception):
    """A gate may bring branches together, so their phases would matter."""


@dataclass(frozen=True)
class _Toffolis:
    """X, CX and CCX gates as ``(control, control, target)``, with -1 for no control."""

    gates: list[tuple[int, int, int]]


@dataclass(frozen=True, eq=False)
class _Rotation:
    """Flips the last qubit with a probability that depends on the number on the others."""

    name: str
    probabilities: "Floats | _Steps"


@dataclass(frozen=True)
class _Steps:
    """The probabilities of a rotation by a number of steps, which are too many to list."""

    step: float

    def __getitem__(self, numbers: Integers) -> Floats:
        return np.sin(numbers * (self.step / 2)) ** 2


@dataclass(frozen=True)
class _ControlledX:
    """Flips the last qubit where the others hold ``state``."""

    state: int


@dataclass(frozen=True)
class _Addition:
    """A ripple-carry adder that nobody has edited: its MAJ and UMA gates, fused bit by bit."""

    sign: int


_Kernel = _Toffolis | _Addition | _Rotation | _ControlledX | LookupGate
_Program = list[tuple[_Kernel, tuple[int, ...]]]

_MOST_WALKED_ROWS = 2**10

_X_CONTROLS = {"x": 0, "cx": 1, "ccx": 2, "rccx": 2, "and_gate": 2, "and_dg": 2}


class Evolver:
    """Applies gates to branches, and remembers how it has decomposed each gate."""

    def __init__(self) -> None:
        self._programs: dict[int, tuple[Operation, _Program]] = {}

    def apply(self, state: Branches, gate: Operation, qubits: Sequence[int]) -> Branches:
        """Return the branches after ``gate``, or raise ``InterferenceError``."""
        program = self._program(gate)
        wires = [state.planes.get(qubit, 0) for qubit in qubits] + [state.ones]
        for kernel, positions in program:
            if isinstance(kernel, _Addition):
                _run_addition(kernel, positions, wires)
            elif isinstance(kernel, _Toffolis):
                _run_toffolis(kernel, positions, wires)
            elif isinstance(kernel, _ControlledX):
                active = wires[-1]
                for i, position in enumerate(positions[:-1]):
                    active &= wires[position] if kernel.state >> i & 1 else ~wires[position]
                wires[positions[-1]] ^= active
            else:
                state = state.updated(dict(zip(qubits, wires, strict=False)))
                targets = [qubits[position] for position in positions]
                if isinstance(kernel, LookupGate):
                    state = _run_lookup(state, kernel, targets)
                else:
                    state = state.split(targets[-1], _probabilities(state, kernel, targets))
                wires = [state.planes.get(qubit, 0) for qubit in qubits] + [state.ones]
        return state.updated(dict(zip(qubits, wires, strict=False)))

    def flip_probability(
        self, state: Branches, gate: Operation, qubits: Sequence[int], target: int
    ) -> float | None:
        """Return the probability of 1 on a fresh ``target`` if ``gate`` is one rotation of it."""
        program = self._program(gate)
        if len(program) != 1 or state.planes.get(target):
            return None
        kernel, positions = program[0]
        if not isinstance(kernel, _Rotation) or qubits[positions[-1]] != target:
            return None
        return float(
            state.probabilities @ _probabilities(state, kernel, [qubits[p] for p in positions])
        )

    def _program(self, gate: Operation) -> _Program:
        # The entry keeps the gate alive, so that its id stays its own.
        entry = self._programs.pop(id(gate), None) or (gate, self._compile(gate))
        self._programs[id(gate)] = entry
        if len(self._programs) > 5000:
            del self._programs[next(iter(self._programs))]
        return entry[1]

    def _compile(self, gate: Operation) -> _Program:
        everywhere = tuple(range(gate.num_qubits))
        if isinstance(gate, GradientRotationGate) and not is_edited(gate):
            return [
                (_Rotation(gate.name, _Steps(gate.step)), everywhere[: gate.registers["angle"] + 1])
            ]
        if (kernels := _kernels(gate)) is not None:
            return [(kernel, everywhere) for kernel in kernels]
        program: _Program = []
        run = _Toffolis([])
        for part, positions in parts(gate, everywhere):
            if part.name in _X_CONTROLS and (is_standard(part) or isinstance(part, AndGate)):
                if not (program and program[-1][0] is run):
                    run = _Toffolis([])
                    program.append((run, everywhere))
                run.gates.append((-1, -1, *positions)[-3:])  # type: ignore[arg-type]
            else:
                inner = self._compile(part) if _is_leaf(part) else self._program(part)
                program += [(k, tuple([positions[i] for i in where])) for k, where in inner]
        return program


def _is_leaf(gate: Operation) -> bool:
    return is_standard(gate) or isinstance(gate, MultiplexerGate | ControlledGate)


def _kernels(gate: Operation) -> list[_Kernel] | None:
    """Return how to run a gate directly, or ``None`` if it has to be decomposed."""
    if isinstance(gate, LookupGate):
        # Once its circuit has been built, and so could have been edited, that is what runs.
        return None if gate.is_built else [gate]
    if isinstance(gate, RippleCarryGate) and not is_edited(gate):
        return [_Addition(gate.sign)]
    if isinstance(gate, Reset):
        raise InterferenceError(gate.name)
    if isinstance(gate, MultiplexerGate) and not is_edited(gate):
        return [_Rotation(gate.name, np.sin(gate.angles / 2) ** 2)] if gate.axis == "y" else []
    controls, state, base = 0, 0, gate
    if isinstance(gate, ControlledGate) and gate.num_qubits == gate.num_ctrl_qubits + 1:
        controls, state, base = gate.num_ctrl_qubits, gate.ctrl_state, gate.base_gate
    if isinstance(base, XGate):
        return [_ControlledX(state)]
    if not (isinstance(base, Gate) and is_standard(base)):
        return None
    matrix = base.to_matrix()
    if np.count_nonzero(matrix - np.diag(np.diagonal(matrix))) == 0:
        return []
    if base.num_qubits > 1 or controls > 20:
        return None
    probabilities = np.zeros(2**controls)
    probabilities[state] = abs(matrix[1, 0]) ** 2
    return [_Rotation(gate.name, probabilities)]


def _run_toffolis(kernel: _Toffolis, positions: Sequence[int], wires: list[int]) -> None:
    local = [wires[position] for position in positions] + [wires[-1]]
    for first, second, target in kernel.gates:
        local[target] ^= local[second] if first < 0 else local[first] & local[second]
    for position, plane in zip(positions, local, strict=False):
        wires[position] = plane


def _run_addition(kernel: _Addition, positions: Sequence[int], wires: list[int]) -> None:
    bits, carry, subtracts = len(positions) // 2, wires[positions[-1]], kernel.sign < 0
    for source, target in zip(positions[:bits], positions[bits:], strict=False):
        if addend := wires[source]:
            before, either = wires[target], addend ^ carry
            wires[target] = after = before ^ either
            carry ^= either & (carry ^ (after if subtracts else before))
        elif carry:
            before = wires[target]
            wires[target] = after = before ^ carry
            carry &= after if subtracts else before


def _probabilities(state: Branches, rotation: _Rotation, qubits: Sequence[int]) -> Floats:
    """Return each branch's probability of a flip, having checked that no two branches can meet."""
    *controls, target = qubits
    probabilities = rotation.probabilities[state.integers(controls)]
    if plane := state.planes.get(target):
        splitting = (probabilities > 1e-28) & (probabilities < 1) & (state.probabilities > 0)
        if state.unpack(plane)[splitting].any():
            raise InterferenceError(rotation.name)
    return probabilities


def _run_lookup(state: Branches, gate: LookupGate, qubits: Sequence[int]) -> Branches:
    """Run a lookup's gates, holding each work qubit as the few branches in which it is 1.

    As bit-vectors, each of the order S gates would cost order S. In a long table with clean work
    qubits, the walk is known to reach each branch's own row and no other, and is skipped.
    """
    width, size = gate.registers["index"], gate.registers["values"]
    work_qubits = qubits[width + size :]
    if len(gate.table) > _MOST_WALKED_ROWS and not any(map(state.planes.get, work_qubits)):
        index = state.integers(qubits[:width])
        inside = np.flatnonzero(index < len(gate.table))
        return _fanned_out(state, gate, qubits, inside, index[inside])
    with_bit, work = (
        [set(np.flatnonzero(state.unpack(state.planes.get(q, 0))).tolist()) for q in register]
        for register in (qubits[:width], work_qubits)
    )
    everywhere = set(range(len(state)))
    branches: list[int] = []
    rows: list[int] = []
    for step in gate.steps():
        if isinstance(step, FanOut):
            branches += work[step.control]
            rows += [step.row] * len(work[step.control])
            continue
        active = everywhere if step.parent is None else work[step.parent]
        if step.bit is not None:
            active = active & with_bit[step.bit]
        work[step.target] ^= active
    planes = {q: sum(1 << b for b in ones) for q, ones in zip(work_qubits, work, strict=True)}
    return _fanned_out(state, gate, qubits, np.array(branches), np.array(rows)).updated(planes)


def _fanned_out(
    state: Branches, gate: LookupGate, qubits: Sequence[int], branches: Integers, rows: Integers
) -> Branches:
    """Apply each row's fan-out in its branch. They commute, as no value qubit is a control."""
    width, size = gate.registers["index"], gate.registers["values"]
    flips = np.zeros((len(state), -(-size // 8)), dtype=np.uint8)
    chunk = max(1, 2**22 // size)
    for start in range(0, len(rows), chunk):
        targets = np.packbits(gate.targets(rows[start : start + chunk]), axis=1, bitorder="little")
        if (np.diff(at := branches[start : start + chunk]) > 0).all():
            flips[at] ^= targets
        else:
            np.bitwise_xor.at(flips, at, targets)
    by_byte = np.ascontiguousarray(flips.T)
    planes = {
        qubit: state.planes.get(qubit, 0) ^ pack(by_byte[i // 8] & 1 << i % 8)
        for i, qubit in enumerate(qubits[width : width + size])
    }
    return state.updated(planes)
