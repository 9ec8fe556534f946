"""Picks rows until every wanted pair of choices has been answered, or shown to be refused.

A refused row says nothing of the pairs in it. So it is cut down to the few choices that conflict,
and later rows keep those apart. That is why no fixed covering array would do.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Set
from functools import cache
from itertools import combinations
from random import Random

from benchmarks.crossings.calls import CALLS, CONSTRAINT_FIELDS, OBJECTIVE_FIELDS, Call
from benchmarks.crossings.choices import CHOICES, can_be_said, is_command
from benchmarks.crossings.laws import Outcome, try_row
from benchmarks.crossings.markets import KINDS
from benchmarks.crossings.speed import COUNTING, OF_CIRCUITS, SLOW, completed, quick_to_drop
from benchmarks.crossings.tables import Row

Key = tuple[str, str]
Pair = frozenset[Key]

#: The most choices in a row.
_ROW_SIZE = 14

#: Parameters that say what a number means. Each call crosses these for itself.
_OF_MEANING = CONSTRAINT_FIELDS | OBJECTIVE_FIELDS | {"objective", "expected_returns", "initial"}
_OF_MEANING |= {"market", "route", "shares", "horizon", "overlap", "reorder", "split", "unheld"}
_OF_MEANING |= {"weights", "portfolios", "alpha", "measure", "tail", "gradient", "run_dir"}


def with_needs(row: Row, keys: Iterable[Key]) -> dict[str, str] | None:
    """Return a row with more choices and all that they need; ``None`` if any two clash."""
    found = dict(row)
    for key in keys:
        for name, label in (key, *CHOICES[key].needs.items()):
            if found.setdefault(name, label) != label:
                return None
    return found


def kinds_for(call: Call, row: Row) -> list[str]:
    """Return the kinds of market with which a row can be said."""
    kinds = [row["market"]] if "market" in row else sorted(KINDS)
    rows = [{**row, "market": kind} for kind in kinds]
    return [r["market"] for r in rows if can_be_said(r) and (call.command or not is_command(r))]


@cache
def wanted_pairs() -> dict[str, frozenset[Pair]]:
    """Return the pairs that each call crosses. A single choice counts as a pair with itself.

    Every pair is crossed in the first call that takes both. A later call crosses it again if both
    say what a number means.
    """
    taken: set[Pair] = set()
    found = {}
    for call in CALLS.values():
        keys = [choice.key for choice in call.choices]
        wanted = set()
        for pair in map(frozenset, (*combinations(keys, 2), *zip(keys))):
            names = {name for name, _ in pair}
            is_repeated = names <= _OF_MEANING and not pair & SLOW and call.name not in COUNTING
            if pair in taken and len(pair) > 1 and not is_repeated:
                continue
            row = with_needs({}, pair)
            if row is not None and kinds_for(call, row):
                wanted.add(pair)
        taken |= wanted
        found[call.name] = frozenset(wanted)
    return found


def pairs_of(row: Row) -> set[Pair]:
    return set(map(frozenset, (*combinations(row.items(), 2), *zip(row.items()))))


class Planner:
    """Crosses the pairs of one call.

    Attributes:
        wanted: The pairs to cross.
        open: Those that are still to be tried.
        refused: Those that no row could have answered.
        conflicts: The smallest sets of choices that were refused, with their messages.
    """

    def __init__(
        self,
        call: Call,
        seed: int,
        *,
        hints: Iterable[frozenset[Key]] = (),
        without: Set[Key] = frozenset(),
        size: int = _ROW_SIZE,
    ) -> None:
        """Plan for one call.

        Args:
            hints: Conflicts of other calls, which are likely to be conflicts here too.
            without: Choices to leave out.
            size: The most choices in a row.
        """
        self.call, self._rng = call, Random(f"{call.name} {seed}")
        self._shunned, self._size = SLOW | without, size
        self.open = {pair for pair in wanted_pairs()[call.name] if not pair & without}
        self.wanted = frozenset(self.open)
        self.refused: set[Pair] = set()
        self.conflicts: dict[frozenset[Key], str] = {}
        self._hints = sorted(hints, key=lambda hint: (len(hint), sorted(hint)))
        self._dropped = Counter[str]()

    def _is_allowed(self, row: Row) -> bool:
        keys = completed(self.call, row).items()
        return not any(conflict <= keys for conflict in self.conflicts)

    def _gain(self, row: Row, more: Row) -> int:
        added = more.items() - row.items()
        return len({frozenset({new, key}) for new in added for key in more.items()} & self.open)

    def _best(self, row: Row, candidates: list[dict[str, str]]) -> dict[str, str] | None:
        """Return the allowed candidate that covers the most open pairs."""
        self._rng.shuffle(candidates)
        candidates.sort(key=lambda more: -self._gain(row, more))
        return next((more for more in candidates if self._is_allowed(more)), None)

    def row_with(self, pair: Pair) -> dict[str, str] | None:
        """Return a row with a pair and many other open ones; ``None`` if the pair is refused."""
        start = with_needs({}, sorted(pair)) or {}
        starts = [start]
        if "estimator" not in start and ("estimator", "phase") in {
            c.key for c in self.call.choices
        }:
            starts.append(start | {"estimator": "phase"})
        row = None
        for each in starts:
            kinds = kinds_for(self.call, each)
            quick = [kind for kind in kinds if ("market", kind) not in self._shunned]
            rows = [each | {"market": kind} for kind in quick or kinds]
            row = row or self._best(each, rows)
        while row is not None and len(row) < self._size:
            rows = [
                with_needs(row, [c.key]) for c in self.call.choices if c.key not in self._shunned
            ]
            rows = [r for r in rows if r and self._gain(row, r) and kinds_for(self.call, r)]
            more = self._best(row, rows)
            if more is None:
                break
            row = more
        return row

    def random_rows(self) -> Iterator[dict[str, str]]:
        """Yield rows for open pairs, chosen at random."""
        while self.open:
            # Pairs of two slow choices come first, and then those with one.
            most = max(len(pair & SLOW) for pair in self.open)
            next_ones = [pair for pair in self.open if len(pair & SLOW) == most]
            pair = self._rng.choice(sorted(next_ones, key=sorted))
            row = self.row_with(pair)
            if row is None:
                self.open.remove(pair)
                self.refused.add(pair)
            else:
                yield row

    def run(self, report: Callable[[Outcome], None]) -> None:
        """Try rows until no pair is open, and report each."""
        self._report = report
        for row in self.random_rows():
            hint = next((h for h in self._hints if h <= row.items()), None)
            if hint is not None:
                self._hints.remove(hint)
                self.settle(self._least(dict(hint), row))
            else:
                self.settle(row)

    def _least(self, choices: dict[str, str], row: Row) -> dict[str, str]:
        """Return some of a row's choices, on plain prices if they can be said of those."""
        found = with_needs({}, choices.items()) or {}
        kinds = kinds_for(self.call, found)
        return {"market": "prices" if "prices" in kinds else row["market"]} | found

    def _try(self, row: Row, with_neighbour: bool = False) -> Outcome:
        row = completed(self.call, row)
        dropped = None
        if with_neighbour:
            dropped = min(
                quick_to_drop(self.call, row), key=self._dropped.__getitem__, default=None
            )
        outcome = try_row(self.call, row, dropped)
        if outcome.refusal is None:
            self.open -= pairs_of(row)
            self._dropped[outcome.dropped or ""] += 1
        self._report(outcome)
        return outcome

    def settle(self, row: dict[str, str]) -> None:
        """Try a row. If it is refused, find the choices that are to blame."""
        refusal = self._try(row, with_neighbour=not row.items() & SLOW).refusal
        if refusal is None:
            return
        # What makes a row slow goes first, so that the other tries are quick.
        names = sorted(row, key=lambda name: name not in OF_CIRCUITS | {"estimator", "jobs"})
        to_blame = set()
        for name in (*names, *names):  # The second pass drops what another choice needed.
            smaller = {key: label for key, label in row.items() if key != name}
            smaller.setdefault("market", "prices")
            if smaller == row or name in to_blame or not kinds_for(self.call, smaller):
                continue
            message = self._try(smaller).refusal
            if message is None:
                to_blame.add(name)
            else:
                row, refusal = smaller, message
        # What plain prices are refused for, any market is taken to be.
        self.conflicts[frozenset(row.items() - {("market", "prices")})] = refusal
