"""The descent: cuts from any oracle, steps by any rule, and a proof of how good the result is."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from qcvar_qiskit.checks import Floats, check_array
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.optimize.certificate import CAP_TOLERANCE, Certificate, Effort, certify
from qcvar_qiskit.optimize.cuts import Bundle
from qcvar_qiskit.optimize.objectives import LeastCVaR, MaxReturn, Objective
from qcvar_qiskit.optimize.points import Point, best_point, least_price, mixture
from qcvar_qiskit.optimize.problem import Problem
from qcvar_qiskit.optimize.steps import DescentState, SettlingSteps, StepRule
from qcvar_qiskit.results.parts import Cut
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import CutRequest

#: The share of the failure probability for all cuts. The estimates of the result get the rest.
_CUT_FAILURE = 0.5

#: A cut may be off by this share of the gap; but by no more than the second share of the
#: portfolio's volatility, and need not be better than the third share of the gap that is allowed.
_GAP_SHARE, _VOLATILITY_SHARE, _FINEST_SHARE = 0.1, 0.1, 0.2

#: The result's CVaR is estimated to this share of the gap that is allowed.
_FINAL_SHARE = 0.1

#: Under a cap all errors count twice, in keeping it and in the bound, so each gets less.
_CAP_SHARE = 0.4

#: A cut's bound on its error is about this many times its real error, and more with many assets.
_BOUND_OVER_NOISE = 3.0

#: The steps that are averaged once the gap is lost in that noise. Cuts from a backend that
#: runs every Grover step are rougher, and need more.
_SETTLING_STEPS, _COSTLY_SETTLING_STEPS = 12, 20

#: A cap that no portfolio keeps is refused once the least CVaR is known to this share.
_REFUSAL_TOLERANCE = 0.05

#: Hears of each step's number, point and queries, and of the bound on the score after it.
Listener = Callable[[int, Point, int, float], None]


@dataclass(frozen=True, eq=False)
class _Standing:
    """Where a descent stands after a cut.

    Attributes:
        objective: The problem's; or least CVaR, until some point keeps the cap.
        bound: On the score, proved.
        hope: The bound that steps go by: that one, or with rough cuts an estimate.
        towards: The weights at which the cuts reach ``hope``.
        score: Of the best point.
        worth: What a unit of risk counts in the score.
        allowed: The gap in the score that meets the tolerance.
        leeway: That gap as an accuracy of CVaR.
    """

    objective: Objective
    bound: float
    hope: float
    towards: Floats
    best: Point
    score: float
    worth: float
    allowed: float
    leeway: float

    @property
    def gap(self) -> float:
        """The gap that steps go by, in units of CVaR."""
        return max(self.score - self.hope, 0) / self.worth


class Descent:
    """One run of the optimiser.

    While cuts come as accurate as the gap calls for, steps go by the proved model, so that rough
    early cuts are measured again where they matter. Otherwise they go by the estimates alone.
    """

    def __init__(
        self,
        oracle: Oracle,
        problem: Problem,
        rule: StepRule,
        effort: Effort,
        inherited: Iterable[Cut] = (),
    ) -> None:
        self._oracle, self._problem, self._rule, self._effort = oracle, problem, rule, effort
        self.bundle = Bundle(problem, _CUT_FAILURE * effort.failure, inherited)
        self._points: list[Point] = []
        self._caution, self._care, self._attempts = 1.0, 1.0, 0

    def run(self, weights: Floats, listener: Listener) -> Certificate:
        """Descend from some feasible weights."""
        effort, standing = self._effort, None
        for iteration in range(1, effort.iterations + 1):
            before = self._oracle.queries
            gradient, noise = self._measure(weights, standing)
            standing = self._take_stock()
            is_own = standing.objective is self._problem.objective
            bound = standing.bound if is_own else -math.inf
            listener(iteration, self._points[-1], self._oracle.queries - before, bound)

            answer, is_settled = (
                self._answer(standing.best),
                self._settle(iteration, standing, noise),
            )
            gap = standing.objective.score(answer.reward, answer.risk_with(1)) - standing.bound
            looks_done = not effort.is_fixed and gap <= (1 - 2 * _FINAL_SHARE) * standing.allowed
            looks_done |= self._problem.is_unbounded_at(answer.weights, answer.risk)
            is_last = iteration == effort.iterations or is_settled or (looks_done and not is_own)
            if not is_own:
                self._refuse_cap(standing, is_last)
            if is_last or looks_done:
                proof = self._certify(answer, standing.bound if is_own else None, standing.leeway)
                if proof.converged or is_last or self._problem.is_held_back(proof.weights):
                    return proof
                self._learn_from(proof, answer)
            weights = self._step(iteration, gradient, standing)
        raise AssertionError("The last step returns.")

    def _measure(self, weights: Floats, standing: _Standing | None) -> tuple[Floats, float]:
        """Add the cut at some weights, and their point. Return the gradient and its noise."""
        problem, effort, bundle = self._problem, self._effort, self.bundle
        active, here = problem.active(weights), bundle.sizes(weights)
        accuracy, leeway, sizes = _VOLATILITY_SHARE * problem.norm(active), 0.0, here
        if standing is not None:
            leeway = standing.leeway
            accuracy = max(min(accuracy, _GAP_SHARE * standing.gap), _FINEST_SHARE * leeway)
            # The cut has to serve where the model's minimum lies, too.
            scale = problem.norm(active) / (problem.norm(problem.active(standing.towards)) or 1)
            sizes = here + 0.1 * min(scale, 1) * bundle.sizes(standing.towards)
        accuracy = self._care * max(accuracy, 1e-9 * problem.unit)
        (gradient, errors, of_grid), count = np.zeros((3, len(weights))), len(problem.levels)
        for alpha, share in problem.levels.items():
            budget, failure = effort.budget and effort.budget // count, bundle.next_failure / count
            cut = self._oracle.cut(
                active,
                CutRequest(
                    alpha, failure, accuracy, sizes, effort.epsilon, budget, effort.is_modest
                ),
            )
            gradient, errors = gradient + share * cut.gradient, errors + share * cut.errors
            of_grid = of_grid + share * cut.of_grid
        bundle.add(gradient, errors)
        if (error := float(errors @ here)) > _BOUND_OVER_NOISE * accuracy:
            self._caution, error = 0.0, float((errors - of_grid) @ here)

        risk = float(gradient @ active + problem.feasible.trading_cost(weights))
        margin = max(error, self._caution * accuracy) / 2
        if problem.objective.cap is not None:
            margin += 2 * _FINAL_SHARE * leeway  # The final interval has to fit below the cap.
        self._points.append(Point(weights, problem.reward(weights), risk, margin))
        for point in self._points:  # The cut may show that an earlier risk was underestimated.
            seen = gradient @ problem.active(point.weights) - errors @ bundle.sizes(point.weights)
            point.risk = max(point.risk, float(seen + problem.feasible.trading_cost(point.weights)))
        if problem.is_unbounded_at(weights, risk + 2 * margin):
            raise problem.unbounded(weights)
        return gradient, error / _BOUND_OVER_NOISE

    def _take_stock(self) -> _Standing:
        problem, tolerance = self._problem, self._effort.tolerance
        objective, cap = problem.objective, problem.objective.cap
        if cap is not None and not any(point.risk_with(1) < cap for point in self._points):
            objective, tolerance = LeastCVaR(), tolerance.within(CAP_TOLERANCE)
        hope, towards, price = proved = problem.solved(objective, self.bundle.model(1))
        if not self._caution:
            hope, towards, price = problem.solve(objective, self.bundle.model(0)) or proved
        best = best_point(self._points, objective, self._caution)
        score = objective.score(best.reward, best.risk_with(self._caution))
        if objective.is_ratio:
            # Below zero the cuts say nothing of the optimum. Steps aim just past it, to find out.
            hope = max(hope, -2 * abs(score))
        if objective.cap is not None:
            price = max(price, least_price(self._points, best, objective.cap))
        worth = max(objective.slopes(best.reward, best.risk)[0] + price, 1e-12)
        allowed = tolerance.allowed(objective, hope, score, best.reward)
        leeway = min(allowed / worth, tolerance.of_risk(best.risk))
        if objective.cap is not None:
            leeway *= _CAP_SHARE
        return _Standing(objective, proved[0], hope, towards, best, score, worth, allowed, leeway)

    def _settle(self, iteration: int, standing: _Standing, noise: float) -> bool:
        """Change to settling steps once the gap is lost in noise; return whether they are done."""
        is_by_estimates = not (self._caution or self._rule.averages)
        if is_by_estimates and max(standing.gap, noise) <= _FINEST_SHARE * standing.leeway:
            return not self._effort.is_fixed  # Only a grid's error is left, which no step removes.
        if is_by_estimates and standing.gap <= noise:
            self._rule = SettlingSteps(iteration, noise)
        elif isinstance(self._rule, SettlingSteps):
            # They begin again if the point is worse than the best one beyond all doubt.
            last, best, score = self._points[-1], standing.best, standing.objective.score
            if score(last.reward, last.risk_with(-2)) > score(best.reward, best.risk_with(2)):
                self._rule = SettlingSteps(iteration, noise)
        steps = _COSTLY_SETTLING_STEPS if self._oracle.is_costly else _SETTLING_STEPS
        return (
            isinstance(self._rule, SettlingSteps)
            and not self._effort.is_fixed
            and iteration >= self._rule.after + steps
        )

    def _answer(self, best: Point) -> Point:
        if not self._rule.averages or self._problem.objective.cap is not None:
            return best
        first = self._rule.after if isinstance(self._rule, SettlingSteps) else 0
        return mixture(self._points[first + (len(self._points) - first) // (4 if first else 2) :])

    def _refuse_cap(self, standing: _Standing, is_last: bool) -> None:
        cap, bound, risk = self._problem.objective.cap, standing.bound, standing.best.risk
        assert cap is not None
        if bound > cap and (is_last or risk - bound <= _REFUSAL_TOLERANCE * abs(bound)):
            raise InputError(
                f"No portfolio keeps the CVaR cap of {cap:g}: the least CVaR is proved to be at "
                f"least {bound:.6g}, and is about {risk:.3g}. Raise the cap."
            )

    def _certify(self, answer: Point, bound: float | None, leeway: float) -> Certificate:
        effort, problem = self._effort, self._problem
        self._attempts += 1
        failure = (1 - _CUT_FAILURE) * effort.failure
        if not effort.is_fixed:
            failure /= self._attempts * (self._attempts + 1)
        weights = problem.at_full_size(problem.feasible.tidy(answer.weights))
        accuracy = _FINAL_SHARE * leeway
        proof = certify(
            self._oracle, problem, self.bundle, weights, bound, effort, failure, accuracy
        )
        if problem.is_unbounded_at(weights, proof.cvar.high):
            raise problem.unbounded(weights)
        return proof

    def _learn_from(self, proof: Certificate, answer: Point) -> None:
        """Take in that a point was worse than its cuts made it look."""
        surprise = max(proof.cvar.high - answer.risk_with(1), 0)
        for point in self._points:
            point.margin += surprise
        self._care /= 2

    def _step(self, iteration: int, gradient: Floats, standing: _Standing) -> Floats:
        problem, last = self._problem, self._points[-1]
        if isinstance(self._rule, SettlingSteps) and iteration == self._rule.after:
            # Such short steps could not make their way back from a last point that lies far off.
            return self._level_step(standing, 0.5)
        fall = standing.objective.slopes(max(last.reward, 1e-100), last.risk)[1] / standing.worth
        slope = gradient + problem.cost_gradient(last.weights)
        slope = slope - fall * problem.reward_gradient(last.weights)
        state = DescentState(
            iteration,
            last.weights.copy(),
            slope,
            max(problem.norm(problem.active(last.weights)), 0.01 * min(standing.gap, problem.unit)),
            problem.feasible.project,
            problem.norm,
            partial(problem.proximal, last.weights, slope),
            partial(self._level_step, standing),
        )
        weights = check_array(f"The step of {self._rule.name}", self._rule.step(state))
        if weights.shape != last.weights.shape:
            raise InputError(f"{self._rule.name} must step to one weight per asset. Mend its step.")
        return problem.feasible.tidy(weights)

    def _level_step(self, standing: _Standing, share: float) -> Floats:
        problem, best, objective = self._problem, standing.best, standing.objective
        # The cuts' errors put the model below the best point's score. The level is below both.
        seen = self.bundle.at(best.weights, self._caution)
        seen = objective.score(best.reward, seen + problem.feasible.trading_cost(best.weights))
        found, gap = None, min(seen, standing.score) - standing.hope
        if gap > 0:
            level, model = standing.hope + (1 - share) * gap, self.bundle.model(self._caution)
            reach = min(max(standing.gap, 1e-6 * problem.unit), problem.unit)
            if objective.cap is not None:  # Aim a little below it, so that the point can keep it.
                spare = min(2 * self._points[-1].margin, (1 - share) * gap / (2 * standing.worth))
                objective = MaxReturn(objective.cap - spare)
            found = problem.nearest(best.weights, objective, model, level, reach)
        return problem.feasible.tidy(standing.towards) if found is None else found
