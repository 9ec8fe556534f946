"""Plain sampling of the circuit A, with no Grover step."""

import math
from collections.abc import Sequence

from scipy.special import betaincinv

from qcvar_qiskit.backends.protocol import Round
from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.estimators.base import Amplitude, Estimator, Goal, Procedure, run_together
from qcvar_qiskit.interop import EstimationProblem


def clopper_pearson(hits: int, shots: int, failure: float) -> tuple[float, float]:
    """Return the exact binomial interval."""
    low = betaincinv(hits, shots - hits + 1, failure / 2) if hits else 0.0
    high = betaincinv(hits + 1, shots - hits, 1 - failure / 2) if hits < shots else 1.0
    return float(low), float(high)


class Sampling(Estimator):
    """Monte Carlo on the circuit: its error falls as one over the root of the queries."""

    name = "mc"

    def run(
        self, problems: Sequence[EstimationProblem], goals: Sequence[Goal], runner: Runner
    ) -> list[Amplitude]:
        return run_together(problems, [_procedure(goal) for goal in goals], runner)


def _procedure(goal: Goal) -> Procedure:
    rounds: list[Round] = []
    shots = goal.budget
    if shots is None:
        assert goal.epsilon is not None
        # A pilot sizes the sample and is then set aside, which keeps the interval exact.
        rounds += yield [(0, math.ceil(30 / goal.epsilon))]
        low, high = clopper_pearson(rounds[0].hits, rounds[0].shots, 1e-4)
        worst = min(max(0.5, low), high)
        spread = 2 * worst * (1 - worst) / goal.epsilon**2 + 2 / goal.epsilon
        shots = min(math.ceil(math.log(1 / goal.failure) * spread), 2**62)
    rounds += yield [(0, shots)]
    _, shots, hits = rounds[-1]
    low, high = clopper_pearson(hits, shots, goal.failure)
    return Amplitude(goal.centred(hits / shots, low, high), low, high, tuple(rounds))
