"""Estimates of means that are an amplitude times a scale."""

from collections.abc import Sequence
from dataclasses import replace

from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.circuits.construction import Scaled
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal


def estimate_scaled(
    estimator: Estimator, runner: Runner, means: Sequence[Scaled], goals: Sequence[Goal]
) -> list[Amplitude]:
    """Estimate each mean to a goal in its own unit. Intervals take in what a problem leaves out."""
    inner = [_for_amplitude(goal, mean) for mean, goal in zip(means, goals, strict=True)]
    found = estimator.run([mean.problem for mean in means], inner, runner)
    return [
        replace(
            a, value=m.scale * a.value, low=m.scale * a.low, high=m.scale * a.high + m.truncation
        )
        for m, a in zip(means, found, strict=True)
    ]


def _for_amplitude(goal: Goal, mean: Scaled) -> Goal:
    scale, missed = mean.scale or 1e-300, mean.truncation
    epsilon, decide, enough = goal.epsilon, goal.decide, goal.enough
    return replace(
        goal,
        epsilon=epsilon and min(max(epsilon - missed, epsilon / 2) / scale, 0.5),
        decide=decide and (decide[0] / scale, (decide[1] - missed) / scale),
        enough=enough and (lambda low, high: enough(scale * low, scale * high + missed)),
    )
