"""Problems whose loss is a sum of parts that are independent given some common registers.

Saying so lets a simulator bring one part in at a time, and sum it out.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from qcvar_qiskit.circuits.fingerprint import digest_of
from qcvar_qiskit.circuits.problem import Block, BlockProblem


@dataclass(frozen=True, eq=False)
class Stage:
    """Loads one register, and adds its part to the loss or goes through some inner stages.

    Attributes:
        given: The qubits of earlier registers on which it depends.
        own: The qubits that it loads.
        adders: Its lookup, if it has one, and its adders.
    """

    given: tuple[int, ...]
    own: tuple[int, ...]
    loader: Block | None
    adders: tuple[Block, ...] = ()
    inner: tuple["Stage", ...] = ()

    def blocks(self, loaders: Mapping["Stage", Block]) -> Iterator[Block]:
        """Yield its blocks, with some stages' loaders replaced."""
        if (loader := loaders.get(self, self.loader)) is not None:
            yield loader
        yield from self.adders
        for stage in self.inner:
            yield from stage.blocks(loaders)


@dataclass(frozen=True, eq=False)
class Chain:
    """All stages of one portfolio's loss.

    Attributes:
        common: The qubits of the common registers, which come first in the circuit.
        loss: The register of the sum.
        leaves: The stages that add, in the order of the market's own registers.
    """

    common: tuple[int, ...]
    stages: tuple[Stage, ...]
    loss: tuple[int, ...]
    leaves: tuple[Stage, ...]

    @cached_property
    def digest(self) -> bytes:
        """Changes with any of its gates."""
        return digest_of(*(block.digest for stage in self.stages for block in stage.blocks({})))


class SumProblem(BlockProblem):
    """A problem in five parts: the common loaders, a chain, an ending, a ladder and a rotation.

    Args:
        loaders: Of the common registers.
        ending: Reads the loss, and the common registers only to load fresh qubits.
        rotation: Reads the last target so far as its flag, and the registers of ``stage``.
        own_loader: Takes the place of that stage's loader.
        ladder: Rotations that each read the last target so far as their flag, and qubits of the
            loss or the ending.
    """

    def __init__(
        self,
        loaders: Sequence[Block],
        chain: Chain,
        ending: tuple[Block, ...],
        registers: Mapping[str, int],
        objective: int,
        reflected: Sequence[int],
        stage: Stage | None = None,
        rotation: Block | None = None,
        own_loader: Block | None = None,
        ladder: tuple[Block, ...] = (),
    ) -> None:
        super().__init__((), registers, objective, reflected)
        self.loaders, self.chain, self.ending = tuple(loaders), chain, ending
        self.stage, self.rotation, self.own_loader = stage, rotation, own_loader
        self.ladder = ladder
        del self.blocks  # A book has thousands, and as many problems, so they are listed on demand.

    @cached_property
    def blocks(self) -> tuple[Block, ...]:  # type: ignore[override]
        """The gates of A, in order."""
        replaced = {self.stage: self.own_loader} if self.stage and self.own_loader else {}
        chain = (block for stage in self.chain.stages for block in stage.blocks(replaced))
        return (*self.loaders, *chain, *self.ending, *self.ladder, *filter(None, [self.rotation]))

    @cached_property
    def digest(self) -> bytes:
        others = filter(
            None, (*self.loaders, *self.ending, *self.ladder, self.rotation, self.own_loader)
        )
        marks = f"{self.objective_qubits}{len(self.reflected)}"
        return digest_of(marks, self.chain.digest, *(block.digest for block in others))
