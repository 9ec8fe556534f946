"""``python -m benchmarks.constants [--seeds N] [--jobs N] [--estimator NAME] [NAME ...]``

Halves and doubles each constant that the source marks as tuned, and gives what that does to the
cost of some usual calls: the queries where an epsilon is given, and under a budget the true error,
or a descent's gap.
"""

import ast
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import qcvar_qiskit as qcvar
from benchmarks.charts import print_table

PACKAGE = Path(qcvar.__file__).parent


@cache
def market(name: str) -> Any:
    """Return one of the markets."""
    from skfolio.datasets import load_sp500_dataset

    if name == "gaussian":
        return qcvar.gaussian_model(5, qubits=4)
    if name == "loans":
        rng = np.random.default_rng(0)
        pds, sizes = np.geomspace(1e-3, 0.05, 30), np.rint(rng.lognormal(2, 0.8, 30))
        return qcvar.CreditPortfolio(pds, [0.2] * 30, sizes, n_z=5)
    returns = load_sp500_dataset().pct_change().dropna().iloc[-int(name) :, :6]
    return qcvar.Scenarios(returns)


def _risk(name: str, **options: Any) -> Callable[[int, Any], float]:
    def run(seed: int, estimator: Any) -> float:
        found = qcvar.estimate_risk(market(name), seed=seed, **{"estimator": estimator} | options)
        return abs(found.cvar.value - found.exact.cvar) if found.budget else found.queries

    return run


def _gradient(name: str, **options: Any) -> Callable[[int, Any], float]:
    def run(seed: int, estimator: Any) -> float:
        found = qcvar.estimate_gradient(
            market(name), seed=seed, **{"estimator": estimator} | options
        )
        error = float(np.linalg.norm(found.value - found.exact.gradient))
        return error if found.budget else found.queries

    return run


def _descent(**options: Any) -> Callable[[int, Any], float]:
    def run(seed: int, estimator: Any) -> float:
        found = qcvar.minimize_cvar(
            market("1000"), seed=seed, estimator=estimator, reference=False, **options
        )
        return found.gap if options else found.queries

    return run


CASES = {
    "table, CVaR": _risk("2048"),
    "table, CVaR under a budget": _risk("2048", budget=30_000),
    "table, both under a budget": _risk("500", budget=100_000, gradient=True),
    "table, gradient": _gradient("2048", epsilon=3e-4),
    "table, gradient under a budget": _gradient("2048", budget=100_000),
    "table, conditional": _risk("500", tail="conditional", gradient=True),
    "factors, CVaR": _risk("gaussian"),
    "factors, gradient": _gradient("gaussian"),
    "factors, gradient under a budget": _gradient("gaussian", budget=30_000),
    "loans, CVaR": _risk("loans", alpha=0.99),
    "loans, gradient": _gradient("loans", alpha=0.99, epsilon=0.1),
    "amplified sampling, table": _gradient("2048", epsilon=5e-3, estimator="amplified"),
    "amplified sampling under a budget": _gradient("2048", budget=5000, estimator="amplified"),
    "clocks, table": _gradient("500", epsilon=3e-4, estimator="joint"),
    "clocks, factors": _gradient("gaussian", epsilon=3e-4, estimator="joint"),
    "descent": _descent(),
    "descent under a budget": _descent(budget=20_000, iterations=10),
}


def tuned() -> Iterator[tuple[str, str]]:
    """Yield the module and the name of each constant whose comment ends in "Tuned."."""
    for path in sorted(PACKAGE.rglob("*.py")):
        lines, parts = (
            path.read_text().splitlines(),
            path.relative_to(PACKAGE.parent).with_suffix(""),
        )
        for node in ast.parse("\n".join(lines)).body:
            if isinstance(node, ast.Assign) and lines[node.lineno - 2].endswith("Tuned."):
                names = (n.id for n in ast.walk(node.targets[0]) if isinstance(n, ast.Name))
                yield from ((".".join(parts.parts), name) for name in names)


def costs(seeds: int, estimator: Any, place: tuple[str, str] | None, factor: float) -> np.ndarray:
    """Return the logarithm of each case's cost in each run, with one constant changed."""
    changed = []
    if place is not None:
        import sys

        usual = getattr(import_module(place[0]), place[1])
        value = type(usual)(usual * factor)
        value = min(value, (1 + usual) / 2) if usual < 1 else value  # A share stays below 1.
        for name, module in list(sys.modules.items()):
            if name.startswith("qcvar_qiskit.") and vars(module).get(place[1]) is usual:
                changed.append((module, usual))
                setattr(module, place[1], value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [[run(seed, estimator) for seed in range(seeds)] for run in CASES.values()]
    for module, usual in changed:
        setattr(module, place[1], usual)  # type: ignore[index]
    return np.log(np.array(found) + 1e-300)


def verdict(differences: np.ndarray) -> str:
    """Return the cases' mean change, and the largest that is beyond three standard errors."""
    means, errors = differences.mean(axis=1), differences.std(axis=1) / len(differences[0]) ** 0.5
    sure = np.where(np.abs(means) > 3 * errors, means, 0)
    case = int(np.abs(sure).argmax())
    largest = f"; {np.expm1(sure[case]):+.0%} in {[*CASES][case]}" if sure.any() else ""
    return f"{np.expm1(means.mean()):+.1%}{largest}"


def main() -> None:
    """Print each case's cost, and then each constant's effect."""
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--estimator")
    args = parser.parse_args()
    usual = costs(args.seeds, args.estimator, None, 1)
    print_table(
        ["case", "queries or error"], list(zip(CASES, np.exp(usual.mean(axis=1)), strict=True))
    )
    places = [place for place in tuned() if not args.names or place[1] in args.names]
    runs = (delayed(costs)(args.seeds, args.estimator, p, f) for p in places for f in (0.5, 2))
    found = Parallel(args.jobs, return_as="generator")(runs)
    for module, name in places:
        halved, doubled = (verdict(next(found) - usual) for _ in range(2))
        print(
            f"{module.partition('.')[2]}.{name}\n  halved  {halved}\n  doubled {doubled}",
            flush=True,
        )


if __name__ == "__main__":
    main()
