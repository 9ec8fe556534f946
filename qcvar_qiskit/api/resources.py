"""The public call that prices a run on a fault-tolerant machine."""

from typing import Any, Literal

from qcvar_qiskit.aliases import (
    WeightsLike,
)
from qcvar_qiskit.api.minimize import DESCENT_ARGUMENTS, minimize_cvar, refuse_unused
from qcvar_qiskit.api.risk import estimate_gradient, estimate_risk
from qcvar_qiskit.checks import check_choice, check_fraction, check_positive
from qcvar_qiskit.classical.monte_carlo import MonteCarloOracle
from qcvar_qiskit.errors import InputError, MissingExtraError
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.resources.break_even import break_even
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.resources.physical import HARDWARE, Machine, paper_qubits
from qcvar_qiskit.resources.tally import Tally
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.costs import GateCounts, ResourceResult
from qcvar_qiskit.results.estimates import GradientResult
from qcvar_qiskit.risk.gridded import need_of
from qcvar_qiskit.risk.grids import GridChooser
from qcvar_qiskit.risk.request import RiskRequest


def estimate_resources(
    market: Market,
    weights: WeightsLike | None = None,
    *,
    task: Literal["gradient", "risk", "optimize"] = "gradient",
    hardware: str = "qubit_gate_ns_e3",
    error_budget: float = 0.01,
    sample_seconds: float | None = None,
    **options: Any,
) -> ResourceResult:
    """Count the gates of a run, and estimate the fault-tolerant machine that it would need.

    The run is made on the ideal backend, and every circuit that it asks for is counted.

    Args:
        market: A scenario table or a market model.
        weights: For a gradient or for risk; equal by default.
        task: "gradient", "risk" or "optimize".
        hardware: QDK's "qubit_gate_ns_e3" (50 ns gates that fail once in 1,000), or the same with
            "us" for 100 us gates or "e4" for ten times fewer faults.
        error_budget: The chance that one shot of the deepest circuit fails.
        sample_seconds: The time of one Monte Carlo sample. By default it is timed here.
        options: As for :func:`estimate_gradient`, :func:`estimate_risk` or :func:`minimize_cvar`,
            but for ``backend``.
    """
    calls = {"gradient": estimate_gradient, "risk": estimate_risk, "optimize": minimize_cvar}
    call: Any = calls[check_choice("task", task, calls)]
    check_choice("hardware", hardware, HARDWARE)
    check_fraction("error_budget", error_budget)
    if sample_seconds is not None:
        check_positive("sample_seconds", sample_seconds)
    refuse_unused(options | {"weights": weights}, task == "optimize")
    if options.keys() & {"backend", "run_dir"}:
        raise InputError(
            "Resources are counted in one go on the ideal backend. Drop backend and run_dir."
        )
    counter, options = GateCounter(), options | {"reference": False}
    tally = Tally(counter)
    with collected_notes() as notes:
        arguments = (market,) if task == "optimize" else (market, weights)
        one, result = tally, call(*arguments, backend=tally, **options)
        gradient = result
        if tally.problem is None:
            raise InputError(
                "The run has no circuit to count: its estimator is classical, or its loss constant."
            )
        if task != "gradient":
            # The comparison is always over one gradient, which is what either side repeats.
            same = {k: v for k, v in options.items() if k not in (*DESCENT_ARGUMENTS, "gradient")}
            one, same["seed"] = Tally(counter), result.seed
            with collected_notes(issue=False):
                gradient = estimate_gradient(market, result.weights, backend=one, **same)
        physical = compared = None
        try:
            machine = Machine(result.qubits, tally.deepest, hardware, error_budget)
            physical = machine.cost(tally.total, tally.shots)
            baseline = MonteCarloOracle(market.discrete or _grid(market, gradient), result.seed)
            seconds = machine.seconds(one.total, one.shots)
            compared = break_even(baseline, gradient, seconds, sample_seconds)
        except MissingExtraError as error:
            note(str(error))
    blocks: dict[str, GateCounts] = {}
    reflection = tally.problem.grover_blocks[-len(tally.problem.blocks) - 1]
    for block in (*tally.problem.blocks, reflection):
        name = block.gate.label or block.gate.name
        blocks[name] = blocks.get(name, GateCounts()).then(counter.gate(block.gate))
    blocks.setdefault("payload", GateCounts())  # A loader may have taken its place.
    logical, by_paper = paper_qubits(len(market.assets), result.epsilon or gradient.error or 1.0)
    return ResourceResult(
        **shared_fields([result]) | {"notes": tuple(notes)},
        task=task,
        shots=tally.shots,
        power=tally.power,
        blocks=blocks,
        step=counter.blocks(tally.problem.grover_blocks),
        deepest=tally.deepest,
        total=tally.total,
        physical=physical,
        race=compared,
        paper_logical_qubits=logical,
        paper_physical_qubits=by_paper,
    )


def _grid(model: Market, gradient: GradientResult) -> Market:
    """Return a grid of a continuous model that is as fine as a gradient's."""
    assert isinstance(model, Model)
    weights = gradient.weights.to_numpy()
    request = RiskRequest(gradient.alpha, 0, "fractional", False, True, None, gradient.error)
    return GridChooser(model).choose(
        weights, gradient.alpha, need_of(model, weights, request, False)
    )[0]
