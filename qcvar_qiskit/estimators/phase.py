"""Amplitude estimation with one windowed clock."""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

from qcvar_qiskit.accuracy import failure_share
from qcvar_qiskit.backends.protocol import ClockExperiment, Round, clock_refusal
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.any_problem import given_grover
from qcvar_qiskit.circuits.clocks.phase import PhaseCircuit
from qcvar_qiskit.circuits.clocks.windows import Prolate, affordable, narrowest
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal
from qcvar_qiskit.estimators.clock_shot import ClockShot
from qcvar_qiskit.interop import EstimationProblem

#: A pilot only sizes the next shot, so it may fail this often without harm to any interval.
_PILOT_FAILURE = 0.03

#: The share of the failure probability for the shot that is sized to reach epsilon. It is less in a
#: ladder, whose other shots may end the estimate too. Tuned.
_SURE_SHARE, _LADDER_SHARE = 0.98, 0.4

#: A ladder's next shot aims to be this share of the distance to the target wide. It is between the
#: two last numbers finer than the one before. Tuned.
_AIM, _LEAST_RATIO, _MOST_RATIO = 0.6, 1.7, 5.0

#: No half-width in the angle is finer than this, which a double can still hold beside pi.
_FINEST = 1e-12

_MOST_SHOTS = 60


class Reading(NamedTuple):
    """An angle ``theta``, and the ends of its interval."""

    angle: float
    low: float
    high: float

    @property
    def interval(self) -> tuple[float, float]:
        """That of the amplitude."""
        return math.sin(self.low) ** 2, math.sin(self.high) ** 2


class Phase(Estimator):
    """Reads the angle from a clock, in one shot whose interval is proved.

    The window's own transform bounds the error, so there is no likelihood to fit. All the depth is
    in that one shot, so it is for noiseless backends only. Where the amplitude is small, a cheap
    pilot shot first shows how many steps are needed.

    Args:
        settings: ``epsilon`` or ``budget``, ``confidence``, ``backend`` and ``seed``, as for
            :class:`Estimator`.
    """

    name = "phase"

    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        """Take the shots of all problems in lockstep, one job for each."""
        if refusal := clock_refusal(runner.backend):
            raise InputError(refusal)
        if any(given_grover(problem) is not None for problem in problems):
            raise InputError(
                "A clock controls the reflections inside the Grover operator, so it cannot use the "
                "problem's own. Drop grover_operator, or use the estimator iqae."
            )
        procedures, finished = [self._procedure(goal) for goal in goals], {}
        shots: list[list[ClockShot]] = [[] for _ in goals]
        taken: list[list[Round]] = [[] for _ in goals]
        windows = {i: next(procedure) for i, procedure in enumerate(procedures)}
        while windows:
            offsets = runner.rng().random(len(windows)).tolist()
            circuits = [
                self._circuit(problems[i], window, offset)
                for (i, window), offset in zip(windows.items(), offsets, strict=True)
            ]
            rounds = runner.sample([ClockExperiment(circuit) for circuit in circuits])
            for i, circuit, found in zip([*windows], circuits, rounds, strict=True):
                window, angle = circuit.window, circuit.angle(int(found.readings[0, 0]))
                shots[i].append(ClockShot(angle, window.levels, window.low_bits, window.bandwidth))
                taken[i].append(Round(circuit.steps, 1, 1))
                try:
                    windows[i] = procedures[i].send(angle)
                except StopIteration as stop:
                    finished[i] = stop.value
                    del windows[i]
        return [_amplitude(goal, finished[i], taken[i], shots[i]) for i, goal in enumerate(goals)]

    def _circuit(self, problem: EstimationProblem, window: Prolate, uniform: float) -> PhaseCircuit:
        return PhaseCircuit(problem, window, math.tau * uniform / 2**window.bits)

    def _procedure(self, goal: Goal) -> Generator[Prolate, float, Reading]:
        return _procedure(goal)


def _amplitude(
    goal: Goal, found: Reading, rounds: list[Round], shots: list[ClockShot]
) -> Amplitude:
    value = goal.centred(math.sin(found.angle) ** 2, *found.interval)
    return Amplitude(value, *found.interval, tuple(rounds), clocks=tuple(shots))


def _angle(amplitude: float) -> float:
    return math.asin(math.sqrt(min(max(amplitude, 0), 1)))


