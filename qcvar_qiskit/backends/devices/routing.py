"""Places A and Q on a device's qubits, so that Q leaves every qubit where it found it."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, count, cycle
from typing import NamedTuple

from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes.routing.algorithms import ApproximateTokenSwapper

from qcvar_qiskit.circuits.any_problem import elementary_circuits
from qcvar_qiskit.circuits.export import measured_power
from qcvar_qiskit.circuits.problem import BlockProblem
from qcvar_qiskit.interop import EstimationProblem

#: So many layouts are tried for circuits of up to so many gates, and fewer for longer ones.
_TRIES, _SHORT = 24, 40


class Routed(NamedTuple):
    """A and Q on the device's qubits, and where the objective lies after either."""

    prepare: QuantumCircuit
    grover: QuantumCircuit
    objective: list[int]


def route(
    problem: EstimationProblem, target: Target, cost: Callable[[QuantumCircuit], float]
) -> Routed:
    """Return the routing whose Grover step costs least, of several that are tried."""
    prepare, grover = elementary_circuits(problem)
    objective = list(problem.objective_qubits)
    # The layout is chosen for Q and the readout, which are what noise costs most.
    step = measured_power(grover.copy_empty_like(), grover, 1, objective)
    layout = _positions(_transpile(step, target), grover.num_qubits)
    found = [(_in_place(grover, target, layout), layout)]
    if isinstance(problem, BlockProblem) and not problem.setup and target.build_coupling_map():
        found += _mirrored(problem, prepare, target)
    best, layout = min(found, key=lambda pair: cost(pair[0]))
    # A starts from all zeros, so it may start anywhere: its inverse is routed, and turned round.
    undo = _transpile(prepare.inverse(), target, layout[: prepare.num_qubits])
    return Routed(_settled(undo.inverse(), target), best, [layout[qubit] for qubit in objective])


def _mirrored(
    problem: BlockProblem, prepare: QuantumCircuit, target: Target
) -> Iterator[tuple[QuantumCircuit, list[int]]]:
    """Yield Grover steps whose second half mirrors the first, and so undoes its routing too.

    The first half is A's inverse, and then ANDs of the reflected qubits onto idle ones until two
    are left. A CZ on those two is the reflection.
    """
    coupling, halves = target.build_coupling_map(), []
    for fan_in in (2, 3):
        half, bits = _first_half(problem, prepare, fan_in)
        if len(bits) == 2 and half.num_qubits <= target.num_qubits:
            halves.append((half, bits))
    tries = min(max(_TRIES * _SHORT // (len(prepare) + 1), 2), _TRIES)
    routed = []
    for seed, (half, bits) in zip(range(tries), cycle(halves)):
        placed = _transpile(half, target, seed=seed)
        centre = [_positions(placed, half.num_qubits, final=True)[bit] for bit in bits]
        if coupling.distance(*centre) == 1:
            routed.append((placed.num_nonlocal_gates(), seed, placed, centre))
    for *_, placed, centre in sorted(routed)[:2]:
        layout = _positions(placed, prepare.num_qubits)
        step = QuantumCircuit(placed.num_qubits, global_phase=math.pi)
        step.z(layout[problem.objective_qubits[0]])
        step.compose(placed, inplace=True)
        step.cz(*centre)
        yield _settled(step.compose(placed.inverse()), target), layout


def _first_half(
    problem: BlockProblem, prepare: QuantumCircuit, fan_in: int
) -> tuple[QuantumCircuit, list[int]]:
    bits, width = list(problem.reflected), prepare.num_qubits
    idle = chain((qubit for qubit in range(width) if qubit not in problem.reflected), count(width))
    ands = []
    while len(bits) > 2:
        size = min(fan_in, len(bits) - 1)
        ands.append([*bits[:size], next(idle)])
        bits = [*bits[size:], ands[-1][-1]]
    half = QuantumCircuit(max([width, *(qubits[-1] + 1 for qubits in ands)]))
    half.compose(prepare.inverse(), range(width), inplace=True)
    half.x(problem.reflected)
    for qubits in ands:
        (half.rccx if len(qubits) == 3 else half.rcccx)(*qubits)
    if len(bits) == 2:
        half.cz(*bits)  # It brings the two together, and cancels against its mirror image.
    return half, bits


def _settled(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Return a circuit that needs no routing in the device's own gates."""
    plain = QuantumCircuit(circuit.num_qubits).compose(circuit)
    return _in_place(plain, target, list(range(circuit.num_qubits)))


def instructions(circuit: QuantumCircuit) -> list[tuple[str, tuple[int, ...]]]:
    """Return the name and the qubits of each gate."""
    position = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    return [(item.name, tuple([position[q] for q in item.qubits])) for item in circuit.data]


def touched(circuit: QuantumCircuit) -> set[int]:
    """Return the qubits that have a gate."""
    return {qubit for _, qubits in instructions(circuit) for qubit in qubits}


def _transpile(
    circuit: QuantumCircuit,
    target: Target,
    layout: list[int] | None = None,
    level: int = 2,
    seed: int = 0,
) -> QuantumCircuit:
    return transpile(
        circuit,
        target=target,
        initial_layout=layout if target.build_coupling_map() else None,
        optimization_level=level,
        seed_transpiler=seed,
        qubits_initially_zero=False,
    )


def _positions(compiled: QuantumCircuit, width: int, final: bool = False) -> list[int]:
    if (layout := compiled.layout) is None:
        return list(range(width))
    return (layout.final_index_layout() if final else layout.initial_index_layout())[:width]


def _in_place(circuit: QuantumCircuit, target: Target, layout: list[int]) -> QuantumCircuit:
    """Compile a circuit onto these qubits, and undo the permutation that routing leaves."""
    routed = _transpile(circuit, target, layout)
    joined = QuantumCircuit(routed.num_qubits).compose(routed)
    if (final := _positions(routed, len(layout), final=True)) == layout:
        return joined
    coupling = target.build_coupling_map() or CouplingMap.from_full(routed.num_qubits)
    nodes = sorted(touched(routed) | {*layout, *final})
    near = coupling.reduce(nodes, check_if_connected=False)
    if near.is_connected():
        coupling = near
    else:
        nodes = list(range(routed.num_qubits))
    moves = {nodes.index(now): nodes.index(home) for now, home in zip(final, layout, strict=True)}
    swapper = ApproximateTokenSwapper(coupling.graph.to_undirected(multigraph=False), seed=0)
    for pair in swapper.map(moves):
        joined.swap(*(nodes[i] for i in pair))
    restored = _transpile(joined, target, list(range(joined.num_qubits)), level=1)
    return QuantumCircuit(restored.num_qubits).compose(restored)
