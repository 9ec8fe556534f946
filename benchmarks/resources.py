"""Circuits on a fault-tolerant machine: ``python -m benchmarks.resources [PART ...]``.

The part ``blocks`` needs Qualtran, which nothing else does: ``pip install qualtran``.
"""

import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qcvar_qiskit as qcvar
from benchmarks.books import loans, option_book
from benchmarks.charts import chosen_parts, keep_figure, print_table
from benchmarks.peers.row import Row
from qcvar_qiskit.backends.protocol import ClockExperiment
from qcvar_qiskit.circuits.tolerant.adders import AndAdderGate, AndComparatorGate
from qcvar_qiskit.circuits.tolerant.lookups import CopyLookupGate, UnaryLookupGate
from qcvar_qiskit.reporting.text import duration
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.resources.physical import machines

MODEL = qcvar.gaussian_model(assets=10, qubits=4)

#: The T counts of a Grover step and of the whole gradient in release 0.1.0, which the targets are
#: shares of.
FIRST_STEP, FIRST_GRADIENT = 13_911, 1_479_686_097


def _print_rows(title: str, rows: list[Row]) -> None:
    print_table([title, "ours", "peer", "peer / ours", "target"], [row.cells() for row in rows])


def targets() -> None:
    """A gradient of the paper's model to 0.01."""
    cases = {
        "ripple, IQAE": {"estimator": "iqae", "construction": "ripple"},
        "fault-tolerant, IQAE": {"estimator": "iqae"},
        "fault-tolerant, phase": {"estimator": "phase"},
        "fault-tolerant, joint": {"estimator": "joint"},
        "fault-tolerant, amplified sampling": {"estimator": "amplified"},
    }
    found = [qcvar.estimate_resources(MODEL, epsilon=1e-2, seed=1, **c) for c in cases.values()]
    rows = []
    for name, r in zip(cases, found, strict=True):
        distilled = next(cost for cost in r.frontier if cost.factory == "distillation")
        machines = (
            f"{m.qubits:,}, {duration(m.seconds)}" for m in (r.physical, r.fastest, distilled)
        )
        rows.append((name, r.step.t_count, float(r.total.t_count), r.qubits, *machines))
    headers = ["case", "T a step", "T in all", "logical qubits", "smallest", "fastest"]
    print_table([*headers, "smallest by distillation"], rows)
    _, iqae, *_, cheapest = found
    rows = [
        Row("T count of a Grover step", iqae.step.t_count, FIRST_STEP, FIRST_STEP / 3),
        Row("of the gradient", iqae.total.t_count, FIRST_GRADIENT, FIRST_GRADIENT / 4),
        Row("by amplified sampling", cheapest.total.t_count, FIRST_GRADIENT, FIRST_GRADIENT / 30),
        Row("physical qubits of the smallest machine", iqae.physical.qubits, most=150_000),
    ]
    _print_rows("beside the first release", rows)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    iqae.plot("frontier", ax=figure.subplots())
    keep_figure(figure, "machines.png", dpi=110)


def yoked() -> None:
    """The smallest machine for the joint circuit, with its idle qubits in a yoked surface code.

    All clocks but one are idle at any time. The time to move them in and out is not counted.
    """
    rows = []
    for size in (4, 10):
        model = qcvar.gaussian_model(size, qubits=4)
        r = qcvar.estimate_resources(model, epsilon=1e-2, estimator="joint", seed=1)
        idle = max(sum(map(len, c.experiment.registers[1:])) for c in _clocked(model))
        plain = r.physical
        small = machines(r.qubits, r.deepest, plain.hardware, plain.error_budget, idle)[0].size
        rows.append((size, r.qubits, idle, f"{plain.qubits:,}", f"{small.qubits:,}"))
    print_table(["assets", "logical qubits", "idle", "physical qubits", "when yoked"], rows)


def _clocked(model: Any) -> list[Any]:
    found = qcvar.estimate_gradient(model, epsilon=1e-2, estimator="joint", seed=1)
    return [run for run in found.executed if isinstance(run.experiment, ClockExperiment)]


def blocks() -> None:
    """Toffolis of each block beside Qualtran's at the same size."""
    if find_spec("qualtran") is None:
        print("The part blocks is skipped. For it, pip install qualtran.\n")
        return
    from qualtran import QUInt
    from qualtran.bloqs.arithmetic import Add, LessThanConstant
    from qualtran.bloqs.data_loading import QROM, QROAMClean
    from qualtran.resource_counting import QECGatesCost, get_cost_value

    def row(what: str, ours: Any, theirs: Any) -> Row:
        peer = get_cost_value(theirs, QECGatesCost()).total_t_and_ccz_count()
        peer = peer["n_ccz"] + peer["n_t"] / 4  # It counts a controlled swap as four T gates.
        return Row(what, GateCounter().gate(ours).toffolis, peer, 1.25 * peer)

    rows, rng = [], np.random.default_rng(0)
    for bits in (12, 32):
        rows.append(row(f"adder, {bits} bits", AndAdderGate(bits), Add(QUInt(bits))))
        constant = 2**bits // 3 | 1
        comparator = AndComparatorGate(bits + 1, [2**bits - constant])
        rows.append(row(f"comparator, {bits} bits", comparator, LessThanConstant(bits, constant)))
    for count in (64, 1024):
        table = rng.integers(0, 2**12, (count, 1))
        peer = QROM.build_from_data(table[:, 0], target_bitsizes=(12,))
        rows.append(row(f"lookup, {count} rows of 12 bits", UnaryLookupGate(table, 12), peer))
    peer = QROAMClean.build_from_data(table[:, 0], target_bitsizes=(12,), log_block_sizes=(3,))
    rows.append(row("the same with 8 copies", CopyLookupGate(table, 12, 8), peer))
    _print_rows("Toffolis beside Qualtran's", rows)


def races() -> None:
    """CVaR to 0.1% on the fastest machine, beside the best classical sampler."""
    cases = {
        "the paper's model": (qcvar.gaussian_model(10), None, 0.95),
        "1,000 obligors": (qcvar.CreditPortfolio(*loans(1000)), None, 0.999),
        "50 options": (*option_book(), 0.99),
    }
    rows = []
    for name, (market, weights, alpha) in cases.items():
        size = qcvar.estimate_risk(market, weights, alpha=alpha, estimator="exact").cvar.value
        found = qcvar.estimate_resources(
            market, weights, task="risk", alpha=alpha, epsilon=1e-3 * size, seed=1
        )
        race, machine = found.race, found.fastest
        times = map(duration, (race.quantum_seconds, race.classical_seconds, race.exact_seconds))
        meeting = (
            race.crossover and f"{race.crossover / size:.0e}, {duration(race.crossover_seconds)}"
        )
        rates = 1e-6 / machine.cycle_seconds, 1e-6 * race.clock_rate
        rows.append(
            (
                name,
                found.qubits,
                float(machine.qubits),
                *times,
                race.baseline,
                meeting or "never",
                *rates,
            )
        )
    headers = ["case", "logical", "physical", "circuits", "sampler", "no sampling", "which"]
    print_table([*headers, "sooner from a relative error of", "MHz", "MHz needed"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (targets, yoked, blocks, races)}
    for chosen in chosen_parts(parts):
        parts[chosen]()
