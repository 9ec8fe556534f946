"""What a run would cost on a device, found by rehearsing it on this machine."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qcvar_qiskit.aliases import DeviceLike
from qcvar_qiskit.backends.devices.compiling import CompiledProblem
from qcvar_qiskit.backends.devices.device import DeviceBackend
from qcvar_qiskit.backends.devices.packing import shots_taken
from qcvar_qiskit.backends.ideal.backend import IdealBackend
from qcvar_qiskit.backends.protocol import Backend, Experiment, Job, Noise, Round
from qcvar_qiskit.circuits.problem import hit_mask
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.interop import EstimationProblem
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.results.base import Result, shared_fields
from qcvar_qiskit.results.costs import DeviceCost, PowerCost


def dry_run(
    call: Callable[..., Result], *args: Any, backend: "DeviceBackend | DeviceLike", **options: Any
) -> DeviceCost:
    """Return what a call would cost on a device, and submit nothing.

    The call is rehearsed: its circuits are compiled and packed as they would be, and their counts
    are drawn from the noise that the device's calibration predicts.

    Args:
        call: Such as :func:`estimate_risk` or :func:`minimize_cvar`.
        args: Its arguments.
        backend: A :class:`DeviceBackend`, or anything that one takes.
        options: Its other arguments.
    """
    device = backend if isinstance(backend, DeviceBackend) else DeviceBackend(backend)
    rehearsal = _Rehearsal(device)
    with collected_notes() as notes:
        result = call(*args, backend=rehearsal, **options | {"run_dir": None})
        if waiting := device.waiting_seconds:
            note(
                f"A session is charged for its waits too. The time includes a guess of "
                f"{waiting:g} s between one round of jobs and the next."
            )
    if rehearsal.largest is None:
        raise InputError(
            "The run has no circuit to price: its estimator is classical, or its loss constant."
        )
    powers = tuple(cost for _, cost in sorted(rehearsal.powers.items()))
    refusals = []
    try:
        device.check_signal(rehearsal.signal)
    except InputError as error:
        refusals.append(str(error))
    if device.max_seconds is not None and rehearsal.seconds > device.max_seconds:
        refusals.append(
            f"The run needs about {rehearsal.seconds:.3g} s of device time, over the cap of "
            f"{device.max_seconds:g} s. Raise the cap, or use a larger epsilon or a smaller budget."
        )
    gates, compiled, power = rehearsal.largest
    return DeviceCost(
        **shared_fields([result], Result) | {"notes": tuple(map(str, notes))},
        jobs=rehearsal.jobs,
        circuits=rehearsal.circuits,
        shots=sum(cost.shots for cost in powers),
        two_qubit_gates=gates[0],
        depth=compiled.circuit(power).depth(),
        signal=rehearsal.signal,
        seconds=rehearsal.seconds,
        powers=powers,
        refusals=tuple(refusals),
    )


class _Rehearsal(Backend):
    """Prices each job on a device, and answers it with the counts that are to be expected."""

    prefers_fixed_schedule = True
    can_be_copied = False

    def __init__(self, device: DeviceBackend) -> None:
        self.device, self.name = device, device.name
        self.jobs = self.circuits = 0
        self.seconds, self.signal = 0.0, 1.0
        self.powers: dict[int, PowerCost] = {}
        self.largest: tuple[tuple[int, int], CompiledProblem, int] | None = None
        self._ideal = IdealBackend()

    def check_width(self, qubits: int) -> None:
        self.device.check_width(qubits)

    def noise(self, problem: EstimationProblem) -> Noise:
        return self.device.noise(problem)

    def run(self, job: Job) -> list[Round]:
        prices, submissions = self.device.plan(job)
        self.seconds += self.device.waiting_seconds * bool(self.jobs)
        self.jobs += len(submissions)
        self.circuits += sum(len(submission.members) for submission in submissions)
        self.seconds += sum(submission.seconds for submission in submissions)
        self.signal = min(self.signal, self.device.weakest_signal(job))
        experiments, probabilities = [], []
        taken = shots_taken(submissions)
        for (problem, power, _), price, shots in zip(job.experiments, prices, taken, strict=True):
            known = self.powers.get(power, PowerCost(power, 0, 0, 1.0))
            self.powers[power] = PowerCost(
                power,
                known.shots + shots,
                max(known.two_qubit_gates, price.two_qubit_gates),
                min(known.signal, price.signal),
            )
            size = price.two_qubit_gates, price.gates
            if self.largest is None or size > self.largest[0]:
                self.largest = size, self.device.compiled(problem), power
            ideal = math.sin((2 * power + 1) * self._ideal.angle(problem)) ** 2
            experiments.append(Experiment(problem, power, shots))
            probabilities.append(
                Noise(floor=float(hit_mask(problem).mean())).observed(ideal, price.signal)
            )
        return replace(job, experiments=experiments).draw(probabilities)
