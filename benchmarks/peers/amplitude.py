"""Queries and fitting time of the estimators, on one-qubit problems."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import qiskit_algorithms as stock
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from scipy.optimize import brute
from scipy.stats import binom

import qcvar_qiskit as qcvar
from benchmarks.peers.row import Row, timed
from qcvar_qiskit.estimators.likelihood import Likelihood


def problem(amplitude: float) -> stock.EstimationProblem:
    """Return a problem with this objective probability."""
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arcsin(np.sqrt(amplitude)), 0)
    return stock.EstimationProblem(circuit, 0)


def runs(centre: float, count: int, spread: float = 0.1, **options: Any) -> list[tuple[float, Any]]:
    """Return amplitudes drawn around a centre, each with its estimate."""
    drawn = centre * np.random.default_rng(0).uniform(1 - spread, 1 + spread, count)
    return [
        (a, qcvar.estimate_amplitude(problem(a), backend="ideal", seed=seed, **options))
        for seed, a in enumerate(drawn)
    ]


def iqae() -> Iterator[Row]:
    """Mean queries times epsilon."""

    def cost(centre: float, count: int, estimator: Any) -> float:
        found = runs(centre, count, epsilon=1e-4, estimator=estimator)
        return 1e-4 * float(np.mean([result.queries for _, result in found]))

    for centre, most in ((0.05, 7), (0.5, 15)):
        ours = cost(centre, 300, "iqae")
        for shots in (1024, 100):
            sampler = StatevectorSampler(default_shots=shots)
            peer = cost(centre, 50, stock.IterativeAmplitudeEstimation(1e-4, 0.05, sampler=sampler))
            yield Row(f"queries x epsilon, a = {centre}, peer at {shots} shots", ours, peer, most)
    yield Row(
        "the same, proved; published: about 13", cost(0.5, 300, qcvar.IQAE(proved=True)), most=18
    )


def mlae() -> Iterator[Row]:
    """The 95th percentile of error times queries, and the time of a fit."""

    def cost(centre: float, count: int, **options: Any) -> float:
        found = runs(centre, count, **options)
        return float(np.quantile([abs(r.value - a) * r.queries for a, r in found], 0.95))

    def peer(levels: int, shots: int) -> stock.MaximumLikelihoodAmplitudeEstimation:
        sampler = StatevectorSampler(default_shots=shots)
        return stock.MaximumLikelihoodAmplitudeEstimation(levels, sampler=sampler)

    def coarse_search(negative_log: Any, bounds: Any) -> float:
        # The stock grid search would take minutes over these runs; this one is coarser.
        return float(brute(negative_log, bounds, Ns=300)[0])

    for centre, most in ((0.025, 2.6), (0.3, 7.8)):
        ours = cost(centre, 1000, budget=20_000, estimator="mlae")
        for shots in (1024, 100):
            estimator = peer(4, shots)
            estimator._minimizer = coarse_search
            theirs = cost(centre, 60, estimator=estimator)
            yield Row(f"error x queries, a = {centre}, peer at {shots} shots", ours, theirs, most)

    slow, result = timed(qcvar.estimate_amplitude, problem(0.3), estimator=peer(8, 100), seed=1)

    def fit() -> float:
        likelihood = Likelihood.for_failure(0.05)
        likelihood.add(result.rounds)
        return likelihood.value()

    fast, values = timed(lambda: [fit() for _ in range(100)])
    assert abs(values[0] - result.value) < 1e-3
    yield Row("seconds to fit powers up to 128", fast / 100, slow, slow / 1000)


def coverage() -> Iterator[Row]:
    """The share of 1,000 intervals that hold, against 95% less sampling error."""
    for name in ("iqae", "mlae", qcvar.IQAE(proved=True)):
        for amplitude in (0, 1e-4, 0.01, 0.05, 0.25, 0.5, 0.75, 0.99, 1):
            found = runs(amplitude, 1000, spread=0, epsilon=1e-4, estimator=name)
            share = float(np.mean([r.low <= amplitude <= r.high for _, r in found]))
            yield Row(f"{name}, a = {amplitude}", share, least=binom.ppf(0.01, 1000, 0.95) / 1000)
