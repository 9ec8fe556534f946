"""Maximum-likelihood amplitude estimation."""

import math
from collections.abc import Iterator

from qcvar_qiskit.estimators.staged import MOST_SHOTS, ScheduleState, StagedEstimator, odd_below

#: Each rung of the ladder is this much deeper than the one before.
_RATIO = 1.4

#: Shots on the deepest rung under a budget, and more on each rung below: those are cheap, and
#: they are what rules out the aliases of the deep ones.
_TOP_SHOTS = 2.0
_EXTRA_SHOTS = 0.3

#: With so few shots, a budget's rungs have to lie closer.
_BUDGET_RATIO = 1.25


class MLAE(StagedEstimator):
    """The powers form a geometric ladder that does not depend on the counts.

    Under a budget, or on a backend that queues, the whole ladder is one job. Otherwise it is
    climbed rung by rung until the interval is good enough.

    Args:
        max_power: The most Grover steps in one circuit.
        noise_aware: Whether to fit a decay of the signal too; by default, on noisy backends.
        settings: ``epsilon`` or ``budget``, ``confidence``, ``backend`` and ``seed``, as
            for :class:`Estimator`.
    """

    name = "mlae"

    def _schedule(self, state: ScheduleState) -> Iterator[list[tuple[int, int]]]:
        goal = state.goal
        shots = max(6, round(1.5 * state.likelihood.drop))
        if goal.epsilon is None and (not goal.stops_early or state.one_job):
            yield _spend(int(state.left), state.deepest)
        elif state.one_job:
            # Noise, which the Fisher information leaves out, may call for more and larger jobs.
            for margin in (3, 10, 30, 100):
                ladder = _inform(margin * state.missing_information(), shots, state.deepest)
                fits = sum(depth * count for depth, count in ladder) <= state.left
                yield ladder if fits else _spend(int(state.left), state.deepest)
        else:
            yield from _climb(state, shots)


def _climb(state: ScheduleState, shots: int) -> Iterator[list[tuple[int, int]]]:
    depth = 2 * max((r.power for r in state.goal.earlier), default=0) + 1
    if not state.goal.earlier:
        yield [(1, 2 * shots)]
    while (depth := max(depth + 2, odd_below(depth * _RATIO + 1))) <= state.deepest:
        yield [(odd_below(min(depth, state.left / 3)), shots)]
    while shots < MOST_SHOTS:
        shots *= 2
        yield [(depth, shots) for depth in _rungs(state.deepest)]


def _rungs(top: int, ratio: float = _RATIO) -> list[int]:
    """Return the depths from ``top`` down to 1."""
    depths = [top]
    while depths[-1] > 1:
        depths.append(min(depths[-1] - 2, odd_below(depths[-1] / ratio + 1)))
    return depths


def _spend(budget: int, deepest: int) -> list[tuple[int, int]]:
    """Return the ladder that makes the most of a budget."""
    share = 1 - 1 / _BUDGET_RATIO
    cost_per_depth = _TOP_SHOTS / share + _EXTRA_SHOTS / (_BUDGET_RATIO * share**2)
    depths = _rungs(odd_below(min(budget / cost_per_depth, deepest)), _BUDGET_RATIO)
    wanted = [_TOP_SHOTS + _EXTRA_SHOTS * rung for rung in range(len(depths))]
    ladder = []
    for rung, depth in enumerate(depths):
        cost = sum(k * n for k, n in zip(depths[rung:], wanted[rung:], strict=True))
        shots = min(round(wanted[rung] * budget / cost), budget // depth)
        ladder.append((depth, shots))
        budget -= depth * shots
    return ladder[::-1]


def _inform(information: float, least_shots: int, deepest: int) -> list[tuple[int, int]]:
    """Return the cheapest ladder with this much Fisher information."""
    top = math.sqrt(information * (1 - _RATIO**-2) / (4 * least_shots))
    depths = _rungs(odd_below(min(top, deepest)))
    shots = math.ceil(information / (4 * sum(depth**2 for depth in depths)))
    return [(depth, min(max(shots, least_shots), MOST_SHOTS)) for depth in reversed(depths)]
