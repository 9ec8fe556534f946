"""The ``fault-tolerant`` construction: the blocks of ``ripple``, each in its cheapest form."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.construction import Scaled
from qcvar_qiskit.circuits.gates.base import RegisterGate
from qcvar_qiskit.circuits.gates.comparator import RippleComparatorGate
from qcvar_qiskit.circuits.gates.conditional_loader import ConditionalLoaderGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.gates.lookup import LookupGate
from qcvar_qiskit.circuits.gates.payload import PayloadGate, SelectorPayloadGate
from qcvar_qiskit.circuits.gates.ripple_adder import RippleAdderGate
from qcvar_qiskit.circuits.inputs.base import Inputs
from qcvar_qiskit.circuits.problem import Block, BlockProblem, ReloadedProblem
from qcvar_qiskit.circuits.summation import Chain, Stage, SumProblem
from qcvar_qiskit.circuits.tilted import TiltedCircuits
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
from qcvar_qiskit.circuits.tolerant.turns import GradientGate, GradientRotationsGate, step_of

#: Angles are mostly rounded by less than they may be, so their tolerance is this much wider.
_USUAL_LUCK = 1.3

#: A gradient of more qubits would be finer than the angles are known.
_MOST_BITS = 44


class FaultTolerantCircuits(TiltedCircuits):
    """Arithmetic on temporary ANDs, and rotations by a phase gradient.

    All blocks share the register ``work``: the gradient, a lookup's other rows, and scratch qubits.
    """

    name = "fault-tolerant"
    # A ladder would take a rotation and a qubit for each bit, and spoil the loaders' symmetry.
    tilts_own_risks = False

    def __init__(self, inputs: Inputs, weights: Floats, resolution: float) -> None:
        self._blur = min(resolution / inputs.market.loss_scale(weights), 1) / 4
        super().__init__(inputs, weights, resolution)

    def focus(self, loss: float | None, negligible: float, blur: float) -> None:
        self._blur = blur
        self._lay_out()
        super().focus(loss, negligible, blur)

    def _work_qubits(self, start: int, widest: int) -> int:
        loaders = [block.gate.registers.get("index", 1) for block in self.inputs.loaders]
        # A state moves by half of an angle's error, and the squares of those add.
        self._tolerance = 2 * self._blur / math.sqrt(sum(loaders) + 2) * _USUAL_LUCK
        bits = min(max(math.ceil(math.log2(step_of(0) / 2 / self._tolerance)), 1), _MOST_BITS)
        reads = [len(block.qubits) - 1 for block in self.inputs.loaders]
        reads.append(
            sum(len(block.qubits) for block in self.inputs.loaders[: self.inputs.common_loaders])
        )
        lookups = [a.lookup.gate for a in self._addends if a.lookup]
        # Only a table's one lookup has copies: a book's many would each keep qubits of their own.
        self._copies, others = 1, 0
        if len(self._addends) == len(lookups) == 1:
            self._copies = best_copies(
                len(lookups[0].table), size := lookups[0].registers["values"]
            )
            others = (self._copies - 1) * size
        scratch = max(
            2 * bits
            + 2
            + max(
                lookup_scratch(max(reads), bits + 2),
                max(reads) + 6 * (max(reads) > MOST_PRODUCT_BITS),
                6,
            ),
            adder_scratch(widest),
            AndReflectionGate.least_scratch(self.inputs.num_qubits + 8),
        )
        self._gradient = tuple(range(start, start + bits))
        self._others = tuple(range(start + bits, start := start + bits + others))
        self._scratch = tuple(range(start, start + scratch))
        self._setup = Block(GradientGate(bits), self._gradient, bits)
        self._blocks: WeakKeyDictionary[Block, Block] = WeakKeyDictionary()
        self._chains: dict[Chain, tuple[Chain, dict[Stage, Stage], float]] = {}
        self._gates: dict[Any, GradientRotationsGate] = {}
        self._adder = cache(WeightedAndAdderGate)
        return bits + others + scratch

    def _with_scratch(self, gate: RegisterGate, data: Sequence[int]) -> Block:
        shared = (*self._gradient * ("gradient" in gate.registers), *self._scratch)
        shared = shared[: gate.num_qubits - len(data)]
        return Block(gate, (*data, *shared), len(shared))

    def _cheap(self, block: Block) -> Block:
        if block not in self._blocks:
            if (found := self._converted(block)) is None:
                return block
            self._blocks[block] = found
        return self._blocks[block]

    def _converted(self, block: Block) -> Block | None:
        gate, qubits = block.gate, block.qubits
        if isinstance(gate, RippleAdderGate):
            adder = self._adder(tuple(gate.weights), gate.value_bits, gate.registers["loss"])
            return self._with_scratch(adder, qubits[: -gate.registers["work"]])
        if isinstance(gate, RippleComparatorGate):
            adders = (self._cheap(blocks[-1]).gate for blocks in self._adders)
            left_out, size = sum(adder.offset for adder in adders), gate.registers["loss"]
            offsets = [
                offset + left_out for offset in gate.offsets[: 1 + ("coin" in gate.registers)]
            ]
            return self._with_scratch(
                AndComparatorGate(size, offsets), qubits[: -gate.registers["work"]]
            )
        if isinstance(gate, LookupGate):
            if self._copies == 1:
                return Block(UnaryLookupGate(gate.table, gate.bits), qubits)
            lookup, width = (
                CopyLookupGate(gate.table, gate.bits, self._copies),
                gate.registers["work"],
            )
            return self._with_scratch(lookup, (*qubits[:-width], *self._others))
        if isinstance(gate, SelectorPayloadGate):
            selector = AndSelectorGate(gate.registers["selector"], gate.registers["inputs"])
            return self._with_scratch(selector, qubits)
        if isinstance(gate, LoaderGate | ConditionalLoaderGate | PayloadGate):
            numbers = gate.values if isinstance(gate, PayloadGate) else gate.probabilities
            if (key := (gate.name, numbers.shape, numbers.tobytes())) not in self._gates:
                sizes = len(self._gradient), len(self._scratch)
                self._gates[key] = GradientRotationsGate(gate, self._tolerance, *sizes)
            return self._with_scratch(self._gates[key], qubits)
        return None

    def _cheap_chain(self, chain: Chain) -> tuple[Chain, dict[Stage, Stage], float]:
        """Return the converted chain, each stage's counterpart, and the error of its loaders."""
        if chain not in self._chains:
            stages: dict[Stage, Stage] = {}

            def convert(stage: Stage) -> Stage:
                loader, adders = (
                    stage.loader and self._cheap(stage.loader),
                    map(self._cheap, stage.adders),
                )
                inner = tuple(map(convert, stage.inner))
                stages[stage] = replace(stage, loader=loader, adders=tuple(adders), inner=inner)
                return stages[stage]

            found = replace(chain, stages=tuple(map(convert, chain.stages)))
            found = replace(found, leaves=tuple(stages[leaf] for leaf in chain.leaves))
            self._chains[chain] = found, stages, _error([s.loader for s in stages.values()])
        return self._chains[chain]

    def finished(self, mean: Scaled) -> Scaled:
        plain, found = mean.problem, mean.problem
        layout = plain.registers, plain.objective_qubits[0], plain.reflected
        if isinstance(plain, SumProblem):
            chain, stages, error = self._cheap_chain(plain.chain)
            loaders, ending = (
                tuple(map(self._cheap, part)) for part in (plain.loaders, plain.ending)
            )
            rotation, own = (b and self._cheap(b) for b in (plain.rotation, plain.own_loader))
            stage = plain.stage and stages[plain.stage]
            found = SumProblem(loaders, chain, ending, *layout, stage, rotation, own)
            error += _error([*loaders, *ending, rotation, own])
        else:
            blocks = [*map(self._cheap, plain.blocks)]
            found, error = BlockProblem(blocks, *layout), _error(blocks)
            if isinstance(plain, ReloadedProblem):
                found = ReloadedProblem(blocks, *layout, self._everywhere)
        found.setup = (self._setup,)
        found.reflection = partial(self._reflection, plain.reflected, plain.num_qubits)
        return replace(mean, problem=found, blur=math.sqrt(error))

    @cached_property
    def _everywhere(self) -> Block:
        """A loader of every row, since a rounded angle may reach one that has no chance."""
        index = self.inputs.sources[0]
        return Block(LoaderGate([2.0 ** -len(index)] * 2 ** len(index)), index)

    def _reflection(self, reflected: tuple[int, ...], width: int) -> Block:
        busy = {*reflected, *self._gradient}
        idle = [qubit for qubit in range(width) if qubit not in busy][: max(len(reflected) - 2, 0)]
        return Block(AndReflectionGate(len(reflected), len(idle)), (*reflected, *idle))


def _error(blocks: Sequence[Block | None]) -> float:
    return sum(getattr(block.gate, "error", 0.0) for block in blocks if block)
