"""The adder and comparator for a few bits with small whole weights, in a handful of gates."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from qiskit.circuit.library import CXGate, RCCXGate, XGate

from qcvar_qiskit.circuits.gates.base import Placed, RegisterGate

_X, _CX, _AND = XGate(), CXGate(), RCCXGate()


class BitAdderGate(RegisterGate):
    """Sums weighted bits column by column, up to a phase that depends on ``inputs`` alone.

    A column that holds one bit is that bit, so weights of 1, 2 and 4 take no gate at all. Inputs
    stay as they are. A bit of negative weight counts where it is 0, by the weight's size.

    Args:
        weights: One for each qubit of ``inputs``.

    Attributes:
        sum_bits: Where each bit of the sum ends up among the gate's qubits; ``None`` for a zero.
    """

    def __init__(self, weights: Sequence[int]) -> None:
        self._parts: list[Placed] = []
        self._count = self._inputs = len(weights)
        self.sum_bits: list[int | None] = []
        columns: dict[int, list[int]] = defaultdict(list)
        for qubit, weight in enumerate(weights):
            for place in range(abs(weight).bit_length()):
                if abs(weight) >> place & 1:
                    is_first = not abs(weight) % (1 << place)
                    bit = qubit if is_first and weight > 0 else self._copy(qubit)
                    self._parts += [(_X, (bit,))] * (weight < 0)
                    columns[place].append(bit)
        for place in range(width := sum(map(abs, weights)).bit_length()):
            bits = sorted(columns[place], reverse=True)
            total = bits[0] if bits else None
            if len(bits) > 1 and bits[0] < self._inputs:
                total = self._copy(bits[0])
            for number, bit in enumerate(bits[1:]):
                assert total is not None
                if place + 1 < width:
                    # Of two half additions in a row only one can carry, so they share a qubit.
                    if number % 2 == 0:
                        columns[place + 1].append(self._fresh())
                    self._parts.append((_AND, (bit, total, columns[place + 1][-1])))
                self._parts.append((_CX, (bit, total)))
            self.sum_bits.append(total)
        super().__init__(
            "weighted_adder", {"inputs": len(weights), "sum": self._count - len(weights)}
        )

    def _fresh(self) -> int:
        self._count += 1
        return self._count - 1

    def _copy(self, qubit: int) -> int:
        self._parts.append((_CX, (qubit, self._fresh())))
        return self._count - 1

    def listed_parts(self) -> Iterator[Placed]:
        return iter(self._parts)


class BitComparatorGate(RegisterGate):
    """Sets the last qubit of ``flags`` where ``loss`` holds a threshold or more, up to a phase.

    From the lowest bit up, the answer so far is ANDed with the bit where the threshold has a 1,
    and ORed with it where it has a 0. While it is a constant or one bit, no gate is needed.

    Args:
        places: The place in the sum of each qubit of ``loss``. Other places hold zero.
    """

    def __init__(self, places: Sequence[int], threshold: int) -> None:
        self._parts: list[Placed] = []
        known, answer, count = True, None, len(places)
        for place in range(max([threshold.bit_length(), *(p + 1 for p in places)])):
            is_and, bit = threshold >> place & 1, places.index(place) if place in places else None
            if bit is None:
                known, answer = (False, None) if is_and else (known, answer)
            elif answer is None:
                answer = bit if known == is_and else None
            else:
                flips = [(_X, (bit,)), (_X, (answer,))] * (not is_and)
                self._parts += [*flips, (_AND, (answer, bit, count)), *flips]
                self._parts += [(_X, (count,))] * (not is_and)
                answer, count = count, count + 1
        if answer is None or answer < len(places):
            last: Placed = (_X, (count,)) if answer is None else (_CX, (answer, count))
            self._parts += [last] * (known or answer is not None)
            count += 1
        super().__init__("comparator", {"loss": len(places), "flags": count - len(places)})

    def listed_parts(self) -> Iterator[Placed]:
        return iter(self._parts)
