"""Random awkward problems against a linear program that shares no code with the optimiser.

``python -m benchmarks.awkward_optima [least|utility|cap|ratio ...]``
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import qcvar_qiskit as qcvar
from benchmarks.charts import print_table
from qcvar_qiskit.checks import Floats

KINDS, SEEDS = ("least", "utility", "cap", "ratio"), 200


@dataclass
class Case:
    """A table of returns, its probabilities, a level, and the arguments of ``Constraints``."""

    returns: Floats
    probabilities: Floats
    alpha: float
    limits: dict[str, Any]

    def program(self, weights: Any, scale: Any = 1) -> tuple[Any, Any, list[Any]]:
        """Return mean return and CVaR after costs, in percent, and the conditions."""
        limits, threshold = self.limits, cp.Variable()
        traded = cp.norm1(weights - scale * limits.get("current", 0))
        cost, returns = 100 * limits.get("cost", 0) * traded, 100 * self.returns @ weights
        tail = self.probabilities @ cp.pos(-returns - threshold) / (1 - self.alpha)
        conditions = [
            cp.sum(weights) == scale * limits.get("total_weight", 1),
            weights >= scale * limits.get("min_weight", 0),
            weights <= scale * limits.get("max_weight", 100),
            cp.norm1(weights) <= scale * limits.get("max_gross", 100),
            traded <= scale * limits.get("max_turnover", 100),
        ]
        return self.probabilities @ returns - cost, threshold + tail + cost, conditions

    def mean_and_cvar(self, weights: Floats) -> tuple[float, float]:
        """Return both for some weights, by sorting."""
        cost = self.limits.get("cost", 0) * np.abs(weights - self.limits.get("current", 0)).sum()
        losses = cost - self.returns @ weights
        order = np.argsort(-losses)
        mass = np.minimum(self.probabilities[order].cumsum(), 1 - self.alpha)
        tail = np.diff(mass, prepend=0) @ losses[order] / (1 - self.alpha)
        return -float(self.probabilities @ losses), float(tail)


def draw(seed: int) -> Case:
    """Return stocks beside cash, a hedge, an option, a bond that defaults, or the like."""
    rng = np.random.default_rng(seed)
    rows, count = int(rng.choice([40, 150, 600])), int(rng.integers(3, 9))
    shocks = rng.standard_t(4, (rows, count)) + rng.normal(size=(rows, 1))
    returns = shocks * rng.uniform(0.003, 0.02, count) + rng.uniform(0, 0.003, count)
    stock = returns[:, 0]
    oddities = [
        np.zeros(rows),
        np.full(rows, 1e-4),
        rng.normal(-stock, 3e-4),
        stock,
        np.maximum(-stock - 0.01, 0) - 0.003,
        np.where(rng.random(rows) < 0.03, -0.4, 0.004),
        1e-3 * returns[:, -1],
    ]
    for column in range(1, int(rng.integers(1, 4))):
        returns[:, column] = oddities[rng.integers(len(oddities))]
    if rng.random() < 0.2:
        returns = returns.round(2)
    probabilities = rng.dirichlet(np.ones(rows)) if rng.random() < 0.25 else np.ones(rows) / rows
    current = rng.dirichlet(np.ones(count))
    choices: list[dict[str, Any]] = [
        {},
        {"max_weight": 0.5},
        {"min_weight": -0.3},
        {"min_weight": -1, "max_gross": 1.6},
        {"min_weight": -1, "total_weight": 0, "max_gross": 1},
        {"current": current, "max_turnover": 0.4},
        {"current": current, "cost": 3e-4},
    ]
    limits = choices[rng.integers(len(choices))]
    return Case(returns, probabilities, float(rng.choice([0.8, 0.9, 0.95])), limits)


def _least(score: Any, conditions: list[Any]) -> float:
    with np.errstate(invalid="ignore"):  # CVXPY multiplies infinite bounds by zero.
        return float(cp.Problem(cp.Minimize(score), conditions).solve(solver=cp.SCIPY))


def pose(kind: str, case: Case, seed: int) -> tuple[Any, float]:
    """Return an objective and its best value, which is not finite if there is none."""
    weights, rng = cp.Variable(case.returns.shape[1]), np.random.default_rng(seed)
    if kind == "ratio":
        mean, risk, conditions = case.program(weights, cp.Variable(nonneg=True))
        least = _least(risk, [*conditions, mean >= 1])
        return qcvar.MaxRatio(), 1 / least if 1e-9 < least < np.inf else np.inf
    mean, risk, conditions = case.program(weights)
    if kind == "utility":
        aversion = float(rng.choice([0.02, 0.2, 2]))
        return qcvar.MaxUtility(aversion), -_least(aversion * risk - mean, conditions) / 100
    least = _least(risk, conditions) / 100
    if kind == "least":
        return qcvar.LeastCVaR(), least
    cap = least + float(rng.choice([0.0005, 0.003, 0.02]))
    return qcvar.MaxReturn(cap), -_least(-mean, [*conditions, risk <= 100 * cap]) / 100


def outcome(kind: str, seed: int) -> str:
    """Return in words how a default run fared."""
    case = draw(seed)
    objective, best = pose(kind, case, seed)
    try:
        found = qcvar.minimize_cvar(
            qcvar.Scenarios(case.returns, case.probabilities),
            alpha=case.alpha,
            objective=objective,
            constraints=qcvar.Constraints(**case.limits),
            seed=seed,
            reference=False,
        )
    except qcvar.InputError:
        is_empty = kind == "least" and case.limits.get("total_weight") == 0
        return "refused, rightly" if is_empty or not np.isfinite(best) else "REFUSED WRONGLY"
    if not found.converged:
        return "warned"
    mean, risk = case.mean_and_cvar(found.weights.to_numpy())
    value = objective.value(objective.score(mean, risk))
    past_bound = (found.bound - best) * (1 if kind == "least" else -1)
    keeps_cap = kind != "cap" or risk <= objective.cap + 1e-3 * abs(objective.cap) + 1e-7
    if not np.isfinite(best) or past_bound > 1e-6 * abs(best) + 1e-9 or not keeps_cap:
        return "BOUND MISSED"
    return "certified" if abs(value - best) <= 0.005 * abs(best) + 2e-7 else "TOO FAR"


if __name__ == "__main__":
    warnings.simplefilter("ignore", qcvar.QcvarWarning)
    for name in sys.argv[1:] or KINDS:
        counts = Counter(outcome(name, seed) for seed in range(SEEDS))
        print_table([name, f"cases of {SEEDS}"], counts.most_common())
