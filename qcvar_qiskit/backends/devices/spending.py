"""Sends submissions through a queue: none twice, and none beyond the cap on device time."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from qiskit import QuantumCircuit

from qcvar_qiskit.backends.devices.packing import Submission
from qcvar_qiskit.backends.devices.samplers import JobEndedError, Queue
from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.errors import BackendError

#: The shots and hits of each circuit of a submission.
Tallies = list[tuple[int, int]]


class Spender:
    """Keeps the books of one device.

    A submission's tag is journaled before it is sent, its id after, and its counts when they come.
    Whatever the moment of a kill, the journal therefore says how to find the job.

    Attributes:
        charges: Device seconds by tag: the charge where it is known, or else the prediction.
    """

    def __init__(self, max_seconds: float | None, timeout: float | None) -> None:
        self.max_seconds, self.timeout = max_seconds, timeout
        self.charges: dict[str, float] = {}

    @property
    def spent(self) -> float:
        """The device seconds so far."""
        return sum(self.charges.values())

    def recall(self, journal: Records) -> None:
        """Count what a journal has been charged."""
        self.charges |= {tag: entry["seconds"] for tag, entry in journal.entries("sent").items()}

    def collect(
        self,
        queue: Queue,
        journal: Records,
        key: str,
        submissions: Sequence[Submission],
        circuits: Callable[[list[int]], list[QuantumCircuit]],
        tally: Callable[[list[int], Any], Tallies],
    ) -> list[Tallies]:
        """Return the tallies of the submissions of one job, sending those not yet sent."""
        # Of the attempts at a submission, only the last can be alive.
        alive = {
            entry["part"]: tag
            for tag, entry in journal.entries("sent").items()
            if entry["job"] == key and "ended" not in entry
        }
        tags = [alive.get(i) or f"qcvar-{uuid.uuid4().hex[:16]}" for i in range(len(submissions))]
        jobs: dict[str, Any] = {}
        unsent = [part for part in range(len(submissions)) if part not in alive]
        tag = ""
        try:
            for part, tag in alive.items():
                if "tallies" in (entry := journal.entries("sent")[tag]):
                    continue
                if (job := queue.find(tag, entry.get("id"))) is None:
                    self.charges.pop(tag, None)
                    unsent = sorted([*unsent, part])
                else:
                    jobs[tag] = job
            spare = self._spare(sum(submissions[part].seconds for part in unsent), len(unsent))
            for part in unsent:
                tag, submission = tags[part], submissions[part]
                built = circuits(submission.members)
                self._file(journal, tag, job=key, part=part, seconds=submission.seconds)
                allowed = None if spare is None else submission.seconds + spare
                jobs[tag] = queue.submit(built, submission.shots, tag, allowed)
                self._file(journal, tag, id=jobs[tag].job_id())
            for tag, job in jobs.items():
                result, seconds = queue.wait(job, self.timeout)
                tallies = tally(submissions[tags.index(tag)].members, result)
                seconds = seconds or journal.entries("sent")[tag]["seconds"]
                self._file(journal, tag, id=job.job_id(), tallies=tallies, seconds=seconds)
        except BackendError as error:
            if ended := isinstance(error, JobEndedError):
                self._file(journal, tag, ended=str(error))
            raise BackendError(f"{error} {_advice(journal, ended)}") from error.__cause__
        return [journal.entries("sent")[tag]["tallies"] for tag in tags]

    def _file(self, journal: Records, tag: str, **news: Any) -> None:
        entry = journal.entries("sent").get(tag, {}) | news
        journal.record("sent", tag, entry, durable=True)
        self.charges[tag] = entry["seconds"]

    def _spare(self, seconds: float, count: int) -> float | None:
        """Return by how much each of ``count`` new jobs may overrun, or refuse them."""
        if self.max_seconds is None or not count:
            return None
        spent = self.spent
        if spent + seconds > self.max_seconds:
            raise BackendError(
                f"The next job needs about {seconds:.3g} s of device time, and {spent:.3g} s of "
                f"the cap of {self.max_seconds:g} s are spent. It was not submitted. Raise the cap."
            )
        return (self.max_seconds - spent - seconds) / count


def _advice(journal: Records, ended: bool) -> str:
    if journal.folder is None:
        return "With a run directory (--run-dir, run_dir=), such a run can be resumed."
    action = "submits its circuits again" if ended else "goes on from here"
    return f"The counts so far are kept in {journal.folder}, and resuming {action}."
