"""The descent: cuts from any oracle, steps by any rule, and a proof of how good the result is."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcvar_qiskit.accuracy import failure_share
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
from qcvar_qiskit.risk.request import CutEstimate, CutRequest

#: The share of the failure probability for all cuts. The estimates of the result get the rest.
_CUT_FAILURE = 0.5

#: A cut may be off by this share of the gap; but by no more than the second share of the
#: portfolio's volatility, and need not be better than the third share of the gap that is allowed.
_GAP_SHARE, _VOLATILITY_SHARE, _FINEST_SHARE = 0.1, 0.1, 0.2

#: No cut has to be better than this share of a typical asset's volatility.
_FINEST_SLACK = 1e-9

#: The result's CVaR is estimated to this share of the gap that is allowed.
_FINAL_SHARE = 0.1

#: Under a cap all errors count twice, in keeping it and in the bound, so each gets less.
_CAP_SHARE = 0.4

#: A cut's bound on its error is about this many times its real error, and more with many assets.
_BOUND_OVER_NOISE = 3.0

#: A cap that no portfolio keeps is refused once the least CVaR is known to this share.
_REFUSAL_TOLERANCE = 0.05

#: The most level steps by default: so many, and so many more an asset.
_LEVEL_STEPS, _STEPS_AN_ASSET = 60, 5

#: So many times as many are allowed where the support is limited, and has to be searched for.
_SUPPORT_STEPS = 5

#: A support is worked on while its model leaves this share of the whole gap open.
_SUPPORT_SHARE = 0.25

#: Hears of each step's number, point and queries, and of the bound on the score after it.
Listener = Callable[[int, Point, int, float], None]


def most_steps(problem: Problem) -> int:
    """Return the level steps that a problem is given by default."""
    steps = _LEVEL_STEPS + _STEPS_AN_ASSET * len(problem.market.assets)
    return steps * (_SUPPORT_STEPS if problem.feasible.support else 1)


@dataclass(frozen=True, eq=False)
class _Standing:
    """Where a descent stands after a cut.

    Attributes:
        objective: The problem's; or least CVaR, until some point keeps the cap.
        bound: The lower bound on the score that the cuts certify.
        model_bound: The lower bound that sets the next level: that one, or with rough cuts the one
            that their estimates give.
        model_weights: Where the cuts reach ``model_bound``.
        score: Of the best point.
        multiplier: The rise of the score with a unit of risk, a cap's Lagrange multiplier included.
        allowed: The gap in the score that meets the tolerance.
        risk_tolerance: That gap in units of risk.
    """

    objective: Objective
    bound: float
    model_bound: float
    model_weights: Floats
    best: Point
    score: float
    multiplier: float
    allowed: float
    risk_tolerance: float

    @property
    def gap(self) -> float:
        """The gap that steps go by, in units of CVaR."""
        return max(self.score - self.model_bound, 0) / self.multiplier


class Descent:
    """One run of the optimiser.

    While cuts come as accurate as the gap calls for, steps go by the certified model, so that rough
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
        self.bundle = Bundle(problem, _CUT_FAILURE * effort.accuracy.failure, inherited)
        self._points: list[Point] = []
        self._caution, self._refinement, self._attempts = 1.0, 1.0, 0
        self._last: _Standing | None = None

    def run(self, weights: Floats, listener: Listener) -> Certificate:
        """Descend from some feasible weights."""
        standing = None
        for iteration in range(1, self._effort.iterations + 1):
            before = self._oracle.queries
            gradient, noise = self._measure(weights, standing)
            standing = self._last = self._take_stock()
            bound = standing.bound if self._is_on_objective(standing) else -math.inf
            listener(iteration, self._points[-1], self._oracle.queries - before, bound)
            if (proof := self._conclude(iteration, standing, noise)) is not None:
                return proof
            weights = self._step(iteration, gradient, standing)
        raise AssertionError("The last step concludes.")

    def _is_on_objective(self, standing: _Standing) -> bool:
        """Return whether the steps serve the objective, not a cap that has yet to be kept."""
        return standing.objective is self._problem.objective

    def _looks_done(self, standing: _Standing, answer: Point) -> bool:
        """Return whether a fresh estimate of the answer should meet the tolerance."""
        gap = standing.objective.score(answer.reward, answer.risk_with(1)) - standing.bound
        is_close = not self._effort.is_fixed and gap <= (1 - 2 * _FINAL_SHARE) * standing.allowed
        return is_close or self._problem.is_unbounded_at(answer.weights, answer.risk)

    def _conclude(self, iteration: int, standing: _Standing, noise: float) -> Certificate | None:
        """Return the certificate, if the descent is over."""
        answer = self._answer(standing.best)
        is_last = self._settle(iteration, standing, noise) or iteration == self._effort.iterations
        looks_done = self._looks_done(standing, answer)
        if not self._is_on_objective(standing):
            self._refuse_cap(standing, is_last := is_last or looks_done)
        if not (is_last or looks_done):
            return None
        proof = self._certify(answer, standing)
        may_repeat = not self._effort.is_fixed and self._effort.accuracy.budget is None
        if proof.contradiction is not None and may_repeat:
            # The estimate may be the one that missed. A second, with its own share of the failure
            # probability, tells that from a wrong cut.
            proof = self._certify(answer, standing)
        is_hopeless = proof.contradiction is not None or self._problem.is_held_back(proof.weights)
        if proof.converged or is_last or is_hopeless:
            return proof
        self._learn_from(proof, answer)
        return None

    def _wanted(self, weights: Floats, standing: _Standing | None) -> tuple[float, Floats]:
        """Return by how much the next cut may fall short, and what each asset's error counts by."""
        problem, sizes = self._problem, self.bundle.sizes(weights)
        volatility = problem.norm(problem.active(weights))
        slack = _VOLATILITY_SHARE * volatility
        if standing is not None:
            slack = min(slack, _GAP_SHARE * standing.gap)
            slack = max(slack, _FINEST_SHARE * standing.risk_tolerance)
            # The cut has to serve where the model's minimum lies, too.
            scale = volatility / (problem.norm(problem.active(standing.model_weights)) or 1)
            sizes = sizes + _GAP_SHARE * min(scale, 1) * self.bundle.sizes(standing.model_weights)
        return self._refinement * max(slack, _FINEST_SLACK * problem.unit), sizes

    def _cut(self, weights: Floats, slack: float, sizes: Floats) -> CutEstimate:
        """Return the cut of the problem's risk: the weighted sum of one for each level."""
        problem, parts = self._problem, np.zeros((3, len(weights)))
        if problem.market.volatility(problem.active(weights)) < _FINEST_SLACK * problem.unit:
            # The mean is a cut everywhere, and tight at a constant loss. A solver's dust in an
            # empty portfolio would otherwise be measured, on the finest grid that there is.
            return CutEstimate(-problem.market.mean, np.zeros(len(weights)))
        accuracy = replace(self._effort.accuracy, failure=self.bundle.next_failure)
        for alpha, share in problem.levels.items():
            request = CutRequest(alpha, accuracy.split(len(problem.levels)), slack, sizes)
            cut = self._oracle.cut(problem.active(weights), request)
            parts += share * np.array(np.broadcast_arrays(*vars(cut).values()))
        return CutEstimate(*parts)

    def _measure(self, weights: Floats, standing: _Standing | None) -> tuple[Floats, float]:
        """Add the cut at some weights, and their point. Return the gradient and its noise."""
        problem, sizes = self._problem, self.bundle.sizes(weights)
        slack, importance = self._wanted(weights, standing)
        cut = self._cut(weights, slack, importance)
        self.bundle.add(cut.gradient, cut.errors)
        if (error := float(cut.errors @ sizes)) > _BOUND_OVER_NOISE * slack:
            # The cuts are too rough for their certified model to guide the steps.
            self._caution, error = 0.0, float((cut.errors - cut.discretisation) @ sizes)

        risk = float(
            cut.gradient @ problem.active(weights) + problem.feasible.trading_cost(weights)
        )
        margin = max(error, self._caution * slack) / 2
        if problem.objective.cap is not None and standing is not None:
            # The final interval has to fit below the cap.
            margin += 2 * _FINAL_SHARE * standing.risk_tolerance
        self._points.append(
            Point(weights, problem.reward(weights), risk, margin, _support_of(problem, weights))
        )
        for point in self._points:  # The cut may show that an earlier risk was underestimated.
            seen = cut.gradient @ problem.active(point.weights)
            seen += problem.feasible.trading_cost(point.weights)
            point.risk = max(
                point.risk, float(seen - cut.errors @ self.bundle.sizes(point.weights))
            )
        if problem.is_unbounded_at(weights, risk + 2 * margin):
            raise problem.unbounded(weights)
        return cut.gradient, error / _BOUND_OVER_NOISE

    def _take_stock(self) -> _Standing:
        problem, tolerance = self._problem, self._effort.tolerance
        objective, cap = problem.objective, problem.objective.cap
        if cap is not None and not any(point.risk_with(1) < cap for point in self._points):
            objective, tolerance = LeastCVaR(), tolerance.within(CAP_TOLERANCE)
        best = best_point(self._points, objective, self._caution)
        score = objective.score(best.reward, best.risk_with(self._caution))
        bound, (model_bound, model_weights, price) = self._lowest(objective, score)
        if objective.is_ratio:
            # Below zero the cuts say nothing of the optimum. Steps aim just past it, to find out.
            model_bound = max(model_bound, -2 * abs(score))
        if objective.cap is not None:
            price = max(price, least_price(self._points, best, objective.cap))
        multiplier = max(objective.slopes(best.reward, best.risk)[0] + price, 1e-12)
        allowed = tolerance.allowed(objective, model_bound, score, best.reward)
        risk_tolerance = min(allowed / multiplier, tolerance.of_risk(best.risk))
        if objective.cap is not None:
            risk_tolerance *= _CAP_SHARE
        return _Standing(
            objective,
            bound,
            model_bound,
            model_weights,
            best,
            score,
            multiplier,
            allowed,
            risk_tolerance,
        )

    def _lowest(
        self, objective: Objective, score: float
    ) -> tuple[float, tuple[float, Floats, float]]:
        """Return the certified bound, and the minimum of the model that the steps go by."""
        problem, last = self._problem, self._last
        if problem.feasible.support and last and last.objective == objective:
            # The mixed-integer program is slow, so it waits until no nearby support has much.
            model = self.bundle.model(self._caution)
            worthwhile = score - max(_SUPPORT_SHARE * (score - last.bound), last.allowed)
            for part in problem.nearby(last.model_weights, model):
                if (found := part.solve(objective, model)) and found[0] < worthwhile:
                    return last.bound, found
        certified = problem.solved(objective, self.bundle.model(1))
        estimated = None if self._caution else problem.solve(objective, self.bundle.model(0))
        return certified[0], estimated or certified

    def _settle(self, iteration: int, standing: _Standing, noise: float) -> bool:
        """Change to settling steps once the gap is lost in noise; return whether they are done."""
        is_by_estimates = not (self._caution or self._rule.averages)
        if is_by_estimates and max(standing.gap, noise) <= _FINEST_SHARE * standing.risk_tolerance:
            return not self._effort.is_fixed  # Only a grid's error is left, which no step removes.
        if is_by_estimates and standing.gap <= noise:
            self._rule = SettlingSteps(iteration, noise)
        elif isinstance(self._rule, SettlingSteps):
            # They begin again if the point is worse than the best one beyond all doubt.
            last, best, score = self._points[-1], standing.best, standing.objective.score
            if score(last.reward, last.risk_with(-2)) > score(best.reward, best.risk_with(2)):
                self._rule = SettlingSteps(iteration, noise)
        return (
            isinstance(self._rule, SettlingSteps)
            and not self._effort.is_fixed
            and iteration >= self._rule.after + self._oracle.defaults.settling_steps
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
            cap, bound, risk = (self._problem.scale.loss * loss for loss in (cap, bound, risk))
            raise InputError(
                self._problem.worded(
                    f"No portfolio keeps the CVaR cap of {cap:g}: the least CVaR is certified to "
                    f"be at least {bound:.6g}, and is about {risk:.3g}. Raise the cap."
                )
            )

    def _certify(self, answer: Point, standing: _Standing) -> Certificate:
        effort, problem, oracle = self._effort, self._problem, self._oracle
        share = (1 - _CUT_FAILURE) * (1 if effort.is_fixed else failure_share(self._attempts, 1))
        self._attempts += 1
        weights = problem.at_full_size(problem.feasible.tidy(answer.weights))
        accuracy = replace(effort.accuracy, failure=share * effort.accuracy.failure)
        if accuracy.is_open:
            finest = oracle.finest_epsilon(problem.active(weights), problem.alpha)
            epsilon = max(_FINAL_SHARE * standing.risk_tolerance, finest)
            accuracy = replace(accuracy, epsilon=float(f"{epsilon:.2g}"))
        bound = standing.bound if self._is_on_objective(standing) else None
        proof = certify(oracle, problem, self.bundle, weights, bound, effort, accuracy)
        if problem.is_unbounded_at(weights, proof.cvar.high):
            raise problem.unbounded(weights)
        return proof

    def _learn_from(self, proof: Certificate, answer: Point) -> None:
        """Take in that a point was worse than its cuts made it look."""
        surprise = max(proof.cvar.high - answer.risk_with(1), 0)
        for point in self._points:
            point.margin += surprise
        self._refinement /= 2

    def _step(self, iteration: int, gradient: Floats, standing: _Standing) -> Floats:
        problem, last = self._problem, self._points[-1]
        if isinstance(self._rule, SettlingSteps) and iteration == self._rule.after:
            # Such short steps could not make their way back from a last point that lies far off.
            return self._level_step(standing, 0.5)
        fall = (
            standing.objective.slopes(max(last.reward, 1e-100), last.risk)[1] / standing.multiplier
        )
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
        seen = self.bundle.model(self._caution).at(best.weights)
        seen = objective.score(best.reward, seen + problem.feasible.trading_cost(best.weights))
        found, gap = None, min(seen, standing.score) - standing.model_bound
        if 0 < gap < math.inf:  # A ratio's gap is infinite until some point earns a reward.
            level, model = (
                standing.model_bound + (1 - share) * gap,
                self.bundle.model(self._caution),
            )
            reach = min(max(standing.gap, 1e-6 * problem.unit), problem.unit)
            if objective.cap is not None:  # Aim a little below it, so that the point can keep it.
                spare = min(
                    2 * self._points[-1].margin, (1 - share) * gap / (2 * standing.multiplier)
                )
                objective = MaxReturn(objective.cap - spare)
            found = problem.around(standing.model_weights).nearest(
                best.weights, objective, model, level, reach
            )
        return problem.feasible.tidy(standing.model_weights) if found is None else found


def _support_of(problem: Problem, weights: Floats) -> int:
    limits = problem.feasible.support
    return hash(tuple(limits.sides(weights).tolist())) if limits else 0
