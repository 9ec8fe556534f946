"""Sends submissions through a queue: none twice, and none that may pass the cap on device time."""

import math
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from qiskit import QuantumCircuit

from qcvar_qiskit.backends.devices.ledger import Ledger
from qcvar_qiskit.backends.devices.packing import Submission
from qcvar_qiskit.backends.devices.samplers import JobEndedError, Queue
from qcvar_qiskit.backends.records import Records
from qcvar_qiskit.errors import BackendError, InputError
from qcvar_qiskit.notes import warn_now

#: The shots and hits of each circuit of a submission.
Tallies = list[tuple[int, int]]

#: A job may take this many times its prediction, or this share of what the cap has left over. More
#: would leave nothing for the next job while its charge is pending.
_OVERRUN, _SPARE_SHARE = 3, 1 / 6

#: Where only pending charges hold a job back, they are asked for again after these pauses.
_PAUSES = (0.2, 0.5, 1.5)

#: A session keeps at least this share of the cap for the job that is running when its time is up.
_LAST_JOB_SHARE = 0.25

#: A job is carried over into so many further batches or sessions, if those close under it.
_MOST_REOPENINGS = 3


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
        self._longest_job = math.inf
        self._lock = threading.RLock()

    def check_own_session(self) -> None:
        """Refuse a cap that cannot hold."""
        if self.max_seconds is not None and self.queue.is_in_own_session():
            raise InputError(
                "A session is charged while it is open, so no cap can hold in one that you have "
                'opened. Leave it and give the device with mode="session", or drop max_seconds.'
            )

    def collect(self, journal: Records, key: str, *plan: Any) -> list[Tallies]:
        """Return the tallies of the submissions of one job, sending those not yet sent.

        Args:
            plan: The submissions, what builds their circuits, and what counts their hits.
        """
        with self._lock:
            self.check_own_session()
            for left in reversed(range(_MOST_REOPENINGS + 1)):
                try:
                    return self._attempt(journal, key, *plan)
                except KeyboardInterrupt:
                    self._interrupted(journal, key)
                    raise
                except BackendError as error:
                    is_stopped = "limit of device time" in str(error)
                    if is_stopped or not (left and self.queue.has_expired()):
                        raise
                    self._end_context()
        raise AssertionError("The last attempt returns or raises.")

    def _interrupted(self, journal: Records, key: str) -> None:
        """Name the jobs that are under way. Without a journal nothing can use them, so they end."""
        sent = journal.entries("sent").items()
        live = {t: e for t, e in sent if e["job"] == key and not e.keys() & {"tallies", "ended"}}
        if not live:
            return
        names = ", ".join(entry.get("id", f"the one tagged {tag}") for tag, entry in live.items())
        if journal.folder is not None:
            return warn_now(f"These jobs go on, and resuming fetches them: {names}.")
        cancelled = [name for tag in live for name in self.queue.cancel(tag)]
        outcome = f"Asked to cancel {', '.join(cancelled)}" if cancelled else "None was cancelled"
        warn_now(f"These jobs were under way on {self.queue.name}: {names}. {outcome}.")

    def _book_twins(self, tag: str) -> None:
        """Cancel and book what arrived twice, as a request that is retried may."""
        entry = self.ledger.entries[tag]
        known = {other.get("id") for other in self.ledger.entries.values()}
        for twin in self.queue.cancel(tag, but=entry["id"]):
            if twin not in known:
                own = {key: entry.get(key) for key in ("job", "part", "session", "seconds")}
                self.ledger.file(f"{tag}-{twin}", **own, id=twin, ended="It arrived twice.")

    def _attempt(
        self,
        journal: Records,
        key: str,
        submissions: Sequence[Submission],
        circuits: Callable[[list[int]], list[QuantumCircuit]],
        tally: Callable[[list[int], Any], Tallies],
    ) -> list[Tallies]:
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
                        self._book_twins(tag)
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
                self._book_twins(tag)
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
        with self._lock:
            self._end_context()
            self.ledger.open(Records())

    def _end_context(self) -> None:
        self.queue.close()
        self._session, self._longest_job = None, math.inf
        self.ledger.settle(None)

    def _time_limits(self, predictions: list[float], is_retry: bool) -> list[int | None]:
        """Return the seconds that each new job may use, or refuse them all."""
        if not predictions:
            return []
        needs = [math.ceil(seconds) for seconds in predictions]
        if max(needs) * (1 + is_retry) > self._longest_job or self.queue.has_expired():
            self._end_context()
        is_opening = self.queue.opens_sessions and self._session is None
        room = None if self.max_seconds is None else self._room(sum(needs) + is_opening)
        if is_opening:
            self._open_session(room, needs, is_retry)
        if room is None or not self.queue.stops_jobs:
            return [None] * len(needs)
        spare, overrun = (room - sum(needs)) // len(needs), _OVERRUN * self.ledger.overrun
        extras = (spare if is_retry else max(overrun * n - n, _SPARE_SHARE * spare) for n in needs)
        limits = (need + min(extra, spare) for need, extra in zip(needs, extras, strict=True))
        return [int(min(limit, self._longest_job)) for limit in limits]

    def _open_session(self, room: int | None, needs: list[int], is_retry: bool) -> None:
        """Open a session, which is charged for as long as it lasts and so takes all that is left.

        A job that has begun by the session's own time limit still runs to its end. So that limit
        and each job's together stay within the room.
        """
        seconds = None
        if room is not None:
            wanted = room if is_retry else max(_OVERRUN * max(needs), _LAST_JOB_SHARE * room)
            self._longest_job = int(min(wanted, room - 1 - sum(needs) + max(needs)))
            seconds = room - self._longest_job
        self.ledger.file(tag := _new_tag(), job=None, part=None, seconds=room or 0)
        self.ledger.file(tag, id=self.queue.open_session(seconds))
        self._session = tag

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
