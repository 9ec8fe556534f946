"""The accuracy, and the clock rate, at which a fault-tolerant run beats classical sampling."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.results.costs import BreakEven
from qcvar_qiskit.risk.oracle import Oracle
from qcvar_qiskit.risk.request import Request

#: A pilot has about so many draws in the tail, but no more than so many numbers in all.
_PILOT_TAIL_SAMPLES, _PILOT_VALUES = 5000, 3 * 10**7

#: The clock rate is given for an error of this share of the answer.
_RELATIVE_ERROR = 1e-3


class QuantumRun(NamedTuple):
    """An estimate's size and the bound on its error, and its logical steps and time."""

    size: float
    error: float
    cycles: int
    seconds: float


def break_even(
    baselines: Sequence[Oracle],
    weights: Floats,
    request: Request,
    run: QuantumRun,
    sample_seconds: float | None,
) -> BreakEven:
    """Compare a run with the sampler that is soonest at the same bound on the error.

    The circuits' time is taken to grow as ``1 / epsilon``, which leaves out their wider registers
    and stronger code, and so favours them. A sampler's grows as the square.
    """
    market, pilots = baselines[0].market, []
    budget = min(_PILOT_TAIL_SAMPLES / (1 - request.alpha), _PILOT_VALUES / len(weights))
    request = request.with_budget(int(max(budget, 100 / request.tail)))
    for baseline in baselines:
        start = time.process_time()
        pilot = baseline.estimate(weights, request)
        each = sample_seconds or (time.process_time() - start) / pilot.queries
        error = pilot.shortfall(request.each(lambda part: replace(part, epsilon=1.0)))
        samples = pilot.queries * (error / run.error) ** 2 if run.error else 0.0
        pilots.append((samples * each, each, baseline.estimator))
    classical, each, name = min(pilots)
    found = BreakEven(run.error, run.seconds, classical, each, None, None, name)
    if not classical or not run.size:
        return found
    finer = run.error / (_RELATIVE_ERROR * run.size)
    found = replace(found, clock_rate=run.cycles / (classical * finer))
    if (meeting := run.seconds**2 / classical) / each >= market.scenario_count:
        return found
    return replace(found, crossover=run.error * classical / run.seconds, crossover_seconds=meeting)
