"""The public call that prices a run on a fault-tolerant machine."""

import time
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.api.options import DESCENT_ARGUMENTS, options_for
from qcvar_qiskit.api.risk import estimate_gradient, estimate_risk
from qcvar_qiskit.api.units.problems import Units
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
from qcvar_qiskit.markets.shares import PortfolioLike
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.registry import BASELINES
from qcvar_qiskit.resources.break_even import QuantumRun, break_even
from qcvar_qiskit.resources.counting import GateCounter
from qcvar_qiskit.resources.physical import HARDWARE, Machine, machines, paper_qubits
from qcvar_qiskit.resources.tally import Tally
from qcvar_qiskit.results.base import shared_fields
from qcvar_qiskit.results.costs import BreakEven, GateCounts, ResourceResult
from qcvar_qiskit.results.estimates import GradientResult, OptimizationResult, RiskResult
from qcvar_qiskit.risk.gridded import need_of
from qcvar_qiskit.risk.measures.cvar import CVaR
from qcvar_qiskit.risk.request import Request

#: Of machines whose times are within this ratio, the smallest counts as the fastest.
_SAME_TIME = 1.001


def estimate_resources(
    market: MarketLike,
    weights: PortfolioLike | None = None,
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
    options = options_for(call, options | {"weights": weights})
    if options.keys() & {"backend", "run_dir"}:
        raise InputError(
            "Resources are counted in one go on the ideal backend. Drop backend and run_dir."
        )
    if options.get("reference"):
        raise InputError("A count of resources shows no classical answer. Drop reference.")
    counter, options = GateCounter(), options | {"reference": False}
    tally = Tally(counter)
    with collected_notes() as notes:
        with collected_notes(issue=False) as told:
            one, result = tally, call(market, backend=tally, **options)
        if tally.experiment is None:
            raise InputError(
                "The run has no circuit to count: its estimator is classical, or its loss constant."
            )
        note(*told)
        raced, raced_market = result, market
        if task == "optimize" or options.get("gradient"):
            # The comparison is then over one gradient, which is what either side repeats.
            raced_market, same = _one_gradient(market, result, options)
            one = Tally(counter)
            with collected_notes(issue=False):
                raced = estimate_gradient(raced_market, backend=one, **same)
        frontier, fastest, compared = [], None, None
        try:
            found = machines(result.qubits, tally.deepest, hardware, error_budget)
            frontier = [machine.cost(tally.total, tally.shots) for machine in found]
            least = min(cost.seconds for cost in frontier)
            fastest = next(cost for cost in frontier if cost.seconds <= _SAME_TIME * least)
            if result.measure == CVaR.name:  # The samplers estimate nothing else.
                machine = found[frontier.index(fastest)]
                compared = _race(raced_market, raced, machine, one, sample_seconds)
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
    logical, by_paper = paper_qubits(len(market.assets), raced.epsilon or _error(raced) or 1.0)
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


def _one_gradient(
    market: Market, result: RiskResult | OptimizationResult, options: dict[str, Any]
) -> tuple[Market, dict[str, Any]]:
    """Return the market and the arguments of one gradient, like those that a run has estimated."""
    left_out = (*DESCENT_ARGUMENTS, "gradient")
    same = {name: value for name, value in options.items() if name not in left_out}
    same |= {"seed": result.seed, "alpha": result.alpha}
    if isinstance(result, RiskResult):
        assert result.gradient
        if "epsilon" in same:
            same["epsilon"] = result.gradient.epsilon
        return market, same
    units = Units(market, options.get("constraints"))
    if "epsilon" in same:
        same["epsilon"] /= units.scale.loss
    return units.market, same | {"weights": result.weights / units.scale.weight}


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
