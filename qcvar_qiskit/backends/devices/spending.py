"""Sends submissions through a queue: none twice, and none beyond the cap on device time."""

import math
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from qiskit import QuantumCircuit

from qcvar_qiskit.backends.devices.ledger import Ledger
from qcvar_qiskit.backends.devices.packing import Submission
from qcvar_qiskit.backends.devices.samplers import JobEndedError, Queue
from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.errors import BackendError

#: The shots and hits of each circuit of a submission.
Tallies = list[tuple[int, int]]

#: A job may take this many times its prediction, or this share of what the cap has left over. More
#: would leave nothing for the next job while its charge is pending.
_OVERRUN, _SPARE_SHARE = 3, 1 / 6

#: Where only pending charges hold a job back, they are asked for again after these pauses.
_PAUSES = (0.2, 0.5, 1.5)


class Spender:
    """Submits to one device.

    A submission's tag and time limit are journaled before it is sent, its id after, and its counts
    before anything else is asked. Whatever the moment of a kill, the journal therefore says how to
    find the job, and the most that it can cost.
    """

    def __init__(self, queue: Queue, max_seconds: float | None, timeout: float | None) -> None:
        self.queue, self.max_seconds, self.timeout = queue, max_seconds, timeout
        self.ledger = Ledger(queue)
        self._session: str | None = None

    def collect(
        self,
        journal: Records,
        key: str,
        submissions: Sequence[Submission],
        circuits: Callable[[list[int]], list[QuantumCircuit]],
        tally: Callable[[list[int], Any], Tallies],
    ) -> list[Tallies]:
        """Return the tallies of the submissions of one job, sending those not yet sent."""
        ledger, queue = self.ledger, self.queue
        ledger.open(journal)
        attempts = {tag: e for tag, e in journal.entries("sent").items() if e["job"] == key}
        # Of the attempts at a submission, only the last can be alive.
        tags = {entry["part"]: tag for tag, entry in attempts.items() if "ended" not in entry}
        tag = ""

        def receive(tag: str, job: Any) -> None:
            members = submissions[ledger.entries[tag]["part"]].members
            tallies = tally(members, queue.wait(job, self.timeout))
            ledger.file(tag, tallies=tallies, id=job.job_id())

        try:
            for part, tag in [*tags.items()]:
                if "tallies" not in (entry := ledger.entries[tag]):
                    if (job := queue.find(tag, entry.get("id"))) is None:
                        ledger.file(
                            tags.pop(part), ended="It never arrived.", seconds=0, final=True
                        )
                    else:
                        ledger.file(tag, id=job.job_id())
                        receive(tag, job)
            unsent = [part for part in range(len(submissions)) if part not in tags]
            predictions, jobs = [submissions[part].seconds for part in unsent], {}
            is_retry = any("limit of device time" in e.get("ended", "") for e in attempts.values())
            for part, allowed in zip(unsent, self._time_limits(predictions, is_retry), strict=True):
                tag, submission = _new_tag(), submissions[part]
                built, tags[part] = circuits(submission.members), tag
                seconds = {
                    "seconds": allowed or submission.seconds,
                    "predicted": submission.seconds,
                }
                ledger.file(tag, job=key, part=part, session=self._session, **seconds)
                jobs[tag] = queue.submit(built, submission.shots, tag, allowed)
                ledger.file(tag, id=jobs[tag].job_id())
            for tag, job in jobs.items():
                receive(tag, job)
        except BackendError as error:
            if ended := isinstance(error, JobEndedError):
                ledger.file(tag, ended=str(error))
            raise BackendError(f"{error} {_advice(journal, ended)}") from error.__cause__
        ledger.settle(self._session)
        return [ledger.entries[tags[part]]["tallies"] for part in range(len(submissions))]

    def close(self) -> None:
        """End the batch or session, and read the charges that are known by now."""
        self.queue.close()
        self._session = None
        self.ledger.settle(None)
        self.ledger.open(Records())

    def _time_limits(self, predictions: list[float], is_retry: bool) -> list[int | None]:
        """Return the seconds that each new job may use, or refuse them all."""
        if not predictions:
            return []
        needs = [math.ceil(seconds) for seconds in predictions]
        room = None if self.max_seconds is None else self._room(sum(needs))
        if self.queue.opens_sessions and self._session is None:
            # A session is charged for as long as it is open, so it takes all that is left.
            self.ledger.file(tag := _new_tag(), job=None, part=None, seconds=room or 0)
            self.ledger.file(tag, id=self.queue.open_session(room))
            self._session = tag
        if room is None or not self.queue.stops_jobs:
            return [None] * len(needs)
        spare, overrun = (room - sum(needs)) // len(needs), _OVERRUN * self.ledger.overrun
        if is_retry:
            return [need + spare for need in needs]
        extras = [max(overrun * need - need, _SPARE_SHARE * spare) for need in needs]
        return [need + int(min(extra, spare)) for need, extra in zip(needs, extras, strict=True)]

    def _room(self, need: int) -> int:
        """Return the whole seconds that are surely left, which have to meet a need."""
        assert self.max_seconds is not None
        ledger, session = self.ledger, self._session
        for pause in (*_PAUSES, None):
            ledger.settle(session)
            if session is None:
                room = self.max_seconds - ledger.spent
            else:
                room = ledger.entries[session]["seconds"] - ledger.inside(session)
            if need <= room + 1e-9:
                return int(room + 1e-9)
            if pause is None or need > room + ledger.reserved(session):
                break
            time.sleep(pause)
        held = ledger.reserved(session)
        pending = f" Of those, {held:.3g} s are set aside for charges that are not final yet."
        raise BackendError(
            f"The next job needs about {need} s of device time, and {self.max_seconds - room:.3g} "
            f"s of the cap of {self.max_seconds:g} s are spent.{pending * (held > 0)} It was not "
            f"submitted. Raise the cap{', or resume later' * (held > 0)}."
        )


def _new_tag() -> str:
    return f"qcvar-{uuid.uuid4().hex[:16]}"


def _advice(journal: Records, ended: bool) -> str:
    if journal.folder is None:
        return "With a run directory (--run-dir, run_dir=), such a run can be resumed."
    action = "submits its circuits again" if ended else "goes on from here"
    return f"The counts so far are kept in {journal.folder}, and resuming {action}."
