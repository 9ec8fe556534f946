"""The populated basis states of a circuit, held as one bit-vector per qubit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.errors import InputError

MOST_BRANCHES = 2**26

#: Probabilities below this are the residue of rounding, such as cos(pi / 2) squared.
_NEGLIGIBLE = 1e-28

#: Up to so many branches, a split keeps its empty ones too, which saves reordering the planes.
_MOST_DOUBLED = 2**16


def pack(bits: NDArray[np.bool_ | np.integer]) -> int:
    """Return the integer whose bit ``i`` says whether ``bits[i]`` is non-zero."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


@dataclass(eq=False)
class Branches:
    """Distinct basis states and their probabilities.

    Phases are not kept. That is exact as long as no gate brings two branches together.

    Attributes:
        probabilities: One per branch.
        planes: For each qubit, an integer whose bit ``b`` is its value in branch ``b``. A qubit
            that is missing is zero, or has been summed out.
        mergeable: Whether qubits were summed out, so that some branches may now look alike.
    """

    probabilities: Floats = field(default_factory=lambda: np.ones(1))
    planes: dict[int, int] = field(default_factory=dict)
    mergeable: bool = False
    _read: dict[tuple[int, ...], NDArray[np.int64]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def ones(self) -> int:
        """The plane of a qubit that is 1 in every branch."""
        return (1 << len(self)) - 1

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        return len(self) * (16 + len(self.planes) // 7) + 100 * len(self.planes) + 1000

    def unpack(self, plane: int) -> NDArray[np.uint8]:
        """Return a plane as one 0 or 1 per branch."""
        packed = np.frombuffer(plane.to_bytes((len(self) + 7) // 8, "little"), dtype=np.uint8)
        return np.unpackbits(packed, count=len(self), bitorder="little")

    def integers(self, qubits: Sequence[int]) -> NDArray[np.int64]:
        """Return the number on up to 63 qubits in each branch."""
        key = tuple(qubits)
        if len(key) == 1:
            return self.unpack(self.planes.get(key[0], 0)).astype(np.int64)
        if key not in self._read:
            digits = np.zeros((len(self), 8), dtype=np.uint8)
            for start in range(0, len(key), 8):
                digit = np.zeros(len(self), dtype=np.uint8)
                for qubit in reversed(key[start : start + 8]):
                    digit += digit
                    digit |= self.unpack(self.planes.get(qubit, 0))
                digits[:, start // 8] = digit
            self._read = {key: digits.view("<i8").ravel()}
        return self._read[key]

    def updated(self, planes: dict[int, int]) -> "Branches":
        """Return the same branches with some planes replaced."""
        return Branches(self.probabilities, self.planes | planes, self.mergeable)

    def keeping(self, mask: int) -> "Branches":
        """Sum out every qubit that is not set in ``mask``."""
        wanted = f"{mask:b}"[::-1]
        planes = {
            q: plane for q, plane in self.planes.items() if plane and wanted[q : q + 1] == "1"
        }
        dropped = len(planes) < sum(map(bool, self.planes.values()))
        return Branches(self.probabilities, planes, self.mergeable or dropped)

    def merged(self) -> "Branches":
        """Join the branches that look alike, if that is worth the work."""
        qubits = sorted(self.planes)
        if not self.mergeable or len(self) < 512 or len(qubits) > 63:
            return self
        keys = self.integers(qubits)
        if 2 ** len(qubits) <= 16 * len(self):
            totals = np.bincount(keys, self.probabilities)
            states = np.flatnonzero(totals)
            totals = totals[states]
        else:
            states, positions = np.unique(keys, return_inverse=True)
            totals = np.bincount(positions, self.probabilities)
        return register(qubits, states, totals.astype(float, copy=False))

    def times(self, other: "Branches") -> "Branches":
        """Return the product with independent branches on other qubits."""
        # Empty branches pad each copy to whole bytes, so that planes are joined as bytes.
        stride = len(self) if len(self) < 512 else -(-len(self) // 8) * 8
        _check_size(stride * len(other))
        probabilities = np.zeros((len(other), stride))
        np.outer(other.probabilities, self.probabilities, out=probabilities[:, : len(self)])
        if stride % 8:
            planes = {q: pack(np.tile(self.unpack(p), len(other))) for q, p in self.planes.items()}
        else:
            planes = {
                q: int.from_bytes(p.to_bytes(stride // 8, "little") * len(other), "little")
                for q, p in self.planes.items()
            }
        planes |= {q: pack(np.repeat(other.unpack(p), stride)) for q, p in other.planes.items()}
        return Branches(probabilities.ravel(), planes, self.mergeable)

    def split(self, target: int, probabilities: Floats) -> "Branches":
        """Flip ``target`` in each branch with its probability, which splits the branch in two."""
        count, factors = len(self), np.stack([1 - probabilities, probabilities])
        masses = self.probabilities * np.where(factors > _NEGLIGIBLE, factors, 0)
        if count < min(int(np.count_nonzero(masses)), _MOST_DOUBLED):
            planes = {q: plane | plane << count for q, plane in self.planes.items()}
            planes[target] = planes.get(target, 0) ^ self.ones << count
            return Branches(masses.ravel(), planes, self.mergeable)
        stay, flip = map(np.flatnonzero, masses)
        _check_size(len(stay) + len(flip))
        order = np.concatenate([stay, flip])
        planes = {q: pack(self.unpack(plane)[order]) for q, plane in self.planes.items()}
        planes[target] = planes.get(target, 0) ^ ((1 << len(flip)) - 1) << len(stay)
        return Branches(masses[masses != 0], planes, self.mergeable)


def register(qubits: Sequence[int], states: NDArray[np.intp], probabilities: Floats) -> Branches:
    """Return the branches in which ``qubits`` hold the numbers ``states``."""
    return Branches(probabilities, {q: pack(states & 1 << i > 0) for i, q in enumerate(qubits)})


def _check_size(count: int) -> None:
    if count > MOST_BRANCHES:
        raise InputError(
            f"The ideal backend would have to hold {count:,} basis states; its limit is "
            f"{MOST_BRANCHES:,}. Use a larger epsilon, fewer scenarios or fewer qubits a factor."
        )
