"""Real arithmetic on a fake Heron device, and the delays of all fake devices. Nothing is sent."""

import warnings

import numpy as np
from qiskit_ibm_runtime import fake_provider

import qcvar_qiskit as qcvar
from benchmarks.books import quadrature
from benchmarks.charts import print_table
from benchmarks.peers.amplitude import problem

CHANCES, RHOS, LOSSES = np.array([0.15, 0.25]), np.array([0.1, 0.05]), np.array([1, 2])


def two_obligors() -> None:
    """The gates of the circuit, and CVaR at 0.95 over 20 seeds."""
    book, device = qcvar.CreditPortfolio(CHANCES, RHOS, LOSSES), qcvar.DeviceBackend("fake_boston")
    compiled = device.compiled(qcvar.tail_problem(book, threshold=2, construction="compact"))
    truth = quadrature(CHANCES, RHOS, LOSSES, 0.95)
    found = [qcvar.estimate_risk(book, backend=device, seed=seed) for seed in range(20)]
    row = [compiled.price(0).two_qubit_gates, compiled.step.two_qubit_gates]
    row.append(sum(r.cvar.low <= truth <= r.cvar.high for r in found))
    widths = [(r.cvar.high - r.cvar.low) / 2 for r in found]
    row += [np.median(widths), max(widths), np.median([r.queries for r in found])]
    headers = ["two-qubit gates in A", "in Q", "held, of 20", "median half-width", "largest"]
    print_table([*headers, "queries"], [row])


def delays() -> None:
    """The least ratio, over all fake devices, of the dry run's time to the shots' delays."""
    ratios = []
    for kind in vars(fake_provider).values():
        if getattr(kind, "backend_name", None):
            stated = (device := kind()).configuration()
            delay = getattr(stated, "default_rep_delay", None) or 250e-6
            options = {"backend": device, "estimator": "mc", "budget": 10**5}
            cost = qcvar.dry_run(qcvar.estimate_amplitude, problem(0.3), **options)
            ratios.append(cost.seconds / (cost.shots * delay))
    print_table(["devices", "least ratio"], [(len(ratios), min(ratios))])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    two_obligors()
    delays()
