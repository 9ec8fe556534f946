"""Problems whose loss is a sum of positions that are independent given some common registers.

Saying so lets a simulator bring one position in at a time, and sum it out.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from qcvar_qiskit.circuits.fingerprint import digest_of
from qcvar_qiskit.circuits.problem import Block, BlockProblem


@dataclass(frozen=True, eq=False)
class PositionBlocks:
    """Loads one position and adds it to the loss; or loads a sector's factor, then its positions.

    Attributes:
        given: The qubits of earlier registers on which it depends.
        own: The qubits that it loads.
        adders: Its lookup, if it has one, and its adders.
    """

    given: tuple[int, ...]
    own: tuple[int, ...]
    loader: Block | None
    adders: tuple[Block, ...] = ()
    inner: tuple["PositionBlocks", ...] = ()

    def blocks(self, loaders: Mapping["PositionBlocks", Block]) -> Iterator[Block]:
        """Yield its blocks, with some positions' loaders replaced."""
        if (loader := loaders.get(self, self.loader)) is not None:
            yield loader
        yield from self.adders
        for position in self.inner:
            yield from position.blocks(loaders)


@dataclass(frozen=True, eq=False)
class Chain:
    """The blocks that load a book's positions and sum their losses.

    Attributes:
        common: The qubits of the common registers, which come first in the circuit.
        loss: The register of the sum.
        leaves: The positions that add, in the order of the market's own registers.
    """

    common: tuple[int, ...]
    groups: tuple[PositionBlocks, ...]
    loss: tuple[int, ...]
    positions: tuple[PositionBlocks, ...]

    @cached_property
    def digest(self) -> bytes:
        """Changes with any of its gates."""
        return digest_of(
            *(block.digest for position in self.groups for block in position.blocks({}))
        )


class SumProblem(BlockProblem):
    """A problem in five parts: the common loaders, a chain, an ending, a ladder and a rotation.

    Args:
        loaders: Of the common registers.
        ending: Reads the loss, and the common registers only to load fresh qubits.
        rotation: Reads the last target so far as its flag, and the registers of ``position``.
        own_loader: Takes the place of that position's loader.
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
        position: PositionBlocks | None = None,
        rotation: Block | None = None,
        own_loader: Block | None = None,
        ladder: tuple[Block, ...] = (),
    ) -> None:
        super().__init__((), registers, objective, reflected)
        self.loaders, self.chain, self.ending = tuple(loaders), chain, ending
        self.position, self.rotation, self.own_loader = position, rotation, own_loader
        self.ladder = ladder
        del self.blocks  # A book has thousands, and as many problems, so they are listed on demand.

    @cached_property
    def blocks(self) -> tuple[Block, ...]:  # type: ignore[override]
        """The gates of A, in order."""
        replaced = {self.position: self.own_loader} if self.position and self.own_loader else {}
        chain = (block for position in self.chain.groups for block in position.blocks(replaced))
        return (*self.loaders, *chain, *self.ending, *self.ladder, *filter(None, [self.rotation]))

    @property
    def beside_chain(self) -> list[Block]:
        """The blocks that it does not share with all problems of its chain."""
        last = filter(None, (self.rotation, self.own_loader))
        return [*self.loaders, *self.ending, *self.ladder, *last]

    @cached_property
    def digest(self) -> bytes:
        marks = f"{self.objective_qubits}{len(self.reflected)}"
        return digest_of(marks, self.chain.digest, *(block.digest for block in self.beside_chain))
