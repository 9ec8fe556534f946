"""What each job and session has been charged, or may still be."""

from typing import Any

from qcvar_qiskit.backends.devices.samplers import Queue
from qcvar_qiskit.backends.records import Records


class Ledger:
    """The books of one device. Until a charge is final, the whole time limit counts as spent.

    Attributes:
        entries: By tag. ``seconds`` is the charge if ``final``, and else the time limit, or the
            prediction where there is none. A session has no ``job``, and its jobs name it.
    """

    def __init__(self, queue: Queue) -> None:
        self._queue, self._journal = queue, Records()
        self.entries: dict[str, dict[str, Any]] = {}

    def recall(self, journal: Records) -> None:
        """Take in a journal's entries."""
        self.entries = journal.entries("sent") | self.entries

    def open(self, journal: Records) -> None:
        """File all news in this journal from now on."""
        self._journal = journal
        self.recall(journal)

    def file(self, tag: str, **news: Any) -> None:
        """Add to an entry. One of another run's journal is only kept in memory."""
        is_own = tag not in self.entries or tag in self._journal.entries("sent")
        self.entries[tag] = entry = self.entries.get(tag, {}) | news
        if is_own:
            self._journal.record("sent", tag, entry, durable=True)

    def _of(self, session: str | None) -> list[dict[str, Any]]:
        return [entry for entry in self.entries.values() if entry.get("session") == session]

    def inside(self, session: str) -> float:
        """Return the seconds of a session's jobs."""
        return sum(entry["seconds"] for entry in self._of(session))

    def reserved(self, session: str | None) -> float:
        """Return the seconds that are not final: of a session's jobs, or else of all."""
        return sum(entry["seconds"] for entry in self._of(session) if not entry.get("final"))

    @property
    def spent(self) -> float:
        """The most that can have been charged. A session's time includes that of its jobs."""
        total = 0.0
        for tag, entry in self.entries.items():
            if entry.get("session") is None:
                jobs = [] if entry["job"] else self._of(tag)
                total += max(entry["seconds"], sum(j["seconds"] for j in jobs if j.get("final")))
        return total

    @property
    def overrun(self) -> float:
        """The greatest ratio so far of a job's charge to its prediction, at least 1."""
        known = (e for e in self.entries.values() if e.get("final") and e.get("predicted"))
        return max([1.0, *(entry["seconds"] / entry["predicted"] for entry in known)])

    def settle(self, open_session: str | None) -> None:
        """Read every charge that may be final by now, and close sessions that were left open."""
        for tag, entry in [*self.entries.items()]:
            if entry.get("final") or tag == open_session:
                continue
            if entry["job"] is not None:
                seconds = self._queue.charge(entry["id"]) if "id" in entry else None
            else:
                # A session only starts with its first job, and none is sent before its id is known.
                seconds = self._queue.session_charge(entry["id"]) if "id" in entry else 0.0
            if seconds is not None:
                self.file(tag, seconds=seconds, final=True)
