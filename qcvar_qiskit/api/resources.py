"""The public call that prices a run on a fault-tolerant machine."""

import time
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.aliases import (
    WeightsLike,
)
from qcvar_qiskit.api.minimize import DESCENT_ARGUMENTS, minimize_cvar, refuse_unused
from qcvar_qiskit.api.risk import estimate_gradient, estimate_risk
from qcvar_qiskit.backends.protocol import ClockExperiment
from qcvar_qiskit.checks import check_choice, check_fraction, check_positive
from qcvar_qiskit.circuits.clocks.joint import JointCircuit
from qcvar_qiskit.classical.exact import exact_risk
from qcvar_qiskit.errors import InputError, MissingExtraError
from qcvar_qiskit.grids.chooser import GridChooser
from qcvar_qiskit.grids.error import Question
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.registry import BASELINES
from qcvar_qiskit.resources.break_even import QuantumRun, break_even
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.resources.physical import HARDWARE, Machine, machines, paper_qubits
from qcvar_qiskit.resources.tally import Tally
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.costs import BreakEven, GateCounts, ResourceResult
from qcvar_qiskit.results.estimates import GradientResult, RiskResult
from qcvar_qiskit.risk.gridded import need_of
from qcvar_qiskit.risk.measures.cvar import CVaR
from qcvar_qiskit.risk.request import Request

#: Of machines whose times are within this ratio, the smallest counts as the fastest.
_SAME_TIME = 1.001


def estimate_resources(
    market: MarketLike,
    weights: WeightsLike | None = None,
    *,
    task: Literal["gradient", "risk", "optimize"] = "gradient",
    hardware: str = "qubit_gate_ns_e3",
    error_budget: float = 0.01,
    sample_seconds: float | None = None,
    **options: Any,
) -> ResourceResult:
    """Count the gates of a run, and estimate the fault-tolerant machine that it would need.

    The run is made on the ideal backend, and every circuit that it asks for is counted. The
    construction is "fault-tolerant" unless another is given.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        weights: For a gradient or for risk; equal by default.
        task: "gradient", "risk" or "optimize".
        hardware: QDK's "qubit_gate_ns_e3" (50 ns gates that fail once in 1,000), or the same with
            "us" for 100 us gates or "e4" for ten times fewer faults.
        error_budget: The probability that one shot of the deepest circuit fails.
        sample_seconds: The time of one classical sample. By default it is timed here.
        options: As for :func:`estimate_gradient`, :func:`estimate_risk` or :func:`minimize_cvar`,
            but for ``backend``.

    Example:
        >>> cost = estimate_resources(gaussian_model(3), epsilon=0.01, seed=1)
        >>> cost.construction, cost.total.t_count > cost.step.t_count
        ('fault-tolerant', True)
    """
    market = as_market(market)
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
        if tally.experiment is None:
            raise InputError(
                "The run has no circuit to count: its estimator is classical, or its loss constant."
            )
        raced = result
        if task == "optimize" or options.get("gradient"):
            # The comparison is then over one gradient, which is what either side repeats.
            same = {k: v for k, v in options.items() if k not in (*DESCENT_ARGUMENTS, "gradient")}
            one, same["seed"] = Tally(counter), result.seed
            with collected_notes(issue=False):
                raced = estimate_gradient(market, result.weights, backend=one, **same)
        frontier, fastest, compared = [], None, None
        try:
            found = machines(result.qubits, tally.deepest, hardware, error_budget)
            frontier = [machine.cost(tally.total, tally.shots) for machine in found]
            least = min(cost.seconds for cost in frontier)
            fastest = next(cost for cost in frontier if cost.seconds <= _SAME_TIME * least)
            if result.measure == CVaR.name:  # The samplers estimate nothing else.
                compared = _race(market, raced, found[frontier.index(fastest)], one, sample_seconds)
        except MissingExtraError as error:
            note(str(error))
    problem, blocks = tally.experiment.problem, dict[str, GateCounts]()
    step = problem.grover_blocks
    listed = [*problem.setup, *problem.blocks, problem.reflect(problem.reflected)]
    if isinstance(tally.experiment, ClockExperiment):
        step = (clocked := tally.experiment.clocked).step(0)
        listed += (
            clocked.phase[: len(clocked.phase) // 2 + 1]
            if isinstance(clocked, JointCircuit)
            else []
        )
    for block in listed:
        name = block.gate.label or block.gate.name
        blocks[name] = blocks.get(name, GateCounts()).then(counter.gate(block.gate))
    blocks.setdefault("payload", GateCounts())  # A loader may have taken its place.
    logical, by_paper = paper_qubits(len(market.assets), result.epsilon or _error(raced) or 1.0)
    return ResourceResult(
        **shared_fields([result]) | {"notes": tuple(notes)},
        task=task,
        shots=tally.shots,
        power=tally.experiment.power,
        blocks=blocks,
        step=counter.blocks(step),
        deepest=tally.deepest,
        total=tally.total,
        physical=next(iter(frontier), None),
        fastest=fastest,
        frontier=tuple(frontier),
        race=compared,
        paper_logical_qubits=logical,
        paper_physical_qubits=by_paper,
    )


def _error(result: GradientResult | RiskResult) -> float:
    if isinstance(result, GradientResult):
        return result.error
    return (result.cvar.high - result.cvar.low) / 2


def _race(
    market: Market,
    result: GradientResult | RiskResult,
    machine: Machine,
    tally: Tally,
    sample_seconds: float | None,
) -> BreakEven:
    """Compare an estimate on a machine with the classical samplers, on a grid that is as fine."""
    weights, error = result.weights.to_numpy(), _error(result)
    is_cvar = isinstance(result, RiskResult)
    request = Request.of(result.alpha, Accuracy(1 - result.confidence, error), is_cvar, not is_cvar)
    if (grid := market.discrete) is None:
        assert isinstance(market, Model)
        need = need_of(market, weights, request)
        chooser = GridChooser(market, np.random.default_rng(result.seed))
        grid = chooser.choose(Question(weights, result.alpha, request.failure), need).market
    size = np.linalg.norm(result.cvar.value if isinstance(result, RiskResult) else result.value)
    cycles, cost = machine.cycles(tally.total, tally.shots), machine.cost(tally.total, tally.shots)
    baselines = [kind(grid, CVaR(), result.seed) for kind in BASELINES.values()]
    run = QuantumRun(float(size), error, cycles, cost.seconds)
    found, start = break_even(baselines, weights, request, run, sample_seconds), time.process_time()
    exact_risk(market, weights, result.alpha)
    return replace(found, exact_seconds=time.process_time() - start)
