"""Iterative amplitude estimation."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qcvar_qiskit.backends.protocol import Noise
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import Goal
from qcvar_qiskit.estimators.likelihood import Likelihood
from qcvar_qiskit.estimators.proof import ProvedLikelihood
from qcvar_qiskit.estimators.staged import MOST_SHOTS, ScheduleState, StagedEstimator, odd_below

#: The depths that are tried, as shares of the greatest that could be unambiguous.
_TRIALS = np.geomspace(1, 0.25, 48).tolist()

_SHOTS = 6

#: Where every round waits in a queue, larger rounds save jobs.
_QUEUED_SHOTS = 200


class IQAE(StagedEstimator):
    """Each round takes the deepest power at which the current interval is unambiguous.

    Rounds have few shots, the interval comes from the likelihood of all rounds so far, and the
    run stops on the interval of the amplitude itself, without overshoot.

    Args:
        max_power: The most Grover steps in one circuit.
        noise_aware: Whether to fit a decay of the signal too; by default, on noisy backends.
        proved: Whether the interval is to carry a finite-sample guarantee, for noiseless shots.
            It takes about twice the queries.
        settings: ``epsilon`` or ``budget``, ``confidence``, ``backend`` and ``seed``, as
            for :class:`Estimator`.
    """

    name = "iqae"

    def __init__(
        self,
        *,
        max_power: int | None = None,
        noise_aware: bool | None = None,
        proved: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__(max_power=max_power, noise_aware=noise_aware, **settings)
        self.proved = proved
        if proved:
            self.name = "iqae (proved)"

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + ", proved=True" * self.proved + ")"

    def _likelihood(self, goal: Goal, noise: Noise, fit_decay: bool) -> Likelihood:
        if not self.proved:
            return super()._likelihood(goal, noise, fit_decay)
        if noise.per_query or fit_decay:
            raise InputError(
                "IQAE's proof holds for noiseless shots only. Drop proved, or use the backend aer "
                "or ideal without noise_aware."
            )
        # Earlier counts are left out, since the goal may have been chosen by them.
        return ProvedLikelihood(goal.failure, goal.epsilon, goal.budget)

    def _schedule(self, state: ScheduleState) -> Iterator[list[tuple[int, int]]]:
        likelihood = state.likelihood
        # Only the point estimate is at stake under a bare budget, so the rounds can be bolder.
        point_only = state.goal.epsilon is None and not state.goal.stops_early
        drop = min(likelihood.drop, 3.0) if point_only else likelihood.drop
        usual = _SHOTS if point_only else max(_SHOTS, round(1.2 * drop))
        if state.one_job:
            usual = max(usual, int(min(_QUEUED_SHOTS, state.left / 100)))
        # One depth cannot tell the amplitude from the decay, so a fit of both takes several.
        pilots = (3, 5) if likelihood.fit_decay else ()
        yield [(1, 2 * usual), *((depth, usual) for depth in pilots if depth <= state.deepest)]
        while state.left >= 1:
            missing = state.missing_information()
            limit = min(state.deepest, state.left / usual, math.sqrt(missing / 12))
            depth = _unambiguous_depth(*likelihood.angles(drop), limit)
            # Where depth is capped, only a growing number of shots can make headway.
            shots = max(usual, likelihood.information / (12 * depth**2))
            if state.one_job:
                shots = max(shots, sum(r.shots for r in likelihood.rounds if r.power == depth // 2))
            if state.left < 2 * depth * shots:
                shots = state.left // depth
            if not state.one_job:
                shots = min(shots, missing / (4 * depth**2))
            depths = [depth]
            if likelihood.fit_decay and state.deepest > 1:
                depths.append(depth + 2 if depth < state.deepest else depth - 2)
            yield [(k, math.ceil(min(shots, MOST_SHOTS))) for k in depths]


def _unambiguous_depth(low: float, high: float, limit: float) -> int:
    """Return a large odd K up to ``limit`` with sin^2(K theta) monotone from low to high."""
    top = odd_below(min(limit, math.pi / 2 / (high - low)))
    low, high = low * 2 / math.pi, high * 2 / math.pi
    while top > 1:
        for share in _TRIALS:
            depth = int(top * share) | 1
            if int(depth * low) + 1 >= depth * high - 1e-9:
                return depth
        top = odd_below(top / 4)
    return 1
