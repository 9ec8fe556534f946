"""CVaR and its subgradient from amplitude estimates, with one error budget for each."""

from dataclasses import replace

import numpy as np

from qcvar_qiskit.backends.runner import Runner
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.constructions import CONSTRUCTIONS, TailCircuits
from qcvar_qiskit.circuits.inputs import Inputs
from qcvar_qiskit.circuits.tail_problem import loss_scale
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.base import Estimator, Goal
from qcvar_qiskit.results.parts import ErrorBudget, Estimate
from qcvar_qiskit.risk.plan import THRESHOLD_SHARE, least_budget, lists_scenarios, plan_resolution
from qcvar_qiskit.risk.question import Answer, GradientAnswer, Question
from qcvar_qiskit.risk.search import TailSet, VarSearch

#: The share of the failure probability that goes to the VaR search.
_SEARCH_FAILURE = 0.4

#: The share of a budget that the search may use; what it leaves goes to the payloads.
_SEARCH_BUDGET = 0.45

#: The compact circuit is widened to order scenarios only up to this many qubits.
_MOST_REFINED_QUBITS = 21


class Oracle:
    """Answers questions about the portfolios of one market, on one runner."""

    def __init__(
        self, inputs: Inputs, construction: str, estimator: Estimator, runner: Runner
    ) -> None:
        self.inputs, self.construction = inputs, construction
        self.estimator, self.runner = estimator, runner
        self._last_threshold: float | None = None

    def answer(self, weights: Floats, question: Question) -> Answer:
        """Return the parts that the question wants, with intervals that hold together."""
        self._check_budget(question)
        before = self.runner.queries
        resolution = plan_resolution(self.inputs, weights, question, self.construction)
        circuits = self._circuits(weights, resolution)
        # A register that may have misordered the scenarios at VaR gets one more try, wider.
        may_retry = (
            self._may_misorder(circuits, question)
            and question.budget is None
            and circuits.num_qubits + 3 <= _MOST_REFINED_QUBITS
        )
        if may_retry:
            question = replace(question, failure=question.failure / 2)
        search, tail, misordered = self._locate(circuits, weights, question)
        if may_retry and misordered:
            circuits = self._circuits(weights, resolution / 8)
            search, tail, misordered = self._locate(circuits, weights, question)

        failure = question.failure * (1 - _SEARCH_FAILURE)
        failure /= question.wants_cvar + question.wants_gradient
        cvar = cvar_errors = gradient = None
        if question.wants_cvar:
            left = self._left(question, before)
            share = left // 5 if left is not None and question.wants_gradient else left
            goal = Goal(failure, question.cvar_epsilon, share)
            cvar, cvar_errors = self._cvar(search, tail, misordered, question, goal)
        if tail is not None and question.wants_gradient:
            goal = Goal(failure, question.gradient_epsilon, self._left(question, before))
            gradient = self._gradient(circuits, weights, tail, misordered, goal)
        queries = self.runner.queries - before
        return Answer(search.var(), queries, cvar, cvar_errors, gradient, tuple(search.steps))

    def descent_gradient(self, weights: Floats, question: Question, resolution: float) -> Floats:
        """Return a gradient for a descent step, starting the search from the last threshold."""
        self._check_budget(question)
        before = self.runner.queries
        circuits = self._circuits(weights, resolution)
        search = self._search(circuits, question)
        accuracy = self._mass_accuracy(question)
        if self._last_threshold is not None:
            search.floor = accuracy
            search.start_near(self._last_threshold, 0.08 * loss_scale(self.inputs.market, weights))
        tie_width = int(2 * circuits.encoding.rounding / circuits.encoding.unit)
        if self.construction != "ripple":
            tie_width = 1
        tail = search.tail_set(accuracy, max(tie_width, 1), conditional=False)
        self._last_threshold = search.guess()
        failure = question.failure * (1 - _SEARCH_FAILURE)
        goal = Goal(failure, question.gradient_epsilon, self._left(question, before))
        return self._gradient(circuits, weights, tail, 0.0, goal).value

    def _left(self, question: Question, before: int) -> int | None:
        """Return what is left of the budget of a question that began at ``before`` queries."""
        return None if question.budget is None else question.budget - self.runner.queries + before

    def _check_budget(self, question: Question) -> None:
        if question.budget is not None and question.budget < (
            least := least_budget(self.inputs, question)
        ):
            raise InputError(
                f"A budget of {question.budget} queries is too small for an answer here. "
                f"Give at least {least}; useful intervals take about {100 * least}."
            )

    def _circuits(self, weights: Floats, resolution: float) -> TailCircuits:
        circuits = CONSTRUCTIONS[self.construction](self.inputs, weights, resolution)
        self.runner.backend.check_width(circuits.num_qubits)
        return circuits

    def _search(self, circuits: TailCircuits, question: Question) -> VarSearch:
        failure = question.failure * _SEARCH_FAILURE
        search = VarSearch(circuits, self.estimator, self.runner, question.alpha, failure)
        if question.budget is not None:
            search.budget = int(_SEARCH_BUDGET * question.budget)
        return search

    def _may_misorder(self, circuits: TailCircuits, question: Question) -> bool:
        return (
            (question.wants_gradient or question.tail == "conditional")
            and self.construction == "compact"
            and lists_scenarios(self.inputs)
            and circuits.encoding.rounding > 1e-9 * circuits.encoding.unit
        )

    def _mass_accuracy(self, question: Question, span: float = 0.0) -> float | None:
        """Return the accuracy of a probability at which the tail's mismatch fits its share."""
        ratios = []
        if question.wants_gradient and question.gradient_epsilon and self.inputs.radius:
            ratios.append(question.gradient_epsilon / self.inputs.radius)
        if question.tail == "conditional" and question.cvar_epsilon and span:
            ratios.append(question.cvar_epsilon / span)
        if question.budget is not None:
            return None
        parts = 8 if question.tail == "conditional" else 2
        return min([*ratios, 1.0]) * THRESHOLD_SHARE * (1 - question.alpha) / parts

    def _locate(
        self, circuits: TailCircuits, weights: Floats, question: Question
    ) -> tuple[VarSearch, TailSet | None, float]:
        """Search for VaR. Return the search, the tail if one is needed, and its misordered mass."""
        search, encoding = self._search(circuits, question), circuits.encoding
        conditional = question.tail == "conditional"
        noise = 2 * encoding.rounding / encoding.unit
        tail, misordered = None, 0.0
        if question.wants_gradient or conditional:
            accuracy = self._mass_accuracy(question, encoding.top * encoding.unit)
            ordered = self.construction != "compact" and lists_scenarios(self.inputs)
            tail = search.tail_set(accuracy, int(100 * noise) + 1 if ordered else 1, conditional)
            if self._may_misorder(circuits, question):
                misordered = search.misordered_mass(tail.tail, accuracy, conditional)
        if question.wants_cvar:
            scale = loss_scale(self.inputs.market, weights)
            if (epsilon := question.cvar_epsilon) is None:
                search.narrow(int(max(noise, 20 * scale / (question.budget or 1) / encoding.unit)))
            else:
                search.floor = search.target * min(epsilon / (4 * scale), 0.1)
                search.narrow(int(epsilon / encoding.unit - noise / 2))
                if not conditional:
                    search.reduce_bias(THRESHOLD_SHARE * epsilon)
        return search, tail, misordered

    def _cvar(
        self,
        search: VarSearch,
        tail: TailSet | None,
        misordered: float,
        question: Question,
        goal: Goal,
    ) -> tuple[Estimate, ErrorBudget]:
        """Estimate ``z + E[(L - z)+] / mass``."""
        encoding, target = search.encoding, search.target
        if tail is not None and question.tail == "conditional":
            threshold, mass = tail.tail.threshold, tail.mass
            span = (encoding.top - threshold) * encoding.unit
            over = under = (tail.mismatch + misordered) * span / target
        else:
            (threshold, over), under = search.best_threshold(), 0.0
            mass = Estimate(target, target, target)
        tolerance = 0.02 * (goal.epsilon or 50 * encoding.rounding) * target
        excess = search.circuits.excess(threshold, tolerance)
        rounding = encoding.rounding + excess.truncation / target
        value = low = high = 0.0
        if excess.scale:
            if goal.epsilon is not None:
                room = goal.epsilon - rounding - max(over, _divisor_share(mass) * goal.epsilon)
                goal = replace(goal, epsilon=max(room, 0.1 * goal.epsilon) * target / excess.scale)
            (found,) = self.estimator.run([excess.problem], [goal], self.runner)
            value = excess.scale * found.value / mass.value
            low = excess.scale * found.low / mass.high
            high = excess.scale * found.high / mass.low
        base = encoding.loss(threshold)
        lower = max(base + low - over - encoding.rounding, search.var().low)
        upper = min(base + high + under + rounding, encoding.loss(encoding.top) + encoding.rounding)
        lower = min(lower, upper)
        estimate = Estimate(min(max(base + value, lower), upper), lower, upper)
        return estimate, ErrorBudget(rounding, over, max(high - value, value - low))

    def _gradient(
        self, circuits: TailCircuits, weights: Floats, tail: TailSet, misordered: float, goal: Goal
    ) -> GradientAnswer:
        """Estimate ``E[-r | tail]`` as the mean plus one pair of payloads per variable."""
        inputs, mass = self.inputs, tail.mass
        payloads = inputs.payloads
        variables = np.array([payload.variable for payload in payloads], dtype=int)
        scales = np.array([payload.scale for payload in payloads])
        # With a conditional tail, a mismatch moves the divisor too.
        slack = (2 if tail.conditional else 1) / tail.target
        threshold_error, rounding_error = (
            part * slack * inputs.radius for part in (tail.mismatch, misordered)
        )

        def by_variable(parts: Floats) -> Floats:
            return np.bincount(variables, parts, len(inputs.names)).astype(float)

        def l2_bound(errors: Floats) -> float:
            return float(np.linalg.norm(inputs.to_gradient(by_variable(errors), absolute=True)))

        # Most of a tail lies on the side of each variable that raises the loss. The guess only
        # shares out the effort: an error goes as scale * sqrt(amplitude) / queries.
        lean = np.sign(inputs.exposures(weights))[variables] * np.sign(scales)
        costs = np.abs(scales) * inputs.leverage[variables] * np.sqrt(0.4 + 0.33 * lean)
        failure = goal.failure / max(len(payloads), 1)
        if goal.epsilon is not None and payloads:
            errors = np.cbrt(costs) / inputs.leverage[variables]
            room = goal.epsilon * (1 - _divisor_share(mass)) - threshold_error - rounding_error
            errors *= max(room, 0.3 * goal.epsilon) * mass.low / l2_bound(errors)
            goals = [Goal(failure, float(epsilon)) for epsilon in errors / np.abs(scales)]
        else:
            spare = (goal.budget or 0) - 4 * len(payloads)
            shares = costs ** (2 / 3) / (costs ** (2 / 3)).sum()
            goals = [Goal(failure, budget=4 + int(spare * share)) for share in shares]
        problems = [circuits.payload(tail.tail, payload) for payload in payloads]
        found = self.estimator.run(problems, goals, self.runner)

        value, low, high = np.array([(a.value, a.low, a.high) for a in found]).reshape(-1, 3).T
        value = value / mass.value
        errors = np.abs(scales) * np.maximum(high / mass.low - value, value - low / mass.high)
        gradient = inputs.to_gradient(by_variable(scales * value)) - inputs.market.mean
        widths = inputs.to_gradient(by_variable(errors), absolute=True)
        widths = widths + (tail.mismatch + misordered) * slack * inputs.reach
        budget = ErrorBudget(rounding_error, threshold_error, l2_bound(errors))
        error = budget.rounding + budget.threshold + budget.sampling
        return GradientAnswer(gradient, gradient - widths, gradient + widths, error, budget)


def _divisor_share(mass: Estimate) -> float:
    """Return the share of epsilon that is set aside for a tail whose mass is itself estimated."""
    return THRESHOLD_SHARE if mass.high > mass.low else 0.0
