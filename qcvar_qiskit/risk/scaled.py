"""Estimates of means that are an amplitude times a scale."""

import math
from collections.abc import Sequence
from dataclasses import replace

from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.construction import Scaled
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal
from qcvar_qiskit.risk.plan import ANGLE_SHARE


def estimate_scaled(
    estimator: Estimator, runner: Runner, means: Sequence[Scaled], goals: Sequence[Goal]
) -> list[Amplitude]:
    """Estimate each mean to a goal in its own unit. Intervals take in what a problem leaves out."""
    inner = [_for_amplitude(goal, mean) for mean, goal in zip(means, goals, strict=True)]
    found = estimator.run([mean.problem for mean in means], inner, runner)
    answers = []
    for mean, amplitude in zip(means, found, strict=True):
        low, high = mean.interval(amplitude.low, amplitude.high)
        answers.append(replace(amplitude, value=mean.scale * amplitude.value, low=low, high=high))
    return answers


def _for_amplitude(goal: Goal, mean: Scaled) -> Goal:
    scale, missed, angle_error = mean.scale or 1e-300, mean.truncation, mean.problem.angle_error
    epsilon, decide, enough = goal.epsilon, goal.decide, goal.enough
    if epsilon:
        epsilon = min(max(epsilon - missed, epsilon / 2) / scale, 0.5)
        epsilon = max(epsilon - angle_error, (1 - ANGLE_SHARE) * epsilon)
    if decide:
        above, below = (math.sqrt(max(end / scale, 0)) for end in (decide[0], decide[1] - missed))
        decide = (above + angle_error) ** 2, max(below - angle_error, 0) ** 2
    is_enough = enough and (lambda low, high: enough(*mean.interval(low, high)))
    within = goal.within
    if within != (0.0, 1.0):
        within = min(within[0] / scale, 1.0), min(within[1] / scale, 1.0)
    return Goal(goal.failure, epsilon, goal.budget, decide, is_enough, goal.earlier, within)
