"""``qcvar circuit``: draw ``Q^k A`` or a circuit with clocks, or write it to a file."""

import io
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qcvar_qiskit.api.amplitude import estimate_amplitude
from qcvar_qiskit.api.risk import estimate_gradient, estimate_risk
from qcvar_qiskit.api.tail_problem import tail_problem
from qcvar_qiskit.backends.protocol import ClockExperiment
from qcvar_qiskit.checks import check_count
from qcvar_qiskit.circuits.clocks.joint import JointCircuit
from qcvar_qiskit.circuits.export import amplified, by_blocks, to_qasm, to_qpy
from qcvar_qiskit.circuits.problem import Block, BlockProblem
from qcvar_qiskit.cli.markets import holdings
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import write_atomically
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.reporting.text import circuit_name, say
from qcvar_qiskit.results.base import Result

_WRITERS = {".qasm": to_qasm, ".qpy": to_qpy}
_PICTURES = (".png", ".svg")
_MOST_DRAWN_QUBITS, _MOST_PICTURED_QUBITS = 40, 120
_MOST_DRAWN_STEPS = 3

#: By default, ``phase`` aims at this error in the amplitude, and ``joint`` at this share of the
#: norm of the volatilities. Both then take few steps.
_ROUGH_AMPLITUDE, _ROUGH_GRADIENT = 0.3, 0.3


@dataclass(frozen=True)
class _Shown:
    """A circuit in the forms that the command needs."""

    registers: dict[str, int]
    steps: int
    outline: dict[str, Sequence[Block]]
    by_blocks: Callable[[], QuantumCircuit]
    in_standard_gates: Callable[[], QuantumCircuit]
    measured: str


def run_circuit(args: Namespace, market: Market) -> None:
    """Write the circuit if there is an output file, and show its blocks otherwise."""
    suffix = Path(args.output or "").suffix.lower()
    if args.output is not None and suffix not in (*_WRITERS, *_PICTURES):
        raise InputError(f"--output {args.output} must end in .qasm, .qpy, .png or .svg.")
    shown, name = _chosen(args, market), circuit_name(args.construction)
    width, is_short = sum(shown.registers.values()), shown.steps <= _MOST_DRAWN_STEPS
    if suffix in _PICTURES:
        if width > _MOST_PICTURED_QUBITS or not (is_short or args.estimator):
            raise InputError(
                f"A picture holds {_MOST_PICTURED_QUBITS} qubits and {_MOST_DRAWN_STEPS} Grover "
                f"steps, and this has {width} and {shown.steps}. Use fewer, or write .qasm or .qpy."
            )
        title = name if is_short else f"{name}; one of its {shown.steps} steps is drawn"
        write_atomically(args.output, _picture(shown.by_blocks(), title, suffix[1:]))
    elif args.output is not None:
        circuit = shown.in_standard_gates()
        circuit.metadata["construction"] = name
        write_atomically(args.output, _WRITERS[suffix](circuit))
    elif width <= _MOST_DRAWN_QUBITS and is_short:
        print(shown.by_blocks().draw("text"))
    else:
        for title, blocks in shown.outline.items():
            print(f"{title}:", ", ".join(f"{b.gate.name} ({len(b.qubits)})" for b in blocks))
    registers = ", ".join(f"{key} {size}" for key, size in shown.registers.items() if size)
    print(f"{name} of {width} qubits ({registers}); {shown.measured}")


def _refuse(args: Namespace, flags: str, reason: str) -> None:
    for flag in flags.split():
        if (value := getattr(args, flag)) is not None and (flag != "power" or value):
            raise InputError(f"--{flag} has no use {reason}. Drop it.")


def _chosen(args: Namespace, market: Market) -> _Shown:
    weights = None if args.weights is None else holdings(args, args.weights)
    options = {"seed": args.seed, "backend": "ideal"}
    level = options | {"alpha": args.alpha or 0.95, "reference": False}
    if args.estimator == "joint":
        _refuse(args, "threshold payload resolution power", "with joint, which chooses its own")
        epsilon = args.epsilon or _ROUGH_GRADIENT * float(np.linalg.norm(market.std))
        how = {"estimator": "joint", "construction": args.construction, "epsilon": epsilon}
        return _with_clocks(estimate_gradient(market, weights, **level, **how), JointCircuit)
    problem = _problem(args, market, weights, level)
    if args.estimator == "phase":
        _refuse(args, "power", "with phase, whose --epsilon sets its steps")
        epsilon = args.epsilon or _ROUGH_AMPLITUDE
        found = estimate_amplitude(problem, estimator="phase", epsilon=epsilon, **options)
        return _with_clocks(found, object)
    _refuse(args, "epsilon", "without --estimator")
    power = check_count("--power", args.power, least=0)
    return _Shown(
        dict(problem.registers),
        power,
        {"A": problem.blocks, f"Q, {power} times": problem.grover_blocks},
        lambda: by_blocks(problem, power),
        lambda: amplified(problem, power),
        f"objective qubit {problem.objective_qubits[0]}",
    )


def _problem(args: Namespace, market: Market, weights: Any, level: dict[str, Any]) -> BlockProblem:
    if (threshold := args.threshold) is None:
        threshold = estimate_risk(market, weights, **level).var.value
        say(f"Threshold: {threshold:.6g}, the estimate of VaR at {level['alpha']:g}.")
    else:
        _refuse(args, "alpha" + " seed" * (args.estimator is None), "beside --threshold")
    return tail_problem(
        market,
        weights,
        threshold=threshold,
        payload=args.payload or "probability",
        construction=args.construction,
        resolution=args.resolution,
    )


def _with_clocks(result: Result, kind: type) -> _Shown:
    ran = [run.experiment for run in result.executed]
    found = [e for e in ran if isinstance(e, ClockExperiment) and isinstance(e.clocked, kind)]
    if not found:
        raise InputError("That accuracy was reached without clocks. Give a smaller --epsilon.")
    clocked = found[-1].clocked
    steps = clocked.steps
    return _Shown(
        dict(clocked.prepare.registers) | clocked.added,
        steps,
        {"Start": clocked.start, f"A step, {steps} times": clocked.step(0), "End": clocked.end},
        lambda: clocked.circuit(steps if steps <= _MOST_DRAWN_STEPS else 1),
        found[-1].circuit,
        f"{clocked.queries} queries in one shot",
    )


def _picture(circuit: QuantumCircuit, title: str, kind: str) -> bytes:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure, picture = circuit.draw("mpl", fold=-1), io.BytesIO()
    figure.axes[0].set_title(title)
    figure.savefig(picture, format=kind, dpi=90, bbox_inches="tight")
    pyplot.close(figure)
    return picture.getvalue()
