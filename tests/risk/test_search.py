"""The search for VaR, on tail probabilities that are given and not simulated."""

import numpy as np
import pytest
from scipy import stats

from qcvar_qiskit.circuits.encoding import Encoding
from qcvar_qiskit.estimators.base import Amplitude
from qcvar_qiskit.risk.hints import Hint
from qcvar_qiskit.risk.masses import TailMasses
from qcvar_qiskit.risk.search import VarSearch
from qcvar_qiskit.risk.tail_set import TailFinder

TOP = 4095


def search_on(law, target, hint=None, count=0, budget=None, seed=0):
    """Returns a search whose estimates halve their width until the goal is met, and its goals."""
    rng, goals, beyond = np.random.default_rng(seed), [], np.append(law[::-1].cumsum()[::-1], 0)

    def weigh(threshold, higher, goal):
        goals.append(goal)
        queries, mass = 2, beyond[threshold] - (0 if higher is None else beyond[higher])
        while True:
            value = mass + rng.uniform(-1, 1) / queries
            low, high = max(value - 1 / queries, 0), min(value + 1 / queries, 1)
            if goal.is_met(low, high) or 2 * queries > (goal.budget or 2**50):
                return Amplitude(value, low, high), queries
            queries *= 2

    masses = TailMasses(weigh, TOP, target, 0.05, count, 12, budget)
    return VarSearch(masses, Encoding(0.0, 1.0, TOP, 0.0), hint, 1 / count if count else 0), goals


def smooth(distribution):
    law = distribution.pdf(np.arange(TOP + 1))
    return law / law.sum()


def table(losses):
    return np.bincount(losses, minlength=TOP + 1) / len(losses)


def var_of(law, target):
    return int(np.flatnonzero(law[::-1].cumsum()[::-1] > target + 1e-12)[-1])


def flagged(law, tail):
    shares = (np.arange(TOP + 1) >= tail.threshold).astype(float)
    if tail.coin_threshold is not None:
        shares[tail.coin_threshold : tail.threshold] = tail.share
    return shares * law


LAWS = {
    "normal": smooth(stats.norm(2000, 300)),
    "heavy": smooth(stats.t(2, 500, 20)),
    "two humps": (smooth(stats.norm(300, 30)) * 0.96 + smooth(stats.norm(3500, 30)) * 0.04),
    "atom": 0.9 * table([1000]) + 0.1 * smooth(stats.uniform(0, 1500)),
}
HINTS = [None, Hint(2490, 3e-4), Hint(10, 1e-9), Hint(1e6, 10)]


@pytest.mark.parametrize("hint", HINTS)
@pytest.mark.parametrize("name", LAWS)
def test_the_bracket_holds_var_whatever_the_hint(name, hint):
    for seed in range(5):
        search, goals = search_on(LAWS[name], 0.05, hint, seed=seed)
        search.floor = 1e-5
        search.narrow(4)
        assert search.low <= var_of(LAWS[name], 0.05) < search.high <= search.low + 4
        assert len(goals) <= 40 and sum(goal.failure for goal in goals) < 0.05


def test_a_good_hint_saves_steps():
    steps = []
    for hint in HINTS[:2]:
        search, goals = search_on(LAWS["normal"], 0.05, hint)
        search.narrow(8)
        steps.append(len(goals))
    assert steps[0] == 9 and steps[1] <= 6


def test_an_exact_tie_spans_both_neighbours_and_takes_the_lower():
    search, _ = search_on(table(40 * np.arange(100)), 0.05, Hint(3700, 2.5e-4), count=100)
    search.narrow(1)
    assert search.is_exact_tie
    assert (search.var().low, search.var().value, search.var().high) == (3760, 3760, 3800)


@pytest.mark.parametrize("budget", [30, 500, 10**5])
def test_a_budget_is_kept_and_the_bracket_still_holds(budget):
    search, _ = search_on(LAWS["heavy"], 0.05, HINTS[1], budget=budget)
    search.narrow(1)
    assert sum(step.queries for step in search.steps) <= budget
    assert search.low <= var_of(LAWS["heavy"], 0.05) < search.high


@pytest.mark.parametrize("name", LAWS)
def test_the_bias_of_the_threshold_is_bounded(name):
    law, losses = LAWS[name], np.arange(TOP + 1)
    values = [z + law @ np.maximum(losses - z, 0) / 0.05 for z in losses]
    for allowed in (30, 0.3):
        search, _ = search_on(law, 0.05, HINTS[1])
        search.floor = 2e-3
        search.reduce_bias(allowed)
        threshold, bias = search.best_threshold()
        assert values[threshold] - min(values) <= bias + 1e-9 and bias <= allowed


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4])
@pytest.mark.parametrize("name", LAWS)
def test_a_tail_is_within_its_mismatch_of_the_true_one(name, epsilon):
    law, var = LAWS[name], var_of(LAWS[name], 0.05)
    truth = law * (np.arange(TOP + 1) > var)
    truth[var] = 0.05 - truth.sum()
    for seed in range(5):
        found = TailFinder(search_on(law, 0.05, HINTS[1], seed=seed)[0], epsilon, 1).fractional()
        assert np.abs(flagged(law, found.tail) - truth).sum() <= found.mismatch + 1e-12
        assert found.flagged.low <= flagged(law, found.tail).sum() <= found.flagged.high
        assert found.mismatch <= 1.01 * epsilon


def test_bands_count_the_same_tail():
    losses, banded = np.random.default_rng(0).permutation(TOP)[:1300], 0
    for seed in range(10):
        search, goals = search_on(table(losses), 0.051, HINTS[1], count=1300, seed=seed)
        search.masses.has_bands = True
        found = TailFinder(search, 1e-6, 1).fractional()
        assert flagged(table(losses), found.tail).sum() == pytest.approx(0.051)
        assert found.mismatch < 1e-12
        banded += any(goal.within[1] < 0.025 for goal in goals)
    assert banded >= 5


def test_equally_likely_scenarios_are_counted_exactly():
    losses = np.random.default_rng(0).permutation(TOP)[:130]
    for conditional, mass in ((False, 6.5), (True, 7)):
        finder = TailFinder(search_on(table(losses), 0.05, HINTS[1], count=130)[0], 1e-6, 1)
        found = finder.conditional() if conditional else finder.fractional()
        assert found.mismatch < 1e-12
        assert flagged(table(losses), found.tail).sum() == pytest.approx(mass / 130)
