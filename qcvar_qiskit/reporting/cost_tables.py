"""What is shown of a dry run and of a resource estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qcvar_qiskit.reporting.layout import Table, View
from qcvar_qiskit.reporting.text import Cell, duration

if TYPE_CHECKING:
    from qcvar_qiskit.results import costs


def device_cost(result: costs.DeviceCost) -> View:
    """Return the view of a dry run."""
    rows: list[Sequence[Cell]] = [
        ("jobs", result.jobs),
        ("circuits", result.circuits),
        ("shots", result.shots),
        ("two-qubit gates of the largest circuit", result.two_qubit_gates),
        ("its depth", result.depth),
        ("signal left in the weakest circuit", f"{result.signal:.2g}"),
        ("device time", duration(result.seconds)),
    ]
    remarks = [f"Would be refused: {reason}" for reason in result.refusals]
    remarks.append("Nothing was submitted. The totals of a real run vary with its counts.")
    return View(f"Dry run on {result.backend}", [Table(["", "predicted"], rows)], remarks)


def resources(result: costs.ResourceResult) -> View:
    """Return the view of a resource estimate."""
    rows = {name.replace("_", " "): counts for name, counts in result.blocks.items()}
    rows |= {
        "Grover step": result.step,
        "deepest circuit": result.deepest,
        "whole run": result.total,
    }
    counts = [
        (name, c.toffolis, c.t_gates, c.rotations, c.t_count, c.depth) for name, c in rows.items()
    ]
    remarks = [
        f"{result.shots:,} shots; the deepest circuit has power {result.power}. The counts of a "
        "block are for one use of it. A Grover step uses the reflection once, the phase gradient "
        "never, and the others twice. The T count takes a Toffoli as 4 T gates, and a rotation as "
        "50."
    ]
    machines = {"smallest": result.physical, "fastest": result.fastest}
    found = {f"{name} machine": cost for name, cost in machines.items() if cost}
    figures: dict[str, list[Cell]] = {
        "logical qubits": [result.qubits] * (len(found) or 1),
        "physical qubits": [cost.qubits for cost in found.values()] or [None],
    }
    paper = {
        "logical qubits": result.paper_logical_qubits,
        "physical qubits": result.paper_physical_qubits,
    }
    for cost in found.values():
        for name, cell in (
            ("of them in T factories", cost.factory_qubits),
            ("kind of factory", cost.factory),
            ("code distance", cost.code_distance),
            ("one shot of the deepest circuit", duration(cost.circuit_seconds)),
            ("run time", duration(cost.seconds)),
        ):
            figures.setdefault(name, []).append(cell)
    if machine := result.physical:
        remarks.append(f"QDK's {machine.hardware}; error budget {machine.error_budget:g} a shot.")
    if result.race:
        remarks += _race(result.race)
    sizes = [(name, *cells, paper.get(name)) for name, cells in figures.items()]
    tables = [
        Table(["block, per use", "Toffolis", "T gates", "rotations", "T count", "depth"], counts),
        Table(["", *(found or ["our circuits"]), "paper's formula"], sizes),
    ]
    return View(
        f"Fault-tolerant resources; task {result.task}; alpha {result.alpha:g}", tables, remarks
    )


def _race(race: costs.BreakEven) -> list[str]:
    remarks = [
        f"One estimate to {race.epsilon:.2g} takes {duration(race.quantum_seconds)}, and "
        f"{duration(race.classical_seconds)} by the best sampler ({race.baseline}) on one core."
    ]
    if race.crossover is None or race.crossover_seconds is None:
        remarks.append("The circuits never win: all scenarios are summed sooner.")
    else:
        remarks.append(
            f"The circuits would beat it below an error of {race.crossover:.1e}, where both take "
            f"{duration(race.crossover_seconds)}."
        )
    if race.clock_rate is not None:
        remarks.append(
            f"At an error of 0.1% they need a logical clock of {race.clock_rate:.1e} Hz."
        )
    if race.exact_seconds is not None:
        remarks.append(
            f"The classical answer without sampling takes {duration(race.exact_seconds)}."
        )
    return remarks
