import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit_algorithms import EstimationProblem

import qcvar_qiskit as qcvar

NAMES = ["<script>alert(1)</script>", "$\\broken{$", "_Zürich"]


@pytest.fixture(scope="session")
def samples(sp500):
    """A market or result of every kind, with awkward asset names."""
    market = qcvar.Scenarios(sp500.to_frame().iloc[-60:, :3].set_axis(NAMES, axis=1))
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    problem = EstimationProblem(circuit, [0, 1])
    shared = {"alpha": 0.8, "seed": 1, "backend": "ideal"}
    descent = shared | {"iterations": 3}
    noisy = {"budget": 2000, "seed": 1}
    risk = qcvar.estimate_risk(market, gradient=True, **shared)
    labelled = pd.DataFrame([[0.01, 0.0], [-0.02, 0.0]], ["up", "down"])
    return {
        "scenarios": market,
        "labelled scenarios": qcvar.Scenarios(labelled, [0.3, 0.7]),
        "factor model": qcvar.FactorModel.fit(market, 1, qubits=2, dof=5),
        "credit portfolio": qcvar.CreditPortfolio([0.15, 0.25], [0.1, 0.05], [1, 2]),
        "option book": qcvar.with_options(
            qcvar.gaussian_model(2), [qcvar.Option("A1", "put", 0.99, expiry=5)]
        ),
        "risk": risk,
        "bare risk": qcvar.estimate_risk(market, estimator="mc", reference=False, **shared),
        "gradient": risk.gradient,
        "amplitude": qcvar.estimate_amplitude(problem, estimator="mlae", seed=1),
        "noisy amplitude": qcvar.estimate_amplitude(
            problem, backend=qcvar.NoisyAerBackend(0.05), **noisy
        ),
        "optimization": qcvar.minimize_cvar(market, **descent),
        "exact optimization": qcvar.minimize_cvar(market, estimator="exact", **shared),
        "frontier": qcvar.efficient_frontier(market, 2, **descent),
        "backtest": qcvar.backtest(market, window=40, step=10, **descent),
        "sweep": qcvar.sweep(market, budgets=[1000, 4000], seeds=2, **shared),
        "device cost": qcvar.dry_run(
            qcvar.estimate_amplitude, problem, backend="fake_manila", **noisy
        ),
        "resources": qcvar.estimate_resources(market, alpha=0.8, budget=3000, seed=1),
    }