def _half_width(epsilon: float | None, low: float, high: float) -> float:
    """Return the half-width ``h`` in ``theta`` that gives ``epsilon``, for angles in a range.

    An interval about ``theta`` is ``sin(2 theta) sin(2 h)`` wide, and a reading may be off by
    ``h``.
    """
    if epsilon is None:
        return _FINEST
    slope = math.sin(2 * min(max(math.pi / 4, low), high))
    near_edge = 2 * epsilon / (slope + math.sqrt(slope**2 + 8 * epsilon))
    return max(near_edge, math.asin(min(2 * epsilon, 1)) / 2, _FINEST)


def _procedure(goal: Goal) -> Generator[Prolate, float, Reading]:
    """Yield each shot's window, and be sent its angle."""
    left, (low, high) = goal.budget or math.inf, map(_angle, goal.within)
    if not goal.stops_early and (pilot := _pilot(goal, low, high)) and 2 * pilot.size < left:
        angle, error = (yield pilot), pilot.half_width(_PILOT_FAILURE)
        left, (low, high) = left - pilot.size + 1, around(angle, error)
    finest = _half_width(goal.epsilon, low, high)
    aim = _first_rung(goal, low, high) if goal.stops_early else finest
    shares, (low, high) = _Shares(goal), around(0, math.pi)
    for _ in range(_MOST_SHOTS):
        # The shot that reaches epsilon is the last, and so is one that leaves too little for
        # another.
        is_sized = aim < _LEAST_RATIO * finest
        is_spent = not is_sized and (1 + _LEAST_RATIO) * math.log(8 / goal.failure) / 2 / aim > left
        failure = shares.take(is_sized or is_spent)
        window = narrowest(finest if is_sized or is_spent else aim, failure)
        if window.size - 1 > left:
            window = affordable(left, failure)
        angle, error = (yield window), window.half_width(failure)
        left, ends = left - window.size + 1, around(angle, error)
        low, high = (
            (max(ends[0], low), min(ends[1], high)) if ends[0] <= high and low <= ends[1] else ends
        )
        if (
            goal.is_met(math.sin(low) ** 2, math.sin(high) ** 2)
            or left < window.size
            or error <= _FINEST
        ):
            break
        finest = min(_half_width(goal.epsilon, low, high), error / 1.05)
        aim = _next_rung(goal, angle, error) if goal.stops_early else finest
    return Reading(angle, low, high)


def around(angle: float, error: float) -> tuple[float, float]:
    """Return the angles from 0 to ``pi / 2`` that are within an error of one."""
    return max(angle - error, 0.0), min(angle + error, math.pi / 2)


class _Shares:
    """Shares out a goal's failure probability, so that the intervals of all its shots hold."""

    def __init__(self, goal: Goal) -> None:
        sure = _LADDER_SHARE if goal.stops_early else _SURE_SHARE if goal.epsilon else 1.0
        self._sure, self._rest, self._taken = sure * goal.failure, (1 - sure) * goal.failure, 0

    def take(self, is_meant_as_last: bool) -> float:
        """Return the failure probability of the next shot."""
        if is_meant_as_last and self._sure:
            found, self._sure = self._sure, 0.0
            return found
        self._taken += 1
        return self._rest * failure_share(self._taken - 1, 3)


def _pilot(goal: Goal, low: float, high: float) -> Prolate | None:
    """Return the pilot's window, unless it would cost more than it can save.

    A pilot of half-width ``p`` costs ``c_p / p``, and leaves ``2 c p / epsilon`` to spare in the
    shot that follows. The sum is least for ``p = sqrt(c_p epsilon / 2 c)``.
    """
    if goal.epsilon is None:
        return None
    bandwidths = [math.log(8 / failure) for failure in (_PILOT_FAILURE, goal.failure)]
    half_width = math.sqrt(bandwidths[0] / bandwidths[1] * goal.epsilon / 2)
    return narrowest(half_width, _PILOT_FAILURE) if 6 * half_width < high - low else None


def _first_rung(goal: Goal, low: float, high: float) -> float:
    """Return the half-width with which a ladder starts."""
    if goal.decide is None:
        return (high - low) / _MOST_RATIO
    target = _angle(goal.decide[0])
    return max(min((high - low) / _MOST_RATIO, target / 2), 1e-3 * target, _FINEST)


def _next_rung(goal: Goal, angle: float, error: float) -> float:
    if goal.decide is None:
        return error / _MOST_RATIO
    distance = max(angle - _angle(goal.decide[0]), _angle(goal.decide[1]) - angle)
    return min(max(_AIM * distance, error / _MOST_RATIO), error / _LEAST_RATIO)
