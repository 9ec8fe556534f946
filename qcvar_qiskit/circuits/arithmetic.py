"""What the constructions with an adder and a comparator share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit.circuit.library import RYGate

from qcvar_qiskit.circuits.construction import Profile, Region, Tail, TailCircuits
from qcvar_qiskit.circuits.gate_set import GateSet
from qcvar_qiskit.circuits.gates.payload import PayloadGate
from qcvar_qiskit.circuits.inputs.base import Payload
from qcvar_qiskit.circuits.problem import Block, BlockProblem, ReloadedProblem


@dataclass(frozen=True)
class Flagged:
    """The blocks that follow the loaders, up to the qubit ``flag``.

    Attributes:
        loss: Holds the loss less the threshold, and its last qubit whether that is 0 or more.
        random: The qubits that it puts in superposition: a coin, or a profile's flag.
        ladder: A profile's rotation, which follows the blocks.
    """

    blocks: tuple[Block, ...]
    registers: dict[str, int]
    loss: tuple[int, ...]
    random: tuple[int, ...] = ()
    ladder: tuple[Block, ...] = ()

    @property
    def flag(self) -> int:
        """The qubit that marks the region."""
        return self.random[-1] if self.ladder else self.loss[-1]

    @property
    def num_qubits(self) -> int:
        """The width so far."""
        return sum(self.registers.values())


class ArithmeticCircuits(TailCircuits):
    """Loader, weighted adder, comparator and payload."""

    gates: GateSet = GateSet()

    @cached_property
    def _flagged(self) -> dict[Region, Flagged]:
        return {}

    @cached_property
    def _reflected(self) -> dict[tuple[int, ...], tuple[int, ...]]:
        return {}

    @abstractmethod
    def _compare(self, tail: Tail) -> Flagged:
        """Build the adder and the comparator, so that the loss can still be read."""

    def _flag_tail(self, tail: Tail) -> Flagged:
        return self._compare(tail)

    def _flag_profile(self, profile: Profile) -> Flagged:
        whole, gate = self._compare(Tail(0)), PayloadGate(profile.values)
        read = whole.loss[profile.dropped :][: gate.num_qubits - 2]
        rotation = Block(gate, (*read, whole.flag, whole.num_qubits))
        registers = whole.registers | {"profile": 1}
        return replace(whole, registers=registers, random=rotation.qubits[-1:], ladder=(rotation,))

    def flagged(self, region: Region) -> Flagged:
        """Return the blocks that flag a region. They are the same objects for every problem."""
        if region not in self._flagged:
            self._flagged[region] = (
                self._flag_tail(region) if isinstance(region, Tail) else self._flag_profile(region)
            )
        return self._flagged[region]

    @staticmethod
    def _coin(tail: Tail, position: int) -> tuple[tuple[Block, ...], tuple[int, ...]]:
        if tail.coin_threshold is None:
            return (), ()
        gate = RYGate(2 * np.arcsin(np.sqrt(tail.share)), label="coin")
        return (Block(gate, (position,)),), (position,)

    def _thresholds(self, tail: Tail) -> tuple[int, int | None]:
        shift, coin = self.encoding.shift, tail.coin_threshold
        return tail.threshold + shift, None if coin is None else coin + shift

    def layout(self, flagged: Flagged, **added: int) -> tuple[dict[str, int], int, tuple[int, ...]]:
        """Return a problem's registers, its objective, and the qubits that Q reflects."""
        extra = range(flagged.num_qubits, flagged.num_qubits + sum(added.values()))
        if (others := (*flagged.random, *extra)) not in self._reflected:
            self._reflected[others] = (*range(self.inputs.num_qubits), *others)
        objective = extra[-1] if added else flagged.flag
        return flagged.registers | added, objective, self._reflected[others]

    def _problem(
        self, loaders: Sequence[Block], flagged: Flagged, rest: Sequence[Block], **added: int
    ) -> BlockProblem:
        blocks = (*map(self.gates.rotations, loaders), *flagged.blocks, *flagged.ladder, *rest)
        return self.gates.finished(BlockProblem(blocks, *self.layout(flagged, **added)))

    def probability(self, region: Region, loaders: Sequence[Block] | None = None) -> BlockProblem:
        return self._problem(loaders or self.inputs.loaders, self.flagged(region), ())

    def rotation(self, flagged: Flagged, payload: Payload) -> Block:
        """Return the block that rotates the objective by a payload where the flag is set."""
        qubits = (*payload.qubits, flagged.flag, flagged.num_qubits)
        return self.gates.rotations(Block(payload.gate, qubits))

    def payload(self, region: Region, payload: Payload) -> BlockProblem:
        flagged = self.flagged(region)
        if payload.gate is not None:
            rotation = self.rotation(flagged, payload)
            return self._problem(payload.loaders, flagged, [rotation], objective=1)
        blocks = (*map(self.gates.rotations, payload.loaders), *flagged.blocks, *flagged.ladder)
        usual = self.gates.reaching_all(*self.inputs.loaders)
        return self.gates.finished(ReloadedProblem(blocks, *self.layout(flagged), usual))
