"""Packs experiments into as few submissions as a device's limits allow."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qcvar_qiskit.backends.devices.compiling import Price
from qcvar_qiskit.checks import check_positive
from qcvar_qiskit.errors import InputError

#: IBM's rule of thumb for usage: this much a job, on top of its shots.
_JOB_SECONDS = 2.0

#: A generous size of one gate in a submitted job, and of one that the client has twirled.
_GATE_BYTES, _TWIRLED_GATE_BYTES = 64, 1250

#: An experiment keeps at least this share of its shots when they are made equal.
_KEPT_SHARE = 0.9

#: Twirled shots are spread evenly over at most this many randomisations.
RANDOMISATIONS = 32


@dataclass(frozen=True, kw_only=True)
class DeviceLimits:
    """What a device takes. But for ``circuits``, the defaults are from IBM's guides.

    Attributes:
        executions: Shots of all circuits in one job.
        bytes: The size of one job.
        seconds: The device time of one job.
        circuits: Circuits in one job.
        two_qubit_gates: In one circuit.
    """

    executions: float = 1e7
    bytes: float = 50e6
    seconds: float = 3 * 3600
    circuits: float = 2000
    two_qubit_gates: float = 400_000

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_positive(f"The limit on {name}", value)


class Overheads(NamedTuple):
    """The seconds between shots, whether shots are twirled at all, and whether their gates are."""

    delay: float = 250e-6
    twirled: bool = False
    twirled_gates: bool = False

    def bytes(self, prices: Sequence[Price]) -> int:
        """Return the size of a job of some circuits."""
        each = _TWIRLED_GATE_BYTES if self.twirled_gates else _GATE_BYTES
        return each * sum(price.gates for price in prices)

    def seconds(self, prices: Sequence[Price], shots: int) -> float:
        """Return its device time."""
        return _JOB_SECONDS + shots * sum(self.delay + price.seconds for price in prices)


class Submission(NamedTuple):
    """One job for the device, all of whose circuits take equal shots.

    Attributes:
        members: The experiment of each circuit. One that wants more shots is listed repeatedly.
        seconds: The predicted device time.
    """

    shots: int
    members: list[int]
    seconds: float


def pack(
    shots: Sequence[int], prices: Sequence[Price], limits: DeviceLimits, overheads: Overheads
) -> list[Submission]:
    """Return the submissions for experiments of these shots and prices.

    Shots are only ever rounded down, so a budget holds.
    """
    for price in prices:
        if (
            not _fits([price], 1, limits, overheads)
            or price.two_qubit_gates > limits.two_qubit_gates
        ):
            raise InputError(
                f"A circuit of {price.gates:,} gates, {price.two_qubit_gates:,} of them on two "
                "qubits, is beyond the device's limits. Use a larger epsilon, a lower max_power, "
                "or the shallow construction."
            )
    # No circuit may take more shots than fit in one job.
    longest = max(price.seconds for price in prices) + overheads.delay
    most = int(min(limits.executions, (limits.seconds - _JOB_SECONDS) / (longest or 1e-9)))
    waiting = sorted(range(len(shots)), key=lambda i: -shots[i])
    submissions = []
    while waiting:
        # Experiments with very few shots would split the others into too many circuits.
        for count in range(len(waiting), 0, -1):
            group = waiting[:count]
            unit = _unit([shots[i] for i in group], most, overheads.twirled)
            copies = {i: shots[i] // unit for i in group}
            size = sum(copies[i] * overheads.bytes([prices[i]]) for i in group)
            if shots[group[0]] == shots[group[-1]] or (
                sum(copies.values()) <= limits.circuits and size <= limits.bytes
            ):
                break
        waiting = waiting[count:]
        submissions += _fill(
            [i for i in group for _ in range(copies[i])], unit, prices, limits, overheads
        )
    return submissions


def shots_taken(submissions: Sequence[Submission]) -> list[int]:
    """Return the shots that each experiment gets."""
    taken: Counter[int] = Counter()
    for submission in submissions:
        for member in submission.members:
            taken[member] += submission.shots
    return [taken[member] for member in range(len(taken))]


def _unit(shots: Sequence[int], most: int, twirled: bool) -> int:
    """Return many shots a circuit, such that whole circuits nearly make up each experiment."""
    parts = -(-min(shots) // most)
    while True:
        unit = max(min(shots) // parts, 1)
        if twirled and unit > RANDOMISATIONS:
            unit -= unit % RANDOMISATIONS
        if all(n - n % unit >= _KEPT_SHARE * n for n in shots):
            return unit
        parts += 1


def _fill(
    members: Sequence[int],
    shots: int,
    prices: Sequence[Price],
    limits: DeviceLimits,
    overheads: Overheads,
) -> list[Submission]:
    groups: list[list[int]] = [[]]
    for member in members:
        if not _fits([prices[i] for i in (*groups[-1], member)], shots, limits, overheads):
            groups.append([])
        groups[-1].append(member)
    return [
        Submission(shots, g, overheads.seconds([prices[i] for i in g], shots)) for g in groups if g
    ]


def _fits(prices: Sequence[Price], shots: int, limits: DeviceLimits, overheads: Overheads) -> bool:
    return (
        len(prices) <= limits.circuits
        and len(prices) * shots <= limits.executions
        and overheads.bytes(prices) <= limits.bytes
        and overheads.seconds(prices, shots) <= limits.seconds
    )
