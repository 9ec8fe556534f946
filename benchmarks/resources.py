"""The paper's case on a fault-tolerant machine: ``python -m benchmarks.resources``."""

import numpy as np

import qcvar_qiskit as qcvar
from benchmarks.charts import print_table
from qcvar_qiskit.reporting.text import duration

MODEL = qcvar.gaussian_model(assets=10, qubits=4)
DRAWS = np.random.default_rng(1).normal(size=(1024, 10))

CASES = {
    "gradient, 16 points a factor": (MODEL, {}),
    "gradient, 1,024 points a factor": (qcvar.gaussian_model(assets=10, qubits=10), {}),
    "gradient, a table of 1,024 rows": (
        qcvar.Scenarios(MODEL.intercept + DRAWS @ MODEL.loadings.T),
        {},
    ),
    "VaR and CVaR, 16 points": (MODEL, {"task": "risk"}),
    "optimisation of 120 steps, 16 points": (MODEL, {"task": "optimize"}),
    "gradient to 1e-3, 16 points": (MODEL, {"epsilon": 1e-3}),
}


def main() -> None:
    """Print the size and time of each case, and its race with Monte Carlo."""
    sizes, races = [], []
    for name, (market, options) in CASES.items():
        found = qcvar.estimate_resources(market, seed=1, **{"epsilon": 1e-2} | options)
        machine, race = found.physical, found.race
        size = found.qubits, f"{machine.qubits:,}", machine.code_distance
        gates = float(found.total.toffolis), float(found.total.rotations)
        sizes.append((name, *size, *gates, duration(machine.seconds)))
        if found.task == "gradient":
            times = map(duration, (race.quantum_seconds, race.classical_seconds))
            meeting = race.crossover and f"{race.crossover:.1e}, {duration(race.crossover_seconds)}"
            races.append((name, *times, meeting or "none"))
    headers = ["case", "logical", "physical", "distance", "Toffolis", "rotations", "run time"]
    print_table(headers, sizes)
    print_table(["case", "circuits", "Monte Carlo", "crossover"], races)


if __name__ == "__main__":
    main()
