"""The ``fault-tolerant`` construction: ``ripple`` in the gates that need the fewest T gates."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from qcvar_qiskit.circuits.gate_set import GateSet, Problem, Qubits
from qcvar_qiskit.circuits.gates.base import RegisterGate, index_qubits
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.inputs.base import Addend, Inputs, Lookup
from qcvar_qiskit.circuits.problem import Block
from qcvar_qiskit.circuits.ripple import RippleCircuits
from qcvar_qiskit.circuits.summation import Chain, SumProblem
from qcvar_qiskit.circuits.tolerant.adders import (
    AndComparatorGate,
    WeightedAndAdderGate,
    adder_scratch,
)
from qcvar_qiskit.circuits.tolerant.ands import AndReflectionGate, AndSelectorGate
from qcvar_qiskit.circuits.tolerant.lookups import (
    MOST_PRODUCT_BITS,
    CopyLookupGate,
    UnaryLookupGate,
    best_copies,
    lookup_scratch,
)
from qcvar_qiskit.circuits.tolerant.rotations import GradientGate, GradientRotationsGate, step_of

#: Angles are mostly rounded by less than they may be, so their tolerance is this much wider. It
#: sets no interval: each gate reports the error that it really has.
_USUAL_LUCK = 1.3

#: A gradient of more qubits would be finer than the angles are known.
_MOST_BITS = 44


class FaultTolerantGates(GateSet):
    """Arithmetic on temporary ANDs, and rotations by a phase gradient.

    All blocks share the register ``work``: the gradient, a lookup's other rows, and scratch qubits.
    """

    has_cheap_rotations = False

    def reserve(
        self, inputs: Inputs, addends: Sequence[Addend], start: int, widest: int, angle_error: float
    ) -> int:
        loaders = [block.gate.registers.get("index", 1) for block in inputs.loaders]
        # A state moves by half of an angle's error, and the squares of those add.
        self._tolerance = 2 * angle_error / math.sqrt(sum(loaders) + 2) * _USUAL_LUCK
        bits = min(max(math.ceil(math.log2(step_of(0) / 2 / self._tolerance)), 1), _MOST_BITS)
        common = sum(len(block.qubits) for block in inputs.loaders[: inputs.common_loaders])
        address = max([common, *(len(block.qubits) - 1 for block in inputs.loaders)])
        # Only a table's one lookup has copies: a book's many would each keep qubits of their own.
        self._copies, others = 1, 0
        if len(addends) == 1 and (lookup := addends[0].lookup):
            self._copies = best_copies(len(lookup.table.integers), len(lookup.values))
            others = (self._copies - 1) * len(lookup.values)
        # A payload's address has the flag and a selector too.
        walk = address + 6 * (address > MOST_PRODUCT_BITS)
        scratch = max(
            2 * bits + 2 + max(lookup_scratch(address, bits + 2), walk, 6),
            adder_scratch(widest),
            AndReflectionGate.least_scratch(inputs.num_qubits + 8),
        )
        self._gradient = tuple(range(start, start + bits))
        self._others = tuple(range(start + bits, start := start + bits + others))
        self._scratch = tuple(range(start, start + scratch))
        self._setup = Block(GradientGate(bits), self._gradient, bits)
        self._blocks: WeakKeyDictionary[Block, Block] = WeakKeyDictionary()
        self._errors: WeakKeyDictionary[Chain, float] = WeakKeyDictionary()
        self._gates: dict[Any, GradientRotationsGate] = {}
        self._and_adder, self._left_out = cache(WeightedAndAdderGate), dict[Qubits, int]()
        return bits + others + scratch

    def _with_scratch(self, gate: RegisterGate, data: Sequence[int]) -> Block:
        shared = (*self._gradient * ("gradient" in gate.registers), *self._scratch)
        shared = shared[: gate.num_qubits - len(data)]
        return Block(gate, (*data, *shared), len(shared))

    def rotations(self, block: Block) -> Block:
        if (table := block.gate.rotation_table()) is None:
            return block
        if block not in self._blocks:
            if (key := (block.gate.name, table.shape, table.tobytes())) not in self._gates:
                sizes = len(self._gradient), len(self._scratch)
                self._gates[key] = GradientRotationsGate(block.gate, self._tolerance, *sizes)
            self._blocks[block] = self._with_scratch(self._gates[key], block.qubits)
        return self._blocks[block]

    def reaching_all(self, loader: Block) -> Block:
        return _uniform(loader.qubits)  # A rounded angle may reach a row that has no probability.

    def lookup(self, lookup: Lookup) -> Block:
        table, data = lookup.table, (*lookup.index, *lookup.values)
        if self._copies == 1:
            return Block(UnaryLookupGate(table.integers, table.bits), (*data, *lookup.work))
        gate = CopyLookupGate(table.integers, table.bits, self._copies)
        return self._with_scratch(gate, (*data, *self._others))

    def adder(self, multiples: Sequence[int], bits: int, values: Qubits, total: Qubits) -> Block:
        gate = self._and_adder(tuple(multiples), bits, len(total))
        self._left_out[total] = self._left_out.get(total, 0) + gate.offset
        return self._with_scratch(gate, (*values, *total))

    def comparator(
        self, coin: Qubits, loss: Qubits, threshold: int, coin_threshold: int | None
    ) -> Block:
        top = 2 ** (len(loss) - 1) + self._left_out[loss]
        offsets = [top - z for z in (threshold, coin_threshold) if z is not None]
        return self._with_scratch(AndComparatorGate(len(loss), offsets), (*coin, *loss))

    def subtractor(self, loss: Qubits, amount: int) -> Block:
        return super().subtractor(loss, amount + self._left_out[loss])

    def selector(self, bits: int, qubits: Qubits) -> Block:
        return self._with_scratch(AndSelectorGate(index_qubits(bits), bits), qubits)

    def finished(self, problem: Problem) -> Problem:
        if isinstance(problem, SumProblem):
            if (chain := problem.chain) not in self._errors:
                self._errors[chain] = _error(b for group in chain.groups for b in group.blocks({}))
            error = self._errors[chain] + _error(problem.beside_chain)
        else:
            error = _error(problem.blocks)
        problem.angle_error, problem.setup = math.sqrt(error), (self._setup,)
        problem.reflection = _reflection
        return problem


class FaultTolerantCircuits(RippleCircuits):
    """The blocks of ``ripple``, from :class:`FaultTolerantGates`."""

    gate_set = FaultTolerantGates
    rounding_share = 0.15  # Each bit of the loss costs T gates.

    # A profile's rotation would look up an angle for each value of the loss.
    takes_profiles = False


def _reflection(qubits: Qubits, idle: list[int]) -> Block:
    scratch = idle[: max(len(qubits) - 2, 0)]
    return Block(AndReflectionGate(len(qubits), len(scratch)), (*qubits, *scratch))


@cache
def _uniform(index: Qubits) -> Block:
    return Block(LoaderGate([2.0 ** -len(index)] * 2 ** len(index)), index)


def _error(blocks: Iterable[Block]) -> float:
    return sum(getattr(block.gate, "error", 0.0) for block in blocks)
