"""``python -m benchmarks.differential [--evar] [--models N] [--jobs N] [FAMILY ...]``"""

import json
from argparse import ArgumentParser
from dataclasses import asdict
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import binom

from benchmarks.charts import print_table
from benchmarks.differential.cases import EVAR_FAMILIES, run_model
from benchmarks.differential.models import FAMILIES

CALLS = 9

#: EVaR is asked of smaller models, since its circuits take longer to simulate.
EVAR_CALLS, EVAR_SIZE = 4, 0.2


def summary(cases: pd.DataFrame) -> bool:
    """Print the coverage by family, entry point and estimator; return whether all of it holds."""
    cases = cases.assign(estimator=[options["estimator"] or "default" for options in cases.options])
    rows, holds = [], True
    groups = [pair for key in ("family", "entry", "estimator") for pair in cases.groupby(key)]
    for name, group in [*groups, ("all", cases)]:
        answered = group[group.refusal.isna()]
        if answered.empty:
            continue
        held = int((answered.miss == 0).sum())
        holds &= held >= binom.ppf(0.005, len(answered), 0.95) and answered.miss.max() <= 1
        shares = (1 - len(answered) / len(group), answered.warned.mean(), held / len(answered))
        figures = answered.miss.max(), 100 * answered.width.median(), group.seconds.median()
        rows.append((name, len(group), *(f"{share:.1%}" for share in shares), *figures))
    headers = ["", "cases", "refused", "warned", "held", "worst miss in widths"]
    print_table([*headers, "median width in %", "median seconds"], rows)
    unfounded = int(cases.is_unfounded.sum())
    print(f"{cases.refusal.count()} refused; the truth does not bear out {unfounded} of those.")
    return holds and not unfounded


def main() -> int:
    """Run the cases, and print each one that misses or is refused."""
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--evar", action="store_true", help="runs the cases of EVaR, not of CVaR")
    for flag, default in (("--models", 14), ("--first", 0), ("--jobs", 2)):
        parser.add_argument(flag, type=int, default=default)
    parser.add_argument("--log", type=Path, help="keeps every case, as a line of JSON")
    args, cases = parser.parse_args(), []
    numbers = range(args.first, args.first + args.models)
    families = args.families or (EVAR_FAMILIES if args.evar else [*FAMILIES])
    settings = (EVAR_CALLS, EVAR_SIZE, True) if args.evar else (CALLS,)
    tasks = (delayed(run_model)(family, n, *settings) for n in numbers for family in families)
    for outcomes in Parallel(args.jobs, return_as="generator_unordered")(tasks):
        for outcome in outcomes:
            cases.append(asdict(outcome))
            if outcome.miss or outcome.is_unfounded:
                print(outcome, flush=True)
        if args.log:
            args.log.write_text("".join(json.dumps(case) + "\n" for case in cases))
    return 0 if summary(pd.DataFrame(cases)) else 1


if __name__ == "__main__":
    raise SystemExit(main())
