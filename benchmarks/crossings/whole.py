"""Crosses all pairs of all calls, and sums up what came of it."""

import json
import signal
from argparse import ArgumentParser, Namespace
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from benchmarks.charts import print_table
from benchmarks.crossings.calls import CALLS
from benchmarks.crossings.choices import CHOICES
from benchmarks.crossings.laws import Outcome
from benchmarks.crossings.planning import Pair, Planner
from benchmarks.crossings.speed import SLOW

#: A row that takes longer counts as a fault.
_MOST_SECONDS = 180


class Tally(NamedTuple):
    """What the crossing of one call came to."""

    call: str
    wanted: frozenset[Pair]
    refused: set[Pair]
    outcomes: list[Outcome]


def _give_up(*_: object) -> None:
    raise RuntimeError(f"The row took more than {_MOST_SECONDS} s.")


def _start_clock() -> None:
    """Give the next row its time. The alarm repeats, as a faulty row is tried with more seeds."""
    signal.setitimer(signal.ITIMER_REAL, _MOST_SECONDS, _MOST_SECONDS)


def cross(names: list[str], args: Namespace) -> list[Tally]:
    """Cross some calls in turn, and print each fault as it is found."""
    tallies, conflicts = [], set[Pair]()
    signal.signal(signal.SIGALRM, _give_up)

    def report(outcome: Outcome) -> None:
        _start_clock()
        outcomes.append(outcome)
        if outcome.faults:
            print(outcome.call, outcome.row, *outcome.faults[:3], sep="\n    ", flush=True)
        if args.log:
            with args.log.open("a") as log:
                print(json.dumps(asdict(outcome)), file=log)

    for name in names:
        _start_clock()
        outcomes: list[Outcome] = []
        planner = Planner(
            CALLS[name], args.seed, hints=conflicts, without=SLOW if args.quick else set()
        )
        planner.run(report)
        conflicts |= planner.conflicts.keys()
        tallies.append(Tally(name, planner.wanted, planner.refused, outcomes))
    signal.setitimer(signal.ITIMER_REAL, 0)
    return tallies


def _figures(name: str, tallies: list[Tally]) -> list[object]:
    wanted = sum(len(pair) == 2 for tally in tallies for pair in tally.wanted)
    refused = sum(len(pair) == 2 for tally in tallies for pair in tally.refused)
    outcomes = [outcome for tally in tallies for outcome in tally.outcomes]
    answered = sum(outcome.refusal is None for outcome in outcomes)
    unlucky = sum(outcome.was_unlucky for outcome in outcomes)
    wrong = sum(bool(outcome.faults) for outcome in outcomes)
    seconds = round(sum(outcome.seconds for outcome in outcomes))
    return [name, wanted, f"{refused / wanted:.1%}", answered, unlucky, wrong, seconds]


def _never_answered(outcomes: list[Outcome]) -> set[tuple[str, str]]:
    """Return the choices that every row was refused with. Refusing all is no way to pass."""
    answered = {key for each in outcomes if each.refusal is None for key in each.row.items()}
    return {key for key in CHOICES.keys() - answered if key[1] != "bare counts"}


def main() -> int:
    """Cross the calls, and print a line for each."""
    parser = ArgumentParser(prog="python -m benchmarks.crossings")
    parser.add_argument("calls", nargs="*", default=list(CALLS))
    parser.add_argument("--seed", type=int, default=0, help="chooses the rows")
    parser.add_argument("--quick", action="store_true", help="leaves out the slow choices")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--log", type=Path, help="adds every row, as a line of JSON")
    args = parser.parse_args()
    # Calls in one process share their conflicts. These two halves take about equally long.
    descents = [name for name in args.calls if CALLS[name].is_descent and name != "frontier"]
    halves = [descents, [name for name in args.calls if name not in descents]]
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        tallies = [t for half in pool.map(partial(cross, args=args), halves) for t in half]
    rows = [_figures(tally.call, [tally]) for tally in tallies] + [_figures("all", tallies)]
    print_table(["call", "pairs", "refused", "rows answered", "unlucky", "wrong", "seconds"], rows)
    distinct = {pair for tally in tallies for pair in tally.wanted if len(pair) == 2}
    print(f"{len(distinct)} distinct pairs.")
    outcomes = [outcome for tally in tallies for outcome in tally.outcomes]
    is_whole = len(tallies) == len(CALLS) and not args.quick
    unanswered = _never_answered(outcomes) if is_whole else set()
    if unanswered:
        print("Never answered:", sorted(unanswered))
    return int(bool(unanswered) or any(outcome.faults for outcome in outcomes))
