"""One circuit for the flagged means of ``d`` variables, with a clock ``u_j`` for each.

    Y = flag * sum_j u_j X_j,    G = (A S_0 A^-1) exp(2i arctan Y)

``X_j`` is variable ``j`` less its estimate so far, times a slope. Near ``A|0>``, G has the
eigenphase ``2 E[Y] / (1 + E[Y^2])`` (Kothari and O'Donnell, arXiv:2208.07544), which is almost
linear in ``u``. After ``N`` applications and the inverse of A, clock ``j`` has gained the phase ``2
N u_j E[flag X_j]`` over that divisor. So all clocks are read at once, as in Jordan's gradient
algorithm (Cornelissen, Hamoudi and Jerbi, arXiv:2111.09787).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from qiskit.circuit.library import GlobalPhaseGate, XGate

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.clocks.arctan import ArctanGate
from qcvar_qiskit.circuits.clocks.base import ClockCircuit, Qubits, readout, undoing
from qcvar_qiskit.circuits.clocks.product import ProductGate
from qcvar_qiskit.circuits.clocks.windows import Kaiser
from qcvar_qiskit.circuits.fingerprint import digest_of
from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate
from qcvar_qiskit.circuits.gates.loader import LoaderGate
from qcvar_qiskit.circuits.gates.multiplexer import MultiplexerGate, padded
from qcvar_qiskit.circuits.problem import Block, BlockProblem, number_on
from qcvar_qiskit.circuits.tolerant.lookups import UnaryLookupGate
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.sums import Integers

#: The phase as one multiplexed rotation has an angle for each state of so many qubits at most.
MOST_MULTIPLEXED_QUBITS = 20

_product = cache(ProductGate)


@dataclass(frozen=True, eq=False)
class Multiplier:
    """What multiplies one clock: a whole number for each state of some qubits of A.

    Attributes:
        position: Whose register it reads, in a book.
        shift: If given, the table rises by ``2**shift`` from each state to the next. The qubits'
            own number then serves, and nothing is looked up.
    """

    qubits: Qubits
    table: Integers
    position: int = 0
    shift: int | None = None


class JointCircuit(ClockCircuit):
    """Reads one phase from each clock.

    Args:
        problem: Its objective is the flag.
        one: The whole number that stands for ``Y = 1``.
        applications: ``N``.
        offsets: One for each clock. It is added to the phase, and taken off the reading.
        is_arithmetic: Whether Y and its arctangent are computed by adders. If not, the phase is one
            multiplexed rotation, which is narrow enough for a statevector.
    """

    problem: BlockProblem

    def __init__(
        self,
        problem: BlockProblem,
        multipliers: Sequence[Multiplier],
        one: int,
        window: Kaiser,
        applications: int,
        offsets: Floats,
        is_arithmetic: bool = True,
    ) -> None:
        super().__init__(problem, applications - 1)
        self.multipliers, self.one, self.window = multipliers, one, window
        self.applications, self.offsets, self.is_arithmetic = applications, offsets, is_arithmetic
        self._read = sorted({qubit for multiplier in multipliers for qubit in multiplier.qubits})
        controls = len(self._read) + window.bits * len(multipliers)
        if not is_arithmetic and controls > MOST_MULTIPLEXED_QUBITS:
            raise InputError(
                f"The joint circuit has {len(multipliers)} clocks of {window.bits} qubits. In this "
                f"construction its phase would take 2^{controls} angles, and the limit is "
                f"2^{MOST_MULTIPLEXED_QUBITS}. Use fewer assets, or the ideal backend with the "
                "ripple construction."
            )

    def phases(self, readings: Integers) -> Floats:
        """Return the phase for each unit of ``u`` that each clock shows, from -pi to pi."""
        phases = 2 * np.pi * readings / 2**self.window.bits - self.offsets
        return (phases + np.pi) % (2 * np.pi) - np.pi

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """The bits of a looked-up multiplier, and of their sum."""
        largest = [int(np.abs(multiplier.table).max()) for multiplier in self.multipliers]
        return max(largest).bit_length() + 1, sum(largest).bit_length() + self.window.bits

    @cached_property
    def _lookups(self) -> dict[Qubits, list[int]]:
        """The multipliers that are looked up, by the qubits that pick their row."""
        found: dict[Qubits, list[int]] = {}
        for number, multiplier in enumerate(self.multipliers):
            if multiplier.shift is None:
                found.setdefault(multiplier.qubits, []).append(number)
        return found

    @cached_property
    def _arctan(self) -> ArctanGate:
        return ArctanGate(self._sizes[1], self.one)

    @cached_property
    def added(self) -> dict[str, int]:
        sizes = {"clocks": self.window.bits * len(self.multipliers)}
        if not self.is_arithmetic:
            return sizes
        values = self._sizes[0] * sum(map(len, self._lookups.values()))
        scratch = max([self._arctan.registers["scratch"], *map(len, self._lookups)])
        return sizes | {"multipliers": values, "total": self._sizes[1], "phase_work": scratch}

    @cached_property
    def _registers(self) -> dict[str, Qubits]:
        start = self.problem.num_qubits
        return {key: tuple(range(start, start := start + size)) for key, size in self.added.items()}

    @cached_property
    def clocks(self) -> list[Qubits]:
        start, bits = self.problem.num_qubits, self.window.bits
        return [
            tuple(range(start + bits * j, start + bits * (j + 1))) for j in range(len(self.offsets))
        ]

    @property
    def checked(self) -> Qubits:
        return self.problem.reflected

    @property
    def queries(self) -> int:
        return 2 * self.applications

    @property
    def digest(self) -> bytes:
        tables = (f"{m.qubits}".encode() + m.table.tobytes() for m in self.multipliers)
        offsets = np.round(self.offsets, 9).tolist()
        marks = f"{self.one} {self.window.bits} {self.is_arithmetic} {offsets}"
        return digest_of(marks, *tables)

    def _times_clock(
        self, number: int, value: Qubits, is_signed: bool, shift: int, skip: int
    ) -> Block:
        """Return the block that adds a clock's product; ``skip`` work qubits are busy."""
        total = self._registers["total"][shift:]
        gate = _product(len(value), is_signed, self.window.bits, len(total))
        work = self._registers["phase_work"][skip:][: gate.registers["scratch"]]
        return Block(gate, (*value, *self.clocks[number], *total, *work), len(work))

    @cached_property
    def _constants(self) -> list[Block]:
        """Adds the part of the total that no scenario changes. It lasts for a whole shot."""
        blocks, bits = [], self._sizes[0]
        for number, multiplier in enumerate(self.multipliers if self.is_arithmetic else ()):
            if multiplier.shift is not None and (constant := int(multiplier.table[0])):
                value = self._registers["phase_work"][:bits]
                load = [
                    Block(XGate(), (qubit,)) for i, qubit in enumerate(value) if constant >> i & 1
                ]
                blocks += [*load, self._times_clock(number, value, True, 0, bits), *load]
        return blocks

    @cached_property
    def phase(self) -> list[Block]:
        """The blocks of ``exp(2i arctan Y)``."""
        flag = self.problem.objective_qubits[0]
        if not self.is_arithmetic:
            return [self._multiplexed(flag)]
        registers, bits, there = self._registers, self._sizes[0], list[Block]()
        free, work = iter(registers["multipliers"]), registers["phase_work"]
        for index, numbers in self._lookups.items():
            values = [tuple(next(free) for _ in range(bits)) for _ in numbers]
            table = np.column_stack([self.multipliers[j].table for j in numbers]) % (1 << bits)
            qubits = (*index, *sum(values, ()), *work[: len(index)])
            there.append(Block(UnaryLookupGate(table, bits), qubits))
            there += [
                self._times_clock(j, v, True, 0, 0) for j, v in zip(numbers, values, strict=True)
            ]
        for number, multiplier in enumerate(self.multipliers):
            if multiplier.shift is not None:
                there.append(
                    self._times_clock(number, multiplier.qubits, False, multiplier.shift, 0)
                )
        work = work[: self._arctan.registers["scratch"]]
        return [
            *there,
            Block(self._arctan, (flag, *registers["total"], *work), len(work)),
            *undoing(there),
        ]

    def _multiplexed(self, flag: int) -> Block:
        states, total = np.arange(1 << len(self._read)), np.zeros((1, 1))
        for multiplier in self.multipliers:
            table = padded(multiplier.table, len(multiplier.qubits))
            values = table[number_on(states, map(self._read.index, multiplier.qubits))]
            total = (np.outer(self.window.values, values)[:, None] + total).reshape(-1, len(states))
        angles = 2 * np.arctan(total.ravel() / self.one)
        qubits = (*self._read, *sum(self.clocks, ()), flag)
        return Block(ConditionalPhaseGate(angles), qubits)

    @cached_property
    def _reflection(self) -> list[Block]:
        return [self.problem.reflect(self.problem.reflected)]

    @cached_property
    def start(self) -> list[Block]:
        window = LoaderGate(self.window.amplitudes**2)
        window.label = "window"
        windows = [Block(window, clock) for clock in self.clocks]
        return [*self.problem.setup, *windows, *self._constants, *self.problem.blocks]

    def step(self, number: int) -> list[Block]:
        return [*self.phase, *self.inverse, *self._reflection, *self.problem.blocks]

    @cached_property
    def end(self) -> list[Block]:
        # The last reflection would only change the sign of the state that is kept.
        pairs = zip(self.clocks, self.offsets.tolist(), strict=True)
        readouts = [block for clock, offset in pairs for block in readout(clock, offset)]
        return [*self.phase, *self.inverse, *undoing(self._constants), *readouts]


class ConditionalPhaseGate(RegisterGate):
    """Where ``flag`` is 1, gives each state of ``control`` a phase of its own."""

    def __init__(self, angles: Floats) -> None:
        self.angles = angles
        super().__init__("arctan_phase", {"control": len(angles).bit_length() - 1, "flag": 1})

    def listed_parts(self) -> Iterator[Placed]:
        # Each RZ leaves the mean of its two phases to the qubits below it.
        phases = np.append(0 * self.angles, self.angles)
        for target in reversed(range(self.num_qubits)):
            low, high = phases.reshape(2, -1)
            yield MultiplexerGate("z", high - low), tuple(range(target + 1))
            phases = (low + high) / 2
        yield GlobalPhaseGate(float(phases[0])), ()
