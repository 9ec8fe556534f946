"""The law of a sum, against plain convolution row by row."""

import numpy as np
import pytest

from qcvar_qiskit.sums import Term
from qcvar_qiskit.sums.far_tail import FarTailLaw
from qcvar_qiskit.sums.law import SumLaw

OFFSET = 6000


def leaf(rng, rows, outcomes, most, by_row=False, rare=1.0):
    probabilities = rng.dirichlet(np.ones(outcomes), rows) * np.append(1, [rare] * (outcomes - 1))
    shifts = rng.integers(-most // 3, most, (rows if by_row else 1, outcomes))
    return Term(probabilities / probabilities.sum(axis=1, keepdims=True), shifts, np.arange(rows))


def added(law, term, row, forced):
    probabilities = term.probabilities[row % len(term.probabilities)]
    if term in forced:
        probabilities = np.eye(len(probabilities))[forced[term]]
    if not term.inner:
        pairs = zip(probabilities, term.shifts[row % len(term.shifts)], strict=True)
        return sum(probability * np.roll(law, shift) for probability, shift in pairs)
    return sum(
        probability * law_of(term.inner, row * len(probabilities) + state, forced, law)
        for state, probability in enumerate(probabilities)
    )


def law_of(terms, row, forced, law=None):
    law = np.eye(1, 3 * OFFSET, OFFSET)[0] if law is None else law
    for term in terms:
        law = added(law, term, row, forced)
    return law


def sector(rng, rows):
    inner = tuple(leaf(rng, 4 * rows, 2, 30) for _ in range(5))
    return Term(rng.dirichlet(np.ones(4), 1), np.zeros((1, 1), int), np.arange(rows), inner)


FAIR = Term(np.full((1, 2), 0.5), np.array([[0, 1]]), np.arange(3))
SUMS = {
    "so many coins that frequencies die": lambda rng: [leaf(rng, 3, 2, 20) for _ in range(401)],
    "rare coins, on a short period": lambda rng: [
        leaf(rng, 3, 2, 20, rare=1e-4) for _ in range(150)
    ],
    "rare coins by their series, beside others": lambda rng: [
        *(leaf(rng, 3, 2, 100, rare=0.02) for _ in range(120)),
        leaf(rng, 3, 4, 50),
        FAIR,
    ],
    "many outcomes": lambda rng: [leaf(rng, 3, 32, 300) for _ in range(25)],
    "one row for all": lambda rng: [leaf(rng, 1, 256, 900) for _ in range(3)],
    "shifts by row": lambda rng: [leaf(rng, 3, n, 50, n > 3) for n in (8, 1, 3, 4, 2)],
    "sectors": lambda rng: [sector(rng, 3), leaf(rng, 3, 2, 9), sector(rng, 3)],
    "a transform with a zero": lambda rng: [
        FAIR,
        Term(FAIR.probabilities, 3 * FAIR.shifts, FAIR.rows),
    ],
}


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_and_its_responses(name):
    rng, weights = np.random.default_rng(0), np.array([0.2, 0.5, 0.3])
    found = SumLaw(terms := SUMS[name](rng), 3)
    span = slice(OFFSET + found.low, OFFSET + found.low + found.size)
    expected = weights @ [law_of(terms, row, {}) for row in range(3)]
    np.testing.assert_allclose(found.marginal(weights), expected[span], atol=1e-14)
    assert expected[span].sum() == pytest.approx(1, abs=1e-13)

    values = rng.random(3 * OFFSET)
    responses = found.responses(values[span], weights)
    for term in (terms[0], terms[-1]):
        # An inner term's row 6 is the state 2 of the row 1.
        forced, row = ({term: 2}, 6) if term.inner else ({}, 1)
        term = term.inner[1] if term.inner else term
        for outcome in (0, 1):
            probability = term.probabilities[row % len(term.probabilities), outcome]
            mean = law_of(terms, 1, forced | {term: outcome}) @ values
            assert probability * responses[term][row, outcome] == pytest.approx(
                probability * mean, abs=1e-13
            )


@pytest.mark.parametrize("name", ["rare coins, on a short period", "shifts by row", "sectors"])
def test_draws_from_a_rare_tail(name):
    rng, weights = np.random.default_rng(0), np.array([0.2, 0.5, 0.3])
    found = SumLaw(terms := SUMS[name](rng), 3)
    values = (found.marginal(weights)[::-1].cumsum()[::-1] < 1e-5).astype(float)
    values[-1] = 1
    rows, outcomes = found.sampler(values, weights).draw(20_000, rng)
    term = terms[1]
    joint = weights[:, None] * term.probabilities * found.responses(values, weights)[term]
    counts = np.zeros(joint.shape)
    np.add.at(counts, (rows, outcomes[term]), 1)
    expected = np.maximum(20_000 * joint / joint.sum(), 0)
    assert (np.abs(counts - expected) <= 4 * np.sqrt(expected) + 2).all()


@pytest.mark.parametrize("name", [*SUMS][:6])
def test_the_far_tail_under_a_steep_function(name):
    terms, weights = SUMS[name](np.random.default_rng(0)), np.array([0.9, 0.1, 1e-18])
    law = FarTailLaw(SumLaw(terms, 3), weights)
    sums, truths = np.arange(3 * OFFSET) - OFFSET, [law_of(terms, row, {}) for row in range(3)]
    truth = weights @ truths
    last, mean = sums[truth > 1e-22 * truth.max()][-1], truth @ sums

    def steep(sums):
        return np.exp(50 * np.minimum(sums - last, 0) / (last - mean))

    values = steep(law.low + np.arange(law.size))
    assert law.marginal(weights) @ values == pytest.approx(truth @ steep(sums), rel=1e-6, abs=0)
    term = terms[-1].inner[0] if terms[-1].inner else terms[-1]
    joint = np.outer(weights, terms[-1].probabilities[0] if terms[-1].inner else 1).reshape(-1, 1)
    found = (joint * term.probabilities * law.responses(values, weights)[term]).sum()
    assert found == pytest.approx(truth @ steep(sums), rel=1e-5, abs=0)
